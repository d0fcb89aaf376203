"""How far a camera is from the keyframes that cover its view."""

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.map.neighbourhood import view_changes
from ptam_robot.settings import TrackingSettings

# The near part of the scene has about this multiple of the median inverse depth.
NEAR_SCENE_RATIO = 1.5


def keyframe_distance(
    T_keyframe_world: Array,
    T_camera_world: Array,
    inverse_depth: float,
    settings: TrackingSettings,
    spacing: Array | float = 1.0,
) -> float:
    """Return the distance to the nearest of these keyframes, in units of the spacing that keyframes should have.

    The distance is hypot(baseline * inverse_depth / keyframe_baseline, angle / keyframe_angle_deg) / spacing, so
    driving and turning both count. `inverse_depth` is that of the near part of the scene.
    """
    baseline, angle = view_changes(T_keyframe_world, T_camera_world, inverse_depth)
    distances = np.hypot(baseline / settings.keyframe_baseline, np.degrees(angle) / settings.keyframe_angle_deg)
    return float((distances / spacing).min())
