"""Reads a lens as other tools write it: the names of its model, its matrix, and coefficients that have no model."""

import re
from collections.abc import Sequence

import numpy as np

from ptam_robot.io.rigs.calibration import Calibration, Values
from ptam_robot.io.rigs.sections import parse_numbers
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

# Other tools' names of the rig file's lens models match these patterns, in lower case and with only their letters.
_LENS_MODELS = {
    "fisheye": r"(opencv|pinhole)?(equi(distant)?|fisheye|kannalabrandt|kb)",
    "radtan": r"(pinhole)?(radtan|radialtangential)|plumbbob|rational(polynomial)?|pinhole|perspective|(full)?opencv|"
    r"(modified|inverse)?brown(conrady)?",
    "fov": r"(pinhole)?fov|atan",
    "pinhole": r"none|rectified",
}
# These are models of which the rig file has no equal.
_UNSUPPORTED_MODELS = r".*(omni(?!vision)|spherical|doublesphere|unified|scaramuzza|equirect|division).*|"
_UNSUPPORTED_MODELS += r"cylindrical|ftheta|ocamcalib|mei|ds|e?ucm"
# No lens has tangential coefficients above this, while a fisheye's third and fourth often are.
_MAX_TANGENTIAL = 0.02
# The fisheye model's k1 is -1/6 for an orthographic lens, which bends more than any that is sold.
_MIN_FISHEYE_K1 = -0.15
# A fisheye sees at least this far to each side. That model fits a narrower, ordinary lens only with a k1 near 1/3.
_MIN_FISHEYE_HALF_FIELD_RAD = 0.7
_MIN_NARROW_FISHEYE_K1 = 0.2
# A skew is worth a word if it shifts the image's top and bottom rows by more than this.
_MAX_SKEW_SHIFT_PX = 0.5


def _letters(name: object) -> str:
    return re.sub(r"[^a-z]|^(rs2_)?distortion", "", str(name or "").lower())


def model_named(name: object) -> str | None:
    """Return the rig file's lens model for another tool's name, or None if the name is not one that is supported."""
    return next((model for model, pattern in _LENS_MODELS.items() if re.fullmatch(pattern, _letters(name))), None)


def is_unsupported_model(name: object) -> bool:
    """Return whether this names a lens model that is known, but not supported."""
    return bool(re.fullmatch(_UNSUPPORTED_MODELS, _letters(name)))


def unsupported_model(name: object) -> InputError:
    return InputError(f"the lens model {name} is not supported; calibrate again as radtan or equidistant")


def read_lens(
    model: object, matrix: Array, distortion: Array, size: object = None, suggests_fisheye: bool = False
) -> Calibration:
    """Return the `camera` section of a lens whose `model` is named as another tool names it, or is not named.

    `matrix` is fx, fy, cx and cy, or a flattened camera matrix or projection matrix. `suggests_fisheye` says that the
    file is laid out as the tools lay out a fisheye's, which counts if four coefficients leave the model open.
    """
    assumptions: dict[str, str] = {}
    intrinsics, skew = _intrinsics(matrix, assumptions)
    if not intrinsics[:2].any():
        raise InputError(
            "its focal length is zero, so the camera was never calibrated; use ptam-robot calibrate camera"
        )
    if abs(skew * intrinsics[3]) > _MAX_SKEW_SHIFT_PX * abs(intrinsics[1]):
        assumptions["camera.intrinsics"] = f"its skew of {skew:g} is left out; calibrate again without skew"
    if model:
        if (rig_model := model_named(model)) is None:
            raise unsupported_model(model)
    elif len(distortion) == 4 and distortion.any():
        is_wide = intrinsics[2] > _MIN_FISHEYE_HALF_FIELD_RAD * intrinsics[0] or distortion[0] > _MIN_NARROW_FISHEYE_K1
        rig_model, assumptions["camera.model"] = _model_of_four(distortion, suggests_fisheye and is_wide)
    else:
        rig_model = "radtan"
    rig_model, distortion = _coefficients(rig_model, distortion)
    if rig_model == "radtan" and "inverse" in _letters(model):
        assumptions["camera.distortion"] = (
            f"its lens model {model} is taken as radtan, as librealsense now projects it; "
            "to be sure of it, use ptam-robot calibrate camera"
        )
    if model and rig_model == "radtan" and looks_like_fisheye(distortion):
        assumptions["camera.model"] = (
            f"its model {model} is followed, but p1 and p2 are as large as only a fisheye's k3 and k4 are; "
            "if it is a fisheye, change its model to equidistant"
        )
    lens = {"model": rig_model, "intrinsics": intrinsics.tolist(), "distortion": distortion.tolist()}
    if size is not None:
        lens["size"] = parse_numbers(size, "the image size", 2).tolist()
    return Calibration({"camera": lens}, assumptions=assumptions)


def looks_like_fisheye(distortion: Array) -> bool:
    """Return whether there are four coefficients, apart from zeros, of which the last two cannot be tangential."""
    return bool(not distortion[4:].any() and np.abs(distortion[2:4]).max(initial=0) > _MAX_TANGENTIAL)


def cropped_and_binned(lens: Values, roi: Sequence[int], binning: Sequence[int]) -> Values:
    """Apply a CameraInfo's region of interest (x, y, width, height) and binning to a lens section, as REP 104 does."""
    (fx, fy, cx, cy), (bx, by) = lens["intrinsics"], (max(factor, 1) for factor in binning)
    cx, cy = (cx - roi[0] - (bx - 1) / 2) / bx, (cy - roi[1] - (by - 1) / 2) / by
    size = [int(roi[2] or lens["size"][0]) // bx, int(roi[3] or lens["size"][1]) // by]
    return lens | {"intrinsics": [fx / bx, fy / by, cx, cy], "size": size}


def _intrinsics(matrix: Array, assumptions: dict[str, str]) -> tuple[Array, float]:
    """Return fx, fy, cx and cy, and the skew."""
    if len(matrix) == 4:
        return matrix, 0.0
    if len(matrix) not in (9, 12, 16):
        raise InputError(f"the camera matrix has {len(matrix)} numbers; give its 9, row by row")
    K = matrix.reshape(-1, 3 if len(matrix) == 9 else 4)[:3, :3]
    if K[2, :2].all() and not K[:2, 2].any():
        K = K.T
        assumptions["camera.intrinsics"] = (
            f"its camera matrix is transposed, so its centre is read from the last row, as ({K[0, 2]:g}, {K[1, 2]:g}); "
            "if MATLAB wrote it, which counts pixels from 1, take 1 from both"
        )
    if np.abs(K[2, :2]).max() > 1e-3 or abs(K[1, 0]) > 1e-3 * abs(K[0, 0]):
        raise InputError("the camera matrix is not of the form [fx 0 cx, 0 fy cy, 0 0 1]; give it so, row by row")
    return K[[0, 1, 0, 1], [0, 1, 2, 2]], float(K[0, 1])


def _model_of_four(distortion: Array, suggests_fisheye: bool) -> tuple[str, str]:
    """Choose between radtan's k1, k2, p1, p2 and a fisheye's k1 to k4. Return the model, and the words for that."""
    could_be_fisheye = distortion[2:].any() and distortion[0] > _MIN_FISHEYE_K1
    is_fisheye = could_be_fisheye and (suggests_fisheye or looks_like_fisheye(distortion))
    model, other = ("fisheye", "radtan") if is_fisheye else ("radtan", "fisheye")
    return model, (
        f"it names no lens model, and four distortion coefficients are ambiguous, so they are taken as {model}; "
        f"if they are {other}, give camera.model: {other} in a rig file that names this one under `calibration`"
    )


def _coefficients(model: str, distortion: Array) -> tuple[str, Array]:
    """Return the model with as many coefficients as it takes. Without distortion it is a pinhole, unless a fisheye."""
    if model == "pinhole" or (model != "fisheye" and not distortion.any()):
        return "pinhole", distortion[:0]
    if model == "radtan" and distortion[8:].any():
        raise InputError("its lens has thin-prism or tilt terms, which are not supported; calibrate again without them")
    most = {"radtan": 8, "fisheye": 4, "fov": 1}[model]
    if len(distortion) < 3 and model != "fov":  # These can only be k1 and k2.
        distortion = np.pad(distortion, (0, 4 - len(distortion)))
    return model, distortion if distortion[most:].any() else distortion[:most]
