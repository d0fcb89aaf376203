"""The EuRoC layout: `mav0/cam0` holds `data.csv`, `data/` and `sensor.yaml`, and `cam1` and `imu0` are optional.

TUM-VI has the same layout, but its calibration is in Kalibr's files, in the folder `dso` beside `mav0`.
"""

from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.geometry.poses import make_pose
from ptam_robot.io.recordings.listing import Listing, MotionSource, pair_by_time, read_index
from ptam_robot.io.recordings.motion_files import read_samples
from ptam_robot.io.rigs.calibration import Calibration, Values
from ptam_robot.io.rigs.calibration_file import read_calibration
from ptam_robot.io.rigs.sections import gyro_and_imu_sections, imu_noises, invert, parse_pose, with_right_camera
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


def T_body_camera(root: Path) -> Array | None:
    """Return the left camera's pose on the body, or None if no file states it. In TUM-VI, the body is the IMU."""
    if (stated := _stated_pose(root / "cam0")) is not None:
        return stated
    if (imu := _tum_vi_calibration(root).values.get("imu")) is None:
        return None
    R_camera_imu = Rotation.from_rotvec(imu["rotation_deg"], degrees=True).as_matrix()
    return invert(make_pose(R_camera_imu, np.array(imu.get("position", np.zeros(3)))))


def list_euroc(folder: Path) -> Listing | None:
    """List a recording in the EuRoC layout, or return None if the folder has another layout."""
    if (root := root_of(folder)) is None:
        return None
    files, timestamps = _index(root / "cam0")
    calibration = _lens(root / "cam0") or _tum_vi_calibration(root)
    T_body_left, imu, motion = _stated_pose(root / "cam0"), root / "imu0/data.csv", {}
    if T_body_left is not None and (T_body_right := _stated_pose(root / "cam1")) is not None:
        right = _lens(root / "cam1") or Calibration()
        calibration = with_right_camera(calibration, right, invert(T_body_left) @ T_body_right)
    if T_body_left is not None and imu.is_file():
        calibration = calibration.adding(gyro_and_imu_sections(invert(T_body_left) @ pose_on_body(imu.parent)))
        calibration = calibration.adding({"imu": imu_noises(_description(imu.parent))})
    for name in ("imu", "gyro") if imu.is_file() else ():
        read = partial(read_samples, imu, name, may_have_more=True)
        motion[name] = MotionSource(imu, read, axes_known=name in calibration.values)
    right_files = pair_by_time(timestamps, *_index(root / "cam1")) if (root / "cam1/data.csv").is_file() else None
    return Listing("the EuRoC layout", files, timestamps, calibration, right_files, motion)


def _index(camera: Path) -> tuple[list[Path], list[float]]:
    """Return the image files in a camera's folder, and their timestamps in seconds."""
    return read_index(camera / "data.csv", camera / "data")


def _tum_vi_calibration(root: Path) -> Calibration:
    """Return the calibration in `dso`, if it is there. Any problem waits, since a rig file may replace it."""
    dso = next((place / "dso" for place in (root, root.resolve().parent) if (place / "dso").is_dir()), root / "dso")
    if not (dso / "camchain.yaml").is_file():
        return Calibration()
    try:
        calibration = read_calibration(dso / "camchain.yaml", None)
        if "imu" in calibration.values and (dso / "imu_config.yaml").is_file():
            return calibration.adding({"imu": imu_noises(read_yaml(dso / "imu_config.yaml"))})
    except InputError as error:
        return Calibration(problem=str(error).partition(";")[0])
    return calibration


def _lens(camera: Path) -> Calibration | None:
    """Return the lens for a camera's folder, without the frame rate, or None if there is no `sensor.yaml`."""
    if not (file := camera / "sensor.yaml").exists():
        return None
    calibration = read_calibration(file, None)
    if not calibration.states("camera.model"):
        raise InputError(f"{file}: it lacks resolution or intrinsics; restore the dataset's calibration file")
    lens = {key: value for key, value in calibration.values["camera"].items() if key != "fps"}
    return calibration._replace(values={"camera": lens})


def _stated_pose(sensor: Path) -> Array | None:
    """Return `T_body_sensor` from the `sensor.yaml` in a sensor's folder, or None if it is not stated."""
    stated = _description(sensor).get("T_BS")
    return None if stated is None else parse_pose(stated, f"{sensor / 'sensor.yaml'}: T_BS")


def _description(sensor: Path) -> Values:
    """Return the contents of the `sensor.yaml` in a sensor's folder, which are empty if there is none."""
    return read_yaml(file) if (file := sensor / "sensor.yaml").exists() else {}
