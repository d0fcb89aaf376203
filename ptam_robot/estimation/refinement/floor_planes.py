"""The floor as a state of the map: planes that the robot's poses rest on, and that end at a ramp or on a road."""

import numpy as np

from ptam_robot.estimation.bundle.adjustment import Solver, adjust_keyframes, established_planes
from ptam_robot.estimation.bundle.robot_terms import REST_SIGMA_HEIGHTS, REST_SIGMA_RAD, rest_residuals
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert, planar_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft

# A robot within this many deviations of a plane is on it.
_ON_PLANE_SIGMAS = 3
# The images' own tilt drifts by up to this much at each keyframe. A robot that has left its plane by no more than that
# explains has not left it. The drift is counted over this many keyframes at most, beyond which the plane holds it.
_TILT_DRIFT_PX = 0.04
_DRIFT_KEYFRAMES = 24
# Those keyframes are adjusted again, in this many steps, when the last of them has drifted off the plane.
_ITERATIONS = 3


class FloorPlanes:
    """Rests one map's keyframes on its planes, and keeps each new segment's world level with its first plane."""

    def __init__(self, draft: Draft, solver: Solver) -> None:
        self._draft = draft
        self._solver = solver
        self._first_own = len(draft.keyframes)  # The keyframes of a saved map stay off the planes.
        self._starts: dict[int, Array] = {}  # the robot's planar pose at the first keyframe of each new segment

    def add_keyframe(self, keyframe: int) -> None:
        """Note where the robot starts, if this keyframe begins a segment."""
        draft, floor = self._draft, self._draft.calibrated.floor
        if floor and np.argmax(draft.segment == draft.segment[keyframe]) == keyframe:
            self._starts[keyframe] = _planar_part(invert(floor.T_robot_camera @ draft.T_keyframe_world[keyframe]))

    def rest(self, keyframe: int) -> None:
        """Put a keyframe on a plane if its segment is in metres, and likewise those that came before the metres did."""
        draft, floor = self._draft, self._draft.calibrated.floor
        if floor is None or not draft.is_metric(keyframe):
            return
        own = self._own_keyframes(keyframe)
        for k in own[draft.plane[own] < 0]:
            if self._choose_plane(k, own[own < k], floor):
                adjust_keyframes(draft, own[own <= k][-_DRIFT_KEYFRAMES:], self._solver, _ITERATIONS)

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
                draft.plane[own[np.abs(_residuals(draft, own, plane, floor)).max(axis=1) < _ON_PLANE_SIGMAS]] = plane
            if final or draft.plane[own[-1]] == plane:
                T_robot_world = floor.T_robot_camera @ draft.T_keyframe_world[first]
                T_plane_world = draft.T_plane_world[plane] if established_planes(draft)[first] >= 0 else T_robot_world
                T_plane_start = _planar_part(T_plane_world @ invert(T_robot_world))
                draft.move_world(draft.segment[first], invert(T_plane_world) @ T_plane_start @ invert(start))

    def reset(self) -> None:
        """Drop the planes, as after the mount has been replaced, and level the world by that mount."""
        self._draft.plane[:] = -1
        self.level(final=True)

    def _own_keyframes(self, keyframe: int) -> Array:
        segment = self._draft.segment
        return self._first_own + np.flatnonzero(segment[self._first_own :] == segment[keyframe])

    def _choose_plane(self, keyframe: int, earlier: Array, floor: Floor) -> bool:
        """Put a keyframe on an earlier one's plane or else on a new one. Return whether it has drifted off its plane."""
        draft, recent = self._draft, earlier[-_DRIFT_KEYFRAMES:]
        # The first plane is tried first, so that the robot comes back to it after a bump.
        for plane in dict.fromkeys(draft.plane[earlier[[0, -1]]].tolist() if len(earlier) else ()):
            residuals = np.abs(_residuals(draft, np.array([keyframe]), plane, floor)[0])
            allowance = _ON_PLANE_SIGMAS + _drift(draft, keyframe, recent[draft.plane[recent] == plane], floor)
            if (residuals < allowance).all():
                draft.plane[keyframe] = plane
                return bool(residuals.max() > _ON_PLANE_SIGMAS)
        draft.plane[keyframe] = len(draft.T_plane_world)
        T_robot_world = floor.T_robot_camera @ draft.T_keyframe_world[keyframe]
        draft.T_plane_world = np.concatenate([draft.T_plane_world, T_robot_world[None]])
        return False


def _planar_part(T: Array) -> Array:
    return planar_pose(*T[:2, 3], np.arctan2(T[1, 0], T[0, 0]))


def _residuals(draft: Draft, keyframes: Array, plane: int, floor: Floor) -> Array:
    return rest_residuals(draft.T_keyframe_world[keyframes], draft.T_plane_world[plane], floor)


def _drift(draft: Draft, keyframe: int, since: Array, floor: Floor) -> Array:
    """Return how far drift over the keyframes `since` may have moved a keyframe, in the units of its residuals."""
    step_rad = _TILT_DRIFT_PX / draft.calibrated.lens[1]
    positions = invert(draft.T_keyframe_world[np.append(since, keyframe)])[:, :3, 3]
    height_m = step_rad * np.linalg.norm(positions - positions[-1], axis=1).sum()
    tilt = step_rad * len(since) / REST_SIGMA_RAD
    return np.array([height_m / (REST_SIGMA_HEIGHTS * floor.height_m), tilt, tilt])
