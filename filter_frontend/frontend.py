"""Filter mode: start the EKF, run it, and start it again when it is lost."""

from itertools import count

import numpy as np

from filter_frontend import virtual_sensor
from filter_frontend.association import Association
from filter_frontend.ekf import Ekf
from filter_frontend.publisher import Publisher
from filter_frontend.seeding import Seeder
from filter_frontend.settings import FilterSettings
from filter_frontend.state import PREVIOUS
from ptam_robot.estimate import Estimate, State
from ptam_robot.frontend import Context
from ptam_robot.tracking.frame import Frame
from ptam_robot.vision.pyramid import Pyramid

_LOST = "too few landmarks match: go back to a mapped place, or drive on to start anew"
_PATIENCE_S = 0.5  # after this the ellipses hold too much of the image to trust a match in them


class FilterFrontend:
    settings_model = FilterSettings
    sensors = ("camera",)
    continues_maps = False
    waited_s = 0.0

    def __init__(self, context: Context, settings: FilterSettings) -> None:
        self._shared, self._log, self._publisher = context.shared, context.log, Publisher(context.shared)
        self._seeder = Seeder(context, settings, self._publisher, count())
        self._ekf: Ekf | None = None
        self._last_fix_s = -np.inf

    def close(self, finish: bool) -> None:
        self._retire()

    def track(self, frame: Frame) -> Estimate:
        pyramid, timestamp = frame.pyramid, frame.timestamp
        if self._ekf and self._ekf.timestamp - self._last_fix_s > _PATIENCE_S:
            self._retire()
        association = self._step(self._ekf, pyramid, timestamp) if self._ekf else None
        if association is None and (seed := self._seeder.attempt(frame, anew=self._ekf is None)):
            if self._ekf:
                seed[0].state.velocity = self._ekf.state.velocity  # so soon after a loss it is a better guess than rest
            self._ekf, association = seed
        if self._ekf is None or association is None:
            if self._last_fix_s == -np.inf:
                return Estimate(timestamp=timestamp, state=State.INITIALIZING, reason=self._seeder.reason)
            return Estimate(timestamp=timestamp, state=State.LOST, reason=_LOST, segment=self._publisher.segment)
        self._last_fix_s = timestamp
        return self._conclude(self._ekf, pyramid, association)

    def _step(self, ekf: Ekf, pyramid: Pyramid, timestamp: float) -> Association | None:
        try:
            association = ekf.step(pyramid, timestamp)
            if np.isfinite(ekf.state.P.diagonal()).all() and np.isfinite(ekf.state.T_world_camera).all():
                return association
        except np.linalg.LinAlgError:
            pass
        self._ekf = None  # rounding has ruined the covariance; the map still holds what was good
        return None

    def _conclude(self, ekf: Ekf, pyramid: Pyramid, association: Association) -> Estimate:
        state, publisher, matches = ekf.state, self._publisher, association.matches
        keyframe = publisher.offer(state, pyramid, ekf.timestamp, matches, ekf.floor)
        leaving = ekf.renew(pyramid, association)
        publisher.release(state, leaving)
        state.keep(~leaving)
        reading = virtual_sensor.read(state)
        state.remember(PREVIOUS)
        self._log.add(self._shared.snapshot(), ekf.timestamp, publisher.tether(state))
        return Estimate(
            timestamp=ekf.timestamp,
            state=State.TRACKING,
            T_world_camera=state.T_world_camera,
            covariance=state.P[:6, :6].copy(),
            matches=len(matches.point),
            keyframe=keyframe,
            segment=publisher.segment,
            reading=reading,
        )

    def _retire(self) -> None:
        if self._ekf:
            self._publisher.release(self._ekf.state, np.ones(len(self._ekf.state.landmarks.y), bool))
            self._publisher.commit()
            self._ekf = None
