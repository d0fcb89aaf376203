"""The faults of a structured-light depth camera, such as a Kinect.

It measures a disparity, which is proportional to the inverse depth. Its noise and its steps are therefore constant in
inverse depth, and grow with the square of the range (Khoshelham and Oude Elberink 2012).
"""

import math

import cv2
import numpy as np

from ptam_robot.kernels.arrays import Array

UNITS_PER_METRE = 1000.0
# The noise and the rounding to these steps together come to a deviation of 0.0015 per metre in inverse depth.
_NOISE_SIGMA_PER_M = 0.00125
_STEP_PER_M = 0.00285
# The pattern is too bright to be matched nearer than this, and too faint further away.
_RANGE_M = (0.4, 6.0)
# Between these two angles from a surface's normal the pattern smears, and the share of holes rises from none to all.
_GRAZING_COSINES = (math.cos(math.radians(80)), math.cos(math.radians(86)))
# A pixel is on an outline if the inverse depth bends by more than this share there. On a plane it does not bend at all.
_OUTLINE_SHARE = 0.03
# This share of an outline's pixels lands somewhere between the near surface and the far one.
_FLYING_SHARE = 0.5


def measure_depth(rho: Array, cosine: Array, rng: np.random.Generator) -> Array:
    """Return what the camera reports, as uint16 millimetres with zero for a hole.

    `rho` is each pixel's true inverse depth, and `cosine` that of the angle between its ray and the surface's normal.
    """
    rho = rho.astype(np.float32)
    flying, between, hole = rng.random((3, *rho.shape), np.float32)
    around = np.ones((3, 3), np.uint8)
    near, far = cv2.dilate(rho, around), cv2.erode(rho, around)
    on_outline = np.abs(near + far - 2 * rho) > _OUTLINE_SHARE * near
    rho = np.where(on_outline & (flying < _FLYING_SHARE), far + between * (near - far), rho)
    noisy = rho + _NOISE_SIGMA_PER_M * rng.standard_normal(rho.shape, np.float32)
    rho = _STEP_PER_M * np.rint(noisy / _STEP_PER_M)
    clear, smeared = _GRAZING_COSINES
    known = (cosine > smeared + hole * (clear - smeared)) & (rho >= 1 / _RANGE_M[1]) & (rho <= 1 / _RANGE_M[0])
    return np.rint(UNITS_PER_METRE / np.where(known, rho, np.inf)).astype(np.uint16)
