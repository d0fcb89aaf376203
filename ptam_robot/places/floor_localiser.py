"""Locate frames in a finished map by its floor alone, which works from any heading and where no corner is found."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import invert, planar_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.neighbourhood import findable_keyframes
from ptam_robot.map.tables import Snapshot
from ptam_robot.measure.frame import Frame
from ptam_robot.places.floor_mosaic import SEARCH_PX, Mosaic, match_near, render, view_poses
from ptam_robot.places.floor_search import FloorSearch, FoundFloor
from ptam_robot.sensors.dead_reckoning import DeadReckoning
from ptam_robot.sensors.mount import camera_motion
from ptam_robot.support.search_thread import SearchThread
from ptam_robot.vision.floor_view import VIEW_PX, FloorView, FloorViewer

# Chance gives scores of up to 6 in a whole map. A printed floor gives high ones at every repeat of its pattern, so a
# place must also score far better than any other.
_MIN_FOUND_SCORE = 12
_MAX_FOUND_RIVAL_SHARE = 0.45
# Away from the mapped path, a match may well be one repeat of a pattern whose others were never seen. So the robot must
# be found within this distance of a keyframe.
_MAX_OFF_PATH_HEIGHTS = 2.5
# Near a known pose there are fewer places to be mistaken.
_MIN_FOLLOWED_SCORE = 8
_MAX_FOLLOWED_RIVAL_SHARE = 0.6
# The true place must lie in the search's window with this many deviations of the guess to spare.
_GUESS_SIGMAS = 2
# One mosaic of this size serves until the view's centre is so far from its own.
_MOSAIC_PX = 8 * VIEW_PX // 3
_MAX_OFFSET_PX = VIEW_PX // 2
# The robot drives on during a search. So on the search thread, which delays no frame, one job takes this many steps.
_THREAD_STEPS = 8
# A match gives the camera's position to about a pixel of the view, and its rotation to this.
_ROTATION_SIGMA_RAD = 0.01


class FloorFix(NamedTuple):
    """A camera pose that was measured against the map's floor."""

    T_camera_world: Array
    covariance: Array
    keyframe: int  # the one that has seen the nearest floor


class FloorLocaliser:
    """Holds the mosaic around the robot, and a search of the whole floor that goes on over several frames."""

    def __init__(self, world: Snapshot, thread: SearchThread) -> None:
        self._world = world
        self._thread = thread
        self._ids, self._poses = view_poses(world, findable_keyframes(world))
        self._viewer = FloorViewer()
        self._mosaic: tuple[int, Mosaic] | None = None  # with its segment
        self._search: FloorSearch | None = None
        self._searching: tuple[Iterator[FoundFloor | None], DeadReckoning] | None = None

    def follow(self, frame: Frame, segment: int, T_camera_world: Array, sigma_m: float) -> FloorFix | None:
        """Return the frame's pose near a guess with this deviation, if the floor there shows it."""
        if (view := self._view(frame)) is None or _GUESS_SIGMAS * sigma_m > SEARCH_PX * view.pixel_m:
            return None
        own = np.flatnonzero(self._world.segment[self._ids] == segment)
        if len(own) == 0:
            return None
        guess = invert(T_camera_world) @ view.T_camera_centre
        nearest = own[np.linalg.norm(self._poses[own, :3, 3] - guess[:3, 3], axis=1).argmin()]
        match = match_near(self._mosaic_at(segment, nearest, guess, view.pixel_m), view, guess)
        if match is None or not match.stands_out(_MIN_FOLLOWED_SCORE, _MAX_FOLLOWED_RIVAL_SHARE):
            return None
        self._searching = None
        covariance = np.diag(np.repeat([view.pixel_m, _ROTATION_SIGMA_RAD], 3) ** 2)
        return FloorFix(view.T_camera_centre @ invert(match.T_world_centre), covariance, int(self._ids[nearest]))

    def search(self, frame: Frame) -> FloorFix | None:
        """Go on with the search. Return this frame's pose if that ends it with a winner which it confirms."""
        if self._searching is None:
            if (view := self._view(frame)) is None or not view.pixels.any():
                return None
            self._search = self._search or FloorSearch(self._world, view.pixel_m)
            self._searching = self._search.steps(view), frame.dead_reckoning
        steps, began = self._searching
        count = _THREAD_STEPS if self._thread.realtime else 1
        taken = self._thread.poll(steps, lambda: list(islice(steps, count)))
        if taken is None or taken == [None] * count:
            return None
        self._searching, found = None, taken[-1] if taken else None
        if found is None or not found.match.stands_out(_MIN_FOUND_SCORE, _MAX_FOUND_RIVAL_SHARE):
            return None
        floor, motion = self._world.calibrated.floor, frame.dead_reckoning.since(began)
        assert floor is not None
        guess, path = found.T_camera_world, self._world.T_keyframe_world[self._world.segment == found.segment]
        if np.linalg.norm((path @ invert(guess))[:, :3, 3], axis=1).min() > _MAX_OFF_PATH_HEIGHTS * floor.height_m:
            return None
        if motion.has_travel:
            guess = invert(camera_motion(floor.T_robot_camera, motion.T_before_after)) @ guess
        return self.follow(frame, found.segment, guess, 0.0)

    def _view(self, frame: Frame) -> FloorView | None:
        return self._viewer.view(frame.pyramid, self._world.calibrated.floor) if len(self._ids) else None

    def _mosaic_at(self, segment: int, nearest: int, T_world_centre: Array, pixel_m: float) -> Mosaic:
        """Return a mosaic that covers a view at this pose. A new one lies in the plane of the `nearest` view."""
        if self._mosaic and self._mosaic[0] == segment:
            offset_m = np.linalg.norm((self._mosaic[1].T_world_centre - T_world_centre)[:3, 3])
            if offset_m < _MAX_OFFSET_PX * pixel_m:
                return self._mosaic[1]
        x, y = (invert(self._poses[nearest]) @ T_world_centre)[:2, 3]
        keyframes, centre = np.flatnonzero(self._world.segment == segment), self._poses[nearest] @ planar_pose(x, y, 0)
        self._mosaic = segment, render(self._world, keyframes, centre, _MOSAIC_PX, pixel_m)
        return self._mosaic[1]
