"""Find that the camera has been knocked to another angle in mid-run, which begins a new mount.

A camera that tilts against the floor's plane has either been knocked, or its robot is on a ramp. On a ramp it rises as
it drives, and its tilt keeps its direction in the world as it turns. After a knock it does neither.
"""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.graph.factors.resting import REST_SIGMA_M, REST_SIGMA_RAD
from ptam_robot.map.draft import Draft

# A wheel on a rug tilts a robot by less than this.
_MIN_KNOCK_RAD = np.radians(3)
# The keyframes must fit the new mount to within this many deviations, and a ramp must miss by as many.
_SIGMAS = 3
# The deviation of the camera's height grows by this share of the rise that a ramp would give.
_DRIFT_SHARE = 0.1
# A plane is the floor's once the first number of keyframes rest on it. After the second number of keyframes off it, the
# images' own drift hides a knock.
_MIN_KEYFRAMES = 6
_MAX_KEYFRAMES = 10


class Knock(NamedTuple):
    """A change of the mount."""

    keyframe: int  # the first that is off the plane under the old mount
    settled: int  # the first that has the new one
    plane: int
    floor: Floor


def find_knock(draft: Draft) -> Knock | None:
    """Return the knock that explains why the latest keyframes have left the floor's plane, if one does."""
    floor, latest = draft.calibrated.floor, len(draft.keyframes) - 1
    recent = np.arange(max(latest - _MAX_KEYFRAMES, 0), latest + 1)
    resting = recent[
        (draft.plane[recent] >= 0) & (np.bincount(draft.plane + 1)[draft.plane[recent] + 1] >= _MIN_KEYFRAMES)
    ]
    if floor is None or len(resting) == 0 or draft.segment[resting[-1]] != draft.segment[latest]:
        return None
    # The first keyframe off the plane may have been taken while the camera still moved.
    first, plane = int(resting[-1]) + 1, int(draft.plane[resting[-1]])
    if latest < first + 2:
        return None
    T_plane_camera = draft.T_plane_world[plane] @ invert(draft.T_keyframe_world[first + 1 :])
    ups, heights_m = T_plane_camera[:, 2, :3], T_plane_camera[:, 2, 3]
    up = ups.mean(axis=0) / np.linalg.norm(ups.mean(axis=0))
    tilt = np.cross(up, -floor.down)
    # The map's height drifts while the floor is misread, but by far less than a ramp would rise.
    height_sigma_m = REST_SIGMA_M + _DRIFT_SHARE * abs(draft.relative_pose(latest, first - 1)[:3, 3] @ floor.down)
    misfit = max(np.abs(ups - up).max() / REST_SIGMA_RAD, np.abs(heights_m - floor.height_m).max() / height_sigma_m)

    travel, turn = log(draft.relative_pose(first + 1, latest)).reshape(2, 3)
    as_ramp = max(abs(travel @ floor.down) / REST_SIGMA_M, np.linalg.norm(np.cross(turn, tilt)) / REST_SIGMA_RAD)
    if np.linalg.norm(tilt) < _MIN_KNOCK_RAD or not misfit < _SIGMAS < as_ramp:
        return None
    return Knock(first, first + 1, plane, Floor(floor.T_robot_camera @ exp(np.append(np.zeros(3), tilt))))
