"""When a frame should join the map."""

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.map.neighbourhood import view_changes
from ptam_robot.settings import TrackingSettings
from ptam_robot.tracking.localiser import Fix


def wants_keyframe(fix: Fix, T_keyframe_world: Array, settings: TrackingSettings) -> bool:
    """True once the view differs enough from every keyframe's, by driving or by turning.

    The baseline counts against the near part of the scene. Thin tracking asks sooner, while it still can.
    """
    baseline, angle = view_changes(T_keyframe_world, fix.fit.T_camera_world, fix.inverse_depth)
    novelty = np.hypot(baseline / settings.keyframe_baseline, np.degrees(angle) / settings.keyframe_angle_deg)
    thin = fix.found < settings.max_points / 5 or fix.share < 0.4
    return fix.found >= 30 and bool(novelty.min() > (0.4 if thin else 1.0))
