"""Robust weights and noise estimates, for errors that are given in standard deviations."""

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.kernels.compiled import inner

# Tukey's weight is zero beyond this many standard deviations, which gives 95 % efficiency for Gaussian noise.
# Jia et al. 2016 print 6.6851 in eq. 17, which is taken for a misprint.
TUKEY_B = 4.6851
# This is sqrt(2 ln 2), the median length of a 2-D Gaussian error with a standard deviation of 1 on each axis.
_RAYLEIGH_MEDIAN = 1.1774
# The median squared error is searched for between these bounds, which span errors of 0.01 to 10,000 sigmas.
_MIN_MEDIAN_SIGMAS2 = 1e-4
_MAX_MEDIAN_SIGMAS2 = 1e8
# Ten bisections of that range, on a logarithmic scale, give the standard deviation to within 1 %.
_MEDIAN_BISECTIONS = 10


def tukey_weights(errors: Array, sigma: float) -> Array:
    """Return Tukey's biweight, (1 - (error / (b sigma))²)² or zero beyond b sigma (Jia et al. 2016, eq. 17)."""
    return np.clip(1 - (errors / (TUKEY_B * sigma)) ** 2, 0, None) ** 2


def image_sigma(errors: Array, min_sigma: float) -> float:
    """Estimate the standard deviation on each axis from the lengths of 2-D errors, and return at least `min_sigma`.

    It uses their median, so fewer than half of them may be outliers.
    """
    return max(float(np.median(errors)) / _RAYLEIGH_MEDIAN, min_sigma) if len(errors) else min_sigma


@inner
def tukey_weight(error2: float, sigma: float) -> float:
    """Return the weight that `tukey_weights` gives, for one squared error inside a kernel."""
    return max(1 - error2 / (TUKEY_B * sigma) ** 2, 0.0) ** 2


@inner
def sigma_of_squares(errors2: Array) -> float:
    """Estimate the standard deviation as `image_sigma` does, from squared errors inside a kernel.

    The median is found by bisection, because a sort would take seconds to compile.
    """
    low, high = _MIN_MEDIAN_SIGMAS2, _MAX_MEDIAN_SIGMAS2
    for _ in range(_MEDIAN_BISECTIONS):
        middle, below = np.sqrt(low * high), 0
        for error2 in errors2:
            below += error2 < middle
        low, high = (middle, high) if 2 * below < len(errors2) else (low, middle)
    return (low * high) ** 0.25 / _RAYLEIGH_MEDIAN
