"""Find a mount that is too far off for the adjustment to correct: a wrong sign, another side, or upside down.

A robot drives along its x axis and turns about its z axis, so the camera's own motion shows both, whatever the scale.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import log, make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import known_points_in
from ptam_robot.mapping.floor_scale import FloorScaleEstimator
from ptam_robot.sensors.dead_reckoning import Motion
from ptam_robot.vision.pyramid import Pyramid

# The check looks back over this many keyframes, and ends for good once that many have shown each axis to be right.
_WINDOW_KEYFRAMES = 12
# A step shows the direction of travel if it has this much parallax, and turns too little for the lever arm to matter.
_MIN_BASELINE_DEPTHS = 0.015
_MAX_STRAIGHT_TURN_RAD = np.radians(4)
# The steps agree if their mean direction is at least this long.
_MIN_AGREEMENT = 0.99
# This is the cosine of the angle from straight back within which travel counts as reversing.
_FORWARD_BIAS = np.cos(np.pi / 4)
# No ramp turns a robot this far.
_MIN_TURN_RAD = np.radians(25)
# The adjustment corrects smaller errors than these. The yaw's is large, because a car's camera swings out in a bend.
_MAX_TILT_ERROR_RAD = np.radians(4)
_MAX_ROLL_ERROR_RAD = np.radians(8)
_MAX_YAW_ERROR_RAD = np.radians(20)
# A plane above the camera is the floor if at least this share of the points lies more than twice as far on the other
# side. Under a ceiling it is the other way round, since a robot's camera is nearer to the floor.
_MIN_BEYOND_SHARE = 0.1
_BEYOND_RATIO = 2
# If those points' heights differ by less than this share, they are the real floor, and the plane above is a table.
_MIN_BEYOND_SPREAD_SHARE = 0.15
# A shiny floor mirrors the scene, which then reaches as far below as above. But if the map has metres, they are the
# wheels' or those of a ceiling that was taken for the floor. So the real floor is no further away than this.
_MAX_OVERHEAD_HEIGHTS = 1.4
# Looking for the floor overhead costs time, so it is done at only this many keyframes after each change of the mount.
_OVERHEAD_ATTEMPTS = 4
_MAX_DEPTH_SIGMA_SHARE = 0.3


class _Step(NamedTuple):
    """The motion between two keyframes, in the camera's axes."""

    turn: Array
    direction: Array | None  # None unless the step is straight and long enough
    sensed: Array  # the robot's twist by dead reckoning, with zeros for what was not measured


class MountCheck:
    """Watches the steps between one map's keyframes."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._steps: deque[_Step] = deque(maxlen=_WINDOW_KEYFRAMES)
        self._confirmed_travel = self._confirmed_turn = 0
        self._overhead_attempts = 0

    def add_step(self, before: int, after: int, motion: Motion, rho: float) -> None:
        """Take the step between two keyframes. `rho` is the near scene's inverse depth."""
        twist = log(self._draft.relative_pose(before, after))
        length, turn = np.linalg.norm(twist[:3]), np.linalg.norm(twist[3:])
        straight = length * rho > _MIN_BASELINE_DEPTHS and turn < _MAX_STRAIGHT_TURN_RAD
        sensed = log(motion.T_before_after) * np.repeat([motion.has_travel, motion.has_turn], 3)
        self._steps.append(_Step(twist[3:], twist[:3] / length if straight else None, sensed))

    def better_floor(self, floor: Floor) -> Floor | None:
        """Return the mount that the steps show, if it is far from this one."""
        R = floor.T_robot_camera[:3, :3]
        if self._confirmed_turn < _WINDOW_KEYFRAMES and (up := self._turn_axis(R)) is not None:
            if up @ R[2] < np.cos(_MAX_ROLL_ERROR_RAD):
                return self._turned(floor, R[0] - (R[0] @ up) * up, up)
            self._confirmed_turn += 1
        if self._confirmed_travel < _WINDOW_KEYFRAMES and (ahead := self._travel_axis(R)) is not None:
            x, y, z = R @ ahead
            yawed = abs(np.arctan2(y, x)) > _MAX_YAW_ERROR_RAD
            if yawed and self._confirmed_travel:
                return None  # A robot that has driven along its axis and now does not is one that can slide.
            if yawed or abs(z) > np.sin(_MAX_TILT_ERROR_RAD):
                up = R[2] - z * ahead
                return self._turned(floor, ahead if yawed else np.cross(R[1], up), up)
            self._confirmed_travel += 1
        return None

    def floor_overhead(
        self, floor: Floor, keyframe: int, pyramid: Pyramid, other: tuple[int, Pyramid], rho: float
    ) -> Floor | None:
        """Return the mount rolled by half a turn, if the floor is where this one has the ceiling."""
        if self._overhead_attempts >= _OVERHEAD_ATTEMPTS:
            return None
        self._overhead_attempts += 1
        R, draft = floor.T_robot_camera[:3, :3], self._draft
        rolled = _with_axes(floor, R[0], -R[2])
        found = FloorScaleEstimator(rolled, pyramid).measure(
            pyramid, other[1], draft.relative_pose(other[0], keyframe), rho
        )
        below = self._heights(keyframe, floor.down)
        if found is None or len(below) == 0:
            return None
        if draft.is_metric(keyframe) and found.metres_per_unit * _MAX_OVERHEAD_HEIGHTS < 1:
            return None
        beyond = below[below > _BEYOND_RATIO * floor.height_m / found.metres_per_unit]
        if len(beyond) <= _MIN_BEYOND_SHARE * len(below):
            return None
        low, middle, high = np.percentile(beyond, [25, 50, 75])
        return rolled if high - low > _MIN_BEYOND_SPREAD_SHARE * middle else None

    def _turned(self, floor: Floor, ahead: Array, up: Array) -> Floor:
        self._confirmed_travel = self._confirmed_turn = self._overhead_attempts = 0
        return _with_axes(floor, ahead, up)

    def _travel_axis(self, R_robot_camera: Array) -> Array | None:
        """Return the robot's x axis in the camera's frame, or None if the straight steps do not agree on one."""
        directions: list[Array] = []
        for step in self._steps:
            if step.direction is None:
                continue
            ahead, left = step.sensed[:2]
            if abs(left) > abs(ahead) / 10:
                return None  # The wheels say that this robot can drive sideways.
            # Without wheels, a camera that faces backwards cannot be told from a robot that reverses. So a robot is
            # taken to drive forwards, unless its mount says clearly that it reverses.
            along = step.direction @ directions[0] if directions else step.direction @ R_robot_camera[0] + _FORWARD_BIAS
            # Wheels may have the wrong sign, so they decide only where the mount does not.
            sign = ahead if ahead and abs(step.direction @ R_robot_camera[0]) < _FORWARD_BIAS else along
            directions.append(np.copysign(1, sign) * step.direction)
        mean = np.mean(directions, axis=0) if directions else np.zeros(3)
        return mean / np.linalg.norm(mean) if np.linalg.norm(mean) > _MIN_AGREEMENT else None

    def _turn_axis(self, R_robot_camera: Array) -> Array | None:
        """Return the robot's z axis in the camera's frame, or None if it has not turned far about one axis."""
        turns = np.array([step.turn for step in self._steps]).reshape(-1, 3)
        total = turns.sum(axis=0)
        if (angle := np.linalg.norm(total)) < _MIN_TURN_RAD:
            return None
        axis = total / angle
        if np.abs(turns @ axis).sum() < _MIN_AGREEMENT * np.linalg.norm(turns, axis=1).sum():
            return None
        sensed = sum(step.sensed[5] for step in self._steps)
        cosine = axis @ R_robot_camera[2]
        if abs(cosine) > np.cos(np.pi / 4):
            return np.copysign(1, cosine) * axis
        if abs(sensed) > angle / 2:
            return np.copysign(1, sensed) * axis
        # The scene reaches further above a robot's camera than below it.
        heights = self._heights(len(self._draft.keyframes) - 1, axis)
        return np.copysign(1, np.percentile(heights, [10, 90]).sum()) * axis if len(heights) else None

    def _heights(self, keyframe: int, axis: Array) -> Array:
        """Return how far along an axis of the camera a keyframe's points lie, for those that have a depth."""
        return known_points_in(self._draft, keyframe, _MAX_DEPTH_SIGMA_SHARE) @ axis


def with_heading(floor: Floor, other: Floor) -> Floor | None:
    """Return the mount with its own tilt and the other's heading, or None if the headings are about the same."""
    up = -floor.down
    ahead = np.cross(np.cross(up, other.T_robot_camera[0, :3]), up)
    yawed = ahead @ floor.T_robot_camera[0, :3] < np.cos(_MAX_YAW_ERROR_RAD) * np.linalg.norm(ahead)
    return _with_axes(floor, ahead, up) if yawed else None


def _with_axes(floor: Floor, ahead: Array, up: Array) -> Floor:
    """Return the mount at the same position whose x and z axes are these perpendicular vectors of the camera's."""
    x, z = ahead / np.linalg.norm(ahead), up / np.linalg.norm(up)
    return Floor(make_pose(np.array([x, np.cross(z, x), z]), floor.T_robot_camera[:3, 3]))
