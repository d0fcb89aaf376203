"""Robust weights on errors that are given in standard deviations."""

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.kernels.compiled import inner

# Jia et al. 2016 print 6.6851 in eq. 17; this is the constant that gives 95 % efficiency.
TUKEY_B = 4.6851
_RAYLEIGH_MEDIAN = 1.1774


def tukey_weights(errors: Array, sigma: float) -> Array:
    return np.clip(1 - (errors / (TUKEY_B * sigma)) ** 2, 0, None) ** 2


def image_sigma(errors: Array, least: float) -> float:
    """The deviation per axis, from the lengths of 2-D errors of which fewer than half are outliers."""
    return max(float(np.median(errors)) / _RAYLEIGH_MEDIAN, least) if len(errors) else least


@inner
def tukey_weight(error2: float, sigma: float) -> float:
    """`tukey_weights` for one squared error."""
    return max(1 - error2 / (TUKEY_B * sigma) ** 2, 0.0) ** 2


@inner
def sigma_of_squares(errors2: Array) -> float:
    """`image_sigma` for squared errors, by bisection: sorting would take seconds to compile."""
    low, high = 1e-4, 1e8
    for _ in range(10):
        middle, below = np.sqrt(low * high), 0
        for error2 in errors2:
            below += error2 < middle
        low, high = (middle, high) if 2 * below < len(errors2) else (low, middle)
    return (low * high) ** 0.25 / _RAYLEIGH_MEDIAN
