"""Filter mode: start the EKF, run it, and start it again when it is lost."""

import numpy as np

from filter_frontend import virtual_sensor
from filter_frontend.association.update import Association
from filter_frontend.ekf import Ekf
from filter_frontend.initialization.initializer import FilterInitializer
from filter_frontend.map_writer import MapWriter
from filter_frontend.measurements.constraints import robot_motion
from filter_frontend.settings import FilterSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.vector import PREVIOUS
from ptam_robot.estimate import Estimate, State
from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.frontend import Context
from ptam_robot.estimation.sensors.odometer import DeadReckoning
from ptam_robot.geometry.poses import log
from ptam_robot.rig import T_sensors_camera
from ptam_robot.vision.pyramid import PyramidBuilder

_LOST = "too few landmarks match: go back to a mapped place, or drive on to start anew"
_PATIENCE_S = 0.5  # after this the ellipses hold too much of the image to trust a match in them


class FilterFrontend:
    settings_model = FilterSettings
    sensors = ("camera", "stereo", "odometry", "gyro")
    continues_maps = False
    waited_s = 0.0

    def __init__(self, context: Context, settings: FilterSettings) -> None:
        self._context, self._publisher, stereo = context, MapWriter(context.shared), context.rig.stereo
        self._right = (PyramidBuilder(stereo.camera), stereo.T_left_right) if stereo else None
        self._seeder, self._T_robot_camera = (
            FilterInitializer(context, settings, self._publisher),
            T_sensors_camera(context.rig),
        )
        self._ekf: Ekf | None = None
        self._posed: DeadReckoning | None = None  # the last frame that had a pose
        self._tracked = False  # whether the last frame had a visual fix

    @property
    def inverse_range(self) -> float:
        return self._ekf.inverse_range if self._ekf else 1.0

    def track(self, frame: Frame) -> Estimate:
        cameras = [CameraView(frame.pyramid)]
        if self._right and frame.right is not None:
            cameras.append(CameraView(self._right[0].build(frame.right), self._right[1]))
        association = self._step(frame, cameras)
        if association is None and (seed := self._seeder.attempt(frame, cameras, anew=self._ekf is None)):
            if self._ekf:
                seed[0].state.velocity = self._ekf.state.velocity  # so soon after a loss it is a better guess than rest
            (self._ekf, association), self._tracked = seed, False
        if self._ekf is not None and association is not None:
            return self._conclude(self._ekf, frame, cameras, association)
        self._tracked = False
        if self._posed is None:
            return Estimate(timestamp=frame.timestamp, state=State.INITIALIZING, reason=self._seeder.reason)
        return Estimate(timestamp=frame.timestamp, state=State.LOST, reason=_LOST, segment=self._publisher.segment)

    def close(self, finish: bool) -> None:
        if self._ekf:
            self._publisher.release(self._ekf.state, np.ones(len(self._ekf.state.landmarks.y), bool))
            self._publisher.commit()
            self._ekf = None

    def _step(self, frame: Frame, cameras: list[CameraView]) -> Association | None:
        """None without a pose. With one from the wheels alone, an association that has found nothing."""
        ekf, posed = self._ekf, self._posed
        if ekf is None or posed is None:
            return None
        if ekf.timestamp - posed.timestamp > _PATIENCE_S:
            self.close(finish=True)
            return None
        motion = frame.dead_reckoning.since(posed)
        try:
            association = ekf.step(cameras, frame.timestamp, motion, frame.timestamp - posed.timestamp)
            if np.isfinite(ekf.state.P.diagonal()).all() and np.isfinite(ekf.state.T_world_camera).all():
                return association if len(association.found) or (motion.has_travel and ekf.metric) else None
        except np.linalg.LinAlgError:
            pass
        self._ekf = None  # rounding has ruined the covariance; the map still holds what was good
        return None

    def _conclude(self, ekf: Ekf, frame: Frame, cameras: list[CameraView], association: Association) -> Estimate:
        state, publisher, found = ekf.state, self._publisher, len(association.found)
        seen = None
        if found and self._tracked and self._context.odometer.in_use and self._T_robot_camera is not None:
            seen = log(robot_motion(state.views[PREVIOUS], state.T_world_camera, self._T_robot_camera)[0])
        self._context.odometer.learn(seen, ekf.metric)
        keyframe = publisher.offer(state, frame.pyramid, frame.timestamp, association.matches[0], ekf.floor)
        ekf.renew(cameras, association, publisher.release)
        reading = virtual_sensor.read(state)
        state.remember(PREVIOUS)
        self._posed, self._tracked = frame.dead_reckoning, found > 0
        self._context.log.add(self._context.shared.snapshot(), frame.timestamp, publisher.relative_pose(state))
        return Estimate(
            timestamp=frame.timestamp,
            state=State.TRACKING if found else State.COASTING,
            T_world_camera=state.T_world_camera,
            covariance=state.P[:6, :6].copy(),
            matches=found,
            keyframe=keyframe,
            segment=publisher.segment,
            reading=reading,
            _rays=association.matches[0].ray,
        )
