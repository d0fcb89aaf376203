"""An emulated Pioneer: a chassis in a scene, and the controller that speaks for it on the wire."""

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

_WATCHDOG_S = 2.0
_ACCELERATION = np.array([0.8, math.radians(150)])  # m/s², rad/s²
_RADIUS_M, _HEIGHT_M, _TRACK_M = 0.24, 0.4, 0.33
_WHEEL_GAINS = np.array([1.004, 0.985])  # as wheels of a slightly wrong size and spacing read


class Chassis:
    def __init__(self, boxes: Array) -> None:
        self._obstacles = boxes[(boxes[:, 1, 2] > 0.01) & (boxes[:, 0, 2] < _HEIGHT_M), :, :2]
        self.pose, self.velocity = np.zeros(3), np.zeros(2)
        self.reckoned = np.zeros(3)  # what the wheels make of the pose
        self.contact = 0  # 1 in front, -1 behind

    def step(self, wanted: Array, seconds: float) -> None:
        self.velocity = self.velocity + np.clip(
            wanted - self.velocity, -_ACCELERATION * seconds, _ACCELERATION * seconds
        )
        pose = _moved(self.pose, self.velocity * seconds)
        if self._clearance(pose) < min(_RADIUS_M, self._clearance(self.pose)):
            self.contact, self.velocity = int(np.sign(self.velocity[0])), np.zeros(2)
            return
        self.pose, self.reckoned = pose, _moved(self.reckoned, _WHEEL_GAINS * self.velocity * seconds)
        self.contact *= self._clearance(pose) < _RADIUS_M + 0.01

    def _clearance(self, pose: Array) -> float:
        beyond = np.maximum(np.maximum(self._obstacles[:, 0] - pose[:2], pose[:2] - self._obstacles[:, 1]), 0)
        return float(np.hypot(*beyond.T).min(initial=np.inf))


def _moved(pose: Array, step: Array) -> Array:
    heading = pose[2] + step[1] / 2
    return pose + np.array([step[0] * math.cos(heading), step[0] * math.sin(heading), step[1]])


class Controller:
    def __init__(self, chassis: Chassis, subclass: str) -> None:
        self._chassis, self._subclass = chassis, subclass
        self._synced = 0
        self.is_open = self.motors_on = self.stalled = False
        self._wanted, self._heard_s = np.zeros(2), -math.inf

    def power_cycle(self) -> None:
        self._close()
        self._chassis.reckoned = np.zeros(3)

    def take(self, payload: bytes, now: float) -> bytes:
        """The reply to a client's packet."""
        command, value, self._heard_s = payload[0], argument_of(payload), now
        if self._synced < 3:
            self._synced = command + 1 if command in (SYNC0, self._synced) else 0
            names = f"emulated\0Pioneer\0{self._subclass}\0".encode() if command == SYNC2 else b""
            return framed(payload[:1] + names) if self._synced and command in (SYNC0, SYNC1, SYNC2) else b""
        if command == Command.CLOSE:
            self._close()
        elif command == Command.OPEN:
            self.is_open = True
        elif command == Command.ENABLE and self.is_open:
            self.motors_on = bool(value)
        elif command == Command.VEL:
            self._wanted[0] = value / 1e3
        elif command == Command.RVEL:
            self._wanted[1] = math.radians(value)
        elif command in (Command.STOP, Command.ESTOP):
            self._wanted[:] = 0
        elif command == Command.SETO:
            self._chassis.reckoned = np.zeros(3)
        return b""

    def wanted(self, now: float) -> Array:
        """After a silence the robot stands, and goes on at the next packet."""
        return self._wanted * (self.motors_on and now - self._heard_s < _WATCHDOG_S)

    def status(self) -> bytes:
        (x, y, yaw), (speed, turn_rate), contact = self._chassis.reckoned, self._chassis.velocity, self._chassis.contact
        counts = (round(1e3 * metres / MM_PER_COUNT.get(self._subclass.lower(), 1)) for metres in (x, y))
        wheels = (round(1e3 * (speed + side * turn_rate * _TRACK_M / 2)) for side in (-1, 1))
        values = (
            *counts,
            round(yaw / math.tau * HEADING_COUNTS),
            *wheels,
            self.stalled,
            contact > 0,
            contact < 0,
            self.motors_on,
        )
        return status_packet(Status._make((*values, False)))

    def _close(self) -> None:
        self._synced, self.is_open, self.motors_on, self._wanted = 0, False, False, np.zeros(2)
