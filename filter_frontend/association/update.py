"""One frame's measurements: search, validate and update (Munguía and Grau 2012, 2.4 and 2.5)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from filter_frontend.association.appearance import as_points
from filter_frontend.association.matchers import MATCHERS
from filter_frontend.association.matchers.request import Request
from filter_frontend.association.validation import compatible
from filter_frontend.settings import EkfSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.vector import Linearised, State, landmark_block
from ptam_robot.estimation.matching.matcher import predict
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Matches, joined, rows

_SEARCH_SIGMAS = 3.0
_SETTLED_FRAMES = 2


class Association(NamedTuple):
    """Landmarks are numbered by their rows in the state."""

    matches: list[Matches]  # by eye, the left first
    searched: Array

    @property
    def found(self) -> Array:
        return _union([matches.point for matches in self.matches])


def measure(
    state: State,
    cameras: Sequence[CameraView],
    floor: Floor | None,
    settings: EkfSettings,
    least: int,
    wary: bool,
    staged: bool,
) -> Association:
    """Update the state from the images. If fewer than `least` matches agree, it finds none and changes nothing.

    If `staged`, proven landmarks go first, in the left image, and the rest are searched for in the far smaller
    ellipses that those leave. After a failure it must be `wary`: in wide ellipses, some patches match by chance.
    """
    landmarks, everything = state.landmarks, np.arange(len(state.landmarks.y))
    proven = everything[
        (landmarks.found >= _SETTLED_FRAMES) & (landmarks.external_sigma == 0) & (landmarks.absent == 0)
    ]
    attempts = [[everything] * len(cameras)]
    if len(proven) >= 3 * least and staged and not wary and not settings.stereo_only:
        attempts.insert(0, [proven, *[everything[:0]] * (len(cameras) - 1)])
    for wanted in attempts:
        first, searched = _search(state, cameras, wanted, floor, settings)
        enough = max(2 * least, len(searched) // 2) if wary else max(least, len(searched) // 4)
        first = _update(state, cameras, first, settings, enough)
        if any(len(matches.point) for matches in first):
            break
    else:
        return Association(first, searched)
    if not staged and len(first[0].point) > 0.7 * len(searched):
        return Association(first, searched)
    second, searched = _search(state, cameras, [np.delete(everything, m.point) for m in first], floor, settings)
    both = [joined(pair) for pair in zip(first, _update(state, cameras, second, settings, 1), strict=True)]
    return Association(both, _union([searched, *(matches.point for matches in first)]))


def _union(indices: Sequence[Array]) -> Array:
    return np.bincount(np.concatenate(indices)).nonzero()[0]


def _search(
    state: State, cameras: Sequence[CameraView], wanted: Sequence[Array], floor: Floor | None, settings: EkfSettings
) -> tuple[list[Matches], Array]:
    landmarks, left = state.landmarks, state.T_world_camera
    points, T_anchor_world = as_points(landmarks, floor)
    found, searched = [], [np.zeros(0, np.int64)]
    for camera, indices in zip(cameras, wanted, strict=True):
        if len(indices) == 0:
            found.append(Matches.blank(0))
            continue
        T_eye_world = invert(left @ camera.T_left_camera)
        seen = predict(camera.pyramid, points, T_anchor_world, T_eye_world, indices)
        if not settings.warping:
            seen.warp[:], seen.level[:] = (1, 0, 0, 1), points.level[seen.point]
        rays, H = camera.observe(landmarks, seen.point, left)
        H = project_rays(camera.pyramid.lens, rays)[1] @ H
        P = state.joint_covariances(landmark_block(seen.point))
        P[:, 11, 11] += landmarks.external_sigma[seen.point] ** 2
        # A least size, because an overconfident filter's ellipses would collapse.
        ellipses = _SEARCH_SIGMAS**2 * H @ P @ H.transpose(0, 2, 1) + settings.min_search_px**2 * np.eye(2)
        request = Request(camera.pyramid, seen, ellipses, points, T_eye_world, T_anchor_world, landmarks.descriptor)
        found.append(MATCHERS[settings.matching](request))
        searched.append(seen.point)
    if settings.stereo_only and len(cameras) > 1:
        found = [rows(own, np.isin(own.point, other.point)) for own, other in zip(found, found[::-1], strict=True)]
    return found, _union(searched)


def _linearise(state: State, camera: CameraView, matches: Matches, settings: EkfSettings) -> Linearised:
    y, directions = state.landmarks.y[matches.point], state.landmarks.external_sigma[matches.point] > 0
    weight = matches.weight / settings.match_sigmas
    if settings.direction_noise is not None:  # Munguía and Grau 2010, eq. 32 and 33
        y[directions, 5] = 0
        weight[directions] /= np.sqrt(settings.direction_noise)
    rays, H = camera.observe(state.landmarks, matches.point, state.T_world_camera, y)
    if settings.direction_noise is None and directions.any():
        # An unknown depth moves a landmark only along its epipolar line, and more the longer the baseline.
        along = weight @ H[:, :, 11:] * (10 * state.landmarks.external_sigma[matches.point, None, None])
        length2 = (along**2).sum(axis=1, keepdims=True) + 1e-12
        weight = weight - (1 - 1 / np.sqrt(1 + length2)) / length2 * along @ along.transpose(0, 2, 1) @ weight
    H, innovation = weight @ H, weight @ (matches.ray - rays)[:, :, None]
    return Linearised(landmark_block(matches.point), H[:, :, :6], H[:, :, 6:], innovation[:, :, 0])


def _update(
    state: State, cameras: Sequence[CameraView], found: list[Matches], settings: EkfSettings, least: int
) -> list[Matches]:
    """Left-only, right-only and stereo observations in one update. Returns the matches that it used."""
    counts, nothing = [len(matches.point) for matches in found], [Matches.blank(0)] * len(cameras)
    if sum(counts) < least:
        return nothing
    measured = joined(
        [_linearise(state, *pair, settings) for pair in zip(cameras, found, strict=True) if len(pair[1].point)]
    )
    S, HP = state.innovation_covariance(measured)
    kept = compatible(S, measured.innovation)
    if len(set(measured.block[kept].tolist())) < least:
        return nothing
    if kept.all():
        state.update(S, HP, measured.innovation)
        return found
    indices = np.flatnonzero(kept.repeat(2))
    state.update(S.take(indices, 0).take(indices, 1), HP[indices], measured.innovation[kept])
    return [rows(*pair) for pair in zip(found, np.split(kept, np.cumsum(counts)[:-1]), strict=True)]
