"""The interface of the landmark initializers, and the step that they share: adding corners to the state."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from filter_frontend.association.matchers import orb
from filter_frontend.settings import EkfSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.inverse_depth import Landmarks, from_rays
from filter_frontend.state.vector import State
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.two_view import bearings
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.point_creation import ANCHOR_SIGMA_PX, points_at
from ptam_robot.map.tables import Matches, Points
from ptam_robot.vision.pyramid import Pyramid

# The sigma of a stereo depth covers the match in the right image only. This ratio allows for the left ray's error too.
_STEREO_SIGMA_RATIO = 2


class FrameContext(NamedTuple):
    """What an initializer is told about the current frame, after the state has been updated with it."""

    pyramid: Pyramid  # the left image
    matches: Matches  # the landmarks matched in it
    floor: Floor | None  # None unless the rig has a mount and the map is in metres
    inverse_range: float  # the median inverse range of the matched landmarks


class DepthSource(NamedTuple):
    """The error model of new landmarks' inverse ranges. Each depends on the camera's pose and on one more block."""

    variance: Array  # (N,): the variance of the error that is independent of the state
    by_camera: Array  # (N, 6): the Jacobian by the camera's pose
    block: Array  # (N,): the index of the other block
    by_block: Array  # (N, 6): the Jacobian by that block

    @staticmethod
    def independent(variance: Array) -> "DepthSource":
        """Return the model of inverse ranges whose errors do not depend on the state."""
        count = len(variance)
        return DepthSource(variance, np.zeros((count, 6)), np.zeros(count, np.int64), np.zeros((count, 6)))


class LandmarkInitializer(ABC):
    """Turns corners into landmarks of `state`, and draws their ids from `ids`."""

    def __init__(self, state: State, settings: EkfSettings, ids: Iterator[int]) -> None:
        self._state, self._settings, self._ids = state, settings, ids

    @abstractmethod
    def offer(self, corners: Points, current: FrameContext) -> None:
        """Take corners that were detected in the current left image. There must be no more than `corners_wanted`."""

    def advance(self, current: FrameContext, room: int) -> None:  # noqa: B027
        """Update whatever is waiting for a depth with the current frame, and add at most `room` landmarks."""

    def corners_wanted(self, room: int) -> int:
        """Return how many new corners it can take, when the state has `room` for that many more landmarks."""
        return room

    def candidate_pixels(self) -> Array:
        """Return the current pixels of the corners that it tracks outside the state, so that new ones avoid them."""
        return np.zeros((0, 2))

    def add_landmarks(
        self, corners: Points, camera: CameraView, rho: Array, source: DepthSource, external_sigma: float = 0.0
    ) -> None:
        """Add corners of the current frame to the state, at the inverse ranges `rho` from the `camera` that saw them.

        With an `external_sigma` above zero, they enter as directions.
        """
        count = len(rho)
        lens = camera.pyramid.lens
        T_world_camera, by_left = camera.pose(self._state.T_world_camera)
        descriptors = np.zeros((count, 32), np.uint8)
        if self._settings.matching == "orb":
            pixels = project_rays(lens, corners.xy_rho[:, :2].copy())[0]
            pixels = orb.snap_to_fast_corners(camera.pyramid, pixels, corners.level)
            descriptors = orb.describe(camera.pyramid, pixels, corners.level, np.zeros(count))
            corners = points_at(camera.pyramid, 0, pixels, corners.level)._replace(slope=corners.slope)

        # The pose and the ray give the errors of the first five parameters, and `source` gives that of the last.
        y, by_camera, by_ray = from_rays(corners.xy_rho[:, :2], rho, T_world_camera)
        ray_sigma = ANCHOR_SIGMA_PX * self._settings.match_sigmas * 2.0**corners.level / lens[1]
        noise = ray_sigma[:, None, None] ** 2 * by_ray @ by_ray.transpose(0, 2, 1)
        noise[:, 5, 5] = source.variance
        by_camera = by_camera @ by_left
        by_camera[:, 5] = source.by_camera
        by_block = np.zeros((count, 6, 6))
        by_block[:, 5] = source.by_block

        new = Landmarks.blank(count)._replace(y=y, level=corners.level, patch=corners.patch, slope=corners.slope)
        new.axes[:] = T_world_camera[:3, :3]
        new.id[:] = [next(self._ids) for _ in range(count)]
        new.external_sigma[:] = external_sigma
        new.descriptor[:] = descriptors
        self._state.add(new, by_camera, noise, source.block, by_block)

    def add_stereo_landmarks(self, corners: Points, left: CameraView) -> None:
        """Add corners of the left image to the state, at the depths that a right or a depth image has given them."""
        rho, sigma = stereo_inverse_ranges(corners, self._settings)
        self.add_landmarks(corners, left, rho, DepthSource.independent(sigma**2))


def stereo_inverse_ranges(corners: Points, settings: EkfSettings) -> tuple[Array, Array]:
    """Convert the inverse depths of triangulated corners to inverse ranges, and return those with their sigmas."""
    cosine = bearings(corners.xy_rho[:, :2])[:, 2]
    return cosine * corners.xy_rho[:, 2], _STEREO_SIGMA_RATIO * settings.match_sigmas * cosine * corners.sigma
