"""What the wheels, the gyro and the floor say of the robot's motion: as running totals, and between two frames."""

import math
import operator
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import compose, exp, inverse, orthonormalised, planar_part, scaled
from ptam_robot.kernels.arrays import Array, Matrix, Vector
from ptam_robot.kernels.compiled import short_kernel
from ptam_robot.map.calibration import Calibration

# Until it has been measured, an image's timestamp is taken to scatter this much against the sensors' clock.
UNKNOWN_JITTER_S = 0.015


class Motion(NamedTuple):
    """The robot's motion between two frames, by dead reckoning. The flags say which parts of it were measured."""

    T_before_after: Array
    distance_m: float  # along the path
    turn_sigma: float  # in radians
    has_travel: bool  # The wheels covered the whole interval.
    has_turn: bool  # The wheels or the gyro covered it.
    has_tilt: bool  # The gyro covered it.
    # A clock that is off by t gives a motion that is off by t times these changes from its start to its end.
    speed_change: float = 0.0
    turn_rate_change: float = 0.0
    jitter_s: float = UNKNOWN_JITTER_S  # how far the timestamps scatter, as the camera has shown so far
    slipped: bool = False  # The images overruled the wheels at some frame on the way.
    by_floor: bool = False  # The floor's image stood in for the wheels at some frame on the way.
    floor_seen: bool = False  # That image has measured or confirmed every step.
    swing_sigma_m: float = 0.0  # how far the errors of the turns move the end, each by its distance from there
    doubtful_m: float = 0.0  # how much of the distance the floor's image has shown only faintly
    may_slide: bool = False  # The robot is driving sideways, or has proven that it can.

    @property
    def still(self) -> bool:
        """Whether the wheels say that the robot stood."""
        return self.has_travel and self.distance_m == 0 and self.turn_sigma == 0

    @property
    def turn_rad(self) -> float:
        """The turn to the left, of at most half a circle."""
        return math.atan2(self.T_before_after[1, 0], self.T_before_after[0, 0])

    def scaled(self, factor: float) -> "Motion":
        """Return the same motion by wheels that are `factor` times as large."""
        return self._replace(T_before_after=scaled(self.T_before_after, factor), distance_m=factor * self.distance_m)


UNKNOWN_MOTION = Motion(np.eye(4), 0.0, 0.0, False, False, False)


class DeadReckoning(NamedTuple):
    """Running totals at one frame, so that the motion between any two frames is the difference of theirs."""

    timestamp: float
    T_start_robot: Array
    distance_m: float
    turn_sigma: float
    gaps: tuple[int, int, int] = (0, 0, 0)  # the numbers of frames so far without a measured travel, turn and tilt
    speed: float = 0.0
    turn_rate: float = 0.0
    jitter_s: float = UNKNOWN_JITTER_S
    slips: int = 0  # the number of frames so far at which the images overruled the wheels
    floor_frames: int = 0  # the number of those at which the floor's image stood in for them
    floor_in_view: bool = False  # whether that image was followed at the last frame that needed it
    unseen_steps: int = 0  # the number of those at which that image has neither measured nor confirmed the step
    turn_moment: Array = np.zeros(3)  # the sum of the steps' turn deviations, each times its position
    lever_arm_m: float | None = None  # how far the camera is ahead of the axle, if the turns have overruled the rig
    doubtful_m: float = 0.0
    has_driven: bool = False  # whether the travel of any step so far has been measured
    read_with: Calibration | None = None  # the one through which the floor's image was read at this frame
    may_slide: bool = False
    # These totals are each by one source alone: the wheels with the gyro, and the floor's image.
    odometry: "DeadReckoning | None" = None
    floor: "DeadReckoning | None" = None

    @property
    def T_world_robot(self) -> Array:
        """The robot's pose in a run's first world, which lies on the floor where the robot first stood."""
        return planar_part(self.T_start_robot) if self.has_driven else np.eye(4)

    def odometry_since(self, earlier: "DeadReckoning") -> Motion:
        """Return the motion by the wheels and the gyro alone, which does not depend on the lens or the mount."""
        return self.odometry.since(earlier.odometry) if self.odometry and earlier.odometry else UNKNOWN_MOTION

    def floor_since(self, earlier: "DeadReckoning") -> Motion:
        """Return the motion by the floor's image alone."""
        return self.floor.since(earlier.floor) if self.floor and earlier.floor else UNKNOWN_MOTION

    def since(self, earlier: "DeadReckoning") -> Motion:
        """Return the motion from an earlier frame to this one."""
        has_travel, has_turn, has_tilt = map(operator.eq, self.gaps, earlier.gaps)
        turn_sigma = self.turn_sigma - earlier.turn_sigma
        places = zip(self.T_start_robot[:3, 3].tolist(), (self.turn_moment - earlier.turn_moment).tolist(), strict=True)
        return Motion(
            inverse(earlier.T_start_robot) @ self.T_start_robot,
            self.distance_m - earlier.distance_m,
            turn_sigma,
            has_travel,
            has_turn,
            has_tilt,
            abs(self.speed - earlier.speed),
            abs(self.turn_rate - earlier.turn_rate),
            self.jitter_s,
            self.slips != earlier.slips,
            self.floor_frames != earlier.floor_frames,
            has_travel and self.unseen_steps == earlier.unseen_steps and self.floor_in_view,
            math.hypot(*(turn_sigma * place - moment for place, moment in places)),
            self.doubtful_m - earlier.doubtful_m,
            self.may_slide,
        )


class Step(NamedTuple):
    """The robot's motion from one frame to the next."""

    twist: Array
    turn_sigma: float
    has_travel: bool
    has_tilt: bool
    by_floor: bool = False  # as in `Motion`
    floor_seen: bool = False
    is_faint: bool = False

    def added_to(self, before: DeadReckoning, timestamp: float, jitter_s: float) -> DeadReckoning:
        """Return the totals at the frame of this time, given those at the frame before."""
        twist, elapsed_s = self.twist.tolist(), timestamp - before.timestamp
        speed, turn_rate = (twist[0] / elapsed_s, twist[5] / elapsed_s) if elapsed_s else (0.0, 0.0)
        moved = any(twist) or not self.has_travel  # Wheels that stand need nothing to confirm them.
        (travels, turns, tilts), has_turn = before.gaps, self.has_travel or self.has_tilt
        pose, moment = before.T_start_robot, before.turn_moment
        if any(twist) or self.turn_sigma:
            pose, moment = _stepped(pose, moment, self.twist, float(self.turn_sigma))
        return DeadReckoning(
            timestamp,
            pose,
            before.distance_m + math.hypot(*twist[:2]),
            before.turn_sigma + self.turn_sigma,
            (travels + (not self.has_travel), turns + (not has_turn), tilts + (not self.has_tilt)),
            speed,
            turn_rate,
            jitter_s,
            before.slips,
            before.floor_frames + self.by_floor,
            self.floor_seen or (before.floor_in_view and not moved),
            before.unseen_steps + (moved and not self.floor_seen),
            moment,
            before.lever_arm_m,
            before.doubtful_m + self.is_faint * math.hypot(*twist[:2]),
            before.has_driven or self.has_travel,
        )


UNKNOWN_STEP = Step(np.zeros(6), 0.0, False, False)


@short_kernel
def _stepped(T_start_robot: Matrix, turn_moment: Vector, twist: Vector, turn_sigma: float) -> tuple[Matrix, Vector]:
    moment = np.empty(3)
    for i in range(3):
        moment[i] = turn_moment[i] + turn_sigma * T_start_robot[i, 3]
    return orthonormalised(compose(T_start_robot, exp(twist))), moment
