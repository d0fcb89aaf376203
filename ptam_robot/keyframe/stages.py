"""Keyframe mode's stages, and every transition between them. docs/architecture.md draws this table."""

from enum import Enum, auto


class Stage(Enum):
    """What keyframe mode does with a frame once it has tried to find its pose."""

    INITIALIZING = auto()  # No frame has had a pose. Frames go to the initializer.
    BUILDING_FIRST_MAP = auto()  # The mapper is building a map from the initializer's views.
    TRACKING = auto()  # The frame has a visual fix, and may become a keyframe.
    RECOVERING = auto()  # The fix is lost. The map stays as it is, in the hope that the fix comes back.
    REINITIALIZING = auto()  # The fix stays lost. Frames go to the initializer, for a new piece of map.
    BUILDING_NEW_MAP = auto()  # The mapper is building that piece.


class Event(Enum):
    """What can happen in the course of a frame."""

    FIX = auto()  # The tracker or the relocaliser has found the frame in the map.
    NO_FIX = auto()  # Neither has. The wheels may still have given a pose.
    LASTING_LOSS = auto()  # Neither has for several frames, and the map may be extended.
    VIEWS_FOUND = auto()  # The initializer has sent views to the mapper.
    MAP_BUILT = auto()  # The mapper has made a map of them.
    MAP_REJECTED = auto()  # The mapper has found too few points in them.


TRANSITIONS = {
    (Stage.INITIALIZING, Event.VIEWS_FOUND): Stage.BUILDING_FIRST_MAP,
    (Stage.INITIALIZING, Event.FIX): Stage.TRACKING,
    (Stage.BUILDING_FIRST_MAP, Event.MAP_BUILT): Stage.TRACKING,
    (Stage.BUILDING_FIRST_MAP, Event.MAP_REJECTED): Stage.INITIALIZING,
    (Stage.TRACKING, Event.NO_FIX): Stage.RECOVERING,
    (Stage.RECOVERING, Event.FIX): Stage.TRACKING,
    (Stage.RECOVERING, Event.LASTING_LOSS): Stage.REINITIALIZING,
    (Stage.REINITIALIZING, Event.FIX): Stage.TRACKING,
    (Stage.REINITIALIZING, Event.VIEWS_FOUND): Stage.BUILDING_NEW_MAP,
    (Stage.BUILDING_NEW_MAP, Event.MAP_BUILT): Stage.TRACKING,
    (Stage.BUILDING_NEW_MAP, Event.MAP_REJECTED): Stage.RECOVERING,
}
