"""What is known of a camera's place before its image is searched for.

A prior gives each place a doubt, which the image's evidence must outweigh. Both are steps on one scale, which adds up
as log odds do. `look_alikes` has what each kind of evidence is worth.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import RelativePose, findable_keyframes
from ptam_robot.map.tables import Snapshot
from ptam_robot.measure.matching.localiser import Fix
from ptam_robot.places.reach import distance_m, reach_m
from ptam_robot.sensors.hint import PoseHint

# These are the doubts of a place that overlaps the expected view, of one that a user has pointed at, of any place if
# the camera is known to be in the map, and of any place if it may as well be somewhere new.
EXPECTED, HINTED, INSIDE, ANYWHERE = 0, 2, 3, 5
# This is added if the robot can hardly have got there. It is no proof, since a recording may have been cut.
OUT_OF_REACH = 1
RULED_OUT = math.inf
# A keyframe may show a hinted place from this much further away than the camera itself can be.
_KEYFRAME_MARGIN_M = 1.0
_KEYFRAME_MARGIN_RAD = np.radians(30)


class Place(NamedTuple):
    """A verified pose in the map."""

    keyframe: int  # the keyframe nearest to the pose
    fix: Fix


class PlacePrior(ABC):
    """One search serves a lost camera, a hint and a loop. They differ only in this."""

    usable: Array | None = None
    """A mask of the keyframes whose points may verify a place, if not all may."""

    @abstractmethod
    def candidates(self, world: Snapshot | Draft) -> Array:
        """Return the keyframes that may show the camera's place."""

    @abstractmethod
    def doubt(self, world: Snapshot | Draft, place: Place) -> float:
        """Return how much evidence this place needs."""

    def guess(self, world: Snapshot | Draft) -> tuple[int, Array] | None:
        """Return a keyframe and a `T_camera_world`, if the prior is narrow enough to be tried as it is."""
        return None


@dataclass(frozen=True)
class Lost(PlacePrior):
    """The camera may be anywhere, but probably within the robot's reach from where it was last."""

    inside: bool = False  # whether it is known to be somewhere in the map
    last: RelativePose | None = None
    elapsed_s: float = 0.0

    def candidates(self, world: Snapshot | Draft) -> Array:
        return findable_keyframes(world)

    def doubt(self, world: Snapshot | Draft, place: Place) -> float:
        doubt = INSIDE if self.inside else ANYWHERE
        if self.last is None or world.segment[self.last.keyframe] != world.segment[place.keyframe]:
            return doubt
        jump_m = distance_m(self.last.pose_in(world), place.fix.fit.T_camera_world)
        return doubt + OUT_OF_REACH * (jump_m > reach_m(world, place.keyframe, self.elapsed_s))


@dataclass(frozen=True)
class Hinted(PlacePrior):
    """The camera is near the user's hint, which is in the saved map's world."""

    hint: PoseHint

    def candidates(self, world: Snapshot | Draft) -> Array:
        is_covered = self.hint.covers(world.T_keyframe_world, _KEYFRAME_MARGIN_M, _KEYFRAME_MARGIN_RAD)
        return np.flatnonzero(is_covered & (world.segment == 0))

    def doubt(self, world: Snapshot | Draft, place: Place) -> float:
        return HINTED if self.hint.covers(place.fix.fit.T_camera_world) else RULED_OUT
