"""The EuRoC layout: `mav0/cam0` holds `data.csv`, `data/` and `sensor.yaml`."""

from pathlib import Path
from typing import Any

from pydantic import BaseModel

from ptam_robot.errors import InputError
from ptam_robot.sources.listing import Listing, read_index
from ptam_robot.sources.text import read_yaml
from ptam_robot.validation import validated

_MODELS = {"radial-tangential": "radtan", "radtan": "radtan", "equidistant": "fisheye", "fov": "fov", "none": "pinhole"}


class _Sensor(BaseModel):
    resolution: tuple[int, int]
    intrinsics: tuple[float, float, float, float]
    distortion_model: str
    distortion_coefficients: tuple[float, ...] = ()


def list_euroc(folder: Path) -> Listing | None:
    for camera in (folder / "mav0" / "cam0", folder / "cam0"):
        if (camera / "data.csv").is_file():
            files, timestamps = read_index(camera / "data.csv", camera / "data", per_second=1e9)
            return Listing(files, timestamps, _calibration(camera / "sensor.yaml"))
    return None


def _calibration(file: Path) -> dict[str, Any]:
    if not file.exists():
        return {}
    sensor = validated(_Sensor, read_yaml(file), str(file))
    model = _MODELS.get(sensor.distortion_model.lower())
    if model is None:
        raise InputError(f"{file}: unknown distortion_model {sensor.distortion_model}; use one of {', '.join(_MODELS)}")
    lens = {"model": model, "intrinsics": sensor.intrinsics, "distortion": sensor.distortion_coefficients}
    return {"camera": {**lens, "size": sensor.resolution}}
