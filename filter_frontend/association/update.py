"""One frame's visual update: search for the landmarks, validate the matches, and correct the state with them.

It follows Munguía and Grau 2012, sections 2.4 and 2.5.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from filter_frontend.association.appearance import as_points
from filter_frontend.association.matchers import MATCHERS
from filter_frontend.association.matchers.request import SearchRequest
from filter_frontend.association.validation import find_inliers
from filter_frontend.settings import EkfSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.vector import Linearised, State, landmark_block
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Matches, joined, rows
from ptam_robot.measure.matching.matcher import predict
from ptam_robot.measure.matching.shake import shake_jacobians

# A search ellipse reaches this many standard deviations, so that it holds nearly every true match.
_SEARCH_SIGMAS = 3.0
# A landmark is proven once it has been matched in this many frames. Until then it is more likely to be an outlier.
_MIN_PROVEN_FRAMES = 2
# The proven landmarks are searched for alone only if they are this many times the inliers needed, as some will fail.
_MIN_PROVEN_RATIO = 3
# The first search needs one inlier for this many landmarks searched for, since a few may agree by chance.
_SEARCHED_PER_INLIER = 4
# After a failure the ellipses are wide, and more patches match by chance. The first search then needs one inlier for
# this many landmarks, and this many times the usual minimum.
_STRICT_SEARCHED_PER_INLIER = 2
_STRICT_INLIERS_RATIO = 2
# If an unstaged search matches more than this share in the left image, a second one would add too little for its cost.
_ENOUGH_MATCHED_SHARE = 0.7
# The sigma of a direction's inverse range is inflated by this ratio when it is counted as measurement noise, because
# the filter takes that noise to be independent between frames, while an error of depth persists.
_DIRECTION_SIGMA_RATIO = 10
# An image's timestamp scatters by this much against the IMU's clock.
_JITTER_S = 0.002


class Association(NamedTuple):
    """The outcome of one frame's search. Landmarks are numbered by their rows in the state."""

    matches: list[Matches]  # the inliers of each camera, the left first
    searched: Array  # the landmarks that were searched for in any camera

    @property
    def found(self) -> Array:
        """The landmarks that were matched in any camera."""
        return _union([matches.point for matches in self.matches])


def measure(
    state: State,
    cameras: Sequence[CameraView],
    floor: Floor | None,
    settings: EkfSettings,
    min_inliers: int,
    strict: bool,
    staged: bool,
) -> Association:
    """Find the landmarks in the images and update the state. With too few inliers, find none and change nothing.

    If `staged`, the proven landmarks are searched for first, in the left image, and the rest in the far smaller
    ellipses that their update leaves. Set `strict` after a failure: it demands more inliers than `min_inliers`, because
    in wide ellipses some patches match by chance.
    """
    landmarks = state.landmarks
    everything = np.arange(len(landmarks.y))
    proven = everything[
        (landmarks.found >= _MIN_PROVEN_FRAMES) & (landmarks.external_sigma == 0) & (landmarks.frames_unmatched == 0)
    ]
    # An attempt lists the landmarks to search for in each camera. The first attempt that succeeds ends the loop.
    attempts = [[everything] * len(cameras)]
    if len(proven) >= _MIN_PROVEN_RATIO * min_inliers and staged and not strict and not settings.stereo_only:
        nothing = everything[:0]
        attempts.insert(0, [proven, *[nothing] * (len(cameras) - 1)])
    for wanted in attempts:
        found, searched = _search(state, cameras, wanted, floor, settings)
        first = _update(state, cameras, found, settings, _inliers_needed(len(searched), min_inliers, strict))
        if any(len(matches.point) for matches in first):
            break
    else:
        return Association(first, searched)
    if not staged and len(first[0].point) > _ENOUGH_MATCHED_SHARE * len(searched):
        return Association(first, searched)

    unmatched = [np.delete(everything, matches.point) for matches in first]
    found, searched = _search(state, cameras, unmatched, floor, settings)
    second = _update(state, cameras, found, settings, min_inliers=1)
    both = [joined(pair) for pair in zip(first, second, strict=True)]
    return Association(both, _union([searched, *(matches.point for matches in first)]))


def estimate_shake(state: State, camera: CameraView, matches: Matches, settings: EkfSettings) -> Array:
    """Return the shake that explains best what the update has left of the matches' innovations."""
    by_shake, residuals = (
        _shake_rows(camera, matches, settings),
        _linearise(state, camera, matches, settings).innovation,
    )
    return camera.shake_sigma * np.linalg.solve(by_shake.T @ by_shake + np.eye(6), by_shake.T @ residuals.ravel())


def _shake_rows(camera: CameraView, matches: Matches, settings: EkfSettings) -> Array:
    """Return the (2M, 6) change of the whitened innovations for one deviation of each part of the shake."""
    by_shake = matches.weight @ shake_jacobians(camera.pyramid.lens, matches.ray)
    return by_shake.reshape(-1, 6) * (camera.shake_sigma / settings.match_sigmas)


def _inliers_needed(searched_count: int, min_inliers: int, strict: bool) -> int:
    """Return how many landmarks must be inliers for a frame's first search to be trusted."""
    if strict:
        return max(_STRICT_INLIERS_RATIO * min_inliers, searched_count // _STRICT_SEARCHED_PER_INLIER)
    return max(min_inliers, searched_count // _SEARCHED_PER_INLIER)


def _union(indices: Sequence[Array]) -> Array:
    """Return the indices that occur in any of the arrays, in ascending order."""
    return np.bincount(np.concatenate(indices)).nonzero()[0]


def _search(
    state: State, cameras: Sequence[CameraView], wanted: Sequence[Array], floor: Floor | None, settings: EkfSettings
) -> tuple[list[Matches], Array]:
    """Search each camera for its `wanted` landmarks. Return each one's matches, and the landmarks that were in view."""
    landmarks, T_world_left = state.landmarks, state.T_world_camera
    points, T_anchor_world = as_points(landmarks, floor)
    found = []
    searched = [np.zeros(0, np.int64)]
    for camera, indices in zip(cameras, wanted, strict=True):
        if len(indices) == 0:
            found.append(Matches.blank(0))
            continue
        T_camera_world = invert(T_world_left @ camera.T_left_camera)
        predictions = predict(camera.pyramid, points, T_anchor_world, T_camera_world, indices)
        if not settings.warping:
            predictions.warp[:] = (1, 0, 0, 1)
            predictions.level[:] = points.level[predictions.point]
        ellipses = _search_ellipses(state, camera, predictions.point, T_world_left, settings.min_search_px)
        request = SearchRequest(
            camera.pyramid, predictions, ellipses, points, T_camera_world, T_anchor_world, landmarks.descriptor
        )
        found.append(MATCHERS[settings.matching](request))
        searched.append(predictions.point)
    if settings.stereo_only and len(cameras) > 1:
        found = [rows(own, np.isin(own.point, other.point)) for own, other in zip(found, found[::-1], strict=True)]
    return found, _union(searched)


def _search_ellipses(
    state: State, camera: CameraView, indices: Array, T_world_left: Array, min_radius_px: float
) -> Array:
    """Return the (M, 2, 2) search ellipses of these landmarks, from the covariances of their predicted pixels."""
    rays, H = camera.observe(state.landmarks, indices, T_world_left)
    H = project_rays(camera.pyramid.lens, rays)[1] @ H
    P = state.joint_covariances(landmark_block(indices))
    P[:, 11, 11] += state.landmarks.external_sigma[indices] ** 2
    # Without a minimum size, an overconfident filter's ellipses would collapse.
    min_radius_px += _SEARCH_SIGMAS * camera.shake_sigma * camera.pyramid.lens[1]
    return _SEARCH_SIGMAS**2 * H @ P @ H.transpose(0, 2, 1) + min_radius_px**2 * np.eye(2)


def _linearise(state: State, camera: CameraView, matches: Matches, settings: EkfSettings) -> Linearised:
    """Return the Jacobians and innovations of one camera's matches, each whitened by the match's own noise."""
    y = state.landmarks.y[matches.point]
    is_direction = state.landmarks.external_sigma[matches.point] > 0
    weight = matches.weight / settings.match_sigmas
    if settings.direction_noise is not None:
        # Munguía and Grau 2010 (eq. 32 and 33) put a direction at infinity, and multiply its variance by a constant.
        y[is_direction, 5] = 0
        weight[is_direction] /= np.sqrt(settings.direction_noise)
    rays, H = camera.observe(state.landmarks, matches.point, state.T_world_camera, y)
    if settings.direction_noise is None and is_direction.any():
        # An unknown depth moves a landmark only along its epipolar line, and the more so the longer the baseline.
        # With that shift a, the whitened noise becomes I + a aᵀ, so the weight is multiplied by (I + a aᵀ)^(-1/2).
        rho_sigma = _DIRECTION_SIGMA_RATIO * state.landmarks.external_sigma[matches.point, None, None]
        shift = weight @ H[:, :, 11:] * rho_sigma
        length2 = (shift**2).sum(axis=1, keepdims=True) + 1e-12
        weight = weight - (1 - 1 / np.sqrt(1 + length2)) / length2 * shift @ shift.transpose(0, 2, 1) @ weight
    H = weight @ H
    innovation = weight @ (matches.ray - rays)[:, :, None]
    return Linearised(landmark_block(matches.point), H[:, :, :6], H[:, :, 6:], innovation[:, :, 0])


def _update(
    state: State, cameras: Sequence[CameraView], found: list[Matches], settings: EkfSettings, min_inliers: int
) -> list[Matches]:
    """Apply the inliers among all cameras' matches in one update, and return them for each camera.

    If fewer than `min_inliers` landmarks have an inlier, change nothing and return no matches.
    """
    counts = [len(matches.point) for matches in found]
    no_matches = [Matches.blank(0)] * len(cameras)
    if sum(counts) < min_inliers:
        return no_matches
    measured = joined(
        [
            _linearise(state, camera, matches, settings)
            for camera, matches in zip(cameras, found, strict=True)
            if len(matches.point)
        ]
    )
    S, HP = state.innovation_covariance(measured)
    if cameras[0].shake_sigma:  # The shake is new in each frame, so it is noise that the left image's matches share.
        by_shake = _shake_rows(cameras[0], found[0], settings)
        S[: len(by_shake), : len(by_shake)] += by_shake @ by_shake.T
    if state.inertial is not None:
        # So is the timestamp's error. As noise of the prediction it would add up, and undo what the gyro knows.
        twist = np.append(state.velocity, state.T_world_camera[:3, :3] @ state.turn_rate)
        by_jitter = _JITTER_S * (measured.by_camera @ twist).ravel()
        S += np.outer(by_jitter, by_jitter)
    inliers = find_inliers(S, measured.innovation)
    if len(set(measured.block[inliers].tolist())) < min_inliers:
        return no_matches
    if inliers.all():
        state.update(S, HP, measured.innovation)
        return found
    indices = np.flatnonzero(inliers.repeat(2))
    state.update(S.take(indices, 0).take(indices, 1), HP[indices], measured.innovation[inliers])
    masks = np.split(inliers, np.cumsum(counts)[:-1])
    return [rows(matches, mask) for matches, mask in zip(found, masks, strict=True)]
