"""The U-shaped drive of Munguía and Grau 2010, Fig. 8. The paper gives no map, so this one follows its text."""

from typing import NamedTuple

import numpy as np

from ptam_robot.kernels.arrays import Array

BEARING_SIGMA = np.radians(1)
KNOWN = 3
_HALF_VIEW = np.radians(55)
# The paper's 2,000 steps are taken at 1/120 s, which gives a 57 m path with landmarks at about the 20 m that
# its undelayed prior expects. At 1/30 s the path is 230 m, and most runs diverge.
_DURATION_S, _BEND_S = 2000 / 120, (5.5, 11.2)


class Conditions(NamedTuple):
    """A row of Table 2."""

    linear: float
    angular: float
    step_s: float


TESTS = {
    "a": Conditions(4, 2, 1 / 30),
    "b": Conditions(4, 2, 1 / 120),
    "c": Conditions(6, 3, 1 / 30),
    "d": Conditions(6, 3, 1 / 120),
}


def wrapped(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def true_poses(step_s: float) -> Array:
    """x, y and heading at each step: 3 m/s on the straights and 4.5 in the bend."""
    times = np.arange(round(_DURATION_S / step_s) + 1) * step_s
    bending = np.clip(times - _BEND_S[0], 0, 1) * np.clip(_BEND_S[1] - times, 0, 1)
    heading, travel = np.pi * np.cumsum(bending) / bending.sum(), (3 + 1.5 * bending) * step_s * (times > 0)
    return np.column_stack([np.cumsum(travel * np.cos(heading)), np.cumsum(travel * np.sin(heading)), heading])


def landmarks() -> Array:
    """The known ones, then a hundred on both sides of the path and a little past its end."""
    path, rng = true_poses(1 / 30), np.random.default_rng(0)
    length = np.append(0, np.cumsum(np.linalg.norm(np.diff(path[:, :2], axis=0), axis=1)))
    along = np.linspace(4, length[-1] + 15, 100)
    x, y, heading = (np.interp(along, length, column) for column in path.T)
    aside, beyond = rng.uniform(2, 6, 100) * np.resize([1, -2.5], 100), (along - length[-1]).clip(0)
    others = np.column_stack([x - aside * np.sin(heading) - beyond, y + aside * np.cos(heading)])
    return np.vstack([[[12, 5], [18, -1], [14, -6]], others])


def sightings(pose: Array, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The landmarks in view, and their noisy bearings."""
    dx, dy = (points - pose[:2]).T
    bearings = wrapped(np.arctan2(dy, dx) - pose[2])
    ids = np.flatnonzero(np.abs(bearings) < _HALF_VIEW)
    return ids, bearings[ids] + rng.normal(0, BEARING_SIGMA, len(ids))
