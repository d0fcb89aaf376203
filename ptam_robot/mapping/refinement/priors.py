"""The priors on the calibration, which hold each part of the rig where it is until the motion shows it to be wrong.

Most of a rig file is right, and what is wrong in it may be far off. So each part has a spike-and-slab prior: a narrow
one, and a wide one that replaces it once the estimate under the wide one is clearly away from the given value.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import chdtrc

from ptam_robot.graph.bundle.joint import Graph, RigMarginal
from ptam_robot.graph.factors.focal_lengths import FocalLengths
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import (
    ASPECT,
    CENTRE,
    FOCAL,
    LEVER_ARM,
    MOUNT_BLOCK,
    RADIAL,
    READOUT_TIME,
    ROTATION,
    UNKNOWNS,
    WHEEL_SCALE,
)
from ptam_robot.map.draft import Draft
from ptam_robot.measure.sources.floor import FloorSteps
from ptam_robot.measure.sources.odometry import WheelSteps
from ptam_robot.rig import Rig


class _Part(NamedTuple):
    """Unknowns that are right or wrong together."""

    unknowns: list[int]
    wide: float  # the deviation of the wide prior
    narrow_shares: float | tuple[float, ...]  # that of the narrow one, as a share of it
    bias: float = 0.0  # by how much errors that all keyframes share move the estimate, whatever the motion


# The wide priors allow for a lens that was taken from a data sheet, with its distortion left out.
_LENS_PARTS = (
    _Part([FOCAL], 0.05, 0.04, 0.006),
    _Part([CENTRE.start, CENTRE.start + 1], 0.02, (0.01, 0.04), 0.003),
    _Part([RADIAL.start], 0.1, 0.04, 0.003),
    _Part([RADIAL.start + 1], 0.05, 0.04, 0.005),
)
# A driver may have squeezed the image. A camera that turns about its own vertical does not show that, so the bias is
# divided by the sine of its tilt.
_ASPECT_PART = _Part([ASPECT], 0.15, 0.002, 0.012)
_HANDHELD_TILT_SINE = 0.15
_READOUT_PART = _Part([READOUT_TIME], 0.02, 0.01, 0.001)
# A mount's angles are often judged by eye, and its place on the robot, here in camera heights, is left at zero.
_ANGLE_PARTS = tuple(_Part([unknown], np.radians(5), 0.04) for unknown in range(UNKNOWNS)[ROTATION])
_PLACE_PARTS = tuple(_Part([unknown], 0.25, 0.008, 0.1) for unknown in range(UNKNOWNS)[LEVER_ARM])
# Tyres wear and sink into carpet, and nobody calibrates them, so their scale always has this wide prior.
WHEEL_SIGMA_SHARE = 0.05
# One step may have slipped, so the wheels' scale is held until they have measured this many.
_MIN_WHEEL_STEPS = 3
# Only turns show the lever arm. On a straight, the noise in the keyframes' headings would pass for them. So it is held
# until the camera has turned this far.
_MIN_LEVER_ARM_TURN_RAD = np.radians(20)
# These are seldom wrong. So the others are judged as if these were right, until they have been found not to be.
_RARE = np.isin(np.arange(UNKNOWNS), np.r_[ASPECT, LEVER_ARM])
# Whoever fitted a wrong distortion made up for it with the focal length, so that is then held less narrowly.
_BENT_FOCAL_SHARE = 0.35
# Reflections shorten all of the floor's steps alike, which passes for a wrong lens until turns have shown it this well.
_SHOWN_FOCAL_SIGMA = 0.015
# An angle of the mount and the principal point move the image alike, so neither may seem wrong while the pair is. The
# angle is then blamed, if it would be off by this much and some deviations with the lens as it is.
_BLAMED_ANGLE_RAD = np.radians(1)
_BLAMED_SIGMAS = 2
# A part gets its wide prior when a right one would be this unlikely to seem so far off. It gets the narrow one back
# only when that has become quite likely, so that it does not change at every keyframe.
_WIDEN_PROBABILITY = 0.03
_NARROW_PROBABILITY = 0.4
# Before any evidence, each part of a rig is wrong with about this probability, and a rare one with its square.
_FAULT_PROBABILITY = 0.1
# All keyframes share some errors that no lens explains, such as the drift of a patch that grows. So on the lens,
# however many keyframes there are, they count as this few.
_INDEPENDENT_KEYFRAMES = 20


class Evidence(NamedTuple):
    """The calibration's offsets from the given rig as the wide priors would have them, and their covariance."""

    offsets: Array
    covariance: Array

    @property
    def sigmas(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    @property
    def pitch_sigma(self) -> float:
        """The deviation of the horizon's place in the image, in which the pitch and the principal point cancel."""
        both = np.ix_(*2 * [[CENTRE.start + 1, ROTATION.start]])
        (centre, shared), (_, pitch) = self.covariance[both]
        return float(np.sqrt(max(centre + pitch - 2 * abs(shared), 0.0)))


class CalibrationPriors:
    """Chooses the priors for each adjustment of one map, from what the last one showed."""

    def __init__(self, rig: Rig, lens: bool, mount: bool) -> None:
        """Without `lens` or `mount` that half is held. So are a stereo pair's lenses, which were calibrated as one."""
        self._parts: list[_Part] = []
        self._wide, self._narrow_shares, self._bias = np.zeros((3, UNKNOWNS))
        if lens and not rig.stereo:
            sine = max(np.hypot(*rig.mount.T_robot_camera[2, [0, 2]]), 1e-3) if rig.mount else _HANDHELD_TILT_SINE
            self._parts += [*_LENS_PARTS, _ASPECT_PART._replace(bias=_ASPECT_PART.bias / sine)]
            self._parts += [_READOUT_PART] if rig.readout_s is None else []
        if mount and rig.mount:
            height_m, self._wide[WHEEL_SCALE] = rig.mount.position[2], WHEEL_SIGMA_SHARE
            self._parts += _ANGLE_PARTS
            self._parts += (
                part._replace(wide=part.wide * height_m, bias=part.bias * height_m) for part in _PLACE_PARTS
            )
        for unknowns, *prior in self._parts:
            self._wide[unknowns], self._narrow_shares[unknowns], self._bias[unknowns] = prior
        self.focal_significance = 0.0  # by how many deviations `measure_focal` contradicts the rig
        self.widened = np.arange(UNKNOWNS) == WHEEL_SCALE
        self.evidence = Evidence(np.zeros(UNKNOWNS), np.diag(self._wide**2))
        self.evidence_without_wheels = self.evidence
        """The same if the wheels' scale could be anything, so that it says nothing of the lens."""

    @property
    def frees_lens(self) -> bool:
        return bool(self._wide[FOCAL])

    @property
    def narrow(self) -> Array:
        """The deviations of a rig that is right, with zero for the wheels' scale and for whatever is held."""
        return self._wide * self._narrow_shares

    def widen_mount(self) -> None:
        """Give the mount its wide prior, as after it was replaced by a rough estimate."""
        self.widened[ROTATION] = True

    def hold_lever_arm(self) -> None:
        """Keep the camera as far ahead of the axle as it is, since that has been measured directly."""
        self._wide[LEVER_ARM.start] = 0

    def for_map(self, draft: Draft, final: bool = False) -> Array:
        """Return the deviations to give to `adjust_keyframes`, with zero for an unknown that is held."""
        shares = np.where(self.widened, 1, self._narrow_shares)
        if self.widened[RADIAL.start]:
            shares[FOCAL] = max(shares[FOCAL], _BENT_FOCAL_SHARE)
        elif final and (FloorSteps not in draft.factors or self.evidence.sigmas[FOCAL] < _SHOWN_FOCAL_SIGMA):
            # The last adjustment has seen all the motion, so it also corrects a lens that is a little off.
            shares[[FOCAL, RADIAL.start]] = 1
        sigmas = self._wide * shares / _overcount(len(draft.keyframes))
        sigmas[WHEEL_SCALE] *= len(draft.factors.get(WheelSteps, ())) >= _MIN_WHEEL_STEPS
        R = draft.T_keyframe_world[:, :3, :3]
        sigmas[LEVER_ARM] *= Rotation.from_matrix(R @ R[0].T).magnitude().max() > _MIN_LEVER_ARM_TURN_RAD
        return sigmas

    def measure_focal(self, draft: Draft, measured: tuple[float, float] | None) -> None:
        """Replace the map's measurement of `FOCAL` from outside the points, which is a value and its deviation."""
        draft.remove_factors(FocalLengths)
        if measured:
            draft.add_factors(FocalLengths.single(measured[0], measured[1] / _overcount(len(draft.keyframes))[FOCAL]))

    def learn(self, adjusted: Graph) -> bool:
        """Weigh the evidence in an adjustment of the whole map. Return whether that has changed any prior."""
        if (marginal := adjusted.rig_marginal) is None:
            return False
        sigmas, overcount = adjusted.blocks.rig_sigmas, _overcount(len(adjusted.problem.free))
        loose = np.where(np.arange(UNKNOWNS) == WHEEL_SCALE, 1.0, self._wide)
        usual = self._wide * np.where(_RARE & ~self.widened, self._narrow_shares, 1)
        evidence, of_rare, without_wheels = (
            self._weigh(marginal, sigmas, wide, overcount) for wide in (usual, self._wide, loose)
        )
        (offsets, covariance), free, rare = evidence, sigmas > 0, np.ix_(_RARE, _RARE)
        offsets[_RARE], covariance[rare] = of_rare.offsets[_RARE], of_rare.covariance[rare]
        if not (np.isfinite(offsets).all() and (covariance.diagonal()[free] > 0).all()):
            return False
        self.evidence, self.evidence_without_wheels, before = evidence, without_wheels, self.widened.copy()
        for part, *_ in self._parts:
            if free[part].all():
                chi2 = offsets[part] @ np.linalg.solve(covariance[np.ix_(part, part)], offsets[part])
                chance = chdtrc(len(part), chi2)
                self.widened[part] = chance < (_NARROW_PROBABILITY if before[part[0]] else _WIDEN_PROBABILITY)
        is_angle = np.isin(np.arange(UNKNOWNS), np.r_[ROTATION])
        angles = self._weigh(marginal, sigmas, np.where(is_angle, self._wide, sigmas * overcount), overcount)
        is_confounded = is_angle & (evidence.sigmas > _BLAMED_ANGLE_RAD)
        self.widened |= is_confounded & (np.abs(angles.offsets) > _BLAMED_ANGLE_RAD + _BLAMED_SIGMAS * angles.sigmas)
        self._prefer_squeezed(marginal, sigmas, overcount)
        return bool((before != self.widened).any())

    def _prefer_squeezed(self, marginal: RigMarginal, used: Array, overcount: Array) -> None:
        """Blame the ratio of the focal lengths alone, if that is likelier than the parts that seem wrong so far.

        On a floor, a squeezed image looks exactly like a wrong centre, pitch and height together. On a straight it
        looks like a wrong pitch alone, which is far more common.
        """
        alone = np.isin(np.arange(UNKNOWNS), [ASPECT, WHEEL_SCALE])
        alone[READOUT_TIME] = self.widened[READOUT_TIME]
        sigmas = self._wide * np.where(alone, 1, self._narrow_shares)
        offsets, covariance = self._weigh(marginal, used, sigmas, overcount)
        if not used[ASPECT] or chdtrc(1, offsets[ASPECT] ** 2 / covariance[ASPECT, ASPECT]) > _WIDEN_PROBABILITY:
            return
        pitched = np.isin(np.arange(UNKNOWNS), [ROTATION.start, WHEEL_SCALE]) | (self.widened & ~_RARE)
        odds = [self._log_odds(marginal, used, wrong, overcount) for wrong in (self.widened, pitched, alone)]
        if odds[-1] > max(odds[:-1]):
            self.widened, self.evidence = alone, Evidence(offsets, covariance)

    def _log_odds(self, marginal: RigMarginal, used: Array, widened: Array, overcount: Array) -> float:
        """Return the logarithm of the probability that just these unknowns are wrong, up to a constant."""
        free, narrow = used > 0, np.hypot(self.narrow, self._bias * ~_RARE)
        sigmas = (np.where(widened, self._wide, narrow) / overcount)[free]
        information = (marginal.weight.T @ marginal.weight)[np.ix_(free, free)]
        pull, posterior = information @ marginal.mean[free], information + np.diag(sigmas**-2 - used[free] ** -2)
        fit = pull @ np.linalg.solve(posterior, pull) - np.linalg.slogdet(posterior)[1] - 2 * np.log(sigmas).sum()
        faults = (widened * (1 + _RARE))[[part.unknowns[0] for part in self._parts]].sum()
        return float(fit / 2 + np.log(_FAULT_PROBABILITY) * faults)

    def _weigh(self, marginal: RigMarginal, used: Array, wide: Array, overcount: Array) -> Evidence:
        """Exchange the priors whose deviations were `used` for `wide` ones, which needs no second adjustment."""
        free = used > 0
        both = np.ix_(free, free)
        information = (marginal.weight.T @ marginal.weight)[both]
        inverse = np.linalg.inv(information + np.diag((wide / overcount)[free] ** -2 - used[free] ** -2))
        offsets, covariance = np.zeros(UNKNOWNS), np.diag(self._wide**2)
        offsets[free] = inverse @ information @ marginal.mean[free]
        covariance[both] = inverse * np.outer(overcount[free], overcount[free]) + np.diag(self._bias[free] ** 2)
        return Evidence(offsets, covariance)


def _overcount(keyframes: int) -> Array:
    """Return the factor by which an adjustment understates each deviation. A prior is narrowed by as much."""
    factors = np.ones(UNKNOWNS)
    factors[: MOUNT_BLOCK.start] = max(keyframes / _INDEPENDENT_KEYFRAMES, 1) ** 0.5
    return factors
