"""`ptam-robot ros`, which tracks as a ROS node."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Annotated

import typer
from typer import Option

from ptam_robot.cli.console import note
from ptam_robot.cli.options import (
    NewRunOut,
    RecordFolder,
    TrackingOptions,
    new_run_folder,
    spread_options,
    viewer_address,
)
from ptam_robot.cli.runner import open_runner
from ptam_robot.cli.signals import exit_code
from ptam_robot.cli.tracking import check_out, check_record, read_saved_map, start_recording, with_sensors
from ptam_robot.io.images import BitDepth
from ptam_robot.io.pipeline.config import RunConfig
from ptam_robot.io.pipeline.session import Session
from ptam_robot.io.recordings.ros.messages import decode_image_message, is_rectified, lens_from_camera_info
from ptam_robot.io.recordings.ros.topics import info_topic
from ptam_robot.io.rigs.rig_request import RigRequest
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.ros.adapters import connect
from ptam_robot.live.ros.inputs import DEFAULT_TOPICS, RosInputs
from ptam_robot.live.ros.outputs import RosOutputs
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError


@spread_options
def ros(
    *,
    out: NewRunOut = None,
    version: Annotated[int | None, Option("--ros", min=1, max=2, metavar="1|2", help="[default: $ROS_VERSION]")] = None,
    map_frame: Annotated[str, Option(metavar="NAME", help="The world's frame.")] = "map",
    record: RecordFolder = None,
    options: TrackingOptions,
) -> None:
    """Run as a ROS 1 or ROS 2 node, until Ctrl-C."""
    config = options.run_config()
    out = out or new_run_folder("ros", options.overwrite)
    topics = _all_topics(config.options.topics or {})
    check_out(out, None, options.overwrite)
    check_record(record)
    has_lens = _has_lens(config.options.rig_request)
    saved_map = read_saved_map(config)
    max_frames = config.options.max_frames

    with open_runner(viewer_address(options.view, options.view_address)) as runner, ExitStack() as stack:
        adapter = stack.enter_context(closing(connect(version, runner.stop)))
        buffer = FrameBuffer(None, runner.stop, max_frames)  # It has no name, because `inputs` warns of silence.
        inputs = RosInputs(adapter, topics, buffer)
        rig = _wait_for_rig(inputs, topics["image"], config.options.rig_request, has_lens)
        if rig is None:
            note("Stopped before the first image and its calibration came.")
            raise typer.Exit(exit_code(runner.signals) if runner.signals else 1)
        config = with_sensors(config, rig, _offered_sensors(config, rig))
        sensors = config.options.sensors
        assert sensors is not None
        _listen_to_sensors(inputs, sensors, rig)
        start_recording(stack, buffer, rig, record)
        outputs = stack.enter_context(RosOutputs(adapter, inputs, rig, map_frame))
        session = Session(topics["image"], rig, config, saved_map, out)
        runner.track(session, inputs.frames(sensors), buffer, max_frames, [outputs], sys.stdout)


def _all_topics(given: dict[str, str]) -> dict[str, str]:
    """Return the topic of every role: the one that is given, or else the default."""
    if "right" in given:
        raise InputError("the ROS node takes one camera; leave --topic right out, or record a bag and run that")
    image_topic = given.get("image", DEFAULT_TOPICS["image"])
    return DEFAULT_TOPICS | {"camera_info": info_topic(image_topic)} | given


def _has_lens(request: RigRequest) -> bool:
    """Return whether the rig file describes the lens. Any image size will do to find that out."""
    return "camera" in request.values(size=(1, 1))


def _wait_for_rig(inputs: RosInputs, image_topic: str, request: RigRequest, has_lens: bool) -> Rig | None:
    """Wait for the first image and return the rig, or return None if the run is stopped first.

    The lens is the rig file's if that `has_lens`, and otherwise the first CameraInfo's.
    """
    roles = ("image",) if has_lens else ("image", "camera_info")
    for role in roles:
        inputs.listen(role)
    first = {role: inputs.wait_for(role) for role in roles}
    if any(message is None for message in first.values()):
        return None
    image = decode_image_message(first["image"], image_topic, BitDepth())
    lens = {} if has_lens else lens_from_camera_info(first["camera_info"], is_rectified(image_topic))
    size = None if image is None else (image.shape[1], image.shape[0])
    return replace(request.resolve({"camera": lens} if lens else {}, size, image_topic), stereo=None)


def _offered_sensors(config: RunConfig, rig: Rig) -> dict[str, bool]:
    """Return whether each sensor is on by default: the odometry with a mount, and either if its topic is named."""
    given = config.options.topics or {}
    return {"odometry": bool(rig.mount) or "odometry" in given, "gyro": "gyro" in given}


def _listen_to_sensors(inputs: RosInputs, sensors: Sequence[str], rig: Rig) -> None:
    roles = set(sensors[1:])  # The first is the camera, which is subscribed to already.
    if rig.mount:
        roles.add("odometry")  # The transform from map to odom needs it, even if the tracker does not.
    for role in roles:
        inputs.listen(role)
