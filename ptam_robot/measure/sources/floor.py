"""The factors of the floor's image, whose motion depends on the lens and the mount that it was read through.

A pixel of the floor whose ray drops by d moves down the image at fy d² / h for each metre driven, and across it at
fx (1 + x² + l d / h) for each radian turned. Here h is the camera's height, l its lever arm, and x the ray's slope to
the side. A factor keeps those two gains as they were, so it stands for the pixels that were measured.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ptam_robot.geometry.poses import skew
from ptam_robot.graph.factors.base import Linearised
from ptam_robot.graph.factors.steps import AHEAD, LEFT, YAW, RobotSteps
from ptam_robot.graph.variables import LENS, PIXELS, Key, Values, Variable
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import (
    ASPECT,
    CENTRE,
    FOCAL,
    LEVER_ARM,
    MOUNT_BLOCK,
    ROTATION,
    UNKNOWNS,
    WHEEL_SCALE,
    Calibration,
)
from ptam_robot.measure.sources.base import FramePair, Source
from ptam_robot.sensors.dead_reckoning import Motion
from ptam_robot.sensors.mount import camera_travel_m

# The travel errs by a constant, by a share of itself, and by some camera heights for each radian of the turn.
_TRAVEL_SIGMA_HEIGHTS = 0.002
_TRAVEL_SIGMA_SHARE = 0.01
_TRAVEL_SIGMA_HEIGHTS_PER_RAD = 0.005
# Where the floor's texture is faint, reflections shorten its travel by up to this share.
_FAINT_SIGMA_SHARE = 0.3
# A scene that is about as near as the floor hides it, and is followed in its place. From this ratio of their inverse
# depths on, the travel and the turn err by the second figure's share of the excess.
_HIDING_RATIO = 0.55
_HIDDEN_SIGMA_SHARE = 0.3
# The turn errs by this beside what the alignment reports, and the direction of travel by the second.
_TURN_SIGMA_RAD = 0.0005
_HEADING_SIGMA_RAD = 0.005
# Some errors are the same in all steps. These are the logarithms of a gain on the turns, which reflections and the
# shutter cause, and of one on the travel over a faint floor.
FLOOR_GAINS = Variable("floor's gains", (0.007, _FAINT_SIGMA_SHARE, 0, 0, 0, 0))
# The alignment rests mostly on the floor that is this far from the image's middle towards its lower edge.
_TYPICAL_PIXEL_SHARE = 0.95
# The mean square of its slopes to the side is this share of that at the image's edge.
_ACROSS_SHARE = 1 / 6


@dataclass(frozen=True, eq=False)
class FloorSteps(RobotSteps):
    """The robot's travel and turn, through a calibration that had the `log_gains`."""

    turn_rad: Array
    log_gains: Array
    faint_share: Array  # of the travel

    @staticmethod
    def unit(calibration: Calibration) -> tuple[float, float]:
        assert calibration.floor is not None
        return calibration.floor.height_m, calibration.height_share

    @property
    def keys(self) -> tuple[Key, ...]:
        return (*super().keys, self.shared(LENS), self.shared(PIXELS), self.shared(FLOOR_GAINS))

    def linearise(self, values: Values) -> Linearised:
        log_gains, by_rig = _log_gains(values.calibrated)
        changes = self.log_gains - log_gains
        turn_gain, faint_gain = values.vector(self.shared(FLOOR_GAINS))[:, :2].T
        stretch = np.exp(changes[:, 0] + faint_gain * self.faint_share)
        (residuals, (by_a, by_b, by_mount)), by_unit = self.stretched(values, stretch)
        # The last residual is the yaw's. It compares what the floor would read of the estimated turn with what it read.
        gain = np.exp(turn_gain - changes[:, 1])[:, None]
        read = self.weight[:, YAW, YAW:] * self.turn_rad[:, None]
        by_gain = np.zeros(residuals.shape)
        by_gain[:, YAW:] = gain * (residuals[:, YAW:] + read)
        residuals[:, YAW:] = by_gain[:, YAW:] - read
        for by_block in (by_a, by_b, by_mount):
            by_block[:, YAW] *= gain
        J = np.stack([-by_unit, by_gain], axis=2) @ by_rig
        jacobians = by_a, by_b, by_mount + J[:, :, MOUNT_BLOCK], J[:, :, :6], J[:, :, 6:12]
        by_gains = np.zeros(by_a.shape)
        by_gains[:, :, 0], by_gains[:, :, 1] = by_gain, by_unit * self.faint_share[:, None]
        return Linearised(residuals, (*jacobians, by_gains))


class FloorSource(Source):
    """It gives a step only if the floor was followed all the way."""

    scale_source = "floor"

    def travel_m(self, pair: FramePair) -> float | None:
        return camera_travel_m(_motion(pair), pair.calibration.T_sensors_camera)

    def measure(self, pair: FramePair) -> Iterator[FloorSteps]:
        motion, read_with = _motion(pair), pair.after.dead_reckoning.read_with or pair.calibration
        if (lever_arm_m := pair.after.dead_reckoning.lever_arm_m) is not None:
            read_with = read_with.with_lever_arm(lever_arm_m)
        if (floor := read_with.floor) is None or not (pair.metric and motion.has_travel):
            return
        nearness = pair.rho * floor.height_m / _typical_ray(read_with)[1]
        hidden = _HIDDEN_SIGMA_SHARE * max(nearness - _HIDING_RATIO, 0.0)
        sigmas, turn_rad = np.full(6, np.inf), motion.turn_rad
        sigmas[AHEAD] = (_TRAVEL_SIGMA_HEIGHTS + _TRAVEL_SIGMA_HEIGHTS_PER_RAD * abs(turn_rad)) * floor.height_m
        sigmas[AHEAD] += _TRAVEL_SIGMA_SHARE * motion.distance_m + _FAINT_SIGMA_SHARE * motion.doubtful_m
        sigmas[AHEAD] += hidden * (motion.distance_m + abs(turn_rad) * floor.height_m)
        sigmas[LEFT] = sigmas[AHEAD] + _HEADING_SIGMA_RAD * motion.distance_m + motion.swing_sigma_m
        sigmas[YAW] = _TURN_SIGMA_RAD + motion.turn_sigma + hidden * abs(turn_rad)
        more = turn_rad, _log_gains(read_with)[0], motion.doubtful_m / max(motion.distance_m, 1e-9)
        yield FloorSteps.measured(pair.a, pair.b, motion.T_before_after, sigmas, floor.height_m, *more)


def _motion(pair: FramePair) -> Motion:
    return pair.after.dead_reckoning.floor_since(pair.before.dead_reckoning)


def _typical_ray(calibration: Calibration) -> tuple[Array, float]:
    """Return the ray that the alignment mostly rests on, and by how much it drops for each metre of depth."""
    assert calibration.floor is not None
    focal, centre = np.reshape(calibration.rig.camera.intrinsics, (2, 2))
    half_size, down = np.array(calibration.given.camera.size) / 2, calibration.floor.down
    downwards = np.sign(down[:2]) * (np.arange(2) == np.abs(down[:2]).argmax())
    ray = np.append((half_size * (1 + _TYPICAL_PIXEL_SHARE * downwards) - centre) / focal, 1)
    return ray, max(down @ ray, 1e-3)


@lru_cache(maxsize=4)  # Every step of a local adjustment asks for the same.
def _log_gains(calibration: Calibration) -> tuple[Array, Array]:
    """Return the logarithms of the gains for a travel in camera heights and for a turn, and their derivatives."""
    floor, focal = calibration.floor, calibration.rig.camera.intrinsics[:2]
    assert floor is not None
    (ray, drop), down = _typical_ray(calibration), floor.down
    by_drop = np.zeros(UNKNOWNS)
    by_drop[FOCAL], by_drop[ASPECT] = -down[:2] @ ray[:2], -down[1] * ray[1]
    by_drop[CENTRE], by_drop[ROTATION] = -down[:2], skew(ray) @ down

    across2, swing = (
        (calibration.given.camera.size[0] / 2 / focal[0]) ** 2 * _ACROSS_SHARE,
        max(floor.lever_arm_m / floor.height_m, -1.0),
    )
    flow = 1 + across2 + swing * drop
    J = np.array([2 * by_drop / drop, swing * by_drop / flow])
    J[:, FOCAL] += 1, 1 - 2 * across2 / flow
    J[0, ASPECT] += 1
    J[1, LEVER_ARM.start] = drop / floor.height_m / flow
    J[1, WHEEL_SCALE] = -calibration.height_share * swing * drop / flow
    return np.log([focal[1] * drop**2, focal[0] * flow]), J
