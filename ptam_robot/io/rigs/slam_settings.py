"""Converts the settings files of other SLAM systems: ORB-SLAM2 and 3, stella_vslam (once OpenVSLAM), and VINS."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ptam_robot.geometry.poses import make_pose
from ptam_robot.io.rigs.calibration import Calibration, Values
from ptam_robot.io.rigs.camera_keys import Keys
from ptam_robot.io.rigs.lens_conventions import model_named, read_lens, unsupported_model
from ptam_robot.io.rigs.sections import (
    gyro_and_imu_sections,
    imu_noises,
    invert,
    parse_numbers,
    parse_pose,
    rectified_stereo_section,
    with_right_camera,
)
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.validation import nested

_PINHOLE_KEYS = ("fx", "fy", "cx", "cy")
_FISHEYE_KEYS = ("k1", "k2", "k3", "k4")
_RADTAN_KEYS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
# With this value of `estimate_extrinsic`, VINS knows nothing of the IMU's pose, and the file holds a placeholder.
_VINS_UNKNOWN_EXTRINSIC = 2


def convert_slam_settings(tree: Values, read_beside: Callable[[str], Values]) -> Calibration | None:
    """Convert a parsed file, or return None if it is of another kind. `read_beside` parses a file that it names."""
    sections = nested({key: value for key, value in tree.items() if str(key).startswith(("Camera", "StereoRect"))})
    if isinstance(camera := sections.get("Camera"), dict) and camera.keys() & {"cols", "setup"}:
        return _convert_stella(camera, sections.get("StereoRectifier"))._replace(origin="stella_vslam settings")
    if "Camera.fx" in tree or "Camera1.fx" in tree:
        return _convert_orbslam(tree)._replace(origin="ORB-SLAM settings")
    if "projection_parameters" in tree or "cam0_calib" in tree:
        return _convert_vins(tree, read_beside)._replace(origin="VINS settings")
    return None


def stated_depth_units(tree: Values) -> float | None:
    """Return the depth's units a metre in the settings of ORB-SLAM or stella_vslam, or None if they have none."""
    stated = Keys.of(tree["Camera"] | tree if isinstance(tree.get("Camera"), dict) else tree).find(".*depthmapfactor")
    return float(stated) if isinstance(stated, int | float) and stated > 0 else None


def lens_of_scalars(model: Any, keys: Values, size: Any, prefix: str = "") -> Calibration:
    """Convert a lens that has a key for each number, such as fx and k1, behind a `prefix`."""
    if model and model_named(model) is None:
        raise unsupported_model(model)
    given = [name for name in _RADTAN_KEYS if prefix + name in keys]
    coefficients = dict(zip(given, _numbers(keys, given, prefix), strict=True))
    assumptions = {}
    has_tangential = coefficients.get("p1") or coefficients.get("p2")
    if not model and coefficients.get("k4") and not has_tangential and "k5" not in coefficients:
        model = "fisheye"
        assumptions["camera.model"] = (
            "it names no lens model, and its k1 to k4 without p1 and p2 are taken as a fisheye's; "
            "if they are not, give the lens in a rig file"
        )
    names: Sequence[str]
    if model_named(model) == "fisheye":
        # Forks of ORB-SLAM2 keep a fisheye's last two coefficients in the places of p1 and p2.
        names = _RADTAN_KEYS[:4] if has_tangential and "k4" not in coefficients else _FISHEYE_KEYS
    else:
        names = _RADTAN_KEYS[: 8 if set(given) & {"k4", "k5", "k6"} else 5 if "k3" in given else 4]
    distortion = np.array([coefficients.get(name, 0.0) for name in names])
    return read_lens(model or "radtan", _numbers(keys, _PINHOLE_KEYS, prefix), distortion, size).adding({}, assumptions)


def _numbers(tree: Values, keys: Sequence[str], prefix: str = "") -> Array:
    return np.array([_number(tree, prefix + key) for key in keys])


def _number(tree: Values, key: str) -> float:
    return float(parse_numbers(tree[key], key, 1)[0])


def _unrectified_pair(model: Any, cameras: Sequence[Sequence[Any]], baseline_m: float, size: Any) -> Calibration:
    """Convert the K, D and R by which a system rectifies each of two cameras. We use their images unrectified."""
    left, right = (read_lens(model, parse_numbers(K, "K", 9), parse_numbers(D, "D"), size) for K, D, _ in cameras)
    R_left, R_right = (parse_numbers(R, "R", 9).reshape(3, 3) for *_, R in cameras)
    T_left_right = R_left.T @ np.column_stack([R_right, [baseline_m, 0, 0]])
    return with_right_camera(left, right, parse_pose(T_left_right, "the left or the right R"))


def _convert_orbslam(tree: Values) -> Calibration:
    """Convert a settings file of ORB-SLAM2 or ORB-SLAM3, with its stereo pair, IMU and frame rate."""
    model = tree.get("Camera.type")
    size = [tree["Camera.width"], tree["Camera.height"]] if "Camera.width" in tree else None
    calibration = lens_of_scalars(model, tree, size, "Camera1." if "Camera1.fx" in tree else "Camera.")
    # `Camera.bf` is the baseline times fx.
    baseline_m = _number(tree, "Stereo.b") if "Stereo.b" in tree else 0.0
    if "Camera.bf" in tree and not baseline_m:
        baseline_m = _number(tree, "Camera.bf") / calibration.values["camera"]["intrinsics"][0]
    if "LEFT.K" in tree:
        cameras = [[tree[f"{side}.{name}"] for name in "KDR"] for side in ("LEFT", "RIGHT")]
        calibration = _unrectified_pair("radtan", cameras, baseline_m, size)
    elif key := next((key for key in ("Stereo.T_c1_c2", "Tlr") if key in tree), None):
        right = lens_of_scalars(model, tree, size, "Camera2.")
        calibration = with_right_camera(calibration, right, parse_pose(tree[key], key))
    elif baseline_m and not tree.keys() & {"DepthMapFactor", "RGBD.DepthMapFactor"}:
        # An RGB-D camera's baseline only sets the weight of its depths, and there is no right image.
        calibration = calibration.adding({"stereo": rectified_stereo_section(baseline_m)})
    if "LEFT.K" not in tree and tree.keys() & {"K1", "M1"}:
        message = "its Camera is taken, which suits rectified images; for raw ones, keep only K1, D1 and the like"
        calibration = calibration.adding({}, {"camera": message})
    for name in tree.keys() & {"IMU.T_b_c1", "Tbc"}:
        calibration = calibration.adding(gyro_and_imu_sections(invert(parse_pose(tree[name], name))))
        calibration = calibration.adding({"imu": imu_noises(tree)})
    return _with_rate(calibration, tree, "Camera.fps")


def _convert_stella(camera: Values, rectifier: Values | None) -> Calibration:
    """Convert the `Camera` of stella_vslam, which for a pair with a `StereoRectifier` is the rectified one."""
    size = [camera["cols"], camera["rows"]] if "cols" in camera else None
    calibration = lens_of_scalars(camera.get("model"), camera, size)
    if str(camera.get("setup")).lower() == "stereo":
        baseline_m = _number(camera, "focal_x_baseline") / _number(camera, "fx")
        if rectifier:
            cameras = [[rectifier[f"{name}_{side}"] for name in "KDR"] for side in ("left", "right")]
            calibration = _unrectified_pair(rectifier.get("model", "perspective"), cameras, baseline_m, size)
        else:
            calibration = calibration.adding({"stereo": rectified_stereo_section(baseline_m)})
    return _with_rate(calibration, camera, "fps")


def _with_rate(calibration: Calibration, tree: Values, key: str) -> Calibration:
    return calibration.adding({"camera": {"fps": _number(tree, key)}}) if tree.get(key) else calibration


def _convert_vins(tree: Values, read_beside: Callable[[str], Values]) -> Calibration:
    """Convert the settings of VINS-Mono, those of VINS-Fusion, which name a file for each camera, or such a file.

    The IMU's noises are left out, since VINS states them for one sample, and the file does not give the rate.
    """
    calibration = _camodocal_lens(read_beside(tree["cam0_calib"]) if "cam0_calib" in tree else tree)
    if "body_T_cam0" in tree:
        T_imu_left = parse_pose(tree["body_T_cam0"], "body_T_cam0")
    elif "extrinsicRotation" in tree:
        R, t = (parse_numbers(tree[key], key, n) for key, n in (("extrinsicRotation", 9), ("extrinsicTranslation", 3)))
        T_imu_left = parse_pose(make_pose(R.reshape(3, 3), t), "extrinsicRotation")
    else:
        return calibration
    if tree.get("num_of_cam") == 2:
        T_left_right = invert(T_imu_left) @ parse_pose(tree["body_T_cam1"], "body_T_cam1")
        calibration = with_right_camera(calibration, _camodocal_lens(read_beside(tree["cam1_calib"])), T_left_right)
    if tree.get("imu") == 0 or tree.get("estimate_extrinsic") == _VINS_UNKNOWN_EXTRINSIC:
        return calibration
    # VINS defines t_imu = t_image + td, which is the sign of the rig's time offsets.
    return calibration.adding(gyro_and_imu_sections(invert(T_imu_left), time_offset_s=tree.get("td", 0.0)))


def _camodocal_lens(tree: Values) -> Calibration:
    """Convert a lens of the library camodocal, whose fisheye has k2 to k5 for OpenCV's k1 to k4."""
    model, size = tree.get("model_type", "pinhole"), [tree["image_width"], tree["image_height"]]
    keys = tree["projection_parameters"] | tree.get("distortion_parameters", {})
    if model_named(model) != "fisheye":
        return lens_of_scalars("radtan" if model == "PINHOLE_FULL" else model, keys, size)
    return read_lens(model, _numbers(keys, ("mu", "mv", "u0", "v0")), _numbers(keys, ("k2", "k3", "k4", "k5")), size)
