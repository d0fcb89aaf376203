"""Checks that a lens and a baseline could be those of a real camera, whatever they were read from."""

import numpy as np

from ptam_robot.geometry.camera import Camera
from ptam_robot.io.rigs.calibration import Calibration

# Even a fisheye that sees all around has a focal length of a sixth of its image. Less than this share is no pixels.
_MIN_FOCAL_SHARE = 0.1
# A lens's centre lies within the first share of the image from its middle, unless the image is cropped. Within the
# second, it also bears out a size that the file did not state.
MAX_CENTRE_OFFSET_SHARE = 0.2
_MAX_UNSIZED_CENTRE_OFFSET_SHARE = 0.08
# Pixels are square, or twice as long one way in a single field of interlaced video.
_MAX_FOCAL_RATIO = 2.2
# A robot's two cameras are this far apart. A baseline of more than the last figure can only be in millimetres.
_MIN_BASELINE_M = 0.005
MAX_BASELINE_M = 2.0
MIN_MILLIMETRE_BASELINE = 20.0


def centre_offset(intrinsics: object, size: object) -> float:
    """Return how far the principal point lies from the image's middle, as a share of the image's width or height."""
    return float(np.abs((np.asarray(intrinsics)[2:] + 0.5) / np.maximum(np.asarray(size, float), 1) - 0.5).max())


def lens_fault(camera: Camera) -> str:
    """Return why this cannot be the lens of images of its size, with the remedy, or ""."""
    (fx, fy, cx, cy), (width, height) = camera.intrinsics, camera.size
    if min(fx, fy) < _MIN_FOCAL_SHARE * min(width, height):
        return (
            f"its focal length of {min(fx, fy):g} cannot be in pixels of a {width}x{height} image; "
            "give the intrinsics in pixels, and not in millimetres or in shares of the image"
        )
    if not (1 < cx < width - 1 and 1 < cy < height - 1):
        return (
            f"its centre (cx {cx:g}, cy {cy:g}) is outside a {width}x{height} image; "
            "give a calibration that was made at this size, with its centre in pixels"
        )
    return ""


def lens_doubt(camera: Camera, is_size_stated: bool) -> str:
    """Return what is unusual about a lens, with the remedy, or ""."""
    (fx, fy, cx, cy), (width, height) = camera.intrinsics, camera.size
    limit = MAX_CENTRE_OFFSET_SHARE if is_size_stated else _MAX_UNSIZED_CENTRE_OFFSET_SHARE
    if centre_offset(camera.intrinsics, camera.size) > limit:
        unsized = "" if is_size_stated else "it states no image size, and "
        return (
            f"{unsized}its centre (cx {cx:g}, cy {cy:g}) suits images of about {2 * cx:.0f}x{2 * cy:.0f} better than "
            f"{width}x{height}; unless the images are cropped, calibrate at their size"
        )
    if max(fx, fy) > _MAX_FOCAL_RATIO * min(fx, fy):
        return f"its focal lengths of {fx:g} and {fy:g} differ more than a camera's do; check them"
    return ""


def baseline_doubt(position: tuple[float, ...]) -> str:
    """Return what is unusual about a right camera's position, with the remedy, or ""."""
    if _MIN_BASELINE_M < (baseline_m := float(np.linalg.norm(position))) < MAX_BASELINE_M:
        return ""
    return f"its stereo baseline is {baseline_m:.4g} m; if that is in another unit, give stereo.position in metres"


def with_baseline_in_metres(calibration: Calibration) -> Calibration:
    """Convert a baseline that can only be in millimetres, as one is that was calibrated with a board in that unit."""
    position = np.array(calibration.values.get("stereo", {}).get("position", [0.0]))
    if (baseline := float(np.linalg.norm(position))) < MIN_MILLIMETRE_BASELINE:
        return calibration
    message = (
        f"its stereo baseline of {baseline:.4g} is taken to be in millimetres, which makes {baseline / 1e3:.4g} m; "
        "if it is not, give stereo.position in metres in a rig file"
    )
    return calibration.adding({"stereo": {"position": (position / 1e3).tolist()}}, {"stereo.position": message})
