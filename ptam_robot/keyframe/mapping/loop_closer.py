"""Close one loop at a time, or join two segments, and give way to a waiting keyframe between the steps."""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import invert, scaled
from ptam_robot.graph.bundle.problem import Interrupt
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping.keyframe_images import KeyframeImages, Neighbours
from ptam_robot.keyframe.mapping.loops import Closure, find_loop
from ptam_robot.keyframe.mapping.pose_graph import Loop, distribute
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import rows
from ptam_robot.mapping.points.reobservation import observe_across_loop
from ptam_robot.places.relocaliser import Relocaliser
from ptam_robot.settings import TrackingSettings

# A false loop ruins the map, so a loop needs more inliers than relocalising does.
_MIN_LOOP_INLIERS = 80
# A loop gives way to only so many keyframes, since the map's drift stays until it is closed.
_MAX_INTERRUPTIONS = 8


class _OpenLoop(NamedTuple):
    """A loop that has been found, in a form that outlasts the keyframes that come before it is closed."""

    closure: Closure
    neighbours: Neighbours
    pose: RelativePose  # the keyframe's according to the earlier one
    local_scale: float  # the keyframe's
    lens: Array  # the one that the closure's matches refer to
    progress: Array | None = None  # as in `distribute`
    interruptions: int = 0


class LoopCloser:
    """The map does not change until a loop's pose graph has converged, so nobody sees a loop that is half closed."""

    def __init__(self, draft: Draft, images: KeyframeImages, settings: TrackingSettings) -> None:
        self._draft, self._images, self._settings = draft, images, settings
        self._relocaliser = Relocaliser(_MIN_LOOP_INLIERS)
        self._open: _OpenLoop | None = None

    def search(self, keyframe: int, neighbours: Neighbours) -> None:
        """Look for a loop at a new keyframe, unless one is still open."""
        draft, pyramid = self._draft, self._images.image(keyframe)
        if self._open is None and (closure := find_loop(draft, keyframe, pyramid, self._relocaliser, self._settings)):
            pose = RelativePose.from_world(draft, closure.loop.earlier, closure.loop.T_keyframe_world)
            self._open = _OpenLoop(closure, neighbours, pose, float(draft.local_scale[keyframe]), pyramid.lens)

    def close(self, interrupted: Interrupt) -> bool:
        """Go on with the open loop, if there is one, and return whether it is now closed."""
        if (found := self._open) is None:
            return False
        draft, (loop, matches) = self._draft, self._as_of_now(found) if found.interruptions else found.closure
        if draft.segment[loop.keyframe] != draft.segment[loop.earlier]:
            _join_segments(draft, loop)
        else:
            may_wait = found.interruptions < _MAX_INTERRUPTIONS
            progress = distribute(draft, loop, lambda: may_wait and interrupted(), found.progress)
            if progress is not None:
                self._open = found._replace(progress=progress, interruptions=found.interruptions + 1)
                return False
        self._open = None
        draft.observe(loop.keyframe, matches)
        draft.link(loop.keyframe, np.array([loop.earlier]))
        draft.loops += 1
        neighbours = self._images.current([neighbour for neighbour in found.neighbours if neighbour[0] in self._images])
        observe_across_loop(draft, (loop.keyframe, loop.earlier), neighbours)
        return True

    def _as_of_now(self, found: _OpenLoop) -> Closure:
        """Return the closure in the present map, in which its ends have moved and points may have been culled."""
        draft, (loop, matches) = self._draft, found.closure
        growth = draft.local_scale[loop.keyframe] / found.local_scale / found.pose.scale_change(draft)
        is_seen = np.isin(matches.point, draft.keyframes[loop.keyframe].matches.point)
        matches = rows(matches, (draft.points.views[matches.point] > 0) & ~is_seen)
        return Closure(
            loop._replace(T_keyframe_world=found.pose.pose_in(draft), scale=float(loop.scale * growth)),
            matches.converted(found.lens, draft.lenses[loop.keyframe]),
        )


def _join_segments(draft: Draft, loop: Loop) -> None:
    """Merge the loop's two segments into one, in the world frame of the older.

    The scale is the older one's too, unless only the newer is in metres. A saved map's world counts as the oldest.
    """
    own, other = (int(draft.segment[k]) for k in (loop.keyframe, loop.earlier))
    T_keyframe_earlier = loop.T_keyframe_world @ invert(draft.T_keyframe_world[loop.earlier])
    sources = draft.scale_sources
    older, newer = sorted((own, other))
    if own == (newer if sources[newer] and not sources[older] else older):
        draft.rescale(other, loop.scale)
        T_keyframe_earlier = scaled(T_keyframe_earlier, loop.scale)
    else:
        draft.rescale(own, 1 / loop.scale)
    poses = draft.T_keyframe_world
    T_own_other = invert(poses[loop.keyframe]) @ T_keyframe_earlier @ poses[loop.earlier]
    draft.move_world(newer, T_own_other if newer == own else invert(T_own_other))
    draft.segment[draft.segment == newer] = older
    sources[older] = sources[older] or sources[newer]
