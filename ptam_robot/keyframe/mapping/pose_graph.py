"""Spread a loop's error over its segment by optimising a pose graph of similarity transforms (Strasdat et al. 2010)."""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.similarity_graph import Edges, optimise, scale_of
from ptam_robot.graph.bundle.problem import Interrupt, never_interrupt
from ptam_robot.graph.links import drift_bounds
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import rows

# These are the standard deviations of the logarithm of the scale across a link. A source of metres holds the scale,
# and across a dead-reckoned link no shared points do.
_METRIC_SCALE_SIGMA = 0.003
_UNSCALED_SCALE_SIGMA = 0.03
_DEAD_RECKONED_SCALE_SIGMA = 0.05
# The edge that closes the loop is measured directly, so its pose is stiffer than a typical link's. Its translation's
# standard deviation is the links' median bound divided by this ratio, which suits any unit of length.
_LOOP_ROTATION_SIGMA_RAD = 0.002
_LOOP_STIFFNESS_RATIO = 2
_LOOP_SCALE_SIGMA = 0.01


class Loop(NamedTuple):
    """The measurement that a keyframe sees the same place as an earlier one."""

    keyframe: int
    earlier: int
    T_keyframe_world: Array  # the keyframe's pose according to the earlier part of the map
    scale: float  # the ratio of the keyframe's depths to the earlier part's


def distribute(
    draft: Draft, loop: Loop, interrupted: Interrupt = never_interrupt, progress: Array | None = None
) -> Array | None:
    """Close a loop within one segment, by moving its keyframes and rescaling the depths of each one's points.

    If that is `interrupted`, the map stays as it is, and the `progress` is returned for a later call to go on from. It
    is each keyframe's correction so far, as a similarity in the world, so it still serves when the map has grown.
    """
    poses = draft.T_keyframe_world
    keyframes = np.flatnonzero(draft.segment == draft.segment[loop.keyframe])
    edges = _edges(draft, loop)
    edges = edges._replace(a=np.searchsorted(keyframes, edges.a), b=np.searchsorted(keyframes, edges.b))
    guess = poses[keyframes]
    if progress is not None:  # A new keyframe moves as the last one before it does.
        guess = guess @ progress[np.minimum(np.arange(len(keyframes)), len(progress) - 1)]
    S, is_final = optimise(guess, edges, interrupted)
    if not is_final:
        return invert(poses[keyframes]) @ S
    scale_change = np.ones(len(poses))
    scale_change[keyframes] = 1 / scale_of(S)
    poses[keyframes, :3] = S[:, :3] * scale_change[keyframes, None, None]
    draft.scale_depths(scale_change)
    return None


def _edges(draft: Draft, loop: Loop) -> Edges:
    """Return an edge for each link of the segment, at its current relative pose, and the edge that closes the loop."""
    segment, poses = draft.segment[loop.keyframe], draft.T_keyframe_world
    links = rows(draft.links, draft.segment[draft.links.a] == segment)
    lengths, angles = drift_bounds(draft, links)
    # The median is added to every link's bound, so that a link of no length, as in a turn on the spot, is not rigid.
    median_length = float(np.median(lengths)) + 1e-9
    visual_scale_sigma = _METRIC_SCALE_SIGMA if draft.scale_sources[segment] else _UNSCALED_SCALE_SIGMA
    scale_sigmas = np.where(links.dead_reckoned, _DEAD_RECKONED_SCALE_SIGMA, visual_scale_sigma)
    closing = loop.T_keyframe_world @ invert(poses[loop.earlier])
    closing[:3] *= loop.scale
    closing_sigmas = median_length / _LOOP_STIFFNESS_RATIO, _LOOP_ROTATION_SIGMA_RAD, _LOOP_SCALE_SIGMA
    return Edges(
        np.append(links.a, loop.earlier),
        np.append(links.b, loop.keyframe),
        np.concatenate([poses[links.b] @ invert(poses[links.a]), [closing]]),
        np.vstack([np.column_stack([lengths + median_length, angles, scale_sigmas]), closing_sigmas]),
    )
