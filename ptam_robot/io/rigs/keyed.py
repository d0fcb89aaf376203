"""The calibration files that are trees of keys: ROS, OpenCV, Kalibr, ORB-SLAM and EuRoC."""

import re
from typing import Any

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.io.rigs.terms import Values, lens, numbers, pose, rectified_stereo, rotation_deg, stereo
from ptam_robot.support.errors import InputError

_MATRIX = ("cameramatrix", "k", "mtx", "intrinsicmatrix", "m1", "k1", "cameramatrix1")
_DISTORTION = ("distortioncoefficients", "distcoeffs", "distcoeff", "d", "dist", "distortion", "d1", "distcoeffs1")


def converted(tree: Values) -> Values | None:
    """None if it is of no kind that is known here."""
    if "cam0" in tree:
        return _kalibr(tree)
    if "Camera.fx" in tree or "Camera1.fx" in tree:
        return _orbslam(tree)
    if tree.get("sensor_type", "camera") != "camera":
        raise InputError(
            f"it describes a sensor of type {tree['sensor_type']}; give the camera's, such as cam0/sensor.yaml"
        )
    if "resolution" in tree and "intrinsics" in tree:
        return {"camera": _asl_lens(tree) | ({"fps": tree["rate_hz"]} if tree.get("rate_hz") else {})}
    return opencv(tree) if _plain_keys(tree).keys() & set(_MATRIX) else None


def opencv(tree: Values) -> Values:
    """A FileStorage under the names that OpenCV's samples use. ROS's camera_info has the same ones."""
    keys = _plain_keys(tree)

    def first(*names: str) -> Any:
        return next((keys[name] for name in names if name in keys), None)

    def one(matrix: Any, distortion: Any) -> Values:
        return lens(model, numbers(matrix, "the camera matrix", 9), numbers(distortion, "the distortion"), size)

    if first(*_MATRIX) is None or first(*_DISTORTION) is None:
        raise KeyError("camera_matrix or distortion_coefficients")
    fisheye = str(first("fisheyemodel")) == "1"
    model, size = "fisheye" if fisheye else first("distortionmodel") or "", first("imagesize", "cameraresolution")
    if (width := first("imagewidth", "width")) is not None:
        size = [width, first("imageheight", "height")]
    values = {"camera": one(first(*_MATRIX), first(*_DISTORTION))}
    if (right := first("m2", "k2", "cameramatrix2")) is not None and "r" in keys and "t" in keys:
        T_right_left = pose(
            np.column_stack([numbers(keys["r"], "R", 9).reshape(3, 3), numbers(keys["t"], "T", 3)]), "R"
        )
        values["stereo"] = stereo(invert(T_right_left), one(right, first("d2", "distcoeffs2")))
    return values


def _plain_keys(tree: Values) -> Values:
    return {re.sub(r"[_ ]", "", str(key)).lower(): value for key, value in tree.items()}


def _asl_lens(camera: Values) -> Values:
    if str(camera.get("camera_model") or "pinhole").lower() != "pinhole":
        raise InputError(f"the camera model {camera['camera_model']} is not supported; calibrate again as pinhole-equi")
    distortion = numbers(camera.get("distortion_coeffs", camera.get("distortion_coefficients", [])), "the distortion")
    return lens(
        camera["distortion_model"], numbers(camera["intrinsics"], "intrinsics", 4), distortion, camera["resolution"]
    )


def _kalibr(tree: Values) -> Values:
    def T_camera_imu(camera: Values) -> Any:
        if "T_imu_cam" in camera:
            return invert(pose(camera["T_imu_cam"], "T_imu_cam"))
        return pose(camera["T_cam_imu"], "T_cam_imu") if "T_cam_imu" in camera else None

    left, right = tree["cam0"], tree.get("cam1", {})
    values, T_left_imu = {"camera": _asl_lens(left)}, T_camera_imu(left)
    if "T_cn_cnm1" in right:
        values["stereo"] = stereo(invert(pose(right["T_cn_cnm1"], "T_cn_cnm1")), _asl_lens(right))
    elif T_left_imu is not None and (T_right_imu := T_camera_imu(right)) is not None:
        values["stereo"] = stereo(T_left_imu @ invert(T_right_imu), _asl_lens(right))
    if T_left_imu is not None:
        values["gyro"] = {"rotation_deg": rotation_deg(T_left_imu), "time_offset_s": left.get("timeshift_cam_imu", 0.0)}
    return values


def _orbslam(tree: Values) -> Values:
    model = tree.get("Camera.type", "pinhole")
    size = [tree["Camera.width"], tree["Camera.height"]] if "Camera.width" in tree else None

    def number(key: str) -> float:
        return float(numbers(tree[key], key, 1)[0])

    def one(camera: str) -> Values:
        names = ("k1", "k2", "k3", "k4") if model == "KannalaBrandt8" else ("k1", "k2", "p1", "p2", "k3")
        distortion = [number(f"{camera}.{name}") for name in names if f"{camera}.{name}" in tree]
        return lens(
            model,
            np.array([number(f"{camera}.{name}") for name in ("fx", "fy", "cx", "cy")]),
            np.array(distortion),
            size,
        )

    values = {"camera": one("Camera1" if "Camera1.fx" in tree else "Camera")}
    if "LEFT.K" in tree:  # its Camera is what ORB-SLAM2's example rectifies the images to; we take them as they are
        left, right = (
            lens("", numbers(tree[f"{side}.K"], "K", 9), numbers(tree[f"{side}.D"], "D"), size)
            for side in ("LEFT", "RIGHT")
        )
        R_left, R_right = (numbers(tree[f"{side}.R"], "R", 9).reshape(3, 3) for side in ("LEFT", "RIGHT"))
        T = R_left.T @ np.column_stack([R_right, [number("Camera.bf") / number("Camera.fx"), 0, 0]])
        values = {"camera": left, "stereo": stereo(pose(T, "LEFT.R or RIGHT.R"), right)}
    elif key := next((key for key in ("Stereo.T_c1_c2", "Tlr") if key in tree), None):
        values["stereo"] = stereo(pose(tree[key], key), one("Camera2"))
    elif "Stereo.b" in tree:
        values["stereo"] = rectified_stereo(number("Stereo.b"))
    elif (
        "Camera.bf" in tree
        and number("Camera.bf")
        and "DepthMapFactor" not in tree
        and values["camera"]["intrinsics"][0]
    ):
        values["stereo"] = rectified_stereo(number("Camera.bf") / values["camera"]["intrinsics"][0])
    for name in tree.keys() & {"IMU.T_b_c1", "Tbc"}:
        values["gyro"] = {"rotation_deg": rotation_deg(invert(pose(tree[name], name)))}
    if tree.get("Camera.fps"):
        values["camera"]["fps"] = number("Camera.fps")
    return values
