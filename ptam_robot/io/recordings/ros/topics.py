"""Chooses the topics of a bag's cameras. They are found by their message types, unless the user names them."""

import re
from collections.abc import Collection, Mapping

from ptam_robot.io.recordings.ros.bag_file import BagFile
from ptam_robot.io.recordings.ros.depth_messages import may_be_depth
from ptam_robot.io.recordings.ros.messages import is_depth, raw_topic
from ptam_robot.io.recordings.ros.realsense import stream_info_topic
from ptam_robot.support.errors import InputError

_IMAGE_TYPES = ("Image", "CompressedImage")
# Each role, as `--topic ROLE=NAME` names it, accepts these message types.
ROLES = {
    "image": _IMAGE_TYPES,
    "right": _IMAGE_TYPES,
    "depth": _IMAGE_TYPES,
    "camera_info": ("CameraInfo",),
    "odometry": ("Odometry",),
    "gyro": ("Imu",),
    "imu": ("Imu",),
}
# The topics of a left and a right camera differ by one of these pairs of words.
_STEREO_NAMES = (
    *(("left", "right"), ("cam0", "cam1"), ("infra1", "infra2"), ("fisheye1", "fisheye2")),
    *(("Infrared_1", "Infrared_2"), ("Fisheye_1", "Fisheye_2")),
)
# In these, the word depth names a whole device, which has other images too.
_DEPTH_DEVICES = r"depth_?(cam(era)?|sensor|ai)|depth.*(rgb|colou?r)(?!i[sz])"
# A depth camera's other images can have the depth's encodings, and are told from it by these words.
_NOT_DEPTH = r"(?<![a-z])(?<!to_)(ir|infra(red)?|confidence|conf|disparity|amplitude|intensity|mono|gr[ae]y)(?![a-z])"


def named_topics(bag: BagFile, named: Mapping[str, str]) -> dict[str, str]:
    """Return the topics that the user has `named`, by role and as the bag spells them."""
    chosen = {}
    for role, name in named.items():
        fitting = [topic for topic in _topics_for(bag, role) if topic.strip("/") == name.strip("/")]
        if not fitting:
            raise InputError(f"{bag.path}: it has no {' or '.join(ROLES[role])} topic {name}; {_describe_topics(bag)}")
        chosen[role] = fitting[0]
    return chosen


def choose_camera_topics(bag: BagFile, named: Mapping[str, str]) -> dict[str, str]:
    """Add the topics of the image, its CameraInfo and the right image to the `named_topics`, if the bag has them.

    The depth's topic is not added, since the choice among `depth_topics` needs the calibration.
    """
    chosen = dict(named)
    if "image" not in chosen:
        chosen["image"] = _only_camera(bag, {chosen.get("right"), chosen.get("depth")})
    if chosen.get("depth") in (chosen["image"], chosen.get("right", "")):
        raise InputError(f"{bag.path}: {chosen['depth']} is named as a camera and as the depth; correct --topic")
    automatic = {"right": _right_of(bag, chosen["image"]), "camera_info": info_beside(bag, chosen["image"])}
    if (
        automatic["camera_info"] is None
        and len(infos := _topics_for(bag, "camera_info")) == len(_topics_for(bag, "image")) == 1
    ):
        automatic["camera_info"] = infos[0]
    return {role: topic for role, topic in automatic.items() if topic and topic != chosen.get("depth")} | chosen


def is_depth_name(topic: str) -> bool:
    """Return whether an image topic's name suggests depth."""
    return "depth" in topic.lower() and not re.search(_NOT_DEPTH, topic.lower().partition("depth")[2])


def depth_topics(bag: BagFile, chosen: Mapping[str, str]) -> list[str]:
    """Return the depth's named topic, or else all that have its name and its encoding and no other role."""
    if "depth" in chosen:
        return [chosen["depth"]]
    cameras = {raw_topic(topic) for topic in chosen.values()}
    names = (topic for topic in _topics_for(bag, "depth") if is_depth_name(topic) and raw_topic(topic) not in cameras)
    return [topic for topic in names if (first := bag.first(topic)) and may_be_depth(first)]


def right_names(topic: str) -> list[str]:
    """Return the names that the right camera's topic may have, if `topic` is named as the left one of a pair."""
    return [topic.replace(left, right) for left, right in _STEREO_NAMES if left in topic]


def info_topic(image_topic: str) -> str:
    """Return the name that ROS's convention gives to the CameraInfo topic of an image topic."""
    namespace, slash, _ = raw_topic(image_topic).rpartition("/")
    return f"{namespace}{slash}camera_info"


def info_beside(bag: BagFile, image_topic: str) -> str | None:
    """Return the bag's CameraInfo topic beside or under an image topic, or None if it has none."""
    names = (info_topic(image_topic), f"{image_topic}/camera_info", stream_info_topic(image_topic))
    return next((name for name in names if bag.types.get(name) == "CameraInfo"), None)


def _topics_for(bag: BagFile, role: str) -> list[str]:
    """Return the topics whose message type suits the role."""
    return bag.topics_of(*ROLES[role])


def _right_of(bag: BagFile, topic: str) -> str | None:
    """Return the right camera's topic if `topic` is named as the left one of a pair, and otherwise None."""
    return next((candidate for candidate in right_names(topic) if bag.types.get(candidate) in _IMAGE_TYPES), None)


def _only_camera(bag: BagFile, others: Collection[str | None]) -> str:
    """Return the image topic of the bag's only camera, or raise `InputError` if it has none or several.

    Depth images, right images, compressed copies and the `others` do not count. Among one camera's topics, the one with
    the most messages is chosen, and a raw one wins a tie.
    """
    images = [topic for topic in _topics_for(bag, "image") if (first := bag.first(topic)) and not is_depth(first)]
    topics = [topic for topic in images if "depth" not in topic.lower()] or [
        topic
        for topic in images
        if "depth" not in re.sub(_DEPTH_DEVICES, "", topic.lower()) and not may_be_depth(bag.first(topic))
    ]
    secondary = {*others, *(_right_of(bag, topic) for topic in topics), *(f"{topic}/compressed" for topic in topics)}
    topics = [topic for topic in topics if topic not in secondary]
    if not topics:
        naming = ", unless --topic image=NAME names one" if _topics_for(bag, "image") else ""
        raise InputError(f"{bag.path}: it has no camera images that can be read{naming}; {_describe_topics(bag)}")
    if len({info_topic(topic) for topic in topics}) > 1:
        raise InputError(f"{bag.path}: it has several cameras; choose with --topic image=NAME from {', '.join(topics)}")
    return max(topics, key=lambda topic: (bag.counts[topic], "raw" in topic))


def _describe_topics(bag: BagFile) -> str:
    """Return a list of the bag's topics and their types, for an error message."""
    return f"its topics are {', '.join(f'{topic} ({kind})' for topic, kind in bag.types.items()) or 'none'}"
