"""Which of a bag's topics serve: found by their types, unless the user names them."""

import re
from collections.abc import Mapping

from ptam_robot.io.recordings.ros.bag_file import BagFile
from ptam_robot.io.recordings.ros.messages import is_depth
from ptam_robot.support.errors import InputError

_IMAGES = ("Image", "CompressedImage")
ROLES = {
    "image": _IMAGES,
    "right": _IMAGES,
    "camera_info": ("CameraInfo",),
    "odometry": ("Odometry",),
    "gyro": ("Imu",),
}
_SIDES = (("left", "right"), ("cam0", "cam1"), ("infra1", "infra2"), ("fisheye1", "fisheye2"))
_USUAL = {"odometry": r"(.*/)?(odom|RosAria/pose|pose)", "gyro": r"(.*/)?imu(/data)?"}


def choose_topics(bag: BagFile, named: Mapping[str, str]) -> dict[str, str]:
    """By role. A sensor that has several candidates and no usual one is left out."""
    chosen = {}
    for role, name in named.items():
        fitting = [topic for topic in _of_role(bag, role) if topic.strip("/") == name.strip("/")]
        if not fitting:
            raise InputError(f"{bag.path}: it has no {' or '.join(ROLES[role])} topic {name}; {_contents(bag)}")
        chosen[role] = fitting[0]
    if "image" not in chosen:
        chosen["image"] = _only_camera(bag, chosen.get("right"))
    others = {"right": _right_of(bag, chosen["image"]), "camera_info": info_beside(bag, chosen["image"])}
    if others["camera_info"] is None and len(infos := _of_role(bag, "camera_info")) == len(_of_role(bag, "image")) == 1:
        others["camera_info"] = infos[0]
    for role, usual in _USUAL.items():
        found = _of_role(bag, role)
        found = found if len(found) == 1 else [topic for topic in found if re.fullmatch(usual, topic)]
        others[role] = min(found, key=len) if found else None
    return {role: topic for role, topic in others.items() if topic} | chosen


def info_topic(image_topic: str) -> str:
    namespace, slash, _ = image_topic.removesuffix("/compressed").rpartition("/")
    return f"{namespace}{slash}camera_info"


def info_beside(bag: BagFile, image_topic: str) -> str | None:
    return next(
        (t for t in (info_topic(image_topic), f"{image_topic}/camera_info") if bag.types.get(t) == "CameraInfo"), None
    )


def _of_role(bag: BagFile, role: str) -> list[str]:
    return [topic for topic, kind in bag.types.items() if kind in ROLES[role]]


def _right_of(bag: BagFile, topic: str) -> str | None:
    twins = (topic.replace(left, right) for left, right in _SIDES if left in topic)
    return next((twin for twin in twins if bag.types.get(twin) in _IMAGES), None)


def _only_camera(bag: BagFile, right: str | None) -> str:
    topics = [
        t
        for t in _of_role(bag, "image")
        if "depth" not in t.lower() and (first := bag.first(t)) and not is_depth(first)
    ]
    twins = {right, *(_right_of(bag, topic) for topic in topics), *(f"{topic}/compressed" for topic in topics)}
    topics = [topic for topic in topics if topic not in twins]
    if not topics:
        raise InputError(f"{bag.path}: it has no camera images that can be read; {_contents(bag)}")
    if len({info_topic(topic) for topic in topics}) > 1:
        raise InputError(f"{bag.path}: it has several cameras; choose with --topic image=NAME from {', '.join(topics)}")
    return max(topics, key=lambda topic: (bag.counts[topic], "raw" in topic))


def _contents(bag: BagFile) -> str:
    return f"its topics are {', '.join(f'{topic} ({kind})' for topic, kind in bag.types.items()) or 'none'}"
