"""Follow the floor from frame to frame, and report the robot's steps as wheels would."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.floor_odometry.alignment import Alignment, Prior, align, scan
from ptam_robot.measure.floor_odometry.cells import Texture, cut_cells, floor_cells, floor_likelihoods, grainiest
from ptam_robot.measure.floor_odometry.side_slip import SWING_HEIGHTS
from ptam_robot.sensors.mount import camera_motion, robot_motion, robot_motion_jacobian
from ptam_robot.vision.pyramid import Pyramid

# The floor is followed on the level whose focal length is nearest to this. On finer ones a faint texture drowns in
# noise, and coarser ones show only the reflections.
_FOCAL_PX = 250
_CELLS = 400
_MIN_CELLS = 40
# The search for a step uses only this many of the cells. Its grid's spacing shifts the nearest of them by this much.
_SEARCH_CELLS = 100
_SEARCH_STEP_PX = 1.3
# It goes so many spacings of travel and of turn to either side: first along each axis, and failing that over both.
_NARROW_SEARCH_STEPS = (5, 3)
_WIDE_SEARCH_STEPS = (5, 10)
# Reflections move less than the floor does. So a step that is n spacings slower than expected has its score divided by
# one plus this times n², up to a limit.
_SLOWING_PENALTY = 0.04
_MAX_SLOWING_PENALTY = 0.6
# The best score must stand out by this many cells' worth. A fall to this share of the last frame's is suspicious.
_MIN_PEAK = 6
_SUSPICIOUS_PEAK_RATIO = 0.6
_MIN_SCORE_SHARE = 0.35
# Something flat that passes looks like a turn at first. From this far on it is told from one, if a shift by one of
# these ratios of the turn scores better by the last ratio.
_MIN_TESTED_TURN_SPACINGS = 4
_SHIFT_RATIOS = np.linspace(0.95, 1.3, 15)
_PASSING_SCORE_RATIO = 1.05
# Reflections pull an alignment by a part of a pixel, however long its step is. So frames are aligned with one
# reference frame until the robot has driven or turned this far from it. A single step that is longer is not measured.
_REFERENCE_TRAVEL_HEIGHTS = 0.3
_REFERENCE_TURN_RAD = 0.15
# From there the robot slides and lifts by about a constant plus a share of its travel, and rocks by an angle.
_SLIDE_SIGMA_HEIGHTS = 0.0005
_SLIDE_SIGMA_SHARE = 0.005
_ROCKING_SIGMA_RAD = 0.01
# A slide looks much like a turn, and reflections make each pass for the other. So the habit holds unless the image
# shows a slide of more than a constant plus some camera heights for each radian turned. Beyond the second of those
# figures, the next frames are aligned without the habit. An image that has turned by less than the last is not tested.
_MAX_SLIDE_HEIGHTS = 0.015
_MAX_SLIDE_HEIGHTS_PER_RAD = (0.12, 0.3)
_MIN_SLIDING_TURN_SPACINGS = 1.0
# The travel and the turn are held only loosely at what the search has found.
_TRAVEL_SIGMA_HEIGHTS = 0.05
_TURN_SIGMA_RAD = 0.03
# A robot stands until it has moved by this share of the search's spacing.
_STANDING_SPACINGS = 0.15
# From this turn on the lever arm is measured: over a grid of its changes and of the turn's, in spacings, and then with
# a prior this wide.
_MIN_SWINGING_TURN_RAD = 0.05
_LEVER_ARM_CHANGES_HEIGHTS = np.linspace(-0.7, 0.7, 11)
_TURN_OFFSETS = np.linspace(-1.5, 1.5, 5)
_FREE_SWING_HEIGHTS = 2.0
_PLANAR = np.array([1, 1, 0, 0, 0, 1])
_ARC = np.array([1, 0, 0, 0, 0, 1])


class Measured(NamedTuple):
    """The robot's twist from one image to the next, and the `Alignment.score_share` that it was found with."""

    twist: Array
    score_share: float
    peak: float  # by how many cells' worth the best step has stood out in the search
    lever_arm_m: float | None = None  # what a turn has shown of it


class _View(NamedTuple):
    texture: Texture
    chosen: Array  # the cells that are searched with
    likelihoods: Array


class _Grid(NamedTuple):
    twists: Array  # of the camera
    travels: Array  # the same in spacings of the robot's travel


class FloorOdometer:
    """Measures the steps of one camera over one floor."""

    def __init__(self, floor: Floor, pyramid: Pyramid, slides: bool = False) -> None:
        self.slides = slides
        """The switch on the habit of driving along an arc. While it is open, the travel sideways is measured."""
        self.is_in_doubt = False
        """Whether the latest images may have shown something else than the floor."""
        self.floor, self.lens = floor, pyramid.lens
        level = pyramid.level_near(_FOCAL_PX)
        self._cells = floor_cells(pyramid, floor, level, _CELLS)
        self._to_robot = robot_motion_jacobian(floor.T_robot_camera, np.eye(4))
        self._spacing_rad = _SEARCH_STEP_PX * (1 << level) / pyramid.lens[1]
        self._spacing_m = self._spacing_rad / (floor.height_m * self._cells.geometry[:, 2].max(initial=1e-3) ** 2)
        self._narrow = self._grid(0, _NARROW_SEARCH_STEPS[1]), self._grid(_NARROW_SEARCH_STEPS[0], 0)
        self._wide = self._grid(*_WIDE_SEARCH_STEPS)
        self._peak = 0.0
        self._passing_turns = 0  # the number of recent turns that a shift of the image explained better
        self.restart(pyramid)

    @property
    def is_covered(self) -> bool:
        """Whether something that passes hides the floor. Reflections can look so once, but seldom twice."""
        return self._passing_turns > 1

    def restart(self, pyramid: Pyramid) -> None:
        """Make this image the one that the next step is measured from."""
        self._reference = self._last = pyramid
        self._T_reference_last = np.eye(4)  # between the two cameras
        self._T_reference_reported = np.eye(4)  # between the robot's poses, as the steps so far add up

    def measure(self, pyramid: Pyramid, guesses: Sequence[Array], with_lever_arm: bool = False) -> Measured | None:
        """Return the robot's step from the last image to this one, which is near one of the `guesses`, if it shows."""
        in_reach = math.hypot(*guesses[0][:2]) < _REFERENCE_TRAVEL_HEIGHTS * self.floor.height_m
        view = self._view(pyramid) if in_reach and len(self._cells.corner) >= _MIN_CELLS else None
        if view is None or (fit := self._locate(view, guesses)) is None:
            self.restart(pyramid)
            return None
        twist = self._robot_twist(fit.T_other_own) * _PLANAR
        self._last, self._T_reference_last = pyramid, fit.T_other_own
        step = log(invert(self._T_reference_reported) @ exp(twist))
        if max(math.hypot(*step[:2]) / self._spacing_m, abs(step[5]) / self._spacing_rad) < _STANDING_SPACINGS:
            return Measured(np.zeros(6), fit.score_share, self._peak)
        self._T_reference_reported = exp(twist)
        travel = math.hypot(*twist[:2]) / self.floor.height_m
        # Where the robot may slide, only a turn on the spot shows the lever arm.
        swings = with_lever_arm and (not self.slides or travel < abs(twist[5]))
        lever_arm_m = self._measure_lever_arm(view, fit.T_other_own) if swings else None
        if travel / _REFERENCE_TRAVEL_HEIGHTS + abs(twist[5]) / _REFERENCE_TURN_RAD > 1:
            self.slides = self._has_slid(twist, _MAX_SLIDE_HEIGHTS_PER_RAD[1])
            self._passing_turns = 0
            self.restart(pyramid)
        return Measured(step, fit.score_share, self._peak, lever_arm_m)

    @property
    def _freedoms(self) -> Array:
        return _PLANAR if self.slides else _ARC

    def _unless_sliding(self, view: _View, on_arc: Alignment) -> Alignment:
        """Return the alignment along an arc, or the one without that habit if it shows that the robot has slid."""
        if (turn := abs(self._robot_twist(on_arc.T_other_own)[5])) < _MIN_SLIDING_TURN_SPACINGS * self._spacing_rad:
            return on_arc
        free = self._align(view, on_arc.T_other_own, _TRAVEL_SIGMA_HEIGHTS * self.floor.height_m)
        twist = self._robot_twist(free.T_other_own)
        if self.is_in_doubt and abs(twist[5]) > turn:
            return on_arc  # A slide with a turn against it also fits someone who crosses before the floor.
        has_slid, self.slides = (self._has_slid(twist, heights) for heights in _MAX_SLIDE_HEIGHTS_PER_RAD)
        return free if has_slid else on_arc

    def _has_slid(self, twist: Array, heights_per_rad: float) -> bool:
        (ahead, left), turn = np.abs(twist[:2]) / self.floor.height_m, abs(twist[5])
        return bool(left > _MAX_SLIDE_HEIGHTS + heights_per_rad * turn + SWING_HEIGHTS * max(turn - ahead, 0))

    def _view(self, pyramid: Pyramid) -> _View:
        texture = cut_cells(pyramid, self._cells)
        likelihoods = floor_likelihoods(self._cells, texture)
        return _View(texture, grainiest(self._cells, texture, likelihoods, _SEARCH_CELLS), likelihoods)

    def _locate(self, view: _View, guesses: Sequence[Array]) -> Alignment | None:
        """Return the camera's pose relative to the reference frame, or None if the floor is not found."""
        # A guess that is within one spacing of the first would lead to the same step.
        spacings = self._spacing_m, self._spacing_m, 1, 1, 1, self._spacing_rad
        guesses = [guesses[0], *(other for other in guesses[1:] if (np.abs(other - guesses[0]) > spacings).any())]
        step, scores = max((self._search_near(view, guess) for guess in guesses), key=lambda found: found[1].max())
        peak = float(np.ptp(scores))
        if peak < max(_SUSPICIOUS_PEAK_RATIO * self._peak, _MIN_PEAK):
            expected = guesses[0]
            step, scores = self._search(view, self._camera_motion(expected * self._freedoms), expected[0], self._wide)
            peak = scores.max() - np.median(scores)
        self._peak = peak
        if peak < _MIN_PEAK:
            return None
        fit = self._align(view, self._T_reference_last @ step)
        if fit.score_share < _MIN_SCORE_SHARE and self._reference is not self._last:
            self.restart(self._last)
            fit = self._align(view, step)
        if not self.slides:
            fit = self._unless_sliding(view, fit)
        if (
            not self.slides
            and np.linalg.norm(log(fit.T_other_own)[3:]) >= _MIN_TESTED_TURN_SPACINGS * self._spacing_rad
        ):
            if self._is_flat_and_passing(view, fit.T_other_own):
                self._passing_turns += 1
            elif self.is_covered:
                self._passing_turns = 0
            if self.is_covered:
                return None
        return fit if fit.score_share >= _MIN_SCORE_SHARE else None

    def _measure_lever_arm(self, view: _View, T_reference_own: Array) -> float | None:
        """Align again with the swing left free, if the robot has turned enough, and return the lever arm of that."""
        twist, height = self._robot_twist(T_reference_own), self.floor.height_m
        if abs(twist[5]) < _MIN_SWINGING_TURN_RAD:
            return None
        # The alignment stays near its guess, so it starts from the best of the swings that move the floor about alike.
        rho = np.median(self._cells.geometry[view.chosen, 2])
        longer, offsets = (grid.ravel() for grid in np.meshgrid(_LEVER_ARM_CHANGES_HEIGHTS * height, _TURN_OFFSETS))
        turns = twist[5] / np.maximum(1 + longer * rho / (1 + max(self.floor.lever_arm_m, 0) * rho), 0.25)
        turns += offsets * self._spacing_rad
        left, about_up = np.linalg.inv(self._to_robot).T[[1, 5]]
        twists = np.outer(longer * turns, left) + np.outer(turns - twist[5], about_up)
        scores = scan(self._reference, self._cells, view.texture, view.chosen, T_reference_own, twists)
        guess = T_reference_own @ exp(twists[scores.argmax()])
        free = self._robot_twist(self._align(view, guess, _FREE_SWING_HEIGHTS * height * abs(twist[5])).T_other_own)
        return self.floor.lever_arm_m + float(free[1] / free[5])

    def _is_flat_and_passing(self, view: _View, T_reference_own: Array) -> bool:
        """Return whether a plain shift of the image explains what seems to be a turn better than that turn does."""
        turn = log(T_reference_own)[3:]
        upright = self._cells._replace(geometry=self._cells.geometry * [1, 1, 0, 0, 0] + [0, 0, 1, 0, 0])
        shifts = np.outer(_SHIFT_RATIOS, [turn[1], -turn[0], 0, 0, 0, 0])
        as_turn = scan(self._reference, self._cells, view.texture, view.chosen, T_reference_own, np.zeros((1, 6)))[0]
        as_shift = scan(self._reference, upright, view.texture, view.chosen, np.eye(4), shifts).max()
        return bool(as_shift > _PASSING_SCORE_RATIO * as_turn)

    def _search_near(self, view: _View, expected: Array) -> tuple[Array, Array]:
        """Search along the turn and then along the travel, and return the same as `_search`."""
        step = self._camera_motion(expected * self._freedoms)
        for grid in self._narrow:
            step, scores = self._search(view, step, expected[0], grid)
        return step, scores

    def _search(self, view: _View, guess: Array, expected_m: float, grid: _Grid) -> tuple[Array, Array]:
        """Return the camera's best motion from the last frame on a grid about the guess, and all the scores."""
        scores = scan(self._last, self._cells, view.texture, view.chosen, guess, grid.twists)
        expected = expected_m / self._spacing_m
        slowing = np.maximum(abs(expected) - np.abs(expected + grid.travels), 0)
        best = (scores / (1 + np.minimum(_SLOWING_PENALTY * slowing**2, _MAX_SLOWING_PENALTY))).argmax()
        return guess @ exp(grid.twists[best]), scores

    def _align(self, view: _View, guess: Array, swing_sigma_m: float = 0.0) -> Alignment:
        """Refine a pose relative to the reference frame, under the habit of driving along an arc, if that holds."""
        twist, height = self._robot_twist(guess), self.floor.height_m
        slide = _SLIDE_SIGMA_HEIGHTS * height + _SLIDE_SIGMA_SHARE * abs(twist[0])
        travel, rocking = _TRAVEL_SIGMA_HEIGHTS * height, _ROCKING_SIGMA_RAD
        sideways = max(slide + swing_sigma_m, travel * self.slides)
        sigmas = [travel, sideways, slide, rocking, rocking, _TURN_SIGMA_RAD]
        weight = self._to_robot / np.array(sigmas)[:, None]
        prior = Prior(log(self._camera_motion(twist * self._freedoms)), weight.T @ weight)
        return align(self._reference, self._cells, *view, guess, prior)

    def _grid(self, travel_steps: int, turn_steps: int) -> _Grid:
        travels, turns = np.mgrid[-travel_steps : travel_steps + 1, -turn_steps : turn_steps + 1].reshape(2, -1, 1)
        ahead, left = np.linalg.inv(self._to_robot).T[[0, 5]]
        return _Grid(travels * self._spacing_m * ahead + turns * self._spacing_rad * left, travels[:, 0])

    def _camera_motion(self, twist: Array) -> Array:
        return camera_motion(self.floor.T_robot_camera, exp(twist))

    def _robot_twist(self, T_camera_motion: Array) -> Array:
        return log(robot_motion(self.floor.T_robot_camera, T_camera_motion))
