"""The camera's height, pitch and roll from a board that lies on the floor (Jia et al. 2016, Fig. 2a)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.experiments.calibration.boards import Sighting, board_pose
from ptam_robot.rig import Mount, Rig
from ptam_robot.support.errors import InputError


class FloorFit(NamedTuple):
    mount: Mount
    height_spread_m: float  # between the views
    angle_spread_deg: float


def fit_floor(rig: Rig, sightings: Sequence[Sighting], thickness_m: float) -> FloorFit:
    """A floor says nothing of x, y and yaw, so those of the rig's mount stay."""
    found = []
    for pose in (pose for sighting in sightings if (pose := board_pose(rig.camera, sighting)) is not None):
        normal = Rotation.from_rotvec(pose[:3]).as_matrix()[:, 2]
        right, down, ahead = normal * np.sign(normal @ pose[3:])  # of the way from the camera to the floor
        found.append([abs(normal @ pose[3:]) + thickness_m, *np.degrees([np.arctan2(right, down), np.arcsin(ahead)])])
    if not found:
        raise InputError("the board lies outside the lens's calibrated field; move it towards the middle of the image")
    (height, roll, pitch), spread, known = (
        np.median(found, axis=0),
        np.std(found, axis=0),
        rig.mount or Mount((0, 0, 1)),
    )
    return FloorFit(Mount((*known.position[:2], height), (roll, pitch, known.rpy_deg[2])), spread[0], spread[1:].max())
