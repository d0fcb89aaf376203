"""Finds the node's right camera and depth camera, and calibrates them as those of a bag are."""

import logging
from collections.abc import Collection
from dataclasses import replace
from functools import partial

from ptam_robot.estimation.sensors.depth_camera import DepthCamera
from ptam_robot.io.images import BitDepth
from ptam_robot.io.pipeline.config import Options
from ptam_robot.io.pipeline.inputs import accepts_depth
from ptam_robot.io.recordings.depth_check import read_depth
from ptam_robot.io.recordings.footage import LazyImage
from ptam_robot.io.recordings.ros.depth_messages import decode_depth_message
from ptam_robot.io.recordings.ros.messages import decode_image_message, frame_of, raw_topic
from ptam_robot.io.recordings.ros.placement import DepthPlacement, Stream, place_depth, place_right
from ptam_robot.io.recordings.ros.topics import info_topic, is_depth_name, right_names
from ptam_robot.io.rigs.sections import Values
from ptam_robot.live.ros.inputs import RosInputs
from ptam_robot.rig import Depth, Rig
from ptam_robot.support.errors import InputError

_log = logging.getLogger("ptam_robot")

# Once the camera runs, a second camera's first messages and TF get this long each, which covers ROS's discovery.
_MAX_START_WAIT_S = 5.0
# A CameraInfo comes with every image, so one that has not come this long after an image does not exist.
_MAX_INFO_WAIT_S = 2.0
_USUAL_DEPTH_TOPIC = "/camera/depth/image_raw"


def wait_for_rig(inputs: RosInputs, options: Options) -> Rig | None:
    """Listen to the cameras that the options ask for, and return their rig, or None if the run is stopped first.

    The rig file is laid over what CameraInfo and TF give. The rig has a stereo or a depth section only if that is used.
    """
    request, named = options.rig_request, options.topics or {}
    given = request.values(size=(1, 1))  # Any image size will do to see which sections there are.
    sensors = options.sensors or [{"right": "stereo"}.get(role, role) for role in named]
    has_stereo, has_depth = "stereo" in sensors, "depth" in sensors
    if has_stereo and "right" not in named and not right_names(inputs.topics["image"]):
        raise InputError("stereo needs the right camera's topic; give --topic right=NAME")
    roles = ("image",) if "camera" in given else ("image", "camera_info")
    for role in roles:
        inputs.listen(role)
    if any(inputs.wait_for(role) is None for role in roles):
        return None
    topic = inputs.topics["image"]
    image = decode_image_message(inputs.latest["image"], topic, BitDepth())
    lens = {} if "camera" in given else _stream(inputs, "image").lens()
    values: Values = {"camera": lens} if lens else {}
    if has_stereo and (stereo := _find_right(inputs, "stereo" in given)):
        values["stereo"] = stereo
    placement = DepthPlacement({})
    if has_depth:
        placement = _find_depth(inputs, isinstance(given.get("depth"), dict) and "camera" in given["depth"])
        values["depth"] = placement.section
    if inputs.is_stopped:
        return None
    rig = request.resolve(values, None if image is None else (image.shape[1], image.shape[0]), topic)
    if has_stereo and rig.stereo is None:
        problem = (
            f"neither {inputs.topics['right_info']} nor TF calibrates the right camera; "
            "add a stereo section to the rig file"
        )
        if options.sensors:
            raise InputError(f"{topic}: it cannot use stereo, because {problem}")
        _log.warning("stereo is left out, because %s", problem)
    has_depth = has_depth and accepts_depth(placement.doubt, rig, bool(options.sensors))
    rig = replace(rig, stereo=rig.stereo if has_stereo else None, depth=(rig.depth or Depth()) if has_depth else None)
    if rig.depth and (first := inputs.latest.get("depth")):
        name = inputs.topics["depth"]
        read_depth(LazyImage(name, partial(decode_depth_message, first, name)), DepthCamera(rig))
    return rig


def likeliest_depth_topic(image_topic: str, topics: Collection[str]) -> str:
    """Choose by name among the published image topics: of the same camera, registered to the image, and raw."""
    image = raw_topic(image_topic).strip("/")

    def rank(topic: str) -> tuple[bool, bool, bool, int, str]:
        target = topic.partition("aligned_depth_to_")[2].partition("/")[0]
        is_registered = target in image if target else "registered" in topic
        is_elsewhere = topic.strip("/").partition("/")[0] != image.partition("/")[0]
        return is_elsewhere, not is_registered, topic != raw_topic(topic), len(topic), topic

    candidates = (topic for topic in topics if is_depth_name(topic) and raw_topic(topic).strip("/") != image)
    return min(candidates, key=rank, default=_USUAL_DEPTH_TOPIC)


def _find_right(inputs: RosInputs, is_in_rig: bool) -> Values:
    """Listen to the right camera and, unless it `is_in_rig`, return the `stereo` section if that can be had."""
    if "right" not in inputs.topics:
        names, published = right_names(inputs.topics["image"]), {name.strip("/") for name in inputs.image_topics()}
        inputs.topics["right"] = next((name for name in names if name.strip("/") in published), names[0])
    inputs.listen("right")
    if is_in_rig or not _wait_for_infos(inputs, "right"):
        return {}

    def section() -> Values:
        return place_right(_stream(inputs, "image"), _stream(inputs, "right"), inputs.transforms())

    if not section() and inputs.listen_to_tf():
        inputs.wait_until(section, _MAX_START_WAIT_S)
    return section()


def _find_depth(inputs: RosInputs, is_in_rig: bool) -> DepthPlacement:
    """Listen to the depth camera and, unless its lens `is_in_rig`, find how it lies to the camera."""
    if "depth" not in inputs.topics:
        inputs.topics["depth"] = likeliest_depth_topic(inputs.topics["image"], inputs.image_topics())
    inputs.listen("depth")
    if is_in_rig:
        return DepthPlacement({})
    if not _wait_for_infos(inputs, "depth"):
        inputs.depth_frame = frame_of(inputs.latest["image"])
        return DepthPlacement({})

    def placement() -> DepthPlacement:
        return place_depth(_stream(inputs, "image"), _stream(inputs, "depth"), inputs.transforms())

    if placement().doubt and inputs.listen_to_tf():
        inputs.wait_until(lambda: not placement().doubt, _MAX_START_WAIT_S)
    return placement()


def _wait_for_infos(inputs: RosInputs, role: str) -> bool:
    """Wait a while for a second camera's first image and for both CameraInfos. Return whether the image came."""
    inputs.topics[f"{role}_info"] = info_topic(inputs.topics[role])
    infos = {"camera_info", f"{role}_info"}
    for info in infos:
        inputs.listen(info, may_be_silent=True)
    if not inputs.wait_until(lambda: role in inputs.latest, _MAX_START_WAIT_S):
        return False
    inputs.wait_until(lambda: all(info in inputs.latest for info in infos), _MAX_INFO_WAIT_S)
    return True


def _stream(inputs: RosInputs, role: str) -> Stream:
    info = inputs.latest.get("camera_info" if role == "image" else f"{role}_info")
    return Stream(inputs.topics[role], frame_of(inputs.latest[role]), info)
