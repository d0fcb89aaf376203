"""Pairing two series of timestamps."""

import numpy as np

from ptam_robot.kernels.arrays import Array


def nearest_times(times: Array, wanted: Array) -> tuple[Array, Array]:
    """Return, for each wanted time, the index of the nearest of `times` and the absolute gap to it.

    `times` need not be sorted. If it is empty, every gap is infinite.
    """
    if len(times) == 0:
        return np.zeros(len(wanted), int), np.full(len(wanted), np.inf)
    order = np.argsort(times)
    nearest = order[np.searchsorted((times[order][1:] + times[order][:-1]) / 2, wanted)]
    return nearest, np.abs(times[nearest] - wanted)
