"""Search the map for a frame on the search thread, and follow what it finds into the frame that has come since."""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.neighbourhood import RelativePose, view_changes
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.matching.localiser import Localiser
from ptam_robot.places.priors import RULED_OUT, Place, PlacePrior
from ptam_robot.places.relocaliser import Relocaliser
from ptam_robot.sensors.motion_prior import MotionPrior
from ptam_robot.support.search_thread import SearchThread
from ptam_robot.vision.thumbnail import make_thumbnail, rotation_between

# Only the search has looked for look-alikes, so the present pose must lie within this share of the scene's depth from
# where the search's pose leads.
_MAX_JUMP_DEPTHS = 0.5


class Outcome(NamedTuple):
    """What a search that has ended says of the present frame."""

    place: Place | None


class _Searched(NamedTuple):
    frame: Frame
    place: Place | None
    pose: RelativePose | None  # the place's, in a form that outlasts changes to the map


class PlaceSearch:
    """Runs one relocaliser's searches. In real time, an outcome comes one or more frames after its search began."""

    def __init__(self, thread: SearchThread, relocaliser: Relocaliser) -> None:
        self._thread = thread
        self.relocaliser = relocaliser

    def poll(self, localiser: Localiser, frame: Frame, prior: PlacePrior) -> Outcome | None:
        """Return the outcome of the last search, or None while it runs. Once it has ended, this frame's begins."""
        relocaliser = self.relocaliser

        def job() -> _Searched:
            # A localiser has a cache, so two threads cannot share one.
            place = relocaliser.attempt(Localiser(localiser.world, localiser.settings), frame.pyramid, prior)
            pose = place and RelativePose.from_world(localiser.world, place.keyframe, place.fix.fit.T_camera_world)
            return _Searched(frame, place, pose)

        if (searched := self._thread.poll(self, job)) is None:
            return None
        if searched.pose is None or searched.frame is frame:
            return Outcome(searched.place)
        guess = _advanced(localiser, searched.pose, searched.frame, frame)
        place = self.relocaliser.verify(localiser, frame.pyramid, searched.pose.keyframe, guess)
        if place is None or prior.doubt(localiser.world, place) == RULED_OUT:
            return Outcome(None)
        jump = view_changes(guess[None], place.fix.fit.T_camera_world, place.fix.inverse_depth)[0][0]
        return Outcome(None if jump > _MAX_JUMP_DEPTHS else place)


def _advanced(localiser: Localiser, pose: RelativePose, earlier: Frame, frame: Frame) -> Array:
    """Return a guess of the frame's `T_camera_world` from an earlier frame's pose, by the sensors or the thumbnails."""
    world, motion = localiser.world, frame.dead_reckoning.since(earlier.dead_reckoning)
    T_earlier_world, T_sensors_camera = pose.pose_in(world), world.calibrated.T_sensors_camera
    if motion.has_turn and T_sensors_camera is not None:
        metric = world.scale_sources[world.segment[pose.keyframe]] is not None
        at_rest = MotionPrior(earlier.timestamp, T_earlier_world)
        return at_rest.predict_sensed(frame.timestamp, motion, T_sensors_camera, metric)
    turn = rotation_between(frame.pyramid, make_thumbnail(frame.pyramid), make_thumbnail(earlier.pyramid))
    return make_pose(turn, np.zeros(3)) @ T_earlier_world
