"""The bags that librealsense and its Viewer record. They use ROS's types, but have conventions of their own.

A stream's topics lie under `/device_0/sensor_1/Color_0`, or the like. Its headers name no frame, and there is no TF.
"""

import re
from collections.abc import Collection

_STREAM = re.compile(r"(/device_\d+/sensor_\d+)/[A-Za-z]+_\d+(?=/)")


def stream_frame(topic: str) -> str:
    """Return a name for the frame of a topic's stream, or "" if the topic is not librealsense's."""
    stream = _STREAM.match(topic)
    return f"{stream[0][1:]}_optical" if stream else ""


def stream_info_topic(image_topic: str) -> str:
    """Return where librealsense keeps the CameraInfo of an image topic."""
    return image_topic.replace("/image/data", "/info/camera_info")


def reference_frame(topic: str) -> str:
    """Return the frame from which a stream's topic `tf/N` gives its transform, or "" for any other topic."""
    return f"{topic.split('/')[1]}/reference_{topic.rpartition('/')[2]}" if re.search(r"_\d+/tf/\d+$", topic) else ""


def depth_unit_topic(depth_topic: str, topics: Collection[str]) -> str | None:
    """Return the topic that states the length of one step of depth in metres, or None."""
    stream = _STREAM.match(depth_topic)
    names = (f"{stream[1]}/option/Depth{space}Units/value" for space in "_ ") if stream else ()
    return next((name for name in names if name in topics), None)
