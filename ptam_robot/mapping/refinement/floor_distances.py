"""The distances between keyframes as the floor measures them, kept up to date as the calibration changes."""

from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import convert_rays
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.two_view import triangulate
from ptam_robot.graph.factors.distances import FloorBaselines
from ptam_robot.graph.factors.habits import FlatSteps, NoSideSlip
from ptam_robot.graph.scale import ScaleMeasurement, contradicts, floor_baseline
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import FOCAL
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import known_points_in
from ptam_robot.mapping.floor_scale import FloorScaleEstimator, fit_floor, rescale_by_floor
from ptam_robot.mapping.refinement.priors import CalibrationPriors
from ptam_robot.measure.sources.floor import FloorSteps
from ptam_robot.vision.pyramid import Pyramid

# The grid of patches is laid anew once the floor's normal has moved this far, since the lane moves with it.
_MAX_GRID_ERROR_RAD = np.radians(1)
# A measurement is fitted again once the rays that it was made from have moved this far, in focal lengths.
_MAX_STALE_RAY = 0.001
# The scale of a start is a rough one, so over this many keyframes the floor is believed whatever it says.
_START_KEYFRAMES = 3
# A point is on the floor if its height is right to this share. The floor shows if it has this many points, beside a
# multiple of those in the band beneath it, which a wall would have too.
_FLOOR_BAND_SHARE = 0.06
_MIN_FLOOR_POINTS = 10
_MIN_FLOOR_PEAK_RATIO = 3
# A step that fills the lane begins within about this distance.
_OBSTACLE_REACH_HEIGHTS = 5
_NO_WEIGHTS = np.zeros((0, 2, 2))


class _Pair(NamedTuple):
    """The floor's matches between two keyframes. The patches were cut from the first."""

    keyframes: tuple[int, int]
    lenses: Array  # those that the rays refer to
    rays: tuple[Array, Array]
    sigma_share: Array  # of each match's inverse depth
    doubt: float  # as in `add`
    row: int  # in the map's `FloorBaselines`


class FloorDistances:
    """Adds a factor for each keyframe that sees the floor, and keeps its matches."""

    def __init__(self, draft: Draft, priors: CalibrationPriors) -> None:
        self._priors = priors
        self._draft = draft
        self._pairs: list[_Pair] = []
        self._estimator: FloorScaleEstimator | None = None
        self._grid_down = np.zeros(3)
        self._obstacle_seen_from: int | None = None  # a keyframe

    def add(
        self,
        keyframe: int,
        pyramid: Pyramid,
        neighbours: Sequence[tuple[int, Pyramid]],
        rho: float,
        trusted: bool,
        doubt: float,
    ) -> ScaleMeasurement | None:
        """Hold the distance to the first neighbour that shares enough floor, and return that measurement.

        A segment that is not in metres is put in them. Unless its scale is `trusted`, the floor is searched for at any
        depth that `rho`, the inverse depth of the keyframe's near scene, allows. `doubt` is the share by which
        reflections may spoil the measurement.
        """
        draft = self._draft
        estimator = self._estimator_for(pyramid)
        for other, image in neighbours:
            matches = estimator.match(pyramid, image, draft.relative_pose(other, keyframe), None if trusted else rho)
            if matches is None:
                continue
            ends, found = (other, keyframe) if matches.reversed else (keyframe, other), matches.found
            rays = (matches.ray, found.ray)
            pair = _Pair(
                ends,
                draft.lenses[list(ends)],
                rays,
                found.sigma / found.rho,
                doubt,
                len(draft.factors.get(FloorBaselines, ())),
            )
            if measurement := self._fit(pair, found.rho):
                if self._is_confirmed(keyframe) and contradicts(measurement, draft.scale_sigma[keyframe]):
                    # It may be a step or a reflection, and alone it must not pull the map.
                    return None if self._is_at_obstacle(keyframe) else measurement
                self._pairs.append(pair)
                draft.add_factors(floor_baseline(draft, *ends, measurement, follows_lens=FloorSteps in draft.factors))
                if draft.is_metric(keyframe):
                    return measurement
                rescale_by_floor(draft, draft.segment[keyframe], measurement)
                return measurement._replace(metres_per_unit=1.0)
        return None

    def refit(self) -> bool:
        """Fit again the measurements whose lens has changed since, and return whether there were any."""
        draft, changed = self._draft, False
        if not self._pairs:
            return False
        baselines = deepcopy(draft.factors[FloorBaselines])  # Snapshots share the table.
        for index, pair in enumerate(self._pairs):
            lenses = draft.lenses[list(pair.keyframes)]
            first, second = (convert_rays(pair.lenses[n], lenses[n], pair.rays[n], _NO_WEIGHTS)[0] for n in (0, 1))
            if np.abs(first - pair.rays[0]).max() < _MAX_STALE_RAY:
                continue
            pair = self._pairs[index] = pair._replace(lenses=lenses, rays=(first, second))
            T = draft.relative_pose(*pair.keyframes)
            changed, baselines.sigma_share[pair.row] = True, np.inf
            if measurement := self._fit(pair, triangulate(first, second, invert(T))):
                baselines.length[pair.row] = floor_baseline(draft, *pair.keyframes, measurement).length[0]
                baselines.sigma_share[pair.row] = measurement.sigma
                if np.isfinite(baselines.focal_px[pair.row]):
                    baselines.focal_px[pair.row] = draft.calibrated.rig.camera.intrinsics[1]
        draft.remove_factors(FloorBaselines)
        draft.add_factors(baselines)
        return changed

    def revoke(self) -> None:
        """Take back all that the floor has measured, and the metres that it gave, because it was not the floor."""
        draft = self._draft
        draft.remove_factors(FloorBaselines, FloorSteps, FlatSteps, NoSideSlip)
        draft.scale_sources = [None if source == "floor" else source for source in draft.scale_sources]
        self.forget()

    def forget(self) -> None:
        """Drop the matches, after their factors have been taken out of the map."""
        self._pairs, self._obstacle_seen_from = [], None

    @property
    def _floor(self) -> Floor:
        floor = self._draft.calibrated.floor
        assert floor is not None
        return floor

    def _estimator_for(self, pyramid: Pyramid) -> FloorScaleEstimator:
        if self._estimator is None or np.linalg.norm(self._floor.down - self._grid_down) > _MAX_GRID_ERROR_RAD:
            self._estimator, self._grid_down = FloorScaleEstimator(self._floor, pyramid), self._floor.down
        return self._estimator

    def _is_confirmed(self, keyframe: int) -> bool:
        """Return whether anything but its start has held the scale of a keyframe's segment."""
        draft = self._draft
        return draft.is_metric(keyframe) and (draft.segment == draft.segment[keyframe]).sum() > _START_KEYFRAMES

    def _is_at_obstacle(self, keyframe: int) -> bool:
        """Return whether the plane that contradicts the map at a keyframe is known to be something else than the floor.

        Close to a step the floor is out of view, so the finding holds for some way.
        """
        draft = self._draft
        if self._points_show_floor(keyframe):
            self._obstacle_seen_from = keyframe
        if (seen_from := self._obstacle_seen_from) is None or draft.segment[seen_from] != draft.segment[keyframe]:
            return False
        distance_m = np.linalg.norm(draft.relative_pose(seen_from, keyframe)[:3, 3])
        return bool(distance_m < _OBSTACLE_REACH_HEIGHTS * self._floor.height_m)

    def _points_show_floor(self, keyframe: int) -> bool:
        """Return whether a keyframe's points lie thickly at the floor's height, which shows that the scale is right."""
        drops = known_points_in(self._draft, keyframe, _FLOOR_BAND_SHARE) @ self._floor.down
        bands = np.round((drops / self._floor.height_m - 1) / (2 * _FLOOR_BAND_SHARE))
        return bool((bands == 0).sum() >= _MIN_FLOOR_POINTS + _MIN_FLOOR_PEAK_RATIO * (bands == 1).sum())

    def _fit(self, pair: _Pair, rho: Array) -> ScaleMeasurement | None:
        ahead, T = rho > 0, self._draft.relative_pose(*pair.keyframes)
        if not ahead.any():
            return None
        measurement = fit_floor(self._floor, pair.rays[0][ahead], rho[ahead], (pair.sigma_share * rho)[ahead], T)
        if measurement is None:
            return None
        measurement = measurement._replace(sigma=float(np.hypot(measurement.sigma, pair.doubt)))
        if self._priors.widened[FOCAL]:
            return measurement
        # The distance ahead is proportional to the focal length. A change in that which is within the estimate's own
        # bias may serve the geometry, but it is no reason to change the metres.
        return measurement._replace(
            metres_per_unit=measurement.metres_per_unit * float(np.exp(-self._draft.calibrated.offsets[FOCAL]))
        )
