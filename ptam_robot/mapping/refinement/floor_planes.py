"""The floor as a state of the map: planes that the robot's poses rest on, and that end at a ramp or on a road."""

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert, planar_part, planar_pose
from ptam_robot.graph.bundle.adjustment import Solver, adjust_keyframes
from ptam_robot.graph.bundle.selection import established_planes
from ptam_robot.graph.factors.resting import REST_SIGMA_M, REST_SIGMA_RAD, Rests
from ptam_robot.graph.variables import Values
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import CENTRE
from ptam_robot.map.draft import Draft
from ptam_robot.mapping.refinement.priors import CalibrationPriors

# A robot within this many deviations of a plane is on it.
_ON_PLANE_SIGMAS = 3
# The images' own tilt drifts by up to this much at each keyframe. A robot that has left its plane by no more than that
# explains has not left it. The drift is counted over this many keyframes at most, beyond which the plane holds it.
_TILT_DRIFT_PX = 0.1
_DRIFT_KEYFRAMES = 24
# Those keyframes are adjusted again, in this many steps, when the last of them has drifted off the plane.
_ITERATIONS = 3
# A floor lifts a robot by less than this between keyframes, as a median. A road and its suspension do more.
_MAX_BUMP_M = 0.001


class FloorPlanes:
    """Rests one map's keyframes on its planes, and keeps each new segment's world level with its first plane."""

    def __init__(self, draft: Draft, solver: Solver, priors: CalibrationPriors) -> None:
        self._priors = priors
        self._draft = draft
        self._solver = solver
        self._first_own = len(draft.keyframes)  # The keyframes of a saved map stay off the planes.
        self._starts: dict[int, Array] = {}  # the robot's planar pose at the first keyframe of each new segment

    def add_keyframe(self, keyframe: int) -> None:
        """Note where the robot starts, if this keyframe begins a segment."""
        draft, floor = self._draft, self._draft.calibrated.floor
        if floor and np.argmax(draft.segment == draft.segment[keyframe]) == keyframe:
            self._starts[keyframe] = planar_part(invert(floor.T_robot_camera @ draft.T_keyframe_world[keyframe]))

    def rest(self, keyframe: int) -> None:
        """Put a keyframe on a plane if its segment is in metres, and likewise those that came before the metres did."""
        draft, floor = self._draft, self._draft.calibrated.floor
        if floor is None or not draft.is_metric(keyframe):
            return
        own = self._own_keyframes(keyframe)
        for k in own[draft.plane[own] < 0]:
            self._choose_plane(k, own[own < k], floor)

    def choose_again(self) -> None:
        """Choose all the planes anew after the calibration has changed, since what seemed a slope may be none now."""
        draft = self._draft
        for segment in np.unique(draft.segment[self._first_own :]):
            own = self._own_keyframes(int(np.argmax(draft.segment == segment)))
            if len(np.unique(draft.plane[own])) > 1:
                draft.plane[own] = -1
                self.rest(own[-1])
        used = np.unique(draft.plane[draft.plane >= 0])
        draft.T_plane_world = draft.T_plane_world[used]
        draft.plane = np.where(draft.plane >= 0, np.searchsorted(used, draft.plane), -1)

    def level(self, final: bool) -> None:
        """After a global adjustment, make each segment's first plane z = 0, with the origin under the robot's start.

        Once the robot has left that plane it may be far away, where levelling would make its pose jump. Then only the
        `final` call levels.
        """
        draft, floor = self._draft, self._draft.calibrated.floor
        for first, start in self._starts.items():
            own = self._own_keyframes(first)
            if floor is None or np.argmax(draft.segment == draft.segment[first]) != first:
                continue  # The segment has been joined to an older one.
            if (plane := draft.plane[first]) >= 0:
                draft.plane[own[np.abs(_residuals(draft, own, plane)).max(axis=1) < _ON_PLANE_SIGMAS]] = plane
            if final or draft.plane[own[-1]] == plane:
                T_robot_world = floor.T_robot_camera @ draft.T_keyframe_world[first]
                T_plane_world = draft.T_plane_world[plane] if established_planes(draft)[first] >= 0 else T_robot_world
                T_plane_start = planar_part(T_plane_world @ invert(T_robot_world))
                draft.move_world(draft.segment[first], invert(T_plane_world) @ T_plane_start @ invert(start))

    def move_axle(self, change_m: float) -> None:
        """Keep the worlds where they are when the camera has turned out to be this much further ahead of the axle."""
        self._starts = {first: start @ planar_pose(-change_m, 0, 0) for first, start in self._starts.items()}

    def begin_at(self, keyframe: int, plane: int) -> None:
        """Put the keyframes since this one on a plane, and leave the earlier ones, which had another mount, alone."""
        self._draft.plane[:keyframe], self._draft.plane[keyframe:] = -1, plane
        self._first_own, self._starts = keyframe, {}

    def reset(self) -> None:
        """Drop the planes, as after the mount has been replaced, and level the world by that mount."""
        self._draft.plane[:] = -1
        self.level(final=True)

    def _own_keyframes(self, keyframe: int) -> Array:
        segment = self._draft.segment
        return self._first_own + np.flatnonzero(segment[self._first_own :] == segment[keyframe])

    def _choose_plane(self, keyframe: int, earlier: Array, floor: Floor) -> None:
        """Put a keyframe on the plane of an earlier one, or else on a new plane."""
        draft = self._draft
        if _is_rough(draft, np.append(earlier[-_DRIFT_KEYFRAMES:], keyframe), floor):
            earlier = earlier[:0]
        # The first plane is tried first, so that the robot comes back to it after a bump.
        for plane in dict.fromkeys(draft.plane[earlier[[0, -1]]].tolist() if len(earlier) else ()):
            draft.plane[keyframe] = plane
            if self._rests(keyframe, earlier[-_DRIFT_KEYFRAMES:]):
                return
        draft.plane[keyframe] = len(draft.T_plane_world)
        T_robot_world = floor.T_robot_camera @ draft.T_keyframe_world[keyframe]
        draft.T_plane_world = np.concatenate([draft.T_plane_world, T_robot_world[None]])

    def _rests(self, keyframe: int, recent: Array) -> bool:
        """Return whether a keyframe is as near its plane as the map's errors explain, and if so pull it back."""
        draft, plane = self._draft, self._draft.plane[keyframe]
        residuals = np.abs(_residuals(draft, np.array([keyframe]), plane)[0]) - _ON_PLANE_SIGMAS
        if (residuals < 0).all():
            return True
        if not (residuals < self._drift(np.append(recent[draft.plane[recent] == plane], keyframe))).all():
            return False
        if established_planes(draft)[keyframe] >= 0:
            adjust_keyframes(draft, np.append(recent, keyframe), self._solver, _ITERATIONS)
        return True

    def _drift(self, keyframes: Array) -> Array:
        """Return how far the map's errors may have moved the last of these keyframes, in the units of its residuals.

        Beside the images' noise, a wrong principal point tilts the map at each turn, and a wrong pitch from the start.
        """
        evidence, poses = self._priors.evidence, invert(self._draft.T_keyframe_world[keyframes])
        turns = np.arccos(((np.einsum("nij,nij->n", poses[1:, :3, :3], poses[:-1, :3, :3]) - 1) / 2).clip(-1, 1))
        tilts = _TILT_DRIFT_PX / self._draft.calibrated.lens[1] + evidence.sigmas[CENTRE].max() * turns
        tilts[:1] += evidence.pitch_sigma
        height_m = tilts @ np.linalg.norm(poses[:-1, :3, 3] - poses[-1, :3, 3], axis=1)
        return np.array([height_m / REST_SIGMA_M, *[tilts.sum() / REST_SIGMA_RAD] * 2])


def _is_rough(draft: Draft, keyframes: Array, floor: Floor) -> bool:
    """Return whether the robot's path over these keyframes rises and falls more than it could on a floor.

    Each position is compared with the line between its neighbours, which the map's slow drift does not disturb.
    """
    T_world_robot = invert(floor.T_robot_camera @ draft.T_keyframe_world[keyframes])
    steps = np.diff(T_world_robot[:, :3, 3], axis=0)
    before, after = np.linalg.norm(steps[:-1], axis=1), np.linalg.norm(steps[1:], axis=1)
    bends = (after[:, None] * steps[:-1] - before[:, None] * steps[1:]) / (before + after + 1e-9)[:, None]
    bumps = np.abs(np.einsum("ni,ni->n", bends, T_world_robot[1:-1, :3, 2]))
    return len(bumps) > 0 and bool(np.median(bumps) > _MAX_BUMP_M)


def _residuals(draft: Draft, keyframes: Array, plane: int) -> Array:
    return Rests(keyframes, np.full(len(keyframes), plane)).linearise(Values.of(draft)).residuals
