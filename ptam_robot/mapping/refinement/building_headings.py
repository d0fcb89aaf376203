"""Hold the heading by a building's main directions, where plain views would let it drift.

Two keyframes that see the same axes know the turn between them up to quarter turns, however far apart they are. A place
without such axes, or with others than those seen so far, adds nothing.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.manhattan import Axes, find_axes, quarter_wrapped
from ptam_robot.geometry.poses import log, make_pose, planar_pose
from ptam_robot.graph.factors.walls import WallSightings
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import FOCAL, Calibration
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Snapshot
from ptam_robot.mapping.refinement.focal_by_turns import FocalByTurns
from ptam_robot.mapping.refinement.priors import CalibrationPriors
from ptam_robot.mapping.refinement.wall_skew import WallSkew
from ptam_robot.measure.floor_odometry.lever_arm import LEVER_ARM_TURN_SHARE
from ptam_robot.measure.floor_odometry.plain_view import is_plain, resolves_floor
from ptam_robot.measure.frame import Frame
from ptam_robot.sensors.dead_reckoning import DeadReckoning
from ptam_robot.vision.edges import end_directions, line_segments

# A wall is straight to about this angle.
_BUILDING_SIGMA_RAD = np.radians(0.2)
# While the focal length is being corrected, a turn is doubtful by this share of that correction.
_MISREAD_SHARE = 0.5
# A heading errs by the turn during this time, as the shutter and the blur skew the edges, and off the optical axis by
# this share of the focal length.
_TURN_SIGMA_S = 0.025
_FOCAL_SIGMA_SHARE = 0.02
# A vaguer heading than this is not used, and the keyframe that others refer to must be surer.
_MAX_SIGMA_RAD = np.radians(0.8)
_MAX_REFERENCE_SIGMA_RAD = np.radians(0.35)
# Axes belong to the building once this many keyframes, over this much travel, have seen them. Furniture has its own.
_CONFIRMING_KEYFRAMES = 4
_CONFIRMING_HEIGHTS = 3.0
# Axes are the same if they differ by no more than some deviations and the drift since they were last seen. That is
# bounded by a share of the turn and an angle for each camera height, and beyond the last figure they are others.
_GATE_SIGMAS = 3
_DRIFT_TURN_SHARE = 0.025
_DRIFT_RAD_PER_HEIGHT = 0.001
_MAX_DRIFT_RAD = np.radians(5)
# A passer-by or a slipping wheel can turn the map by more than it drifts. So within this distance of where the
# building's axes were last seen, only that last figure holds.
_SAME_PLACE_HEIGHTS = 1.0
# A local adjustment cannot bend what lies behind it. So this many headings in a row that are off to one side by this
# many deviations call for a global one, but not again within so many keyframes.
_LASTING_KEYFRAMES = 3
_LASTING_SIGMAS = 1.5
_RESTING_KEYFRAMES = 15


def has_building_heading(world: Snapshot, keyframe: int) -> bool:
    """Return whether the building's axes hold a keyframe's heading."""
    return WallSightings in world.factors and keyframe in world.factors[WallSightings].b


class _Sighting(NamedTuple):
    keyframe: int
    segments: Array  # in pixels, so that they can be measured again through a better lens
    dead_reckoning: DeadReckoning
    calibration: Calibration
    axes: Axes

    @property
    def heading(self) -> float:
        """The robot's heading from the nearest of the axes."""
        assert self.calibration.floor is not None
        ahead = self.calibration.floor.T_robot_camera[0, :3] @ self.axes.R_camera_building
        return math.atan2(ahead[1], ahead[0])


@dataclass
class _Direction:
    """One set of axes, as its reference keyframe sees it."""

    reference: _Sighting
    latest_keyframe: int
    skew: WallSkew
    waiting: list[_Sighting] = field(default_factory=list)  # until it is confirmed
    confirmed: bool = False
    drift_rad: float = 0.0
    latest: _Sighting | None = None  # that has become a factor


class BuildingHeadings:
    """Adds a factor on the heading of each plain keyframe that sees axes which an earlier one has seen."""

    def __init__(self, draft: Draft, priors: CalibrationPriors) -> None:
        self._draft = draft
        self._priors = priors
        self._focal = FocalByTurns()
        self._directions: list[_Direction] = []
        self._errors: list[float] = []  # of the latest headings, in deviations
        self._rested_at = 0
        self._has_new_prior = False

    def add_keyframe(self, keyframe: int, frame: Frame) -> bool:
        """Take a new keyframe, and return whether it calls for an adjustment of the whole map."""
        calibration = self._draft.calibrated
        if not resolves_floor(calibration):
            return False
        estimated_lever_arm = frame.dead_reckoning.lever_arm_m is not None
        self._add_drift(keyframe, estimated_lever_arm)
        if not is_plain(frame.pyramid, was_plain=True):
            return False
        self._has_new_prior = False
        if sighting := self._sight(keyframe, line_segments(frame.pyramid), frame.dead_reckoning):
            self._associate(sighting)
            # A turn that the floor measures too large may then be the lever arm's fault, and says nothing of the lens.
            if estimated_lever_arm:
                self._priors.measure_focal(self._draft, None)
                self._priors.focal_significance = 0.0
            elif self._priors.frees_lens and self._focal.add(
                frame.dead_reckoning, sighting.heading, sighting.axes.heading_sigma, calibration
            ):
                self._priors.measure_focal(self._draft, self._focal.estimate())
                self._priors.focal_significance = self._focal.significance()
                return True
        latest = np.array(self._errors[-_LASTING_KEYFRAMES:])
        lasting = len(latest) == _LASTING_KEYFRAMES and max(latest.min(), -latest.max()) > _LASTING_SIGMAS
        if not lasting or keyframe < self._rested_at:
            return self._has_new_prior
        self._errors, self._rested_at = [], keyframe + _RESTING_KEYFRAMES
        return True

    def _add_drift(self, keyframe: int, estimated_lever_arm: bool) -> None:
        floor = self._draft.calibrated.floor
        assert floor is not None
        step = log(self._draft.relative_pose(max(keyframe - 1, 0), keyframe))
        travel, turn = np.linalg.norm(step.reshape(2, 3), axis=1)
        share = _DRIFT_TURN_SHARE + _GATE_SIGMAS * LEVER_ARM_TURN_SHARE * estimated_lever_arm
        limit_rad = _MAX_DRIFT_RAD * (1 + estimated_lever_arm)
        drift_rad = share * turn + _DRIFT_RAD_PER_HEIGHT * travel / floor.height_m
        for direction in self._directions:
            direction.drift_rad = min(direction.drift_rad + drift_rad, limit_rad)

    def _sight(self, keyframe: int, segments: Array, dead_reckoning: DeadReckoning) -> _Sighting | None:
        calibration = self._draft.calibrated
        assert calibration.floor is not None
        ends = end_directions(self._draft.lenses[keyframe], segments)
        if (axes := find_axes(ends, calibration.floor.T_robot_camera[:3, :3].T)) is None:
            return None
        off_axis = abs(axes.R_camera_building[2, 0] * axes.R_camera_building[2, 1])
        sigma = math.hypot(
            axes.heading_sigma,
            _BUILDING_SIGMA_RAD,
            _TURN_SIGMA_S * dead_reckoning.turn_rate,
            _FOCAL_SIGMA_SHARE * off_axis,
        )
        sighting = _Sighting(keyframe, segments, dead_reckoning, calibration, axes._replace(heading_sigma=sigma))
        return sighting if sigma < _MAX_SIGMA_RAD else None

    def _current(self, sighting: _Sighting) -> _Sighting | None:
        """Return the same sighting through the map's present calibration."""
        return sighting if sighting.calibration is self._draft.calibrated else self._sight(*sighting[:3])

    def _associate(self, sighting: _Sighting) -> None:
        """Add the sighting to the oldest direction that it fits, or else begin one in place of any unconfirmed."""
        segment = self._draft.segment
        for direction in self._directions:
            same_world = segment[direction.reference.keyframe] == segment[sighting.keyframe]
            if same_world and (reference := self._current(direction.reference)):
                direction.reference = reference
                error = abs(self._compare(reference, sighting)[0])
                if error < _GATE_SIGMAS * sighting.axes.heading_sigma + self._allowed_rad(direction, sighting.keyframe):
                    direction.drift_rad, direction.latest_keyframe = min(direction.drift_rad, error), sighting.keyframe
                    self._add(direction, sighting)
                    return
        if sighting.axes.heading_sigma < _MAX_REFERENCE_SIGMA_RAD:
            self._directions = [known for known in self._directions if known.confirmed]
            self._directions.append(_Direction(sighting, sighting.keyframe, WallSkew(self._draft)))

    def _allowed_rad(self, direction: _Direction, keyframe: int) -> float:
        """Return how far the map's heading at a keyframe may be from a direction that it still sees."""
        floor = self._draft.calibrated.floor
        assert floor is not None
        travel = np.linalg.norm(self._draft.relative_pose(direction.latest_keyframe, keyframe)[:3, 3])
        same_place = direction.confirmed and travel < _SAME_PLACE_HEIGHTS * floor.height_m
        return max(direction.drift_rad, _MAX_DRIFT_RAD * same_place)

    def _add(self, direction: _Direction, sighting: _Sighting) -> None:
        draft, reference = self._draft, direction.reference
        assert draft.calibrated.floor is not None
        direction.waiting.append(sighting)
        travel = np.linalg.norm(draft.relative_pose(reference.keyframe, sighting.keyframe)[:3, 3])
        far = travel > _CONFIRMING_HEIGHTS * draft.calibrated.floor.height_m
        direction.confirmed |= bool(far and len(direction.waiting) + 1 >= _CONFIRMING_KEYFRAMES)
        if not direction.confirmed:
            return
        for seen in filter(None, map(self._current, direction.waiting)):
            error, quarters, T_reference_seen = self._compare(reference, seen)
            wall = direction.skew.wall(quarters % 2, seen.keyframe)
            self._measure_corner(direction, seen, error, quarters)
            weight = np.zeros((6, 6))
            weight[5, 3:] = reference.axes.R_camera_building[:, 2] / seen.axes.heading_sigma
            ends = reference.keyframe, seen.keyframe
            draft.add_factors(WallSightings.single(*ends, T_reference_seen, weight, wall))
            error -= direction.skew.angle_of(wall)
            self._errors = [*self._errors[-_LASTING_KEYFRAMES:], error / seen.axes.heading_sigma]
        direction.waiting = []

    def _measure_corner(self, direction: _Direction, seen: _Sighting, error: float, quarters: int) -> None:
        """If the robot has turned to the other axis, measure the angle between the two. See `_compare` for the rest."""
        last, direction.latest = direction.latest or direction.reference, seen
        last_error, last_quarters, _ = self._compare(direction.reference, last)
        if (quarters - last_quarters) % 2 == 0:
            return
        motion, step = seen.dead_reckoning.floor_since(last.dead_reckoning), error - last_error
        if motion.has_travel:  # The corners of a plain view can misjudge a turn by degrees, so the floor has a say.
            step = (step + quarter_wrapped(motion.turn_rad - seen.heading + last.heading)) / 2
        misread = _MISREAD_SHARE * abs(self._draft.calibrated.offsets[FOCAL] * motion.turn_rad)
        self._has_new_prior |= direction.skew.add_corner(step if quarters % 2 else -step, motion.turn_sigma + misread)

    def _compare(self, reference: _Sighting, seen: _Sighting) -> tuple[float, int, Array]:
        """Return the error of the map's turn between two sightings, and the quarter turns and pose of their axes."""
        T = self._draft.relative_pose(reference.keyframe, seen.keyframe)
        R_reference_building, R_seen_building = reference.axes.R_camera_building, seen.axes.R_camera_building
        between = R_reference_building.T @ T[:3, :3] @ R_seen_building
        turn = np.arctan2(between[1, 0], between[0, 0])
        error = float(quarter_wrapped(turn))
        R = R_reference_building @ planar_pose(0, 0, turn - error)[:3, :3] @ R_seen_building.T
        return error, round((turn - error) / (np.pi / 2)) % 4, make_pose(R, T[:3, 3])
