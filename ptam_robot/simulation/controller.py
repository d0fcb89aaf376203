"""An emulated Pioneer: its chassis among a scene's obstacles, and its microcontroller's side of the protocol."""

import math

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.live.pioneer.protocol import (
    HEADING_COUNTS,
    MM_PER_COUNT,
    SYNC0,
    SYNC1,
    SYNC2,
    Command,
    Status,
    argument_of,
    framed,
    status_packet,
)

# Like a real Pioneer, it stops when it has received no packet for this long.
_WATCHDOG_S = 2.0
# Speed and turn rate change by at most this much, in m/s² and rad/s².
_MAX_ACCELERATION = np.array([0.8, math.radians(150)])
# After ESTOP they fall this many times as fast.
_BRAKING_RATIO = 8
# For collisions, the robot is an upright cylinder.
_RADIUS_M = 0.24
_HEIGHT_M = 0.4
# The wheels are this far apart.
_TRACK_M = 0.33
# The odometry scales travel and turn by these, as with wheels of a slightly wrong size and spacing.
_WHEEL_GAINS = np.array([1.004, 0.985])
# A box must rise above this to be an obstacle, which the floor does not.
_MIN_OBSTACLE_HEIGHT_M = 0.01
# A bumper stays pressed until the robot has moved this far clear.
_BUMPER_RELEASE_M = 0.01
# The handshake consists of SYNC0, SYNC1 and SYNC2.
_HANDSHAKE_PACKETS = 3


class Chassis:
    """A differential drive on a level floor. It stops at the `boxes`, given by their lowest and highest corners."""

    def __init__(self, boxes: Array) -> None:
        self._obstacles = boxes[(boxes[:, 1, 2] > _MIN_OBSTACLE_HEIGHT_M) & (boxes[:, 0, 2] < _HEIGHT_M), :, :2]
        self.pose = np.zeros(3)  # the true x, y and yaw
        self.velocity = np.zeros(2)  # the speed and the turn rate
        self.odometry_pose = np.zeros(3)  # the pose by dead reckoning
        self.contact = 0  # 1 if the front bumper is pressed, -1 if the rear one is, and otherwise 0

    def step(self, wanted: Array, seconds: float, braking: bool = False) -> None:
        """Accelerate towards the `wanted` speed and turn rate, and move, unless that would push into an obstacle."""
        limit = _MAX_ACCELERATION * seconds * (_BRAKING_RATIO if braking else 1)
        self.velocity = self.velocity + np.clip(wanted - self.velocity, -limit, limit)
        pose = _moved(self.pose, self.velocity * seconds)
        if self._clearance(pose) < min(_RADIUS_M, self._clearance(self.pose)):
            self.contact = int(np.sign(self.velocity[0]))
            self.velocity = np.zeros(2)
            return
        self.pose = pose
        self.odometry_pose = _moved(self.odometry_pose, _WHEEL_GAINS * self.velocity * seconds)
        if self._clearance(pose) >= _RADIUS_M + _BUMPER_RELEASE_M:
            self.contact = 0

    def _clearance(self, pose: Array) -> float:
        """Return the distance from the robot's centre at this pose to the nearest obstacle."""
        beyond = np.maximum(np.maximum(self._obstacles[:, 0] - pose[:2], pose[:2] - self._obstacles[:, 1]), 0)
        return float(np.hypot(*beyond.T).min(initial=np.inf))


def _moved(pose: Array, step: Array) -> Array:
    """Return x, y and yaw after a short `step` of travel and turn."""
    heading = pose[2] + step[1] / 2
    return pose + np.array([step[0] * math.cos(heading), step[0] * math.sin(heading), step[1]])


class Controller:
    """Obeys a client's packets and reports the chassis's status. `subclass` is the robot's model, such as "p3dx"."""

    def __init__(self, chassis: Chassis, subclass: str) -> None:
        self._chassis = chassis
        self._subclass = subclass
        self._synced = 0  # the number of the handshake's packets that have come in order
        self.is_open = self.motors_on = self.stalled = self.emergency_stop = False
        self.braking = False
        """Whether an ESTOP has come since the last velocity."""
        self.battery_v = 12.6
        self._wanted = np.zeros(2)  # the commanded speed and turn rate
        self._last_packet_s = -math.inf

    def press_emergency_stop(self, pressed: bool) -> None:
        """Press or release the button. It turns the motors off, and they stay off until they are enabled again."""
        self.emergency_stop = pressed
        self.motors_on &= not pressed

    def power_cycle(self) -> None:
        """Forget the connection and zero the odometry, as RESET does, or switching the robot off and on."""
        self._close()
        self._chassis.odometry_pose = np.zeros(3)

    def take(self, payload: bytes, now: float) -> bytes:
        """Obey the payload of one packet from the client, and return the reply, which is empty after the handshake."""
        command, value = payload[0], argument_of(payload)
        self._last_packet_s = now
        if self._synced < _HANDSHAKE_PACKETS:
            # SYNC0 always begins the handshake anew, and any other packet that is out of order resets it.
            self._synced = command + 1 if command in (SYNC0, self._synced) else 0
            names = f"emulated\0Pioneer\0{self._subclass}\0".encode() if command == SYNC2 else b""
            return framed(payload[:1] + names) if self._synced and command in (SYNC0, SYNC1, SYNC2) else b""
        if command == Command.CLOSE:
            self._close()
        elif command == Command.OPEN:
            self.is_open = True
        elif command == Command.ENABLE and self.is_open:
            self.motors_on = bool(value) and not self.emergency_stop
        elif command == Command.VEL:
            self._wanted[0], self.braking = value / 1e3, False
        elif command == Command.RVEL:
            self._wanted[1], self.braking = math.radians(value), False
        elif command in (Command.STOP, Command.ESTOP):
            self._wanted[:], self.braking = 0, command == Command.ESTOP
        elif command == Command.SETO:
            self._chassis.odometry_pose = np.zeros(3)
        return b""

    def wanted(self, now: float) -> Array:
        """Return the speed and turn rate to drive at. After a silence they are zero until the next packet comes."""
        may_drive = self.motors_on and now - self._last_packet_s < _WATCHDOG_S
        return self._wanted * may_drive

    def status(self) -> bytes:
        """Return a status packet with the odometry, the wheels' speeds, the bumpers, the motors and the battery."""
        x, y, yaw = self._chassis.odometry_pose
        speed, turn_rate = self._chassis.velocity
        contact = self._chassis.contact
        x_counts, y_counts = (round(1e3 * metres / MM_PER_COUNT.get(self._subclass.lower(), 1)) for metres in (x, y))
        left_mm_s, right_mm_s = (round(1e3 * (speed + side * turn_rate * _TRACK_M / 2)) for side in (-1, 1))
        status = Status(
            x_counts,
            y_counts,
            round(yaw / math.tau * HEADING_COUNTS),
            left_mm_s,
            right_mm_s,
            stalled=self.stalled,
            front_bump=contact > 0,
            rear_bump=contact < 0,
            motors_on=self.motors_on,
            emergency_stop=self.emergency_stop,
            battery_v=self.battery_v,
        )
        return status_packet(status)

    def _close(self) -> None:
        self._synced = 0
        self.is_open = self.motors_on = False
        self._wanted = np.zeros(2)
