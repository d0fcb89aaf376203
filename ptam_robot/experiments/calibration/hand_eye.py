"""Where the camera sits on the robot, and how their clocks differ, from the motions that both saw."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ptam_robot.estimate import Trajectory
from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

_SPAN_S = 0.6  # of each compared motion: long against jitter, short against slip
_MOST_OFFSET_S = 1.0
_LEAST_TURN_DEG, _LEAST_TRAVEL_M = 30.0, 0.25
_DRIVE = "drive a metre or more, with straight stretches and turns that start and stop"


class HandEye(NamedTuple):
    T_robot_camera: Array  # at no height: motion on a plane does not show it
    metres_per_unit: float
    offset_s: float  # how much later the wheels stamp the same moment
    turn_gain: float  # true turns over the wheels'
    position_sigma_m: float
    offset_sigma_s: float
    rates: Array  # rows of time, then speed and turn rate by the camera, and by the wheels


def fit_hand_eye(path: Trajectory, odometry: Array) -> HandEye:
    """`path` may be in any unit. Twists are compared, in which the wheels' errors of size and pull are linear."""
    times, wheels = path.timestamps, _wheel_totals(odometry)
    second = np.searchsorted(times, times + _SPAN_S).clip(max=len(times) - 1)
    spans = times[second] - times
    first = np.flatnonzero(
        (abs(spans - _SPAN_S) < _SPAN_S / 2) & (times >= odometry[0, 0]) & (times + spans <= odometry[-1, 0])
    )
    second, spans = second[first], spans[first]

    def sensed(offset_s: float) -> Array:
        """Travel and turn."""
        return wheels(times[second] + offset_s) - wheels(times[first] + offset_s)

    total = np.abs(np.diff(wheels(times), axis=0)).sum(axis=0)
    if len(first) < 20 or total[0] < _LEAST_TRAVEL_M or np.degrees(total[1]) < _LEAST_TURN_DEG:
        raise InputError(
            f"the tracked part has {total[0]:.2f} m of travel and {np.degrees(total[1]):.0f}° of turning; {_DRIVE}"
        )
    seen = _twists(invert(path.T_world_camera[first]) @ path.T_world_camera[second])
    angles = np.linalg.norm(seen[:, 3:], axis=1)
    offset_s = min(
        np.arange(-_MOST_OFFSET_S, _MOST_OFFSET_S, 0.02), key=lambda s: np.abs(abs(sensed(s)[:, 1]) - angles).sum()
    )
    ahead, up = np.linalg.lstsq(sensed(offset_s), seen)[0].reshape(4, 3)[[0, 3]]
    R_guess = Rotation.align_vectors([[0, 0, 1], [1, 0, 0]], [up, ahead / np.linalg.norm(ahead)], [np.inf, 1])[0]

    def in_robot(x: Array) -> Array:
        R = Rotation.from_rotvec(x[:3]) * R_guess
        turn = R.apply(seen[:, 3:])
        return np.hstack([np.exp(x[5]) * R.apply(seen[:, :3]) - np.cross(turn, [x[3], x[4], 0]), turn])

    def errors(x: Array) -> Array:
        difference, (travel, turn) = in_robot(x), sensed(x[6]).T
        difference[:, 0] -= travel
        difference[:, 5] -= x[7] * turn + x[8] * travel
        return difference

    x = np.array([0, 0, 0, 0, 0, -np.log(np.linalg.norm(ahead)), offset_s, 1, 0])
    for _ in range(3):  # each of the six has its own noise, which the fit before shows
        sigma = 1.48 * np.median(np.abs(errors(x)), axis=0) + 2e-4
        fit = least_squares(lambda x, sigma=sigma: (errors(x) / sigma).ravel(), x, loss="soft_l1", x_scale="jac")
        x = fit.x
    overlap = np.median(second - first)  # so many motions share each step, and its error
    sigmas = np.sqrt(overlap * np.linalg.inv(fit.jac.T @ fit.jac + 1e-6 * np.eye(len(x))).diagonal())
    if not 0.7 < x[7] < 1.4 or np.abs(errors(x)[:, 5]).sum() > 0.4 * np.abs(in_robot(x)[:, 5]).sum():
        raise InputError("the wheels' turns do not match the camera's; check the odometry's units and clock")
    if sigmas[3:5].max() > 0.1 * max(1, np.hypot(x[3], x[4])):
        raise InputError(f"this drive leaves the camera's place open; {_DRIVE}")
    T = make_pose((Rotation.from_rotvec(x[:3]) * R_guess).as_matrix(), np.array([x[3], x[4], 0]))
    rates = np.column_stack(
        [times[first] + spans / 2, np.hstack([in_robot(x)[:, [0, 5]], sensed(x[6])]) / spans[:, None]]
    )
    return HandEye(T, float(np.exp(x[5])), float(x[6]), float(x[7]), sigmas[3:5].max(), sigmas[6], rates)


def _wheel_totals(odometry: Array) -> PchipInterpolator:
    yaw = np.unwrap(odometry[:, 3])
    heading, (dx, dy) = (yaw[1:] + yaw[:-1]) / 2, np.diff(odometry[:, 1:3], axis=0).T
    totals = np.column_stack([np.append(0, np.cumsum(dx * np.cos(heading) + dy * np.sin(heading))), yaw])
    times = np.concatenate([odometry[:1, 0] - 1e6, odometry[:, 0], odometry[-1:, 0] + 1e6])  # at rest beyond both ends
    return PchipInterpolator(times, np.vstack([totals[:1], totals, totals[-1:]]))


def _twists(T: Array) -> Array:
    """As `poses.log`, for many small motions."""
    turn, t = Rotation.from_matrix(T[:, :3, :3]).as_rotvec(), T[:, :3, 3]
    return np.hstack([t - np.cross(turn, t) / 2 + np.cross(turn, np.cross(turn, t)) / 12, turn])
