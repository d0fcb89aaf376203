"""Chooses a bag's topics of wheels, gyro and IMU, by what their messages hold and then by their names (REP 145)."""

import math
import re
from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

from ptam_robot.io.recordings.ros.bag_file import BagFile
from ptam_robot.io.recordings.ros.messages import acceleration_row, frame_of, gyro_row

# These patterns choose among several topics of a sensor's type, and the shortest match of the first wins.
_USUAL_NAMES = {
    "odometry": (r"(.*/)?(odom|RosAria/pose|pose)",),
    "gyro": (r"(.*/)?imu(/data)?", r"(.*/)?imu/data_raw", r"(?i).*gyro.*"),
}
# An Imu topic is only a gyro if this many messages come without accelerations. A driver's first few may be empty.
_MAX_EMPTY_IMU_MESSAGES = 50


class SensorTopics(NamedTuple):
    """The topic of each role that is filled. The role `accelerometer` completes an `imu` that has only turn rates."""

    topics: dict[str, str]
    remarks: dict[str, str]  # by sensor: why it is left out although there are topics, or which were passed over


def choose_sensor_topics(bag: BagFile, named: Mapping[str, str]) -> SensorTopics:
    """Choose the topics of the roles that the user has not `named`."""
    topics, remarks = dict(named), {}
    if "odometry" not in named:
        topics["odometry"], remarks["odometry"] = _usual(bag, "odometry", bag.topics_of("Odometry"))
    # One topic serves as both the gyro and the IMU, unless each is named.
    if not (inertial := named.get("imu") or named.get("gyro")):
        found = bag.topics_of("Imu")
        inertial, remarks["gyro"] = _usual(bag, "gyro", [topic for topic in found if _has_rates(bag, topic)])
        if found and not inertial and not remarks["gyro"]:
            remarks["gyro"] = f"the messages of {', '.join(found)} have no turn rates"
    topics.setdefault("gyro", inertial)
    if inertial and not _has_accelerations(bag, inertial):
        # RealSense cameras publish the two halves of their IMU apart.
        sibling = inertial.replace("gyro", "accel").replace("Gyro", "Accel")
        if sibling != inertial and bag.types.get(sibling) == "Imu" and _has_accelerations(bag, sibling):
            topics |= {"imu": inertial, "accelerometer": sibling}
    else:
        topics.setdefault("imu", inertial)
    return SensorTopics(*({role: text for role, text in table.items() if text} for table in (topics, remarks)))


def _usual(bag: BagFile, role: str, found: list[str]) -> tuple[str, str]:
    """Return the only topic, or the one with the usual name, or "", and a remark if there was a choice."""
    if len(found) <= 1:
        return "".join(found), ""
    for pattern in _USUAL_NAMES[role]:
        if usual := [topic for topic in found if re.fullmatch(pattern, topic)]:
            chosen = min(usual, key=len)
            # Topics in one frame are one IMU's, before and after a filter.
            frames = {topic: frame_of(first) if (first := bag.first(topic)) else "" for topic in found}
            others = [t for t in found if t != chosen and (role != "gyro" or frames[t] != frames[chosen])]
            remark = f"it is taken from {chosen}, and not from {', '.join(others)}; to choose, give --topic {role}=NAME"
            return chosen, remark if others else ""
    return "", f"there are several topics for it; choose with --topic {role}=NAME from {', '.join(found)}"


def _has_rates(bag: BagFile, topic: str) -> bool:
    """A driver without a gyro marks the rates as not measured, or just leaves them at zero in every message."""
    messages = bag.messages([topic])
    if "accel" in topic.lower():  # Its name saves reading it to the end.
        messages = islice(messages, _MAX_EMPTY_IMU_MESSAGES)
    return any(any(rates) and all(map(math.isfinite, rates)) for *_, m in messages if (rates := gyro_row(m)))


def _has_accelerations(bag: BagFile, topic: str) -> bool:
    first = islice(bag.messages([topic]), _MAX_EMPTY_IMU_MESSAGES)
    return any(all(map(math.isfinite, acceleration_row(message))) for *_, message in first)
