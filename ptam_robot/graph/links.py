"""The most that a link between two keyframes can plausibly be wrong by, whatever has measured it."""

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.graph.factors.relative import RelativePoses
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Links

# A link's translation may be wrong by these shares of its length. Without a source of metres the scale drifts too,
# and wheels alone may slip.
_METRIC_DRIFT_SHARE = 0.03
_UNSCALED_DRIFT_SHARE = 0.1
_DEAD_RECKONED_DRIFT_SHARE = 0.3
# A link's rotation may be wrong by a fixed angle plus a share of its turn. Both are far larger without vision.
_VISUAL_DRIFT_RAD = 0.003
_VISUAL_TURN_DRIFT_SHARE = 0.02
_DEAD_RECKONED_DRIFT_RAD = 0.1
_DEAD_RECKONED_TURN_DRIFT_SHARE = 0.2


def drift_bounds(draft: Draft, links: Links) -> tuple[Array, Array]:
    """Return the largest plausible error of each link, in the map's unit of length and in radians."""
    T = draft.T_keyframe_world[links.a] @ invert(draft.T_keyframe_world[links.b])
    length = np.linalg.norm(T[:, :3, 3], axis=1)
    angle = np.arccos(((np.einsum("nii->n", T[:, :3, :3]) - 1) / 2).clip(-1, 1))
    metric = np.array([source is not None for source in draft.scale_sources])[draft.segment[links.a]]
    visual_share = np.where(metric, _METRIC_DRIFT_SHARE, _UNSCALED_DRIFT_SHARE)
    length_bound = length * np.where(links.dead_reckoned, _DEAD_RECKONED_DRIFT_SHARE, visual_share)
    angle_bound = np.where(
        links.dead_reckoned,
        _DEAD_RECKONED_DRIFT_RAD + _DEAD_RECKONED_TURN_DRIFT_SHARE * angle,
        _VISUAL_DRIFT_RAD + _VISUAL_TURN_DRIFT_SHARE * angle,
    )
    return length_bound, angle_bound


def as_factors(draft: Draft, links: Links) -> RelativePoses:
    """Return factors that hold the links where they are, with those bounds as their deviations."""
    lengths, angles = drift_bounds(draft, links)
    # A link of no length, as in a turn on the spot, is not rigid.
    lengths += lengths.sum() / max(len(lengths), 1) + links.slide_m + 1e-6
    T_a_b = draft.T_keyframe_world[links.a] @ invert(draft.T_keyframe_world[links.b])
    sigmas = np.column_stack([lengths, angles]).repeat(3, axis=1)
    return RelativePoses(links.a, links.b, T_a_b, np.eye(6) / sigmas[:, None])
