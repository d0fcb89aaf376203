"""When a frame should join the map."""

import numpy as np

from ptam_robot.estimation.matching.localiser import Fix
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.settings import TrackingSettings
from ptam_robot.map.neighbourhood import view_changes

REVISIT_KEYFRAMES = 50  # a keyframe this far back is from an earlier visit
_REVISIT_REACH = 2.5


def novelty(
    T_keyframe_world: Array,
    T_camera_world: Array,
    inverse_depth: float,
    settings: TrackingSettings,
    reach: Array | float = 1.0,
) -> float:
    """How far the view is from every keyframe's, by driving or by turning; one is enough for a new one."""
    baseline, angle = view_changes(T_keyframe_world, T_camera_world, inverse_depth)
    return float(
        (np.hypot(baseline / settings.keyframe_baseline, np.degrees(angle) / settings.keyframe_angle_deg) / reach).min()
    )


def wants_keyframe(fix: Fix, T_keyframe_world: Array, revisited: Array, settings: TrackingSettings) -> bool:
    """The baseline counts against the near part of the scene. Thin tracking asks sooner, while it still can.

    While tracking is strong the `revisited` keyframes reach further, so that the map follows the area, not the time.
    """
    thin = fix.found < settings.max_points / 5 or fix.share < 0.4
    reach = 0.4 if thin else 1 + (_REVISIT_REACH - 1) * revisited if fix.found > settings.max_points / 2 else 1.0
    return fix.found >= 30 and novelty(T_keyframe_world, fix.fit.T_camera_world, fix.inverse_depth, settings, reach) > 1
