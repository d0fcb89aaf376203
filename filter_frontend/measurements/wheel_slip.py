"""Update with the wheels and then the image, unless the image alone shows that the wheels slip."""

import math
from collections.abc import Callable

import numpy as np

from filter_frontend.association.update import Association
from filter_frontend.measurements.constraints import FrameConstraints
from filter_frontend.measurements.drag import DragCheck
from filter_frontend.state.inverse_depth import from_camera
from filter_frontend.state.vector import PREVIOUS_VIEW, State
from ptam_robot.geometry.poses import invert, log
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.matching.slip import judge
from ptam_robot.sensors.mount import robot_motion

# The image is tried alone if the matches fall to this share of the last frame's, or if the update has left the state
# this many of the wheels' deviations away from them.
_SUSPICIOUS_FOUND_RATIO = 0.75
_SUSPICIOUS_SIGMAS = 2.0
# Alone it must match this many landmarks, and lose few of those that fit the wheels, since those vouch for them. The
# wheels are in dispute if it then puts the state this far from them.
_MIN_MATCHES = 20
_MAX_LOST_SHARE = 0.2
_DISPUTED_SIGMAS = 4.0
# Only a landmark that has been matched in this many frames can overrule them. Fewer will do against wheels that
# stand, since a dead encoder reads just that.
_PROVEN_FRAMES = 10
_PROVEN_FRAMES_WHILE_STILL = 3
# A robot that slips still moves along its heading, but for this share of its travel plus a constant.
_MAX_SLIDE_SHARE = 0.25
_MAX_SLIDE_HEIGHTS = 0.008
# Wheels that have slipped are left out for this long, since the filter would bend its depths to a lasting slip.
_DISTRUST_S = 0.5


class SlipCheck:
    """Remembers the last slip of one filter's wheels."""

    def __init__(self, state: State) -> None:
        self._state = state
        self.slipped = False  # whether the latest update has left the wheels out
        self._drag_check = DragCheck(state)
        self._last_found = 0
        self._distrusted_until = -math.inf

    def update(self, constraints: FrameConstraints, measure: Callable[[], Association]) -> Association:
        """Take the state from its prediction to its estimate. `measure` is the update with the image."""
        self.slipped = False
        association = self._update(constraints, measure)
        self._last_found = len(association.found)
        return association

    def _update(self, constraints: FrameConstraints, measure: Callable[[], Association]) -> Association:
        state, predicted, motion = self._state, self._state.saved(), constraints.motion
        constraints.apply(state)
        sensed = state.position
        association = measure()
        dragged = self._drag_check.is_dragged(constraints)
        if motion.floor_seen:
            self._distrusted_until = -math.inf  # The floor does not slip, so each of its steps is judged anew.
        # Where the wheels and the floor's image agree, neither has slipped.
        may_slip = not motion.floor_seen or motion.by_floor or motion.still
        if may_slip and (dragged or self._is_suspicious(constraints, association)):
            with_wheels = state.saved()
            state.restore(predicted)
            alone = measure()
            self.slipped = self._overrules(constraints, alone, association, sensed)
            if self.slipped:
                return alone
            state.restore(with_wheels)
        if not dragged:
            return association
        state.restore(predicted)
        constraints.apply(state)
        self._drag_check.hold_travel(constraints)
        return measure()

    def _is_suspicious(self, constraints: FrameConstraints, association: Association) -> bool:
        """Return whether the update with the wheels has gone so badly that the image is worth trying alone."""
        return (
            constraints.after.timestamp < self._distrusted_until
            or len(association.found) <= _SUSPICIOUS_FOUND_RATIO * self._last_found
            or np.abs(constraints.misfits(self._state)).max(initial=0) > _SUSPICIOUS_SIGMAS
        )

    def _overrules(
        self, constraints: FrameConstraints, alone: Association, with_wheels: Association, sensed: Array
    ) -> bool:
        """Return whether the update with the image `alone`, which the state holds, is to stand."""
        state, now = self._state, constraints.after.timestamp
        lost = np.setdiff1d(with_wheels.found, alone.found, assume_unique=True)
        if len(alone.found) < _MIN_MATCHES or len(lost) > _MAX_LOST_SHARE * len(alone.found):
            return False
        surprise = constraints.surprise(state) if _is_drivable(state, constraints) else 0.0
        if surprise > _DISPUTED_SIGMAS and self._shows_slip(constraints, alone, sensed):
            self._distrusted_until = now + _DISTRUST_S
        return bool(now < self._distrusted_until and surprise > _SUSPICIOUS_SIGMAS)

    def _shows_slip(self, constraints: FrameConstraints, association: Association, sensed: Array) -> bool:
        """Return whether the matches contradict the wheels, which gave the position `sensed`, all across the view."""
        state, matches = self._state, association.matches[0]
        y, axes = state.landmarks.y[matches.point], state.landmarks.axes[matches.point]
        rho = y[:, 5] / from_camera(y, axes, state.T_world_camera)[0][:, 2]
        shift = (sensed - state.position) @ state.T_world_camera[:3, :3]
        motion = constraints.motion
        proven = state.landmarks.found[matches.point] >= (
            _PROVEN_FRAMES_WHILE_STILL if motion.still else _PROVEN_FRAMES
        )
        found_share = len(association.found) / len(association.searched) * (not motion.floor_seen)
        return judge(constraints.after.pyramid, matches, rho, shift, proven, found_share).slipped


def _is_drivable(state: State, constraints: FrameConstraints) -> bool:
    """Return whether the robot can have made the state's last step. Wrong depths make a turn look like a slide."""
    floor = constraints.calibration.floor
    if floor is None or constraints.motion.still:
        return True  # A robot whose wheels stand may be carried in any direction.
    T_before_after = invert(state.views[PREVIOUS_VIEW]) @ state.T_world_camera
    ahead, left, up = log(robot_motion(floor.T_robot_camera, T_before_after))[:3]
    return math.hypot(left, up) < _MAX_SLIDE_SHARE * abs(ahead) + _MAX_SLIDE_HEIGHTS * floor.height_m
