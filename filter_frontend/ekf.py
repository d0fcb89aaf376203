"""One run of the extended Kalman filter, from its first landmarks until it is lost (Munguía and Grau 2012, 2)."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from filter_frontend.association.update import Association, estimate_shake, measure
from filter_frontend.landmarks.manager import LandmarkManager, Release
from filter_frontend.measurements.constraints import FrameConstraints, widened_noise
from filter_frontend.measurements.floor_scale import FloorScaleUpdate
from filter_frontend.measurements.motion_updates import DEPTH_UPDATE, MotionUpdate
from filter_frontend.measurements.wheel_slip import SlipCheck
from filter_frontend.settings import EkfSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.inertial_prediction import ImuEstimate, InertialPrediction
from filter_frontend.state.prediction import ProcessNoise, predict
from filter_frontend.state.quaternions import rotated
from filter_frontend.state.vector import PREVIOUS_VIEW, State
from ptam_robot.geometry.poses import log
from ptam_robot.geometry.shutter import with_more_shake
from ptam_robot.graph.inertial.preintegration import MAX_COASTING_S
from ptam_robot.graph.scale import ScaleMeasurement
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.map.tables import Points
from ptam_robot.measure.frame import Frame, has_recent_depth
from ptam_robot.rig import Imu
from ptam_robot.sensors.dead_reckoning import Motion
from ptam_robot.vision.thumbnail import make_thumbnail, rotation_between

# Fewer matches than this may agree by chance. A filter that has never had twice as many gets by with the second
# number, because a target has only four corners.
_MIN_MATCHES = 6
_MIN_MATCHES_OF_YOUNG_FILTER = 3
# If an unforeseen turn cannot move the image by more than this, one search serves as well as two.
_MAX_SINGLE_SEARCH_PX = 3.0
# A turn of a smaller radius than this is one on the spot.
_MAX_SPOT_TURN_RADIUS_HEIGHTS = 0.3
# Along a bare wall the speed is not measured. Once it is this uncertain, the pose is of no use.
_MAX_COASTING_SPEED_SIGMA_M_S = 1.5
# A patch errs the same way for several frames, which the filter takes for independent. Against constant velocity that
# does not matter, but against an IMU the matches must count as this many times less sure.
_LASTING_ERROR_RATIO = 2.0
# When its drift is forgotten, the pose keeps this share of its variance, for its error against the landmarks.
_MIN_KEPT_VARIANCE_SHARE = 0.05


class Setup(NamedTuple):
    """What every run of the filter on one robot shares."""

    settings: EkfSettings
    process_noise: ProcessNoise
    calibration: Calibration
    constraints: Sequence[MotionUpdate]
    ids: Iterator[int]  # for new landmarks


class Ekf:
    """The filter's state, with its prediction and its updates."""

    def __init__(self, state: State, frame: Frame, setup: Setup, metric: bool) -> None:
        self.state = state
        self.metric = metric
        self.calibration = setup.calibration
        self.floor = setup.calibration.floor if metric else None
        self.has_stepped = self.on_wheels = False
        self.frame = frame
        """The latest frame, with the lens that its matches refer to."""
        self._setup = setup
        self._timestamp = frame.timestamp
        self._landmarks = LandmarkManager(state, setup.settings, setup.ids, self.floor, metric)
        self._floor_scale: FloorScaleUpdate | None = None
        self._last_search_failed = False
        self._most_found = 0
        self._slip_check = SlipCheck(state)
        self._inertial = InertialPrediction(state, setup.calibration.given.imu or Imu())
        self._coasts_through_turn = False
        self._forgotten_variances = np.zeros(6)
        # These describe the last frame that matched landmarks.
        self._matched_s = frame.timestamp
        self._pyramid = frame.pyramid
        self._orientation = state.orientation
        self.keep_pose(frame)

    @property
    def inverse_range(self) -> float:
        """The typical inverse range of the landmarks that were last matched."""
        return self._landmarks.inverse_range

    @property
    def slipped(self) -> bool:
        """Whether the latest frame has overruled the wheels."""
        return self.on_wheels and self._slip_check.slipped

    @property
    def floor_measurement(self) -> ScaleMeasurement | None:
        """What the floor has last said of the filter's scale, if it could be measured."""
        return self._floor_scale.latest if self._floor_scale else None

    @property
    def seconds_without_pose(self) -> float:
        return self._timestamp - self._last_posed.timestamp

    @property
    def pose_covariance(self) -> Array:
        """The pose's covariance, less the drift that has been forgotten."""
        P = self.state.P[:6, :6]
        kept = np.sqrt(np.maximum(1 - self._forgotten_variances / (P.diagonal() + 1e-18), _MIN_KEPT_VARIANCE_SHARE))
        return P * np.outer(kept, kept)

    def forget_drift(self) -> None:
        """Report only the drift from here on, because another estimate now stands for the drift so far."""
        self._forgotten_variances = self.state.P.diagonal()[:6].copy()

    def add_first_landmarks(
        self, cameras: Sequence[CameraView], corners: Points, rho: Array, rho_covariance: Array
    ) -> Association:
        """Put corners of the first frame into the state, with these inverse ranges and their joint covariance."""
        settings = self._setup.settings
        association = self._landmarks.add_first(cameras[0], corners, rho, rho_covariance)
        if self.floor and settings.floor_scale and len(cameras) == 1:
            self._floor_scale = FloorScaleUpdate(self.state, self.floor, self._pyramid, settings.max_landmarks)
        return association

    def step(self, frame: Frame, cameras: Sequence[CameraView], imu: ImuEstimate | None = None) -> Association | None:
        """Predict and update, and return what was matched, which is nothing if another sensor gave the pose.

        Without any pose it returns None, and leaves the state at its prediction. It raises `LinAlgError` if the
        filter has diverged.
        """
        motion = frame.dead_reckoning.since(self._last_posed.dead_reckoning)
        on_wheels = self.on_wheels = motion.has_travel and self.metric
        if on_wheels and self.floor:
            turn = abs(log(motion.T_before_after)[5])
            self._coasts_through_turn = motion.distance_m < _MAX_SPOT_TURN_RADIUS_HEIGHTS * self.floor.height_m * turn
        else:
            self._coasts_through_turn = False
        association = self._predict_and_update(frame, cameras, motion, imu if self.metric else None)
        self._timestamp, self.has_stepped = frame.timestamp, True
        matched = len(association.found) > 0
        on_depth = not (matched or on_wheels) and self._follow_depth(frame)
        on_imu = self.state.inertial is not None and frame.timestamp - self._matched_s <= MAX_COASTING_S
        if matched and cameras[0].shake_sigma:
            frame, association = self._follow_shake(frame, cameras[0], association)
        self.frame = frame
        if matched:
            self._after_match(frame, association)
        self._last_search_failed = not matched
        self._check_finite()
        return association if matched or on_wheels or on_depth or on_imu else None

    def manage_landmarks(self, cameras: Sequence[CameraView], association: Association, release: Release) -> None:
        """Remove the landmarks that are of no more use, telling `release` which, and add new ones."""
        if self._coasts_through_turn and len(association.found) == 0:
            return  # Landmarks that all begin in a turn on the spot may settle on mirrored depths.
        self._landmarks.update(self.frame, cameras, association, release)

    def keep_pose(self, frame: Frame) -> None:
        """Make this frame's pose the one that the next motion is measured from."""
        self.state.clone_pose(PREVIOUS_VIEW)
        self._last_posed = frame

    def _predict_and_update(
        self, frame: Frame, cameras: Sequence[CameraView], motion: Motion, imu: ImuEstimate | None
    ) -> Association:
        """Predict with the IMU if there is one. If that finds nothing, it may be wrong, so try constant velocity."""
        state, elapsed_s = self.state, frame.timestamp - self._timestamp
        blind = self.on_wheels and self._last_search_failed
        before, felt = state.saved() if imu else None, None
        if self._inertial.predict(self._timestamp, frame, imu) and before:
            association = self._update(frame, cameras, blind)
            if len(association.found) or self._last_search_failed:
                return association
            felt = state.saved()
            state.restore(before)
            self._inertial.release()
        predict(state, elapsed_s, widened_noise(self._setup.process_noise, motion, self.metric, blind))
        association = self._update(frame, cameras, blind)
        if felt and len(association.found) == 0:
            state.restore(felt)
        return association

    def _update(self, frame: Frame, cameras: Sequence[CameraView], blind: bool) -> Association:
        """Update the prediction with the constraints and the image."""
        calibration, lever_arm_m = self.calibration, frame.dead_reckoning.lever_arm_m
        if calibration.floor and lever_arm_m is not None:
            calibration = calibration.with_lever_arm(lever_arm_m)
        constraints = FrameConstraints(
            self._setup.constraints, self._last_posed, frame, self.metric, calibration, blind
        )
        from_image = partial(self._update_from_landmarks, cameras, frame.timestamp - self._timestamp, self.on_wheels)
        if self.on_wheels:
            return self._slip_check.update(constraints, from_image)
        constraints.apply(self.state)
        return from_image()

    def _update_from_landmarks(self, cameras: Sequence[CameraView], elapsed_s: float, on_wheels: bool) -> Association:
        """Search around the prediction, and if that finds nothing, around the turn between the thumbnails."""
        state, pyramid, settings = self.state, cameras[0].pyramid, self._setup.settings
        if state.inertial is not None:
            settings = settings.model_copy(update={"match_sigmas": _LASTING_ERROR_RATIO * settings.match_sigmas})
        needed = _MIN_MATCHES if self._most_found > 2 * _MIN_MATCHES else _MIN_MATCHES_OF_YOUNG_FILTER
        unforeseen_px = pyramid.lens[1] * self._setup.process_noise.angular * elapsed_s**2
        strict = self._last_search_failed and not on_wheels
        association = measure(
            state, cameras, self.floor, settings, needed, strict, unforeseen_px > _MAX_SINGLE_SEARCH_PX
        )
        if len(association.found) or (on_wheels and self._last_search_failed):
            return association
        # After a jolt, the thumbnails know the turn better than the velocity does.
        turn = rotation_between(pyramid, make_thumbnail(pyramid), make_thumbnail(self._pyramid))
        predicted = state.orientation
        state.orientation = rotated(self._orientation, Rotation.from_matrix(turn.T).as_rotvec(), False)
        association = measure(state, cameras, self.floor, settings, needed, True, True)
        if len(association.found) == 0:
            state.orientation = predicted
        return association

    def _follow_depth(self, frame: Frame) -> bool:
        """Update with the depth image's surfaces, and return whether they have given a pose that is of any use."""
        state, calibration = self.state, self.calibration
        depth = [DEPTH_UPDATE]
        if not FrameConstraints(depth, self._last_posed, frame, self.metric, calibration, blind=True).apply(state):
            return False
        return bool(state.P.diagonal()[6:9].sum() < _MAX_COASTING_SPEED_SIGMA_M_S**2)

    def _follow_shake(self, frame: Frame, left: CameraView, association: Association) -> tuple[Frame, Association]:
        """Put the frame's shake into its lens, so that new landmarks and the floor are measured without it."""
        matches, *others = association.matches
        lens = with_more_shake(left.pyramid.lens, estimate_shake(self.state, left, matches, self._setup.settings))
        return frame.with_lens(lens), association._replace(
            matches=[matches.converted(left.pyramid.lens, lens), *others]
        )

    def _after_match(self, frame: Frame, association: Association) -> None:
        if self._floor_scale and has_recent_depth(frame):
            self._floor_scale.set_reference(frame.pyramid)
        elif self._floor_scale:
            self._floor_scale.apply(frame.pyramid)
        self._matched_s, self._pyramid = frame.timestamp, frame.pyramid
        self._orientation = self.state.orientation
        self._most_found = max(self._most_found, len(association.found))

    def _check_finite(self) -> None:
        if not (np.isfinite(self.state.P.diagonal()).all() and np.isfinite(self.state.T_world_camera).all()):
            raise np.linalg.LinAlgError("the filter's state is not finite")
