"""The camera's height, pitch and roll from a board that lies on the floor (Jia et al. 2016, Fig. 2a)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.calibration.boards import Detection, board_pose
from ptam_robot.rig import Mount, Rig
from ptam_robot.support.errors import InputError


class FloorFit(NamedTuple):
    """The mount from the median of the views, and their standard deviations."""

    mount: Mount
    height_spread_m: float
    angle_spread_deg: float  # the larger of those of roll and pitch


def fit_floor(rig: Rig, detections: Sequence[Detection], thickness_m: float) -> FloorFit:
    """Measure height, roll and pitch against the plane of a board that is `thickness_m` thick.

    A plane says nothing of x, y and yaw, so they keep their values in the rig's mount, or are zero without one.
    """
    measured = []
    for detection in detections:
        pose = board_pose(rig.camera, detection)
        if pose is None:
            continue
        normal = Rotation.from_rotvec(pose[:3]).as_matrix()[:, 2]
        distance_m = normal @ pose[3:]
        # This is the unit vector from the camera straight to the floor, in the camera's axes.
        right, down, ahead = normal * np.sign(distance_m)
        measured.append([abs(distance_m) + thickness_m, *np.degrees([np.arctan2(right, down), np.arcsin(ahead)])])
    if not measured:
        raise InputError("the board lies outside the lens's calibrated field; move it towards the middle of the image")
    height, roll, pitch = np.median(measured, axis=0)
    spread = np.std(measured, axis=0)
    known = rig.mount or Mount((0, 0, 1))
    return FloorFit(Mount((*known.position[:2], height), (roll, pitch, known.rpy_deg[2])), spread[0], spread[1:].max())
