"""Bring an IMU into one map: gather its steps, align it with the keyframes, and go on checking it against them."""

from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.geometry.poses import invert
from ptam_robot.graph.factors.distances import Distances
from ptam_robot.graph.inertial.alignment import Alignment, align, measure_scale
from ptam_robot.graph.inertial.preintegration import NO_SAMPLES, Preintegrated, samples_between
from ptam_robot.graph.inertial.steps import InertialSteps
from ptam_robot.graph.scale import FIRST_SCALE_SIGMA, ScaleMeasurement, measured_distance, put_in_metres
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.inertial import InertialChain
from ptam_robot.mapping.uncertainty import RULER_SIGMA_SHARE
from ptam_robot.measure.frame import Frame, imu_is_rejected, imu_samples
from ptam_robot.sensors.imu import ImuSensor
from ptam_robot.sensors.mount import upright_pose

# A step keeps the samples this far beyond its ends, which bounds the time offset that can be estimated.
_MARGIN_S = 0.15
# Over a longer step an IMU says nothing of use, and its samples would fill the memory of a robot that stands.
_MAX_STEP_S = 10.0
# A fit needs this many measured steps, and takes no more than the second number, over which the map's scale holds.
_MIN_FITTED_STEPS = 4
_MAX_FITTED_STEPS = 40
# A later measurement of the scale waits until it is this sure.
_MAX_CONFIRMING_SIGMA_SHARE = 0.04
# A step whose turn differs from the images' by more than this, plus a share of it, counts as a failed fit.
_MAX_TURN_ERROR_RAD = 0.03
_MAX_TURN_ERROR_SHARE = 0.1
# A fit fails with a larger misfit, or if it is sure of a scale that is further from a metric map's than this ratio.
_MAX_MISFIT_SIGMAS = 2.5
_MAX_SCALE_RATIO = 1.4
# After this many separate fits have failed in a row, the accelerometer is at fault and not the map.
_MAX_FAILED_FITS = 3
# The estimate of the noise moves by this share of each fit's misfit.
_NOISE_GAIN = 0.3
# A larger time offset than this is reported.
_MAX_SILENT_OFFSET_S = 0.03
_WRONG_AXES_OR_CLOCK = (
    "unless something that moves has misled the camera, check imu.time_offset_s, that its axes and signs are the "
    "gyro's, and that it is fixed to the camera"
)


class ImuFusion:
    """Owns `Draft.inertial`. A chain waits here until its segment is in metres and it has been aligned."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._waiting: InertialChain | None = None
        self._fitted_steps = 0  # how many of the chain's steps earlier fits have used up
        self._failed_fits = 0
        # A saved map keeps its world.
        self._first_own_keyframe = len(draft.keyframes)
        self._is_upright = False
        for segment in np.flatnonzero([source == ImuSensor.name for source in draft.scale_sources]):
            self._hold_lengths(np.flatnonzero(draft.segment == segment))

    def add_keyframe(self, keyframe: int, frame: Frame) -> None:
        """Add the step to a new keyframe, before that is adjusted."""
        draft, chain = self._draft, self._draft.inertial or self._waiting
        if imu_is_rejected(frame):
            self._reject()
        elif self._failed_fits >= _MAX_FAILED_FITS or len(samples := imu_samples(frame)) == 0:
            return
        elif chain is None or draft.segment[chain.keyframes[0]] != draft.segment[keyframe]:
            self._end_chain()
            self._waiting = InertialChain.starting_at(keyframe)
        else:
            if chain.samples and len(chain.samples[-1]) and len(renewed := self._cut(samples, *chain.keyframes[-2:])):
                chain = chain._replace(samples=(*chain.samples[:-1], renewed))  # Its later margin has come by now.
            chain = chain.extended(keyframe, self._cut(samples, chain.keyframes[-1], keyframe))
            if draft.inertial is None:
                self._waiting = chain
            elif extended := self._with_last_velocity(chain):
                draft.inertial = extended
            else:
                self._count_failure(_WRONG_AXES_OR_CLOCK)

    def check_keyframe(self, rho: float) -> ScaleMeasurement | None:
        """Fit the latest steps, once they are adjusted. Return the scale that the map now has, if they show it.

        This may put the map in metres, and turn its world so that z is up. `rho` is the near scene's inverse depth.
        """
        draft, chain = self._draft, self._draft.inertial or self._waiting
        if chain is None or chain.keyframes[-1] != len(draft.keyframes) - 1:
            return None
        recent = chain.tail(min(len(chain.samples) - self._fitted_steps, _MAX_FITTED_STEPS), draft.T_keyframe_world)
        if sum(len(samples) > 0 for samples in recent.samples) < _MIN_FITTED_STEPS or not len(recent.samples[-1]):
            return None
        fit = measure_scale(draft, recent, rho) if draft.inertial else align(draft, recent, rho)
        if cause := _contradiction(fit, draft.is_metric(-1)):
            self._count_failure(cause)
            return None
        return self._confirm(draft.inertial, fit) if draft.inertial else self._begin(chain, fit)

    def finish(self) -> None:
        """Set the world upright by the final estimate of gravity, and report a clock that is off."""
        if chain := self._draft.inertial:
            self._set_upright(chain)
            self._report_clock(chain)

    def _begin(self, chain: InertialChain, fit: Alignment) -> ScaleMeasurement | None:
        """Hand the chain to the adjustment if the map is in metres, or if the fit can put it there."""
        draft, keyframe = self._draft, chain.keyframes[-1]
        has_scale = fit.scale.metres_per_unit > 0 and fit.scale.sigma < FIRST_SCALE_SIGMA
        was_metric = draft.is_metric(keyframe)
        if not self._is_upright or (has_scale and not was_metric):
            self._set_upright(fit.chain)
        if not (was_metric or has_scale):
            return None
        if not was_metric:
            put_in_metres(draft, draft.segment[keyframe], fit.scale.metres_per_unit, ImuSensor.name)
        draft.inertial, self._waiting, self._fitted_steps = fit.chain, None, len(fit.chain.samples)
        return None if was_metric else fit.scale._replace(metres_per_unit=1.0)

    def _confirm(self, chain: InertialChain, fit: Alignment) -> ScaleMeasurement | None:
        """Return a fit's scale if it is sure. Each step counts in only one such measurement."""
        is_sure = fit.scale.sigma < _MAX_CONFIRMING_SIGMA_SHARE
        if is_sure or len(fit.chain.samples) == _MAX_FITTED_STEPS:
            noise_ratio = max(chain.errors.noise_ratio * max(fit.misfit, 0.1) ** _NOISE_GAIN, 1.0)
            self._draft.inertial = chain._replace(errors=chain.errors._replace(noise_ratio=noise_ratio))
            self._fitted_steps, self._failed_fits = len(chain.samples), 0
            self._report_clock(chain)
        return fit.scale if is_sure else None

    def _report_clock(self, chain: InertialChain) -> None:
        if abs(chain.errors.time_offset_s) > _MAX_SILENT_OFFSET_S:
            offset_s = chain.errors.applied_to(self._draft.calibrated.given).time_offset_s
            self._draft.report(
                "imu",
                f"the IMU's clock is off: it stamps {1e3 * offset_s:.0f} ms later than the camera, which the run "
                f"allows for; set imu.time_offset_s to {offset_s:.3f} in the rig",
            )

    def _count_failure(self, cause: str) -> None:
        """Take the IMU out of the adjustment until a new chain fits. If that keeps happening, leave it out for good."""
        draft = self._draft
        draft.inertial, self._waiting = None, InertialChain.starting_at(len(draft.keyframes) - 1)
        self._fitted_steps, self._failed_fits = 0, self._failed_fits + 1
        if self._failed_fits == _MAX_FAILED_FITS:
            draft.report("imu", f"the accelerometer does not fit the camera's motion: it is left out; {cause}")
            self._reject()

    def _reject(self) -> None:
        """Drop the chain, and any claim of metres that came from it in this run."""
        draft, segment = self._draft, self._draft.segment[-1]
        draft.inertial = self._waiting = None
        if draft.scale_sources[segment] == ImuSensor.name and segment not in draft.segment[: self._first_own_keyframe]:
            draft.scale_sources[segment] = None

    def _end_chain(self) -> None:
        draft = self._draft
        if draft.inertial and draft.scale_sources[draft.segment[draft.inertial.keyframes[0]]] == ImuSensor.name:
            self._hold_lengths(draft.inertial.keyframes)
        draft.inertial, self._fitted_steps, self._is_upright = None, 0, False

    def _hold_lengths(self, keyframes: Array) -> None:
        """Keep the metres of successive keyframes whose inertial states are gone, unless something does already."""
        draft = self._draft
        held = set(draft.factors[Distances].b.tolist()) if Distances in draft.factors else set()
        length = ScaleMeasurement(1.0, RULER_SIGMA_SHARE * len(keyframes) ** 0.5)
        for a, b in pairwise(keyframes.tolist()):
            if b not in held and (distance := measured_distance(draft, a, b, length)).length[0] > 1e-2:
                draft.add_factors(distance)

    def _set_upright(self, chain: InertialChain) -> None:
        """Turn the chain's segment about its first camera so that z is up, unless a floor defines its world."""
        draft, self._is_upright = self._draft, True
        segment = int(draft.segment[chain.keyframes[0]])
        first = int(np.argmax(draft.segment == segment))
        if draft.calibrated.floor is None and first >= self._first_own_keyframe:
            T_first_world = draft.T_keyframe_world[first]
            down = T_first_world[:3, :3] @ chain.gravity_in_world(draft.T_keyframe_world)
            draft.move_world(segment, invert(T_first_world) @ upright_pose(down))

    def _cut(self, samples: Array, a: int, b: int) -> Array:
        start, end = self._draft.keyframes[a].timestamp, self._draft.keyframes[b].timestamp
        return samples_between(samples, start, end, _MARGIN_S).copy() if end - start < _MAX_STEP_S else NO_SAMPLES

    def _with_last_velocity(self, chain: InertialChain) -> InertialChain | None:
        """Give the last keyframe the velocity that its step implies. Return None if that step's turn is wrong."""
        if not len(chain.samples[-1]):
            return chain
        draft, (a, b) = self._draft, chain.keyframes[-2:]
        steps = InertialSteps.of(draft, chain, np.array([len(chain.samples) - 1]))
        motion, T_a_b = Preintegrated(*(column[0] for column in steps.motion)), draft.relative_pose(a, b)
        error, turn = Rotation.from_matrix([T_a_b[:3, :3].T @ motion.rotation, motion.rotation]).magnitude()
        if error > _MAX_TURN_ERROR_RAD + _MAX_TURN_ERROR_SHARE * turn:
            return None
        gravity, velocity = draft.T_keyframe_world[a, :3, :3] @ steps.gravity, chain.velocity.copy()
        start, velocity[-1] = motion.velocities(T_a_b, gravity, np.array(steps.imu.position))
        if len(chain.samples) == 1 or not len(chain.samples[-2]):
            velocity[-2] = start
        return chain._replace(velocity=velocity)


def _contradiction(fit: Alignment, metric: bool) -> str:
    """Return the probable cause if a fit contradicts the map, and else ""."""
    scale, sigma = fit.scale
    is_sure = sigma < 2 * FIRST_SCALE_SIGMA
    if (
        not fit.misfit < _MAX_MISFIT_SIGMAS
        or abs(fit.chain.errors.time_offset_s) > _MARGIN_S
        or (is_sure and scale < 0)
    ):
        return _WRONG_AXES_OR_CLOCK
    if metric and is_sure and not 1 / _MAX_SCALE_RATIO < scale < _MAX_SCALE_RATIO:
        return f"it feels {scale:.2f} times the motion, so check the rig's other metres, such as the mount's height"
    return ""
