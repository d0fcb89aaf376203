"""The covariance of a pose in its world: the graph's marginal, and the doubt about that world's own axes and metres.

The graph cannot see the second part, since no measurement changes if a whole segment turns or grows. Both parts are
written as a small similarity transform about the world's origin, which is (translation, rotation, log scale). In that
form one keyframe's `drift` holds for every pose near it.
"""

from dataclasses import replace

import numpy as np

from ptam_robot.geometry.poses import invert, skew, skews
from ptam_robot.graph.bundle.selection import select
from ptam_robot.graph.marginals import Marginals
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Snapshot

# The start defines the world, but the camera's pose in it is known only as well as its mount's narrow priors say.
START_SIGMA_RAD = np.radians(0.2)
START_SIGMA_HEIGHTS = 0.002
# A world on the floor is levelled by the drive, which leaves this share of the doubt about its tilt.
_LEVELLED_SHARE = 0.5
# A camera's height, a wheel's radius, a baseline and a target are each known to about this share.
RULER_SIGMA_SHARE = 0.015
# The marginals of a saved map come from a sample of this many observations.
_SAMPLED_OBSERVATIONS = 60_000


def map_drift(draft: Draft, marginals: Marginals, ruler: float = RULER_SIGMA_SHARE, focal: float = 0.0) -> Array:
    """Return each keyframe's 7x7 drift, given the shares by which the `ruler` and the `focal` length may be wrong."""
    segments, first, segment = np.unique(draft.segment, return_index=True, return_inverse=True)
    starts = invert(draft.T_keyframe_world[first])[:, :3, 3]
    is_metric = np.array([draft.scale_sources[own] is not None for own in segments])
    scale_sigmas = np.hypot(ruler, focal) * is_metric
    root = np.zeros((len(first), 7, 7))  # a square root of each segment's own covariance
    root[:, :3, 3:6], root[:, 3:6, 3:6] = START_SIGMA_RAD * skews(starts), START_SIGMA_RAD * np.eye(3)
    root[:, :3, 6], root[:, 6, 6] = -scale_sigmas[:, None] * starts, scale_sigmas
    if floor := draft.calibrated.floor:
        root[:, :, 3:5] *= _LEVELLED_SHARE
        root[:, :3, :3] = START_SIGMA_HEIGHTS * floor.height_m * np.eye(3)
        # A wrong ruler makes the metres grow from the floor. A wrong lens leaves the camera at its height.
        root[:, 2, 6] += ruler * is_metric * floor.height_m
    drift = (root @ root.transpose(0, 2, 1))[segment]
    drift[:, :6, :6] += marginals.in_world()
    return drift


def whole_marginals(draft: Draft) -> Marginals:
    """Return the marginals of a map as it stands, without an adjustment."""
    marginals = Marginals(draft)
    if selection := select(draft, np.arange(len(draft.keyframes)), None, _SAMPLED_OBSERVATIONS):
        marginals.take(selection.graph, whole=True)
    return marginals


def with_drift(world: Snapshot) -> Snapshot:
    """Return a saved map, or an empty one, with its drift."""
    draft = Draft(world)
    return replace(world, drift=map_drift(draft, whole_marginals(draft))) if world.keyframes else world


def pose_covariance(world: Snapshot, keyframe: int, T_world_camera: Array, local: Array) -> Array:
    """Return a pose's 6x6 covariance in the world, given its `local` one against the map around a keyframe."""
    if keyframe >= len(world.drift):
        return local
    position = T_world_camera[:3, 3]
    J = np.eye(6, 7)
    J[:3, 3:6], J[:3, 6] = -skew(position), position
    covariance = J @ world.drift[keyframe] @ J.T + local
    T_keyframe_world = world.T_keyframe_world[keyframe]
    stretch = world.scale_sigma[keyframe] * (position + T_keyframe_world[:3, 3] @ T_keyframe_world[:3, :3])
    covariance[:3, :3] += stretch[:, None] * stretch  # The way from the keyframe is only as sure as the scale there.
    return (covariance + covariance.T) / 2
