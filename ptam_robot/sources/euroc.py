"""The EuRoC layout: `mav0/cam0` holds `data.csv`, `data/` and `sensor.yaml`, and so may `cam1` and `imu0`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field
from scipy.spatial.transform import Rotation

from ptam_robot.arrays import Array
from ptam_robot.errors import InputError
from ptam_robot.sources.listing import Listing, MotionSource, paired, read_index
from ptam_robot.sources.text import read_columns, read_yaml
from ptam_robot.validation import validated

_MODELS = {"radial-tangential": "radtan", "radtan": "radtan", "equidistant": "fisheye", "fov": "fov", "none": "pinhole"}


class _Matrix(BaseModel):
    data: Annotated[list[float], Field(min_length=16, max_length=16)]


class _Placed(BaseModel):
    T_BS: _Matrix | None = None


class _Sensor(_Placed):
    resolution: tuple[int, int]
    intrinsics: tuple[float, float, float, float]
    distortion_model: str
    distortion_coefficients: tuple[float, ...] = ()


def root_of(folder: Path) -> Path | None:
    return next((root for root in (folder / "mav0", folder) if (root / "cam0/data.csv").is_file()), None)


def pose_on_body(sensor: Path) -> Array:
    """Of the sensor whose folder this is. One that does not say defines the body."""
    file = sensor / "sensor.yaml"
    pose = _pose(validated(_Placed, read_yaml(file), str(file)), file) if file.exists() else None
    return np.eye(4) if pose is None else pose


def list_euroc(folder: Path) -> Listing | None:
    if (root := root_of(folder)) is None:
        return None
    files, timestamps = read_index(root / "cam0/data.csv", root / "cam0/data", per_second=1e9)
    (left, T_body_left), (right, T_body_right) = (_sensor(root / name / "sensor.yaml") for name in ("cam0", "cam1"))
    calibration = {"camera": left} if left else {}
    if T_body_left is not None and T_body_right is not None:
        T = np.linalg.solve(T_body_left, T_body_right)
        turn = Rotation.from_matrix(T[:3, :3]).as_rotvec(degrees=True)
        calibration["stereo"] = {"camera": right, "position": T[:3, 3].tolist(), "rotation_deg": turn.tolist()}
    motion, imu, right_index = {}, root / "imu0/data.csv", root / "cam1/data.csv"
    if imu.is_file() and T_body_left is not None:
        turn = Rotation.from_matrix(T_body_left[:3, :3].T @ pose_on_body(imu.parent)[:3, :3])
        calibration["gyro"] = {"rotation_deg": turn.as_rotvec(degrees=True).tolist()}
        motion["gyro"] = MotionSource(imu, lambda: read_columns(imu, range(4)) / [1e9, 1, 1, 1])
    others = paired(timestamps, *read_index(right_index, root / "cam1/data", 1e9)) if right_index.is_file() else None
    return Listing(files, timestamps, calibration, others, motion)


def _pose(sensor: _Placed, file: Path) -> Array | None:
    pose = np.reshape(sensor.T_BS.data, (4, 4)) if sensor.T_BS else None
    if pose is not None and not abs(np.linalg.det(pose) - 1) < 0.01:
        raise InputError(f"{file}: T_BS is no rigid transform; give its 16 numbers row by row")
    return pose


def _sensor(file: Path) -> tuple[dict[str, Any], Array | None]:
    """Its lens in the rig file's terms, and its pose on the body."""
    if not file.exists():
        return {}, None
    sensor = validated(_Sensor, read_yaml(file), str(file))
    model = _MODELS.get(sensor.distortion_model.lower())
    if model is None:
        raise InputError(f"{file}: unknown distortion_model {sensor.distortion_model}; use one of {', '.join(_MODELS)}")
    lens = {"model": model, "intrinsics": sensor.intrinsics, "distortion": sensor.distortion_coefficients}
    return {**lens, "size": sensor.resolution}, _pose(sensor, file)
