"""Chooses a bag's topic for each role. Topics are found by their message types, unless the user names them."""

import re
from collections.abc import Mapping

from ptam_robot.io.recordings.ros.bag_file import BagFile
from ptam_robot.io.recordings.ros.messages import is_depth
from ptam_robot.support.errors import InputError

_IMAGE_TYPES = ("Image", "CompressedImage")
# Each role, as `--topic ROLE=NAME` names it, accepts these message types.
ROLES = {
    "image": _IMAGE_TYPES,
    "right": _IMAGE_TYPES,
    "camera_info": ("CameraInfo",),
    "odometry": ("Odometry",),
    "gyro": ("Imu",),
}
# The topics of a left and a right camera differ by one of these pairs of words.
_STEREO_NAMES = (("left", "right"), ("cam0", "cam1"), ("infra1", "infra2"), ("fisheye1", "fisheye2"))
# These patterns choose among several topics of a sensor's type, and the shortest match wins.
_USUAL_NAMES = {"odometry": r"(.*/)?(odom|RosAria/pose|pose)", "gyro": r"(.*/)?imu(/data)?"}


def choose_topics(bag: BagFile, named: Mapping[str, str]) -> dict[str, str]:
    """Return the topic of each role that the bag can fill, starting from those that the user has `named`.

    A sensor is left out if it has several candidates and none of them has a usual name.
    """
    chosen = {}
    for role, name in named.items():
        fitting = [topic for topic in _topics_for(bag, role) if topic.strip("/") == name.strip("/")]
        if not fitting:
            raise InputError(f"{bag.path}: it has no {' or '.join(ROLES[role])} topic {name}; {_describe_topics(bag)}")
        chosen[role] = fitting[0]
    if "image" not in chosen:
        chosen["image"] = _only_camera(bag, chosen.get("right"))
    automatic = {"right": _right_of(bag, chosen["image"]), "camera_info": info_beside(bag, chosen["image"])}
    if (
        automatic["camera_info"] is None
        and len(infos := _topics_for(bag, "camera_info")) == len(_topics_for(bag, "image")) == 1
    ):
        automatic["camera_info"] = infos[0]
    for role, usual in _USUAL_NAMES.items():
        found = _topics_for(bag, role)
        found = found if len(found) == 1 else [topic for topic in found if re.fullmatch(usual, topic)]
        automatic[role] = min(found, key=len) if found else None
    return {role: topic for role, topic in automatic.items() if topic} | chosen


def info_topic(image_topic: str) -> str:
    """Return the name that ROS's convention gives to the CameraInfo topic of an image topic."""
    namespace, slash, _ = image_topic.removesuffix("/compressed").rpartition("/")
    return f"{namespace}{slash}camera_info"


def info_beside(bag: BagFile, image_topic: str) -> str | None:
    """Return the bag's CameraInfo topic beside or under an image topic, or None if it has none."""
    return next(
        (t for t in (info_topic(image_topic), f"{image_topic}/camera_info") if bag.types.get(t) == "CameraInfo"), None
    )


def _topics_for(bag: BagFile, role: str) -> list[str]:
    """Return the topics whose message type suits the role."""
    return [topic for topic, kind in bag.types.items() if kind in ROLES[role]]


def _right_of(bag: BagFile, topic: str) -> str | None:
    """Return the right camera's topic if `topic` is named as the left one of a pair, and otherwise None."""
    candidates = (topic.replace(left, right) for left, right in _STEREO_NAMES if left in topic)
    return next((candidate for candidate in candidates if bag.types.get(candidate) in _IMAGE_TYPES), None)


def _only_camera(bag: BagFile, right: str | None) -> str:
    """Return the image topic of the bag's only camera, or raise `InputError` if it has none or several.

    Depth images, right images and compressed copies do not count. Among one camera's topics, the one with the most
    messages is chosen, and a raw one wins a tie.
    """
    topics = [
        t
        for t in _topics_for(bag, "image")
        if "depth" not in t.lower() and (first := bag.first(t)) and not is_depth(first)
    ]
    secondary = {right, *(_right_of(bag, topic) for topic in topics), *(f"{topic}/compressed" for topic in topics)}
    topics = [topic for topic in topics if topic not in secondary]
    if not topics:
        raise InputError(f"{bag.path}: it has no camera images that can be read; {_describe_topics(bag)}")
    if len({info_topic(topic) for topic in topics}) > 1:
        raise InputError(f"{bag.path}: it has several cameras; choose with --topic image=NAME from {', '.join(topics)}")
    return max(topics, key=lambda topic: (bag.counts[topic], "raw" in topic))


def _describe_topics(bag: BagFile) -> str:
    """Return a list of the bag's topics and their types, for an error message."""
    return f"its topics are {', '.join(f'{topic} ({kind})' for topic, kind in bag.types.items()) or 'none'}"
