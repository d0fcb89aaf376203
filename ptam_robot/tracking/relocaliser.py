"""Find the camera again, by the keyframes that look most like its image."""

import numpy as np

from ptam_robot.geometry.poses import make_pose
from ptam_robot.map.tables import Snapshot
from ptam_robot.tracking.localiser import Fix, Localiser, near_inverse_depth
from ptam_robot.tracking.matcher import predict
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail, rotation_between

_CANDIDATES = 12
_TRIES_A_FRAME = 3
# Stricter than tracking, since no motion backs the guess and corridors look alike.
_LEAST_SHARE = 0.4


def relocalise(
    world: Snapshot, localiser: Localiser, pyramid: Pyramid, attempt: int, least_found: int = 50
) -> Fix | None:
    """The likeliest keyframe is tried on every `attempt`, and the next few take turns."""
    thumbnail = make_thumbnail(pyramid)
    likeness = np.array([np.vdot(thumbnail, keyframe.thumbnail) for keyframe in world.keyframes], float)
    best, *rest = np.argsort(-likeness, kind="stable")[:_CANDIDATES]
    if likeness[best] <= 0:
        return None
    for k in [best, *np.roll(rest, -attempt * (_TRIES_A_FRAME - 1))[: _TRIES_A_FRAME - 1]]:
        keyframe, pose = world.keyframes[k], world.T_keyframe_world[k]
        rho = near_inverse_depth(predict(pyramid, world.points, world.T_keyframe_world, pose, keyframe.matches.point))
        turn = make_pose(rotation_between(pyramid, thumbnail, keyframe.thumbnail), np.zeros(3))
        fix = localiser.locate(pyramid, int(world.segment[k]), turn @ pose, rho, wide=True)
        if fix.usable:
            fix = localiser.locate(pyramid, fix.segment, fix.fit.T_camera_world, fix.inverse_depth)
            if fix.found >= least_found and fix.share >= _LEAST_SHARE:
                return fix
    return None
