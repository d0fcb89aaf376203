"""The priors on the calibration, which hold each part of the rig where it is until the motion shows it to be wrong.

Most of a rig file is right, and what is wrong in it may be far off. So each part has a spike-and-slab prior: a narrow
one, and a wide one that replaces it once the estimate under the wide one is clearly away from the given value.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ptam_robot.graph.bundle.joint import JointProblem
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import CENTRE, FOCAL, RADIAL, READOUT_TIME, ROTATION, UNKNOWNS, WHEEL_SCALE
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import BY_WHEELS
from ptam_robot.rig import Rig

# The wide priors allow for a lens that was taken from a data sheet, with its distortion left out.
_FOCAL_SIGMA_SHARE = 0.05
_CENTRE_SIGMA = 0.02
_RADIAL_SIGMAS = (0.1, 0.05)
_READOUT_SIGMA_S = 0.02
# A mount's angles are often judged by eye. Tyres wear and sink into carpet, and the camera's height may be a guess.
_MOUNT_SIGMA_RAD = np.radians(5)
_WHEEL_SIGMA_SHARE = 0.05
# One step may have slipped, so the wheels' scale is held until they have measured this many.
_MIN_WHEEL_STEPS = 3
# A narrow prior is this share of the wide one. The wheels always have the wide one, since nobody calibrates them.
_NARROW_SHARES = np.array([0.04, 0.01, 0.04, 0.04, 0.04, 0.01, 0.04, 0.04, 0.04, 1, 1, 1])
# Whoever fitted a wrong distortion made up for it with the focal length, so that is then held less narrowly.
_BENT_FOCAL_SHARE = 0.35
_PARTS = ([FOCAL], [1, 2], [3], [4], [READOUT_TIME], [6], [7], [8])
# A part gets its wide prior when a right one would be this unlikely to seem so far off. It gets the narrow one back
# only when that has become quite likely, so that it does not change at every keyframe.
_WIDEN_PROBABILITY = 0.03
_NARROW_PROBABILITY = 0.4
# All keyframes share some errors that no lens explains, such as the drift of a patch that grows. So on the lens,
# however many keyframes there are, they count as this few.
_INDEPENDENT_KEYFRAMES = 20
# Those errors also bias the lens by about this much, whatever the motion.
_BIAS_SIGMAS = np.array([0.006, 0.003, 0.003, 0.003, 0.005, 0.001, 0, 0, 0, 0, 0, 0])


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
        self._wide = np.zeros(UNKNOWNS)
        if lens and not rig.stereo:
            self._wide[FOCAL], self._wide[CENTRE], self._wide[RADIAL] = (
                _FOCAL_SIGMA_SHARE,
                _CENTRE_SIGMA,
                _RADIAL_SIGMAS,
            )
            self._wide[READOUT_TIME] = _READOUT_SIGMA_S if rig.readout_s is None else 0.0
        if mount and rig.mount:
            self._wide[ROTATION], self._wide[WHEEL_SCALE] = _MOUNT_SIGMA_RAD, _WHEEL_SIGMA_SHARE
        self.measured_focal: tuple[float, float] | None = None  # `FOCAL` and its deviation, from outside the points
        self.focal_significance = 0.0  # by how many deviations that measurement contradicts the rig
        self.widened = np.arange(UNKNOWNS) == WHEEL_SCALE
        self.evidence = Evidence(np.zeros(UNKNOWNS), np.diag(self._wide**2))

    @property
    def frees_lens(self) -> bool:
        return bool(self._wide[FOCAL])

    def widen_mount(self) -> None:
        """Give the mount its wide prior, as after it was replaced by a rough estimate."""
        self.widened[ROTATION] = True

    def for_map(self, draft: Draft, final: bool = False) -> Array:
        """Return the deviations to give to `adjust_keyframes`, with zero for an unknown that is held."""
        shares = np.where(self.widened, 1, _NARROW_SHARES)
        if self.widened[RADIAL.start]:
            shares[FOCAL] = max(shares[FOCAL], _BENT_FOCAL_SHARE)
        elif final:
            # The last adjustment has seen all the motion, so it also corrects a lens that is a little off.
            shares[[FOCAL, RADIAL.start]] = 1
        sigmas = self._wide * shares / _overcount(len(draft.keyframes))
        sigmas[WHEEL_SCALE] *= (draft.constraints.ruler == BY_WHEELS).sum() >= _MIN_WHEEL_STEPS
        return sigmas

    def focal_for_map(self, draft: Draft) -> tuple[float, float] | None:
        """Return `measured_focal` as `adjust_keyframes` takes it."""
        if self.measured_focal is None:
            return None
        return self.measured_focal[0], self.measured_focal[1] / _overcount(len(draft.keyframes))[FOCAL]

    def learn(self, adjusted: JointProblem) -> bool:
        """Weigh the evidence in an adjustment of the whole map. Return whether that has changed any prior."""
        if adjusted.calibration is None or not adjusted.weight.any():
            return False
        free, overcount = adjusted.priors > 0, _overcount(len(adjusted.problem.free))
        both = np.ix_(free, free)
        # At the optimum the data's gradient balances the prior's, which gives the optimum under any other prior.
        information = (adjusted.weight.T @ adjusted.weight)[both]
        exchange = (self._wide / overcount)[free] ** -2 - adjusted.priors[free] ** -2
        inverse = np.linalg.inv(information + np.diag(exchange))
        offsets, covariance = np.zeros(UNKNOWNS), np.diag(self._wide**2)
        offsets[free] = inverse @ information @ adjusted.calibration.offsets[free]
        covariance[both] = inverse * np.outer(overcount[free], overcount[free]) + np.diag(_BIAS_SIGMAS[free] ** 2)
        if not (np.isfinite(offsets).all() and (covariance.diagonal()[free] > 0).all()):
            return False
        self.evidence, before = Evidence(offsets, covariance), self.widened.copy()
        for part in _PARTS:
            if free[part].all():
                chi2 = offsets[part] @ np.linalg.solve(covariance[np.ix_(part, part)], offsets[part])
                chance = chdtrc(len(part), chi2)
                self.widened[part] = chance < (_NARROW_PROBABILITY if before[part[0]] else _WIDEN_PROBABILITY)
        return bool((before != self.widened).any())


def _overcount(keyframes: int) -> Array:
    """Return the factor by which an adjustment understates each deviation. A prior is narrowed by as much."""
    factors = np.ones(UNKNOWNS)
    factors[: READOUT_TIME + 1] = max(keyframes / _INDEPENDENT_KEYFRAMES, 1) ** 0.5
    return factors
