"""Filter mode's stages, and every transition between them. docs/architecture.md draws this table."""

from enum import Enum, auto


class Stage(Enum):
    """What filter mode knows when a frame arrives."""

    INITIALIZING = auto()  # No frame has had a pose, and there is no filter yet.
    TRACKING = auto()  # The last frame matched landmarks.
    COASTING = auto()  # The last frame matched none, and the wheels gave its pose.
    RECOVERING = auto()  # The last frame had no pose. The filter searches on, and so does the relocaliser.
    REINITIALIZING = auto()  # The filter is gone. A new one may start in the map, or in a new segment.


class Event(Enum):
    """What can happen in the course of a frame."""

    FIX = auto()  # The filter has matched landmarks, or a new filter has started.
    DEAD_RECKONING = auto()  # The filter has a pose from the wheels alone.
    NO_POSE = auto()  # The frame gets no pose.
    TIMEOUT = auto()  # The filter has been without a pose for too long.
    DIVERGENCE = auto()  # Rounding has ruined the filter's covariance.


TRANSITIONS = {
    (Stage.INITIALIZING, Event.FIX): Stage.TRACKING,
    (Stage.TRACKING, Event.DEAD_RECKONING): Stage.COASTING,
    (Stage.TRACKING, Event.NO_POSE): Stage.RECOVERING,
    (Stage.TRACKING, Event.DIVERGENCE): Stage.REINITIALIZING,
    (Stage.COASTING, Event.FIX): Stage.TRACKING,
    (Stage.COASTING, Event.NO_POSE): Stage.RECOVERING,
    (Stage.COASTING, Event.DIVERGENCE): Stage.REINITIALIZING,
    (Stage.RECOVERING, Event.FIX): Stage.TRACKING,
    (Stage.RECOVERING, Event.DEAD_RECKONING): Stage.COASTING,
    (Stage.RECOVERING, Event.TIMEOUT): Stage.REINITIALIZING,
    (Stage.RECOVERING, Event.DIVERGENCE): Stage.REINITIALIZING,
    (Stage.REINITIALIZING, Event.FIX): Stage.TRACKING,
}
