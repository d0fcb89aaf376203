"""One frame's images, as they are given and once they have been checked."""

from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError
from ptam_robot.vision.depth import DepthImage
from ptam_robot.vision.pyramid import Pyramid


class Capture(NamedTuple):
    """The arguments of `Slam.track`."""

    image: Array
    timestamp: float
    right: Array | None
    depth: Array | None
    depth_timestamp: float | None


class Images(NamedTuple):
    """A capture that has been checked. It shares no memory with the caller's, and has no steady time yet."""

    stamp: float
    pyramid: Pyramid
    right: Array | None
    depth: DepthImage | None
    checking_s: float  # the time that making them took, which is part of the frame's


def grey_image(image: Array, size: tuple[int, int]) -> Array:
    """Return the image in grey, or refuse it if its type or its size is not the camera's."""
    if not isinstance(image, np.ndarray) or image.dtype != np.uint8:
        kind = image.dtype if isinstance(image, np.ndarray) else type(image).__name__
        raise InputError(f"the image is {kind}; give a numpy array of uint8")
    if image.ndim < 2 or image.shape[2:] not in ((), (1,), (3,), (4,)):
        raise InputError(f"the image has shape {image.shape}; give a grey or a BGR image")
    if image.shape[1::-1] != size:
        raise InputError(
            f"the image is {image.shape[1]}x{image.shape[0]} but the calibration is for {size[0]}x{size[1]}; "
            "use a calibration made at this size"
        )
    if image.shape[2:] in ((3,), (4,)):
        return cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
    return image.reshape(image.shape[:2])
