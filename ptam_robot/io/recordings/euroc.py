"""The EuRoC layout: `mav0/cam0` holds `data.csv`, `data/` and `sensor.yaml`, and `cam1` and `imu0` are optional.

TUM-VI has the same layout, but its calibration is in Kalibr's files, in the folder `dso` beside `mav0`.
"""

from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.io.recordings.listing import Listing, MotionSource, pair_by_time, read_index
from ptam_robot.io.rigs.calibration_file import read_calibration
from ptam_robot.io.rigs.sections import Values, imu_noises, imu_section, parse_pose, rotation_deg, stereo_section
from ptam_robot.io.text import read_columns, read_numeric_table
from ptam_robot.io.yaml_file import read_yaml
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError


def root_of(folder: Path) -> Path | None:
    """Return the folder that holds `cam0`, which is `folder` or its `mav0`, or None if the layout is not EuRoC's."""
    return next((root for root in (folder / "mav0", folder) if (root / "cam0/data.csv").is_file()), None)


def pose_on_body(sensor: Path) -> Array:
    """Return `T_body_sensor` for a sensor's folder. A sensor that states no pose defines the body frame."""
    stated = _stated_pose(sensor)
    return np.eye(4) if stated is None else stated


def T_body_camera(root: Path) -> Array:
    """Return the left camera's pose on the body. In TUM-VI, the body is the IMU."""
    if (stated := _stated_pose(root / "cam0")) is not None:
        return stated
    imu = _tum_vi_calibration(root).get("imu", {})
    R_camera_imu = Rotation.from_rotvec(imu.get("rotation_deg", np.zeros(3)), degrees=True).as_matrix()
    return invert(make_pose(R_camera_imu, np.array(imu.get("position", np.zeros(3)))))


def list_euroc(folder: Path) -> Listing | None:
    """List a recording in the EuRoC layout, or return None if the folder has another layout."""
    if (root := root_of(folder)) is None:
        return None
    files, timestamps = _index(root / "cam0")
    left, right = _lens(root / "cam0"), _lens(root / "cam1")
    T_body_left = _stated_pose(root / "cam0")
    calibration = {"camera": left} if left else _tum_vi_calibration(root)
    motion = {}
    imu = root / "imu0/data.csv"
    if T_body_left is not None and (T_body_right := _stated_pose(root / "cam1")) is not None:
        calibration["stereo"] = stereo_section(invert(T_body_left) @ T_body_right, right)
    if T_body_left is not None and imu.is_file():
        T_left_imu = invert(T_body_left) @ pose_on_body(imu.parent)
        calibration["gyro"] = {"rotation_deg": rotation_deg(T_left_imu)}
        calibration["imu"] = imu_section(T_left_imu) | imu_noises(_description(imu.parent))
    if imu.is_file():
        motion["imu"] = MotionSource(imu, partial(_read_imu, imu), axes_known="imu" in calibration)
        if "gyro" in calibration:
            motion["gyro"] = MotionSource(imu, lambda: read_columns(imu, range(4)) / [1e9, 1, 1, 1])
    right_files = pair_by_time(timestamps, *_index(root / "cam1")) if (root / "cam1/data.csv").is_file() else None
    return Listing(files, timestamps, calibration, right_files, motion)


def _index(camera: Path) -> tuple[list[Path], list[float]]:
    """Return the image files in a camera's folder, and their timestamps in seconds."""
    return read_index(camera / "data.csv", camera / "data")


def _tum_vi_calibration(root: Path) -> Values:
    """Return the rig's values from `dso`, if it is there. Any problem waits, since a rig file may replace them."""
    dso = next((place / "dso" for place in (root, root.resolve().parent) if (place / "dso").is_dir()), root / "dso")
    if not (dso / "camchain.yaml").is_file():
        return {}
    try:
        values = read_calibration(dso / "camchain.yaml", None)
        if "imu" in values and (dso / "imu_config.yaml").is_file():
            values["imu"] |= imu_noises(read_yaml(dso / "imu_config.yaml"))
    except InputError as error:
        return {"unusable": str(error).partition(";")[0]}
    return values


def _read_imu(file: Path) -> Array:
    """Return the rows of time, turn rate and acceleration. Any further columns are ignored."""
    rows = read_numeric_table(file)[1]
    if rows and len(rows[0].fields) < 7:
        raise InputError(f"{file}: it has only {len(rows[0].fields)} columns; give timestamp,wx,wy,wz,ax,ay,az")
    return read_columns(file, range(7), rows)


def _lens(camera: Path) -> Values:
    """Return the lens section for a camera's folder, without the frame rate. It is empty without a `sensor.yaml`."""
    if not (file := camera / "sensor.yaml").exists():
        return {}
    if not isinstance(lens := read_calibration(file, None).get("camera"), dict):
        raise InputError(f"{file}: it lacks resolution or intrinsics; restore the dataset's calibration file")
    return {key: value for key, value in lens.items() if key != "fps"}


def _stated_pose(sensor: Path) -> Array | None:
    """Return `T_body_sensor` from the `sensor.yaml` in a sensor's folder, or None if it is not stated."""
    stated = _description(sensor).get("T_BS")
    return None if stated is None else parse_pose(stated, f"{sensor / 'sensor.yaml'}: T_BS")


def _description(sensor: Path) -> Values:
    """Return the contents of the `sensor.yaml` in a sensor's folder, which are empty if there is none."""
    return read_yaml(file) if (file := sensor / "sensor.yaml").exists() else {}
