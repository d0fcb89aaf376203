"""One frame's measurements: search, validate and update (Munguía and Grau 2012, 2.4 and 2.5)."""

from typing import NamedTuple

import numpy as np

from filter_frontend.landmarks import observe
from filter_frontend.search import as_points, search_ellipses
from filter_frontend.settings import EkfSettings
from filter_frontend.state import Linearised, State, landmark_block
from filter_frontend.validation import compatible
from ptam_robot.arrays import Array
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.poses import invert
from ptam_robot.map.tables import Matches, joined, rows
from ptam_robot.tracking.matcher import predict
from ptam_robot.vision.pyramid import Pyramid

_SEARCH_SIGMAS = 3.0
_SETTLED_FRAMES = 2


class Association(NamedTuple):
    """Landmarks are numbered by their rows in the state."""

    matches: Matches
    searched: Array


def measure(
    state: State, pyramid: Pyramid, floor: Floor | None, settings: EkfSettings, least: int, wary: bool
) -> Association | None:
    """Update the state from an image. None, with the state untouched, if fewer than `least` matches agree.

    Proven landmarks go first. The rest are then searched for in the far smaller ellipses that those leave.
    After a failure it must be `wary`: in wide ellipses, some patches of any image match by chance.
    """
    landmarks, everything = state.landmarks, np.arange(len(state.landmarks.y))
    proven = everything[(landmarks.found >= _SETTLED_FRAMES) & (landmarks.doubt == 0) & (landmarks.absent == 0)]
    for indices in (proven, everything) if len(proven) >= 3 * least and not wary else (everything,):
        first, searched = _search(state, pyramid, indices, floor, settings)
        first = _update(
            state, first, settings, max(2 * least, len(searched) // 2) if wary else max(least, len(searched) // 4)
        )
        if len(first.point):
            break
    else:
        return None
    second, searched = _search(state, pyramid, np.setdiff1d(everything, first.point), floor, settings)
    return Association(joined([first, _update(state, second, settings, 1)]), np.concatenate([first.point, searched]))


def _search(
    state: State, pyramid: Pyramid, indices: Array, floor: Floor | None, settings: EkfSettings
) -> tuple[Matches, Array]:
    landmarks, pose = state.landmarks, state.T_world_camera
    seen = predict(pyramid, *(anchored := as_points(landmarks, floor)), invert(pose), indices)
    rays, H = observe(landmarks.y[seen.point], landmarks.axes[seen.point], pose)
    H = project_rays(pyramid.lens, rays)[1] @ H
    P = state.joint_covariances(landmark_block(seen.point))
    P[:, 11, 11] += landmarks.doubt[seen.point] ** 2
    # A least size, because an overconfident filter's ellipses would collapse.
    ellipses = _SEARCH_SIGMAS**2 * H @ P @ H.transpose(0, 2, 1) + settings.min_search_px**2 * np.eye(2)
    return search_ellipses(pyramid, anchored[0], seen, ellipses), seen.point


def linearise(state: State, matches: Matches, settings: EkfSettings) -> Linearised:
    y, directions = state.landmarks.y[matches.point], state.landmarks.doubt[matches.point] > 0
    weight = matches.weight / settings.match_sigmas
    if settings.direction_noise is not None:  # Munguía and Grau 2010, eq. 32 and 33
        y[directions, 5] = 0
        weight[directions] /= np.sqrt(settings.direction_noise)
    rays, H = observe(y, state.landmarks.axes[matches.point], state.T_world_camera)
    if settings.direction_noise is None and directions.any():
        # An unknown depth moves a landmark only along its epipolar line, and more the longer the baseline.
        along = weight @ H[:, :, 11:] * (10 * state.landmarks.doubt[matches.point, None, None])
        length2 = (along**2).sum(axis=1, keepdims=True) + 1e-12
        weight = weight - (1 - 1 / np.sqrt(1 + length2)) / length2 * along @ along.transpose(0, 2, 1) @ weight
    H, innovation = weight @ H, weight @ (matches.ray - rays)[:, :, None]
    return Linearised(landmark_block(matches.point), H[:, :, :6], H[:, :, 6:], innovation[:, :, 0])


def _update(state: State, matches: Matches, settings: EkfSettings, least: int) -> Matches:
    """Returns the matches that it used."""
    if len(matches.point) < least:
        return Matches.blank(0)
    measured = linearise(state, matches, settings)
    S, HP = state.innovation_covariance(measured)
    kept = compatible(S, measured.innovation)
    if kept.sum() < least:
        return Matches.blank(0)
    indices = np.flatnonzero(kept.repeat(2))
    state.update(S[np.ix_(indices, indices)], HP[indices], measured.innovation[kept])
    return rows(matches, kept)
