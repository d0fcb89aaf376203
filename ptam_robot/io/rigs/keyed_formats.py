"""Converts the calibrations that OpenCV, ROS, MATLAB and users' own scripts save as named matrices and numbers."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.geometry.poses import make_pose
from ptam_robot.io.rigs.calibration import Calibration, Values
from ptam_robot.io.rigs.camera_keys import CENTRE, DISTORTION, FOCAL_LENGTH, SIZE, Keys, find_cameras, is_scalar
from ptam_robot.io.rigs.lens_conventions import (
    cropped_and_binned,
    is_unsupported_model,
    model_named,
    read_lens,
    unsupported_model,
)
from ptam_robot.io.rigs.plausibility import (
    MAX_BASELINE_M,
    MAX_CENTRE_OFFSET_SHARE,
    MIN_MILLIMETRE_BASELINE,
    centre_offset,
)
from ptam_robot.io.rigs.sections import invert, parse_numbers, parse_pose, with_right_camera
from ptam_robot.io.rigs.slam_settings import lens_of_scalars
from ptam_robot.io.units import LENGTHS
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

# These keys can only name a lens model. Those of the second pattern may name a product instead.
_MODEL_KEYS = r"dist(ortion)?(model|type)"
_POSSIBLE_MODEL_KEYS = r"(cam(era)?|lens|calib(ration)?|projection)?(model|type|modeltype)|lens|projection|distortion"
_FISHEYE_FLAGS = r"(is|use)?fisheye(model)?"
_ROTATION = (r"r|rotationofcamera2", r"(stereo)?(rot(ation)?(mat(rix)?)?|rmat)|om")
_TRANSLATION = (r"t|translationofcamera2", r"(stereo)?trans(lation)?(vec(tor)?|mat(rix)?)?")
_FIT_ERROR = r"(rms|(mean|avg|total|rms)?reproj(ection)?)(err(or)?)?(px)?"
# MATLAB's Computer Vision Toolbox has these keys, in just this spelling.
_MATLAB_KEYS = {"RadialDistortion", "CameraParameters1", "MappingCoefficients"}
# A size is taken to be the other way round than its key suggests if the centre then lies this much nearer the middle.
_SWAPPED_SIZE_RATIO = 3
# A calibration that has worked fits its board to a pixel or so.
_MAX_FIT_ERROR_PX = 5
# A smaller size than this is the calibration board's, or a placeholder.
_MIN_IMAGE_SIDE_PX = 32


def convert_keys(tree: Values, size: tuple[int, int] | None) -> Calibration | None:
    """Convert a parsed file for images of this `size`, or return None if it has no camera matrix or focal length."""
    if "mappingcoefficients" in str(tree).lower():
        raise unsupported_model("of MATLAB's fisheyeParameters")
    if (cameras := find_cameras(tree, size)) is None:
        return None
    is_matlab = _has_matlab_keys(tree)
    calibration = _lens(cameras.left, is_matlab)
    if isinstance(error_px := cameras.left.find(_FIT_ERROR), int | float) and error_px > _MAX_FIT_ERROR_PX:
        message = f"its reprojection error is {error_px:.4g} pixels, so the calibration has failed; calibrate again"
        calibration = calibration.adding({}, {"camera.intrinsics": message})
    if cameras.others:
        message = (
            f"it describes several cameras, of which {cameras.name} is taken and not {', '.join(cameras.others)}; "
            "for another, save that one in a file of its own"
        )
        calibration = calibration.adding({}, {"camera": message})
    if cameras.right:
        calibration = _with_stereo(calibration, _lens(cameras.right, is_matlab), cameras.right)
    kind = "MATLAB" if is_matlab else "ROS camera_info" if "distortionmodel" in cameras.left else "named matrices"
    return calibration._replace(origin=kind)


def _has_matlab_keys(tree: Any) -> bool:
    return isinstance(tree, Mapping) and (bool(tree.keys() & _MATLAB_KEYS) or any(map(_has_matlab_keys, tree.values())))


def _lens(keys: Keys, is_matlab: bool) -> Calibration:
    """Convert one camera."""
    matrix, distortion = _matrix(keys, is_matlab), _distortion(keys)
    count = len(coefficients := parse_numbers([] if distortion is None else distortion, "the distortion"))
    model = _model(keys, count) or ("radtan" if "radialdistortion" in keys or "radial" in keys else None)
    if distortion is None and is_scalar(keys.get("k1", [0, 0])):
        pinhole = read_lens("none", matrix, coefficients)
        scalars = keys | dict(zip(("fx", "fy", "cx", "cy"), pinhole.values["camera"]["intrinsics"], strict=True))
        calibration = lens_of_scalars(model, scalars, None).adding({}, pinhole.assumptions)
    else:
        # OpenCV's fisheye module gives a column of four, and its best-known example saves the size as DIM.
        calibration = read_lens(model, matrix, coefficients, suggests_fisheye=_is_column(distortion) or "dim" in keys)
        if distortion is None and model_named(model) != "pinhole":
            calibration = calibration.adding({}, {"camera.distortion": _without_distortion(keys)})
    return _with_size(calibration, keys, is_matlab)


def _matrix(keys: Keys, is_matlab: bool) -> Array:
    """Return the camera matrix, or fx, fy, cx and cy, with pixels counted from 0."""
    if (stated := keys.matrix()) is not None:
        matrix = parse_numbers(stated, "the camera matrix")
        if not matrix.any() and not is_scalar(projection := keys.find("p|projectionmatrix")):
            matrix = parse_numbers(projection, "the projection matrix", 12)
    else:
        focal = [keys["fx"], keys["fy"]] if "fx" in keys else keys.find(FOCAL_LENGTH)
        centre = [keys["cx"], keys["cy"]] if "cx" in keys or "fx" in keys else keys.find(CENTRE)
        focal = [focal, focal] if is_scalar(focal) else focal
        matrix = np.concatenate([parse_numbers(focal, "the focal length", 2), parse_numbers(centre, "the centre", 2)])
    if not is_matlab:
        return matrix
    if len(matrix) == 9:  # Its IntrinsicMatrix is transposed, while the K of R2022b and later is not.
        K = matrix.reshape(3, 3)
        return ((K.T if K[2, :2].any() else K) - [[0, 0, 1], [0, 0, 1], [0, 0, 0]]).ravel()
    return parse_numbers(matrix, "the camera matrix", 4) - [0, 0, 1, 1]


def _distortion(keys: Keys) -> Any:
    """Return the distortion coefficients in OpenCV's order, or None if no key has a list of them."""
    if (radial := keys.find(r"radial(dist(ortion)?)?(coef+(icient)?s)?")) is None:
        listed = keys.find_list(*DISTORTION)
        # A scalar is k1 alone, or the one coefficient of the FOV model.
        return listed if listed is not None or _is_word(keys.find(*DISTORTION)) else keys.find(*DISTORTION)
    k = parse_numbers(radial, "the radial distortion")
    tangential = keys.find(r"tangential(dist(ortion)?)?(coef+(icient)?s)?")
    p = parse_numbers([0, 0] if tangential is None else tangential, "the tangential distortion", 2)
    return np.concatenate([np.pad(k, (0, 2))[:2], p, k[2:]])


def _is_word(value: Any) -> bool:
    return isinstance(value, str) and model_named(value) is not None


def _without_distortion(keys: Keys) -> str:
    """Return the message about a lens without coefficients, or refuse one that may have them under another name."""
    known = re.compile(f"{_MODEL_KEYS}|distortion|.*distance.*")
    if unknown := [
        key for key in keys if re.search(r"dist|coef|kappa|^cam(era)?d\d$", key) and not known.fullmatch(key)
    ]:
        raise InputError(f"its distortion may be under {unknown[0]}, which is not known; name that key dist_coeffs")
    return "it has no distortion coefficients, so it is taken to have no distortion; if it has some, add dist_coeffs"


def _is_column(value: Any) -> bool:
    if isinstance(value, Mapping):
        return str(value.get("cols")) == "1"
    return isinstance(value, list) and all(isinstance(row, list) and len(row) == 1 for row in value)


def _model(keys: Keys, count: int) -> Any:
    """Return the name of the lens model, or None if the file names none. `count` is the number of coefficients."""
    stated = keys.find(_MODEL_KEYS)
    names = [value for key, value in keys.items() if re.fullmatch(_POSSIBLE_MODEL_KEYS, key) and isinstance(value, str)]
    if unsupported := next(filter(is_unsupported_model, names), "omni" if keys.get("xi") else None):
        raise unsupported_model(unsupported)
    if (flag := keys.find(_FISHEYE_FLAGS)) is not None:
        names.append("fisheye" if str(flag).lower() in ("1", "1.0", "true", "yes") else "radtan")
    # ROS Melodic's calibrator says fisheye under `camera_model`, and drivers then add their usual plumb_bob.
    if any(model_named(name) == "fisheye" for name in names) and (count == 4 or not stated):
        return "fisheye"
    # The word pinhole says nothing of the distortion: Kalibr uses it for fisheyes too.
    return stated or next((name for name in names if model_named(name) and name.lower() != "pinhole"), None)


def _with_size(calibration: Calibration, keys: Keys, is_matlab: bool) -> Calibration:
    """Add the image's size, if the file states it, and apply a CameraInfo's region of interest and binning."""
    lens, assumptions = calibration.values["camera"], {}
    pairs = Keys({key: value for key, value in keys.items() if not is_scalar(value) or _is_size_text(value)})
    if keys.keys() >= {"width", "height"} or keys.keys() >= {"cols", "rows"}:
        size = parse_numbers([keys.find("width", "cols"), keys.find("height", "rows")], "the image size", 2)
    elif (stated := pairs.find(*SIZE)) is not None:
        size = parse_numbers(re.split("[x×]", stated) if _is_size_text(stated) else stated, "the image size")
        # MATLAB's size and numpy's shape give the rows first, and a shape may end with the channels.
        is_shape = len(size) == 3 or stated is pairs.find(".*shape")
        size = parse_numbers(size[1::-1] if is_matlab or is_shape else size, "the image size", 2)
        as_given, swapped = (centre_offset(lens["intrinsics"], order) for order in (size, size[::-1]))
        is_nearer = as_given > max(_SWAPPED_SIZE_RATIO * swapped, abs(size[0] - size[1]) / (4 * max(*size, 1)))
        if is_nearer or as_given > MAX_CENTRE_OFFSET_SHARE > swapped:
            size = size[::-1]
            assumptions["camera.size"] = (
                f"its image size is taken as {size[0]:g} wide and {size[1]:g} high, since its centre fits only that "
                "order; if it is not, give camera.size in a rig file"
            )
    else:
        return calibration
    if size.max() < _MIN_IMAGE_SIDE_PX:
        return calibration
    roi = [keys.get(f"roi{name}", 0) for name in ("xoffset", "yoffset", "width", "height")]
    binning = [keys.get("binningx", 0), keys.get("binningy", 0)]
    region = parse_numbers(roi + binning, "the region of interest or the binning", 6).astype(int).tolist()
    lens = lens | {"size": size.tolist()}
    return calibration.adding({"camera": cropped_and_binned(lens, region[:4], region[4:])}, assumptions)


def _is_size_text(value: Any) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"\d+ ?[x×] ?\d+", value))


def _translation(keys: Keys, suffix: str) -> Any:
    return keys.find(*(f"({pattern}){suffix}" for pattern in _TRANSLATION))


def _with_stereo(left: Calibration, right: Calibration, keys: Keys) -> Calibration:
    """Add the right camera, if the `keys` have R and T, which take a point from the left camera to the right one."""
    if isinstance(pose := keys.get("posecamera2"), Mapping):
        keys = Keys(keys | Keys.of(pose))
    # The unit may end the key's name, as in translation_mm.
    suffix = next((unit for unit in ("", "mm", "cm", "m") if _translation(keys, unit) is not None), "")
    rotation, translation = keys.find(*_ROTATION), _translation(keys, suffix)
    if rotation is None or translation is None:
        message = "it has a second camera but no R and T, so only the first is taken; for stereo, add them"
        return left.adding({}, {"stereo": message})
    R, t = parse_numbers(rotation, "R"), parse_numbers(translation, "T", 3)
    R = Rotation.from_rotvec(R).as_matrix() if len(R) == 3 else parse_numbers(R, "R", 9).reshape(3, 3)
    if rotation is keys.get("rotationofcamera2"):  # MATLAB's points were rows, which multiply from the left.
        R = R.T
    unit = suffix or str(keys.find(r"(world|length)?units?") or "").lower()
    baseline = float(np.linalg.norm(t))
    if unit not in LENGTHS and MAX_BASELINE_M < baseline < MIN_MILLIMETRE_BASELINE:
        message = (
            f"its stereo baseline of {baseline:.4g} is not in metres or millimetres, so the right camera is left out; "
            "give T in metres, or state its unit, as in `units: cm`"
        )
        return left.adding({}, {"stereo": message})
    return with_right_camera(left, right, invert(parse_pose(make_pose(R, t * LENGTHS.get(unit, 1)), "R")))
