"""Measure, from the floor, how many metres lie between two keyframes.

Floors have few corners, so a fixed grid of patches is matched instead, each warped as the floor would be.
"""

from typing import NamedTuple

import numpy as np

from ptam_robot.estimation.matching.epipolar import search_lines
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.geometry.poses import invert, scaled
from ptam_robot.geometry.robust import tukey_weights
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.point_creation import points_at
from ptam_robot.map.tables import Constraints
from ptam_robot.vision.pyramid import Pyramid

# The lane ahead, in camera heights: beside it lie kerbs and furniture, and farther off pitch matters too much.
_LANE_LENGTH, _LANE_HALF_WIDTH = 10.0, 1.5
_PROBES = (200, 100)  # at levels 0 and 1
_FLATNESS = 0.015
_PITCH_SIGMA, _ROLL_SIGMA = np.radians(0.3), np.radians(1.5)
_LEAST_PROBES = 15


class ScaleMeasurement(NamedTuple):
    metres_per_unit: float
    sigma: float  # relative


def distance_constraint(a: int, b: int, T_a_b: Array, measurement: ScaleMeasurement) -> Constraints:
    """Holds the length of the motion `T_a_b`, once in metres, and nothing else."""
    measured, weight = scaled(T_a_b, measurement.metres_per_unit), np.zeros((1, 6, 6))
    travel = measured[:3, 3]
    weight[0, 0, :3] = travel / (measurement.sigma * travel @ travel)
    return Constraints(np.array([a]), np.array([b]), measured[None], weight)


class FloorScaleEstimator:
    def __init__(self, floor: Floor, pyramid: Pyramid) -> None:
        self._floor = floor
        grids = [self._grid(pyramid, level, count) for level, count in enumerate(_PROBES)]
        self._pixels, self._levels = np.vstack(grids), np.repeat([0, 1], [len(grid) for grid in grids])

    def measure(
        self, pyramid: Pyramid, other: Pyramid, T_other_own: Array, nearest_rho: float | None
    ) -> ScaleMeasurement | None:
        """None if too little floor shows. `nearest_rho` bounds the search while the map is not in metres."""
        if T_other_own[2, 3] < 0:  # in reverse, the floor near this camera was never seen by the other
            pyramid, other, T_other_own = other, pyramid, invert(T_other_own)
        probes = points_at(pyramid, 0, self._pixels, self._levels)
        rays = probes.xy_rho[:, :2]
        probes.slope[:], expected = self._floor.slope(rays), self._floor.inverse_depth(rays)
        if len(rays) < _LEAST_PROBES:
            return None
        if nearest_rho is None:
            low, high = 0.5 * expected, 1.8 * expected
        else:
            low, high = 0 * expected, nearest_rho * expected / expected.max()
        found = search_lines(other, T_other_own, probes, np.arange(len(rays)), low, high)
        good = (found.correlation > 0.7) & (found.error < 3) & (found.sigma < 0.1 * found.rho)
        if good.sum() < _LEAST_PROBES:
            return None
        return self._fit(homogeneous(rays[good]), found.rho[good], found.sigma[good], invert(T_other_own)[:3, 3])

    def _fit(self, rays: Array, rho: Array, sigma: Array, travel: Array) -> ScaleMeasurement | None:
        """Fit the plane rho = (down + tilt) · ray / height, where height is in the map's units."""
        down, ahead = self._floor.down, travel / np.linalg.norm(travel)
        # A robot drives along its floor, which tells the pitch better than the rig file does.
        if abs(ahead @ down) > np.sin(np.radians(10)):
            return None
        down = down - (ahead @ down) * ahead
        basis = np.array([down / np.linalg.norm(down), ahead, np.cross(down, ahead)])
        A = rays @ basis.T
        nearness = rho / np.maximum(A[:, 0], 1e-3)
        spread = np.hypot(sigma / rho, 2 * _FLATNESS)
        guesses = np.sort(nearness)[:: len(nearness) // 40 + 1]
        density = np.exp(-0.5 * ((np.log(nearness) - np.log(guesses)[:, None]) / spread) ** 2) @ (1 / spread)
        plane = np.array([guesses[density.argmax()], 0, 0])
        sigma = np.hypot(sigma, _FLATNESS * rho)
        for widen in (1.5, 1.2, 1.0, 1.0, 1.0):
            weights = tukey_weights((A @ plane - rho) / sigma, 0.7 * widen)
            # Probes share their errors, so however many there are, they count as this few against the tilt.
            share = min(1.0, 20 / max(weights.sum(), 1))
            information = A.T * (share * weights / sigma**2)
            H = information @ A + np.diag([1e-9, _PITCH_SIGMA**-2, _ROLL_SIGMA**-2]) / plane[0] ** 2
            plane = np.linalg.solve(H, information @ rho)
            if not plane[0] > 0:
                return None
        on_floor = weights > 0.3
        if on_floor.sum() < max(_LEAST_PROBES, 0.4 * len(rho)):
            return None
        far, near = np.percentile(A[on_floor, 0], [10, 90])
        if near < 1.2 * far:  # one row of a wall
            return None
        relative = np.sqrt(np.linalg.inv(H)[0, 0]) / plane[0]
        return ScaleMeasurement(self._floor.height_m * float(np.linalg.norm(plane)), float(np.hypot(relative, 0.01)))

    def _grid(self, pyramid: Pyramid, level: int, count: int) -> Array:
        left, top, width, height = pyramid.boxes[level]
        v, u = np.mgrid[8 : height - 8 : 2, 8 : width - 8 : 2]
        pixels = np.column_stack([u.ravel(), v.ravel()]) * float(1 << level)
        rays = homogeneous(unproject_pixels(pyramid.lens, pixels)) @ self._floor.T_robot_camera[:3, :3].T
        drop = -rays[:, 2]
        lane = (np.abs(rays[:, 1]) < _LANE_HALF_WIDTH * drop) & (np.abs(rays[:, 0]) < _LANE_LENGTH * drop)
        lane &= pyramid.usable[top + v, left + u].ravel() > 0
        step = 2 * max(2, round(np.sqrt(lane.sum() / count)))
        return pixels[lane & (u.ravel() % step == 0) & (v.ravel() % step == 0)]
