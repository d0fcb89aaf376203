"""Hand-eye calibration: the camera's pose on the robot, and the offset between its clock and the wheels'.

Short motions of the camera are compared with the wheels' as twists, in which the wheels' systematic errors are linear.
For a camera at rotation R and position p on the robot, with s metres to a unit of its path, its twist (v, ω) is
(s R v - R ω × p, R ω) in the robot's frame. That should equal (d, 0, 0, 0, 0, g θ + k d), where d and θ are the wheels'
travel and turn, g is the gain of their turns, and k is their veer in radians a metre.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ptam_robot.estimate import Trajectory
from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

# Each compared motion lasts about this long, which is long against jitter and short against slip.
_SPAN_S = 0.6
# The time offset is first searched for on a grid, so that the fit begins near the right minimum.
_MAX_OFFSET_S = 1.0
_OFFSET_STEP_S = 0.02
# Travel shows the scale and the forward axis, and turns show the vertical and the position. A drive needs both.
_MIN_MOTIONS = 20
_MIN_TRAVEL_M = 0.25
_MIN_TURN_DEG = 30.0
# Each of a twist's six components has its own noise, so the fit is repeated with the sigmas of its last residuals.
_REWEIGHTING_ROUNDS = 3
_SIGMA_PER_MEDIAN_RESIDUAL = 1.48  # This is the ratio for a normal distribution.
# This is added to each sigma, in metres or radians, so that a component without noise cannot take all the weight.
_MIN_SIGMA = 2e-4
# A turn gain outside this range, or residuals above this share of the turns, point to wrong units or a wrong clock.
_MIN_TURN_GAIN = 0.7
_MAX_TURN_GAIN = 1.4
_MAX_TURN_RESIDUAL_SHARE = 0.4
# The position is refused if its sigma exceeds this share of its distance from the robot's origin, or of 1 m if that
# is more. A drive in a line or in a circle leaves it so uncertain.
_MAX_POSITION_SIGMA_SHARE = 0.1
# Most wheels stamp within this of the camera, so an offset that is less sure than that is worse than none.
_MAX_OFFSET_SIGMA_S = 0.05

# These are the indices of the unknowns: a rotation vector that corrects the first guess of R, then p, log s, the time
# offset, g and k.
_ROTATION = slice(0, 3)
_POSITION = slice(3, 5)
_LOG_SCALE, _OFFSET, _TURN_GAIN, _VEER = 5, 6, 7, 8

_DRIVING_ADVICE = "drive a metre or more, with straight stretches and turns that start and stop"


class HandEye(NamedTuple):
    """The result of a hand-eye calibration."""

    T_robot_camera: Array  # the pose at zero height, since motion on a plane does not show the height
    metres_per_unit: float  # the scale of the camera's path
    offset_s: float | None  # how much later the wheels stamp the same moment, unless the drive leaves that open
    turn_gain: float  # the ratio of the true turns to the wheels'
    position_sigma_m: float  # the larger of the sigmas of x and y
    offset_sigma_s: float
    rates: Array  # rows of time, the camera's speed and turn rate, and the wheels' speed and turn rate


def fit_hand_eye(path: Trajectory, odometry: Array) -> HandEye:
    """Fit the camera's `path`, which may be in any unit, to `odometry`, which has rows of time, x, y and yaw.

    Raise `InputError` if the drive does not determine the result, or if the two disagree.
    """
    # The fit tries offsets of nanoseconds, which a date is too large a number to show.
    start_s = path.timestamps[0]
    times, odometry = path.timestamps - start_s, odometry - [start_s, 0, 0, 0]
    wheels = _wheel_totals(odometry)
    first, second, spans = _choose_motions(times, odometry)
    travel_m, turn_rad = np.abs(np.diff(wheels(times), axis=0)).sum(axis=0)
    if len(first) < _MIN_MOTIONS or travel_m < _MIN_TRAVEL_M or np.degrees(turn_rad) < _MIN_TURN_DEG:
        raise InputError(
            f"the tracked part has {travel_m:.2f} m of travel and {np.degrees(turn_rad):.0f}° of turning; "
            f"{_DRIVING_ADVICE}"
        )

    def wheel_motions(offset_s: float) -> Array:
        """Return the wheels' travel and turn during each motion, if they stamp `offset_s` later than the camera."""
        return wheels(times[second] + offset_s) - wheels(times[first] + offset_s)

    twists = _twists(invert(path.T_world_camera[first]) @ path.T_world_camera[second])
    R_guess, x = _first_guess(twists, wheel_motions)

    def robot_twists(x: Array) -> Array:
        """Return the camera's twists in the robot's frame and in metres."""
        R = Rotation.from_rotvec(x[_ROTATION]) * R_guess
        turn = R.apply(twists[:, 3:])
        return np.hstack([np.exp(x[_LOG_SCALE]) * R.apply(twists[:, :3]) - np.cross(turn, [*x[_POSITION], 0]), turn])

    def residuals(x: Array) -> Array:
        difference = robot_twists(x)
        travel, turn = wheel_motions(x[_OFFSET]).T
        difference[:, 0] -= travel
        difference[:, 5] -= x[_TURN_GAIN] * turn + x[_VEER] * travel
        return difference

    x, sigmas = _fit_robustly(residuals, x, overlap=np.median(second - first))
    if not _MIN_TURN_GAIN < x[_TURN_GAIN] < _MAX_TURN_GAIN or (
        np.abs(residuals(x)[:, 5]).sum() > _MAX_TURN_RESIDUAL_SHARE * np.abs(robot_twists(x)[:, 5]).sum()
    ):
        raise InputError("the wheels' turns do not match the camera's; check the odometry's units and clock")
    position_sigma_m = sigmas[_POSITION].max()
    if position_sigma_m > _MAX_POSITION_SIGMA_SHARE * max(1, np.hypot(*x[_POSITION])):
        raise InputError(f"this drive leaves the camera's place open; {_DRIVING_ADVICE}")

    R = Rotation.from_rotvec(x[_ROTATION]) * R_guess
    motions = np.hstack([robot_twists(x)[:, [0, 5]], wheel_motions(x[_OFFSET])])
    is_timed = sigmas[_OFFSET] < _MAX_OFFSET_SIGMA_S and abs(x[_OFFSET]) <= _MAX_OFFSET_S
    return HandEye(
        T_robot_camera=make_pose(R.as_matrix(), np.array([*x[_POSITION], 0])),
        metres_per_unit=float(np.exp(x[_LOG_SCALE])),
        offset_s=float(x[_OFFSET]) if is_timed else None,
        turn_gain=float(x[_TURN_GAIN]),
        position_sigma_m=position_sigma_m,
        offset_sigma_s=sigmas[_OFFSET],
        rates=np.column_stack([start_s + times[first] + spans / 2, motions / spans[:, None]]),
    )


def _choose_motions(times: Array, odometry: Array) -> tuple[Array, Array, Array]:
    """Pair each frame with one about `_SPAN_S` later, within the odometry. Return both indices and the durations."""
    second = np.searchsorted(times, times + _SPAN_S).clip(max=len(times) - 1)
    spans = times[second] - times
    first = np.flatnonzero(
        (abs(spans - _SPAN_S) < _SPAN_S / 2) & (times >= odometry[0, 0]) & (times + spans <= odometry[-1, 0])
    )
    return first, second[first], spans[first]


def _first_guess(twists: Array, wheel_motions: Callable[[float], Array]) -> tuple[Rotation, Array]:
    """Return a guess of the camera's rotation on the robot, and the unknowns to begin the fit with."""
    # The angle of a rotation is the same in every frame, so it gives the time offset before anything else is known.
    angles = np.linalg.norm(twists[:, 3:], axis=1)
    offset_s = min(
        np.arange(-_MAX_OFFSET_S, _MAX_OFFSET_S, _OFFSET_STEP_S),
        key=lambda s: np.abs(abs(wheel_motions(s)[:, 1]) - angles).sum(),
    )
    # The camera's translation for a metre of travel points ahead, and its rotation for a radian of turn points up.
    ahead, up = np.linalg.lstsq(wheel_motions(offset_s), twists)[0].reshape(4, 3)[[0, 3]]
    R_guess = Rotation.align_vectors([[0, 0, 1], [1, 0, 0]], [up, ahead / np.linalg.norm(ahead)], [np.inf, 1])[0]
    return R_guess, np.array([0, 0, 0, 0, 0, -np.log(np.linalg.norm(ahead)), offset_s, 1, 0])


def _fit_robustly(residuals: Callable[[Array], Array], x: Array, overlap: float) -> tuple[Array, Array]:
    """Minimise (N, 6) residuals from `x` on, and return the unknowns and their standard deviations.

    Each step of the path, with its error, is part of `overlap` motions, so the variances are multiplied by that.
    """
    for _ in range(_REWEIGHTING_ROUNDS):
        sigma = _SIGMA_PER_MEDIAN_RESIDUAL * np.median(np.abs(residuals(x)), axis=0) + _MIN_SIGMA
        fit = least_squares(lambda x, sigma=sigma: (residuals(x) / sigma).ravel(), x, loss="soft_l1", x_scale="jac")
        x = fit.x
    return x, np.sqrt(overlap * np.linalg.inv(fit.jac.T @ fit.jac + 1e-6 * np.eye(len(x))).diagonal())


def _wheel_totals(odometry: Array) -> PchipInterpolator:
    """Return a function of time that gives the wheels' signed travel so far, and their unwrapped yaw."""
    yaw = np.unwrap(odometry[:, 3])
    heading = (yaw[1:] + yaw[:-1]) / 2
    dx, dy = np.diff(odometry[:, 1:3], axis=0).T
    totals = np.column_stack([np.append(0, np.cumsum(dx * np.cos(heading) + dy * np.sin(heading))), yaw])
    # A distant copy of each end keeps the robot at rest beyond it.
    times = np.concatenate([odometry[:1, 0] - 1e6, odometry[:, 0], odometry[-1:, 0] + 1e6])
    return PchipInterpolator(times, np.vstack([totals[:1], totals, totals[-1:]]))


def _twists(T: Array) -> Array:
    """Return `poses.log` of each of many small motions, by its series up to the second order in the rotation."""
    turn, t = Rotation.from_matrix(T[:, :3, :3]).as_rotvec(), T[:, :3, 3]
    return np.hstack([t - np.cross(turn, t) / 2 + np.cross(turn, np.cross(turn, t)) / 12, turn])
