"""Matrices and lens models, as the rig file says them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

Values = dict[str, Any]

_MODELS = {
    **dict.fromkeys(("radtan", "radial-tangential", "plumb_bob", "rational_polynomial", "pinhole", ""), "radtan"),
    **dict.fromkeys(("equidistant", "equi", "fisheye", "kannalabrandt8"), "fisheye"),
    **{"fov": "fov", "none": "pinhole", "rectified": "pinhole"},
}


def numbers(value: Any, name: str, count: int | None = None) -> Array:
    """From a list, a list of rows, a string, or a matrix with its `data`."""
    value = value.get("data") if isinstance(value, Mapping) else value
    try:
        flat = np.array(value.replace(",", ".").split() if isinstance(value, str) else value, float).ravel()
    except (ValueError, TypeError):
        flat = np.array([np.nan])
    if not (abs(flat) < 1e12).all() or count not in (None, len(flat)):
        raise InputError(f"{name} is not {count or 'a list of'} finite number{'s' * (count != 1)}; correct it")
    return flat


def lens(model: str, intrinsics: Array, distortion: Array, size: Any = None) -> Values:
    """`intrinsics` is fx, fy, cx, cy, or a camera matrix of three rows, flattened."""
    if (ours := _MODELS.get(str(model or "").lower())) is None:
        raise InputError(f"the lens model {model} is not supported; calibrate again as radtan or equidistant")
    if (width := len(intrinsics) // 3) >= 3:
        intrinsics = intrinsics[[0, width + 1, 2, width + 2]]
    if not intrinsics[:2].any():
        raise InputError(
            "its focal length is zero, so the camera was never calibrated; use ptam-robot calibrate camera"
        )
    if ours == "radtan" and distortion[8:].any():
        raise InputError("its lens has thin-prism or tilt terms, which are not supported; calibrate again without them")
    if ours == "pinhole" or (ours != "fisheye" and not distortion.any()):
        ours, distortion = "pinhole", distortion[:0]
    if ours == "fisheye" and not distortion[4:].any():
        distortion = distortion[:4]
    values = {"model": ours, "intrinsics": intrinsics.tolist(), "distortion": distortion[:8].tolist()}
    return values if size is None else values | {"size": numbers(size, "the image size", 2).tolist()}


def pose(value: Any, name: str) -> Array:
    flat = numbers(value, name)
    T = np.vstack([flat[:12].reshape(3, 4), [0, 0, 0, 1]]) if len(flat) in (12, 16) else np.zeros((4, 4))
    if not (abs(np.linalg.det(T) - 1) < 0.01 and np.allclose(T[:3, :3] @ T[:3, :3].T, np.eye(3), atol=0.01)):
        raise InputError(f"{name} is no rigid transform; give its 16 numbers row by row")
    return T


def rotation_deg(T: Array) -> list[float]:
    return Rotation.from_matrix(T[:3, :3]).as_rotvec(degrees=True).tolist()


def stereo(T_left_right: Array, camera: Values | None = None) -> Values:
    values = {"position": T_left_right[:3, 3].tolist(), "rotation_deg": rotation_deg(T_left_right)}
    return values | {"camera": camera} if camera else values


def rectified_stereo(baseline_m: float) -> Values:
    return {"position": [float(baseline_m), 0.0, 0.0], "rotation_deg": [0.0, 0.0, 0.0]}
