"""Measure the camera's height and tilt on the floor that its depth images show, to correct the mount or to give one."""

import math
from collections import deque
from itertools import pairwise

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import log
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.measure.depth_floor import find_floor, floor_at
from ptam_robot.measure.frame import Frame
from ptam_robot.sensors.mount import robot_motion

# A mount is rigid. So the floor must keep its place in the camera's frame to within this share, over at least so many
# of the latest keyframes and this much travel. A hand does not hold that, and neither does a ramp ahead.
_MAX_SCATTER_SHARE = 0.02
_MIN_KEYFRAMES = 4
_WINDOW_KEYFRAMES = 8
_MIN_TRAVEL_HEIGHTS = 1.0
# A mount is replaced if the floor is further from it than this. The adjustment corrects smaller tilts.
_MAX_HEIGHT_ERROR_SHARE = 0.02
_MAX_TILT_ERROR_RAD = np.radians(2)
# The first floor is believed at once, since the world rests on it, unless it is so far off that it may be a table.
_MAX_FIRST_HEIGHT_RATIO = 1.5
# A careful user measures the height better than this.
_REPORTED_HEIGHT_ERROR_SHARE = 0.06
# Without a mount, the camera counts as a robot's only if it slides sideways by less than this share of its travel,
# and if its world was begun on that floor to within this angle.
_MAX_SLIDE_SHARE = 0.15
_MAX_WORLD_TILT_RAD = np.radians(5)


class DepthMount:
    """Watches the floor at one map's keyframes."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._planes: deque[tuple[int, Array]] = deque(maxlen=_WINDOW_KEYFRAMES)
        self.has_seen_floor = False
        """Whether the mount's tilt is the depth's, so that the motion can no longer overrule it."""

    def better_floor(self, keyframe: int, frame: Frame) -> Floor | None:
        """Take a keyframe, and return the mount that the depth shows if the map has none or one that is far from it."""
        draft, floor = self._draft, self._draft.calibrated.floor
        if frame.depth is None or (seen := find_floor(frame.depth.cells(draft.lenses[keyframe]), floor)) is None:
            return None
        if self._planes and draft.segment[self._planes[-1][0]] != draft.segment[keyframe]:
            self._planes.clear()
        self._planes.append((keyframe, seen.down / seen.height_m))
        if floor and keyframe == 0 and _height_error(seen, floor) < math.log(_MAX_FIRST_HEIGHT_RATIO):
            self.has_seen_floor = True
            return seen if _differ(seen, floor) else None
        if (steady := self._steady_floor(floor)) is None:
            return None
        self.has_seen_floor = True
        given = draft.calibrated.given.mount
        if given and _height_error(steady, Floor(given.T_robot_camera)) > _REPORTED_HEIGHT_ERROR_SHARE:
            draft.report(
                "mount",
                f"the camera's height is not as the rig says: the depth gives {steady.height_m:.3g} m, and the rig has "
                f"{given.position[2]:.3g}; the run goes by the depth, so use its rig_refined.yaml, or check the "
                "depth's unit",
            )
        if floor is None:
            return steady if self._is_on_a_robot(steady) else None
        return steady if _differ(steady, floor) else None

    def _steady_floor(self, like: Floor | None) -> Floor | None:
        if len(self._planes) < _MIN_KEYFRAMES:
            return None
        planes = np.array([plane for _, plane in self._planes])
        plane = np.median(planes, axis=0)
        floor = floor_at(plane, like)
        travel_m = np.linalg.norm(self._draft.relative_pose(self._planes[0][0], self._planes[-1][0])[:3, 3])
        scatter = np.linalg.norm(planes - plane, axis=1).max() * floor.height_m
        return floor if scatter < _MAX_SCATTER_SHARE and travel_m > _MIN_TRAVEL_HEIGHTS * floor.height_m else None

    def _is_on_a_robot(self, floor: Floor) -> bool:
        # A gyro's readings are integrated in its own frame until there is a mount, and cannot change frames on the way.
        if self._draft.calibrated.given.gyro_rotation_deg is not None:
            return False
        pairs = pairwise(keyframe for keyframe, _ in self._planes)
        steps = [log(robot_motion(floor.T_robot_camera, self._draft.relative_pose(*pair)))[:2] for pair in pairs]
        ahead, left = np.abs(steps).sum(axis=0)
        up = -floor.down @ self._draft.T_keyframe_world[self._planes[-1][0], :3, 2]
        return bool(left < _MAX_SLIDE_SHARE * ahead and up > np.cos(_MAX_WORLD_TILT_RAD))


def _height_error(one: Floor, other: Floor) -> float:
    return abs(math.log(one.height_m / other.height_m))


def _differ(one: Floor, other: Floor) -> bool:
    return _height_error(one, other) > _MAX_HEIGHT_ERROR_SHARE or one.down @ other.down < np.cos(_MAX_TILT_ERROR_RAD)
