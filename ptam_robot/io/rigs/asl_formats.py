"""Converts the calibration files of ETH's Autonomous Systems Lab: Kalibr's, and the `sensor.yaml` of EuRoC."""

from typing import Any

from ptam_robot.io.rigs.calibration import Calibration, Values
from ptam_robot.io.rigs.lens_conventions import read_lens
from ptam_robot.io.rigs.sections import (
    gyro_and_imu_sections,
    imu_noises,
    invert,
    parse_numbers,
    parse_pose,
    with_right_camera,
)
from ptam_robot.support.errors import InputError


def convert_asl(tree: Values) -> Calibration | None:
    """Convert a parsed file, or return None if it is of another kind."""
    if _is_camera(tree.get("cam0")):
        return _convert_camchain(tree)._replace(origin="Kalibr camchain")
    if tree.get("sensor_type") in ("imu", "position", "pose", "visual-inertial"):
        raise InputError(
            f"it describes a sensor of type {tree['sensor_type']}; give the camera's, such as cam0/sensor.yaml"
        )
    if _is_camera(tree):
        rate = {"camera": {"fps": tree["rate_hz"]}} if tree.get("rate_hz") else {}
        return _lens(tree).adding(rate)._replace(origin="EuRoC sensor.yaml")
    return None


def convert_kalibr_imu(tree: Values) -> Calibration | None:
    """Convert the imu.yaml that Kalibr reads, or the one that it writes, or return None if the file is neither."""
    noises = _noises(tree)
    return Calibration({"imu": noises}, "Kalibr imu.yaml") if noises else None


def _is_camera(tree: Any) -> bool:
    is_section = isinstance(tree, dict) and {"resolution", "intrinsics", "distortion_model"} <= tree.keys()
    return is_section and isinstance(tree["intrinsics"], list) and len(tree["intrinsics"]) in (4, 5, 6)


def _lens(camera: Values) -> Calibration:
    """Convert one camera of a Kalibr camchain or of a EuRoC `sensor.yaml`, which describe a lens alike."""
    if str(camera.get("camera_model") or "pinhole").lower() != "pinhole":
        raise InputError(f"the camera model {camera['camera_model']} is not supported; calibrate again as pinhole-equi")
    model, stated = camera["distortion_model"], camera.get("distortion_coeffs", camera.get("distortion_coefficients"))
    distortion = parse_numbers([] if stated is None else stated, "the distortion")
    lens = read_lens(model, parse_numbers(camera["intrinsics"], "intrinsics", 4), distortion, camera["resolution"])
    missing = "it has no distortion_coeffs, so they are taken as zero; if the lens has distortion, add them"
    return lens.adding({}, {"camera.distortion": missing} if stated is None and model != "none" else {})


def _convert_camchain(tree: Values) -> Calibration:
    """Convert `cam0`, `cam1` as the right camera, and the IMU's pose and time offset."""

    def T_camera_imu(camera: Values) -> Any:
        if "T_imu_cam" in camera:
            return invert(parse_pose(camera["T_imu_cam"], "T_imu_cam"))
        return parse_pose(camera["T_cam_imu"], "T_cam_imu") if "T_cam_imu" in camera else None

    left, right = tree["cam0"], tree.get("cam1", {})
    calibration, T_left_imu, T_left_right = _lens(left), T_camera_imu(left), None
    if "T_cn_cnm1" in right:  # This is T_right_left.
        T_left_right = invert(parse_pose(right["T_cn_cnm1"], "T_cn_cnm1"))
    elif T_left_imu is not None and (T_right_imu := T_camera_imu(right)) is not None:
        T_left_right = T_left_imu @ invert(T_right_imu)
    if T_left_right is not None:
        try:
            calibration = with_right_camera(calibration, _lens(right), T_left_right)
        except InputError as error:  # The left camera can still serve alone.
            calibration = calibration.adding({}, {"stereo": f"cam1 is left out, because {error}"})
    if T_left_imu is None:
        return calibration
    # Kalibr defines t_imu = t_cam + timeshift_cam_imu, which is the sign of the rig's time offsets.
    sections = gyro_and_imu_sections(T_left_imu, time_offset_s=left.get("timeshift_cam_imu", 0.0))
    return calibration.adding(sections).adding({"imu": _noises(tree)})


def _noises(tree: Values) -> Values:
    """Return the IMU's noises, which the files that Kalibr writes have under imu0."""
    return imu_noises(tree["imu0"] if isinstance(tree.get("imu0"), dict) else tree)
