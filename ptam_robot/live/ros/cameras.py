"""Finds the node's cameras and their mount, and calibrates them as those of a bag are."""

import logging
from collections.abc import Collection
from dataclasses import replace
from functools import partial

from ptam_robot.io.images import BitDepth
from ptam_robot.io.pipeline.config import Options
from ptam_robot.io.pipeline.inputs import accepts_depth
from ptam_robot.io.recordings.depth_check import read_depth
from ptam_robot.io.recordings.footage import LazyImage
from ptam_robot.io.recordings.ros.camera_info import Stream
from ptam_robot.io.recordings.ros.depth_messages import decode_depth_message
from ptam_robot.io.recordings.ros.messages import decode_image_message, frame_of, raw_topic
from ptam_robot.io.recordings.ros.placement import DepthPlacement, place_camera, place_depth, place_right
from ptam_robot.io.recordings.ros.topics import is_depth_name, right_names
from ptam_robot.io.rigs.calibration import Calibration
from ptam_robot.live.ros.inputs import RosInputs
from ptam_robot.rig import Depth, Rig
from ptam_robot.sensors.depth_camera import DepthCamera
from ptam_robot.support.errors import InputError

_log = logging.getLogger("ptam_robot")

# Once the camera runs, a second camera's first messages get this long, which covers ROS's discovery.
_MAX_START_WAIT_S = 5.0
# A CameraInfo comes with every image, so one that has not come this long after an image does not exist.
_MAX_INFO_WAIT_S = 2.0
# One of TF's publishers is heard no later than this after the camera, or after another.
_MAX_TF_LAG_S = 1.0
_USUAL_DEPTH_TOPIC = "camera/depth/image_raw"


def wait_for_rig(inputs: RosInputs, options: Options) -> Rig | None:
    """Listen to the cameras that the options ask for, and return their rig, or None if the run is stopped first.

    The rig file is laid over what CameraInfo and TF give. The rig has a stereo or a depth section only if that is used.
    """
    request, named = options.rig_request, options.topics or {}
    given = request.values()
    sensors = options.sensors or [{"right": "stereo"}.get(role, role) for role in named]
    has_stereo, has_depth = "stereo" in sensors, "depth" in sensors
    if has_stereo and "right" not in named and not right_names(inputs.topics["image"]):
        raise InputError("stereo needs the right camera's topic; give --topic right=NAME")
    roles = ("image",) if "camera" in given else ("image", "camera_info")
    for role in roles:
        inputs.listen(role)
    asks_tf = "mount" not in given and inputs.listen_to_tf()
    if any(inputs.wait_for(role) is None for role in roles):
        return None
    topic = inputs.topics["image"]
    image = decode_image_message(inputs.latest["image"], topic, BitDepth())
    layers = [] if "camera" in given else [_stream(inputs, "image").lens()]
    if asks_tf:
        layers.append(_find_mount(inputs))
    if has_stereo:
        layers.append(_find_right(inputs, "stereo" in given))
    placement = DepthPlacement({})
    if has_depth:
        placement = _find_depth(inputs, isinstance(given.get("depth"), dict) and "camera" in given["depth"])
        layers.append(Calibration({"depth": placement.section}, "TF and CameraInfo"))
    if inputs.is_stopped:
        return None
    rig = request.resolve(layers, None if image is None else (image.shape[1], image.shape[0]), topic).rig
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

    def rank(topic: str) -> tuple[int, bool, bool, int, str]:
        target = topic.partition("aligned_depth_to_")[2].partition("/")[0]
        is_registered = target in image if target else "registered" in topic
        # The last two parts of a name, such as color/image_raw, say which stream of the camera it is.
        namespace, parts = image.split("/")[:-2] or image.split("/")[:1], topic.strip("/").split("/")
        shared = sum(parts[: n + 1] == namespace[: n + 1] for n in range(len(namespace)))
        return -shared, not is_registered, topic != raw_topic(topic), len(topic), topic

    candidates = (topic for topic in topics if is_depth_name(topic) and raw_topic(topic).strip("/") != image)
    return min(candidates, key=rank, default=_USUAL_DEPTH_TOPIC)


def _find_mount(inputs: RosInputs) -> Calibration:
    """Return the camera's mount as TF gives it, if it does so soon."""
    camera = frame_of(inputs.latest["image"])

    def base_frame() -> str:
        """Return the robot's frame, or "" until TF has joined one to the camera's."""
        odometry, tf = inputs.latest.get("odometry"), inputs.transforms()
        base = tf.base_frame(camera, odometry.child_frame_id.lstrip("/") if odometry else "")
        return base if tf.between(base, camera) is not None else ""

    if not camera or not inputs.wait_until(inputs.has_heard_tf, _MAX_TF_LAG_S):
        return Calibration()
    inputs.listen("odometry", may_be_silent=True)
    inputs.wait_for_tf(base_frame)
    # The footprint may come from another publisher, a moment later.
    inputs.wait_until(lambda: not base_frame() or base_frame().endswith("footprint"), _MAX_TF_LAG_S)
    if not base_frame():
        _log.warning("TF does not put the camera's frame %r above the robot's, so it gives no mount", camera)
    return place_camera(camera, base_frame(), inputs.transforms())


def _find_right(inputs: RosInputs, is_in_rig: bool) -> Calibration:
    """Listen to the right camera and, unless it `is_in_rig`, return the `stereo` section if that can be had."""
    if "right" not in inputs.topics:
        names, published = right_names(inputs.topics["image"]), {name.strip("/") for name in inputs.image_topics()}
        inputs.set_topic("right", next((name for name in names if name.strip("/") in published), names[0]))
    inputs.listen("right")
    if is_in_rig or not _wait_for_infos(inputs, "right"):
        return Calibration()

    def section() -> Calibration:
        return place_right(_stream(inputs, "image"), _stream(inputs, "right"), inputs.transforms())

    inputs.wait_for_tf(lambda: section().values)
    return section()


def _find_depth(inputs: RosInputs, is_in_rig: bool) -> DepthPlacement:
    """Listen to the depth camera and, unless its lens `is_in_rig`, find how it lies to the camera."""
    if "depth" not in inputs.topics:
        is_remapped = inputs.is_remapped(_USUAL_DEPTH_TOPIC)
        published = [] if is_remapped else inputs.image_topics()
        inputs.set_topic("depth", likeliest_depth_topic(inputs.topics["image"], published))
    inputs.listen("depth")
    if is_in_rig:
        return DepthPlacement({})
    if not _wait_for_infos(inputs, "depth"):
        inputs.depth_frame = frame_of(inputs.latest["image"])
        return DepthPlacement({})

    def placement() -> DepthPlacement:
        return place_depth(_stream(inputs, "image"), _stream(inputs, "depth"), inputs.transforms())

    inputs.wait_for_tf(lambda: not placement().doubt)
    return placement()


def _wait_for_infos(inputs: RosInputs, role: str) -> bool:
    """Wait a while for a second camera's first image and for both CameraInfos. Return whether the image came."""
    inputs.set_info_topic(f"{role}_info", role)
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
