"""The papers' harder conditions: matches that are good to a pixel, PTAM's search, and the rule that switches to XYZ.

Each replaces functions of the product while its block runs, in all threads of the process.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import FunctionType
from typing import Any
from unittest.mock import patch

import numba
import numpy as np

from filter_frontend.association.matchers import MATCHERS, patches
from filter_frontend.association.matchers.request import SearchRequest
from filter_frontend.landmarks import manager, xyz
from filter_frontend.landmarks.initializers import base, delayed, stereo
from filter_frontend.state.inverse_depth import from_camera
from filter_frontend.state.vector import State
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.kernels.arrays import Array, Matrix
from ptam_robot.kernels.compiled import inner
from ptam_robot.map.tables import Matches, Points
from ptam_robot.mapping.points import new_points
from ptam_robot.measure.matching import epipolar, matcher
from ptam_robot.measure.matching.stereo import match_right
from ptam_robot.vision.pyramid import Pyramid

# Munguía and Grau 2012 take a match to be this good, and Bergasa et al. 2010 a disparity.
SIGMA_PX = 1.0
# PTAM accepts a patch whose ZMSSD is below 500 for each of its 64 pixels.
_MAX_ZMSSD = 500 * 64


def with_noise(matches: Matches, lens: Array, rng: np.random.Generator) -> Matches:
    """Return the matches with Gaussian noise of `SIGMA_PX` added, and with weights that allow for it."""
    root = SIGMA_PX * np.linalg.inv(project_rays(lens, matches.ray)[1])
    own = np.linalg.inv(matches.weight.transpose(0, 2, 1) @ matches.weight)
    weight = np.linalg.inv(np.linalg.cholesky(own + root @ root.transpose(0, 2, 1)))
    ray = matches.ray + (root @ rng.standard_normal((len(root), 2, 1)))[:, :, 0]
    return matches._replace(ray=ray, weight=np.ascontiguousarray(weight))


@contextmanager
def pixel_noise(seed: int) -> Iterator[None]:
    """Add noise to the filter's matches of landmarks and candidates, and to the disparities of new landmarks.

    The noise is white, so use it with `filter.match_sigmas=1`.
    """
    rng = np.random.default_rng(seed)

    def match_landmarks(request: SearchRequest) -> Matches:
        return with_noise(patches.match(request), request.pyramid.lens, rng)

    def match_candidates(pyramid: Pyramid, *arguments: Any) -> Matches:
        return with_noise(matcher.find(pyramid, *arguments), pyramid.lens, rng)

    def match_stereo(points: Points, right: Pyramid, T_right_left: Array, *between: Any) -> tuple[Array, Array, Array]:
        found, rho, sigma = match_right(points, right, T_right_left, *between)
        noise = SIGMA_PX / (right.lens[1] * np.linalg.norm(T_right_left[:3, 3]))
        # The filter widens this sigma for the left image's error, which the noise of a disparity already includes.
        return found, rng.normal(rho, noise).clip(0), np.hypot(sigma, noise / base._STEREO_SIGMA_RATIO)

    with (
        patch.dict(MATCHERS, patches=match_landmarks),
        patch.object(delayed, "find", match_candidates),
        patch.object(stereo, "match_right", match_stereo),
    ):
        yield


@contextmanager
def bergasas_rule(threshold_m: float) -> Iterator[None]:
    """Have landmarks within the threshold begin as XYZ, however uncertain they are (Bergasa et al. 2010, 4.4).

    The product begins each in inverse depth, and switches only those whose depth is known well. This takes the place of
    the step that `filter.inverse_depth=false` adds, so use it with that setting.
    """
    known: set[int] = set()

    def choose_forms(state: State) -> None:
        own = state.landmarks
        depth_times_rho = from_camera(own.y, own.axes, state.T_world_camera)[0][:, 2]
        near = np.abs(depth_times_rho) < threshold_m * own.y[:, 5]
        xyz._switch(state, np.flatnonzero(near & ~np.isin(own.id, list(known))))
        known.update(own.id.tolist())
        xyz.switch_forms(state, threshold_m)

    with patch.object(manager, "make_all_xyz", choose_forms), patch.object(xyz, "_MAX_XYZ_SIGMA_SHARE", 1e9):
        yield


@contextmanager
def ptams_search() -> Iterator[None]:
    """Make new points from the lowest ZMSSD on an epipolar line, without asking for correlation or for no rival."""
    with patch.object(new_points, "search_lines", _search_lines()), patch.object(new_points, "_MIN_CORRELATION", 1e-6):
        yield


@inner
def _lowest(steps: Matrix, count: int) -> int:
    best = 0
    for k in range(count):
        if steps[k, 0] < steps[best, 0]:
            best = k
    return best if steps[best, 0] < _MAX_ZMSSD else -1


@cache
def _search_lines() -> Any:
    """Compile the product's search again, since numba has frozen into it the function that picks the match."""
    search = epipolar.search_lines.py_func
    names = search.__globals__ | {"_unique_minimum": _lowest}
    return numba.njit(FunctionType(search.__code__, names), nogil=True, error_model="numpy")
