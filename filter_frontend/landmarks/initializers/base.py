"""What the three initializations share."""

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


class FrameContext(NamedTuple):
    """The frame at hand, after its update."""

    pyramid: Pyramid
    matches: Matches
    floor: Floor | None  # if the map is in metres
    inverse_range: float  # the median of the matched landmarks


class DepthSource(NamedTuple):
    """What new landmarks' inverse ranges depend on: the camera's pose, one more block, and noise of their own."""

    variance: Array
    by_camera: Array
    block: Array
    by_block: Array

    @staticmethod
    def independent(variance: Array) -> "DepthSource":
        count = len(variance)
        return DepthSource(variance, np.zeros((count, 6)), np.zeros(count, np.int64), np.zeros((count, 6)))


class LandmarkInitializer(ABC):
    def __init__(self, state: State, settings: EkfSettings, ids: Iterator[int]) -> None:
        self._state, self._settings, self._ids = state, settings, ids

    @abstractmethod
    def offer(self, corners: Points, current: FrameContext) -> None:
        """Take new corners of this frame, at most as many as it `wants`."""

    def advance(self, current: FrameContext, room: int) -> None:  # noqa: B027
        """Follow what is waiting for a depth. At most `room` landmarks may be added."""

    def wants(self, room: int) -> int:
        return room

    def waiting_pixels(self) -> Array:
        """Of corners that it follows outside the state."""
        return np.zeros((0, 2))

    def enter(
        self, corners: Points, camera: CameraView, rho: Array, source: DepthSource, external_sigma: float = 0.0
    ) -> None:
        """Put corners of this frame in the state, anchored at the camera that saw them."""
        count, lens, (pose, by_left) = len(rho), camera.pyramid.lens, camera.pose(self._state.T_world_camera)
        descriptors = np.zeros((count, 32), np.uint8)
        if self._settings.matching == "orb":
            pixels = orb.on_fast_corners(
                camera.pyramid, project_rays(lens, corners.xy_rho[:, :2].copy())[0], corners.level
            )
            descriptors = orb.describe(camera.pyramid, pixels, corners.level, np.zeros(count))
            corners = points_at(camera.pyramid, 0, pixels, corners.level)._replace(slope=corners.slope)
        y, by_camera, by_ray = from_rays(corners.xy_rho[:, :2], rho, pose)
        sigma = ANCHOR_SIGMA_PX * self._settings.match_sigmas * 2.0**corners.level / lens[1]
        noise = sigma[:, None, None] ** 2 * by_ray @ by_ray.transpose(0, 2, 1)
        by_camera, by_block = by_camera @ by_left, np.zeros((count, 6, 6))
        by_camera[:, 5], by_block[:, 5], noise[:, 5, 5] = source.by_camera, source.by_block, source.variance
        new = Landmarks.blank(count)._replace(y=y, level=corners.level, patch=corners.patch, slope=corners.slope)
        new.axes[:], new.id[:], new.external_sigma[:] = (
            pose[:3, :3],
            [next(self._ids) for _ in range(count)],
            external_sigma,
        )
        new.descriptor[:] = descriptors
        self._state.add(new, by_camera, noise, source.block, by_block)

    def enter_stereo(self, corners: Points, left: CameraView) -> None:
        """The same for corners that have a depth and its deviation."""
        rho, sigma = stereo_ranges(corners, self._settings)
        self.enter(corners, left, rho, DepthSource.independent(sigma**2))


def stereo_ranges(corners: Points, settings: EkfSettings) -> tuple[Array, Array]:
    """Their inverse ranges and deviations, which allow for the error of the left ray as well."""
    cosine = bearings(corners.xy_rho[:, :2])[:, 2]
    return cosine * corners.xy_rho[:, 2], 2 * settings.match_sigmas * cosine * corners.sigma
