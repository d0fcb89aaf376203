"""Converts the calibration files that are trees of keys: those of ROS, OpenCV, Kalibr, ORB-SLAM and EuRoC."""

import re
from typing import Any

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.io.rigs.sections import (
    Values,
    imu_noises,
    imu_section,
    lens_section,
    parse_numbers,
    parse_pose,
    rectified_stereo_section,
    rotation_deg,
    stereo_section,
)
from ptam_robot.support.errors import InputError

# The camera matrix and the distortion go by these keys, once normalized. The first that a file has is used.
_MATRIX_KEYS = ("cameramatrix", "k", "mtx", "intrinsicmatrix", "m1", "k1", "cameramatrix1")
_DISTORTION_KEYS = ("distortioncoefficients", "distcoeffs", "distcoeff", "d", "dist", "distortion", "d1", "distcoeffs1")


def convert_tree(tree: Values) -> Values | None:
    """Convert a parsed calibration file to a rig file's values, or return None if its kind is not recognised."""
    if "cam0" in tree:
        return _convert_kalibr(tree)
    if "Camera.fx" in tree or "Camera1.fx" in tree:
        return _convert_orbslam(tree)
    if tree.get("sensor_type", "camera") != "camera":
        raise InputError(
            f"it describes a sensor of type {tree['sensor_type']}; give the camera's, such as cam0/sensor.yaml"
        )
    if "resolution" in tree and "intrinsics" in tree:
        return {"camera": _asl_lens(tree) | ({"fps": tree["rate_hz"]} if tree.get("rate_hz") else {})}
    if noises := _kalibr_noises(tree):
        return {"imu": noises}
    return convert_opencv(tree) if _normalized_keys(tree).keys() & set(_MATRIX_KEYS) else None


def convert_opencv(tree: Values) -> Values:
    """Convert a FileStorage whose keys are those of OpenCV's samples. ROS's camera_info uses the same keys."""
    keys = _normalized_keys(tree)

    def first(*names: str) -> Any:
        return next((keys[name] for name in names if name in keys), None)

    def lens_of(matrix: Any, distortion: Any) -> Values:
        return lens_section(
            model, parse_numbers(matrix, "the camera matrix", 9), parse_numbers(distortion, "the distortion"), size
        )

    if first(*_MATRIX_KEYS) is None or first(*_DISTORTION_KEYS) is None:
        raise KeyError("camera_matrix or distortion_coefficients")
    fisheye = str(first("fisheyemodel")) == "1"
    model = "fisheye" if fisheye else (first("distortionmodel") or "")
    size = first("imagesize", "cameraresolution")
    if (width := first("imagewidth", "width")) is not None:
        size = [width, first("imageheight", "height")]
    values = {"camera": lens_of(first(*_MATRIX_KEYS), first(*_DISTORTION_KEYS))}
    if (right := first("m2", "k2", "cameramatrix2")) is not None and "r" in keys and "t" in keys:
        T_right_left = parse_pose(
            np.column_stack([parse_numbers(keys["r"], "R", 9).reshape(3, 3), parse_numbers(keys["t"], "T", 3)]), "R"
        )
        values["stereo"] = stereo_section(invert(T_right_left), lens_of(right, first("d2", "distcoeffs2")))
    return values


def _normalized_keys(tree: Values) -> Values:
    """Return the tree with its top-level keys in lower case, and without underscores or spaces."""
    return {re.sub(r"[_ ]", "", str(key)).lower(): value for key, value in tree.items()}


def _asl_lens(camera: Values) -> Values:
    """Convert one camera of a Kalibr camchain or of a EuRoC `sensor.yaml`, which describe a lens alike."""
    if str(camera.get("camera_model") or "pinhole").lower() != "pinhole":
        raise InputError(f"the camera model {camera['camera_model']} is not supported; calibrate again as pinhole-equi")
    distortion = parse_numbers(
        camera.get("distortion_coeffs", camera.get("distortion_coefficients", [])), "the distortion"
    )
    return lens_section(
        camera["distortion_model"],
        parse_numbers(camera["intrinsics"], "intrinsics", 4),
        distortion,
        camera["resolution"],
    )


def _convert_kalibr(tree: Values) -> Values:
    """Convert a Kalibr camchain: `cam0`, `cam1` as the right camera, and the IMU's pose and time offset."""

    def T_camera_imu(camera: Values) -> Any:
        if "T_imu_cam" in camera:
            return invert(parse_pose(camera["T_imu_cam"], "T_imu_cam"))
        return parse_pose(camera["T_cam_imu"], "T_cam_imu") if "T_cam_imu" in camera else None

    left, right = tree["cam0"], tree.get("cam1", {})
    values = {"camera": _asl_lens(left)}
    T_left_imu = T_camera_imu(left)
    if "T_cn_cnm1" in right:  # This is T_right_left.
        values["stereo"] = stereo_section(invert(parse_pose(right["T_cn_cnm1"], "T_cn_cnm1")), _asl_lens(right))
    elif T_left_imu is not None and (T_right_imu := T_camera_imu(right)) is not None:
        values["stereo"] = stereo_section(T_left_imu @ invert(T_right_imu), _asl_lens(right))
    if T_left_imu is not None:
        # Kalibr defines t_imu = t_cam + timeshift_cam_imu, which is the sign of the rig's time offsets.
        offset = {"time_offset_s": left.get("timeshift_cam_imu", 0.0)}
        values["gyro"] = {"rotation_deg": rotation_deg(T_left_imu)} | offset
        values["imu"] = imu_section(T_left_imu) | offset | _kalibr_noises(tree)
    return values


def _kalibr_noises(tree: Values) -> Values:
    """Return the noises in the imu.yaml that Kalibr reads, or in the one that it writes, which has them under imu0."""
    return imu_noises(tree["imu0"] if isinstance(tree.get("imu0"), dict) else tree)


def _convert_orbslam(tree: Values) -> Values:
    """Convert a settings file of ORB-SLAM2 or ORB-SLAM3, with its stereo pair, IMU and frame rate."""
    model = tree.get("Camera.type", "pinhole")
    size = [tree["Camera.width"], tree["Camera.height"]] if "Camera.width" in tree else None

    def number(key: str) -> float:
        return float(parse_numbers(tree[key], key, 1)[0])

    def lens_of(camera: str) -> Values:
        names = ("k1", "k2", "k3", "k4") if model == "KannalaBrandt8" else ("k1", "k2", "p1", "p2", "k3")
        distortion = [number(f"{camera}.{name}") for name in names if f"{camera}.{name}" in tree]
        return lens_section(
            model,
            np.array([number(f"{camera}.{name}") for name in ("fx", "fy", "cx", "cy")]),
            np.array(distortion),
            size,
        )

    values = {"camera": lens_of("Camera1" if "Camera1.fx" in tree else "Camera")}
    if "LEFT.K" in tree:
        # Here `Camera` is the lens to which ORB-SLAM2's example rectifies the images. They are used unrectified, so the
        # lenses are `LEFT` and `RIGHT`, and their rectifying rotations give the pose between them.
        left, right = (
            lens_section("", parse_numbers(tree[f"{side}.K"], "K", 9), parse_numbers(tree[f"{side}.D"], "D"), size)
            for side in ("LEFT", "RIGHT")
        )
        R_left, R_right = (parse_numbers(tree[f"{side}.R"], "R", 9).reshape(3, 3) for side in ("LEFT", "RIGHT"))
        T = R_left.T @ np.column_stack([R_right, [number("Camera.bf") / number("Camera.fx"), 0, 0]])
        values = {"camera": left, "stereo": stereo_section(parse_pose(T, "LEFT.R or RIGHT.R"), right)}
    elif key := next((key for key in ("Stereo.T_c1_c2", "Tlr") if key in tree), None):
        values["stereo"] = stereo_section(parse_pose(tree[key], key), lens_of("Camera2"))
    elif "Stereo.b" in tree:
        values["stereo"] = rectified_stereo_section(number("Stereo.b"))
    elif (
        "Camera.bf" in tree
        and number("Camera.bf")
        and "DepthMapFactor" not in tree
        and values["camera"]["intrinsics"][0]
    ):
        # `Camera.bf` is the baseline times fx. With `DepthMapFactor` it would belong to an RGB-D camera, not to a pair.
        values["stereo"] = rectified_stereo_section(number("Camera.bf") / values["camera"]["intrinsics"][0])
    for name in tree.keys() & {"IMU.T_b_c1", "Tbc"}:
        T_camera_imu = invert(parse_pose(tree[name], name))
        values["gyro"] = {"rotation_deg": rotation_deg(T_camera_imu)}
        values["imu"] = imu_section(T_camera_imu) | imu_noises(tree)
    if tree.get("Camera.fps"):
        values["camera"]["fps"] = number("Camera.fps")
    return values
