"""One run of the filter, from its seeding until it is lost."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from filter_frontend import management
from filter_frontend.association import Association, measure
from filter_frontend.floor_scale import FloorScale
from filter_frontend.initializers import INITIALIZERS
from filter_frontend.initializers.base import DepthSource, Sight
from filter_frontend.landmarks import from_camera
from filter_frontend.motion import Agility, predict
from filter_frontend.settings import EkfSettings
from filter_frontend.state import State, landmark_block
from ptam_robot.arrays import Array
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.map.tables import Matches, Points, rows
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail, rotation_between

_LEAST_MATCHES = 6
_BATCH = 0.4  # of the bound, over the frames waited: detecting corners costs as much for one as for many


class Ekf:
    def __init__(
        self,
        state: State,
        timestamp: float,
        floor: Floor | None,
        agility: Agility,
        settings: EkfSettings,
        ids: Iterator[int],
    ) -> None:
        """`floor` is given only if the state is in metres."""
        self.state, self.timestamp, self.floor, self._agility, self._settings = (
            state,
            timestamp,
            floor,
            agility,
            settings,
        )
        self._initializer = INITIALIZERS[settings.initialization](state, settings, ids)
        self._floor_scale: FloorScale | None = None
        self._pyramid: Pyramid | None = None
        self._orientation = state.orientation
        self._failed = False
        self._most_found = self._frames_waited = 0

    def seed(self, pyramid: Pyramid, corners: Points, rho: Array, rho_covariance: Array) -> Association:
        """Put the first landmarks in the state."""
        count = len(rho)
        self._initializer.enter(corners, pyramid.lens[1], rho, DepthSource.independent(np.zeros(count)))
        depths = 6 * landmark_block(np.arange(count)) + 5
        self.state.P[np.ix_(depths, depths)] = rho_covariance
        self._pyramid = pyramid
        if self.floor and self._settings.floor_scale:
            self._floor_scale = FloorScale(self.state, self.floor, pyramid)
        rays = corners.psi[:, :2].copy()
        return Association(Matches(np.arange(count), rays, project_rays(pyramid.lens, rays)[1]), np.arange(count))

    def step(self, pyramid: Pyramid, timestamp: float) -> Association | None:
        """Predict and update. None if too few matches agree, which leaves the state at its prediction."""
        state = self.state
        predict(state, timestamp - self.timestamp, self._agility)
        self.timestamp = timestamp
        least = _LEAST_MATCHES if self._most_found > 2 * _LEAST_MATCHES else 3  # a target has only four corners
        association = measure(state, pyramid, self.floor, self._settings, least, wary=self._failed)
        if association is None and self._pyramid is not None:
            # After a jolt the thumbnails know the turn better than the velocity does.
            turn = rotation_between(pyramid, make_thumbnail(pyramid), make_thumbnail(self._pyramid))
            predicted, state.orientation = state.orientation, self._orientation * Rotation.from_matrix(turn.T)
            association = measure(state, pyramid, self.floor, self._settings, least, wary=True)
            if association is None:
                state.orientation = predicted
        self._failed = association is None
        if association is not None:
            if self._floor_scale:
                self._floor_scale.hold(pyramid)
            self._pyramid, self._orientation = pyramid, state.orientation
            self._most_found = max(self._most_found, len(association.matches.point))
        return association

    def renew(self, pyramid: Pyramid, association: Association) -> Array:
        """Add landmarks. Returns which should now leave the state."""
        state, bound, matches = self.state, self._settings.max_landmarks, association.matches
        management.record(state, association.searched, matches.point)
        sight = Sight(pyramid, matches, self.floor, self.inverse_range(matches))
        self._initializer.advance(sight, management.room(state, bound))
        wanted = self._initializer.wants(management.room(state, bound))
        self._frames_waited += 1
        if wanted * self._frames_waited >= _BATCH * bound:
            self._frames_waited = 0
            taken = np.vstack([project_rays(pyramid.lens, matches.ray)[0], self._initializer.waiting_pixels()])
            self._initializer.offer(management.free_corners(pyramid, taken, wanted, bound), sight)
        return management.failed(state) | management.surplus(state, bound)

    def inverse_range(self, matches: Matches) -> float:
        seen = rows(self.state.landmarks, matches.point)
        rho = seen.y[:, 5] / np.linalg.norm(from_camera(seen.y, seen.axes, self.state.T_world_camera)[0], axis=1)
        return max(float(np.median(rho)), 0.2 * float(rho.max()), 1e-6)
