"""`ptam-robot ros`."""

import sys
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from ptam_robot.cli import options
from ptam_robot.cli.console import note
from ptam_robot.cli.live import check_record, with_sensors
from ptam_robot.cli.reporting import staged
from ptam_robot.cli.run import check_out
from ptam_robot.io.images import BitDepth
from ptam_robot.io.pipeline.session import Session
from ptam_robot.io.recordings.ros.messages import decode_image_message, is_rectified, lens_from_camera_info
from ptam_robot.io.recordings.ros.topics import info_topic
from ptam_robot.io.rigs.rig_request import RigRequest
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.ros.adapters import connect
from ptam_robot.live.ros.inputs import DEFAULT_TOPICS, RosInputs
from ptam_robot.live.ros.outputs import RosOutputs
from ptam_robot.live.writers import recorder
from ptam_robot.map.storage import read_map
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError


def ros(
    out: Annotated[Path | None, Option(metavar="DIR", help="[default: a new folder in runs/]")] = None,
    version: Annotated[int | None, Option("--ros", min=1, max=2, metavar="1|2", help="[default: $ROS_VERSION]")] = None,
    topics: options.Topics = None,
    map_frame: Annotated[str, Option(metavar="NAME", help="The world's frame.")] = "map",
    rig: options.RigFile = None,
    height: options.Height = None,
    pitch: options.Pitch = None,
    record: options.RecordFolder = None,
    mode: options.Mode = None,
    sensors: options.Sensors = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    max_frames: options.MaxFrames = None,
    map: options.MapFile = None,
    localize_only: options.LocalizeOnly = False,
    view: options.View = False,
    view_address: options.ViewAddress = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run as a ROS 1 or ROS 2 node, until Ctrl-C."""
    chosen = options.config_from(locals())
    own, out = chosen.options, out or options.new_run_folder("ros", overwrite)
    given = own.topics or {}
    if "right" in given:
        raise InputError("the ROS node takes one camera; leave --topic right out, or record a bag and run that")
    named = DEFAULT_TOPICS | {"camera_info": info_topic((DEFAULT_TOPICS | given)["image"])} | given
    check_out(out, None, overwrite)
    check_record(record)
    calibrated, saved = "camera" in own.rig_request.values(size=(1, 1)), read_map(own.map) if own.map else None
    with staged(options.view_place(view, view_address)) as stage, ExitStack() as stack:
        adapter = stack.enter_context(closing(connect(version, stage.stop)))
        buffer = FrameBuffer(None, stage.stop, own.max_frames)
        inputs = RosInputs(adapter, named, buffer)
        if (used := _rig(inputs, named["image"], own.rig_request, calibrated)) is None:
            note("Stopped before the first image and its calibration came.")
            raise typer.Exit(128 + stage.signals[0] if stage.signals else 1)
        chosen = with_sensors(
            chosen, used, {"odometry": bool(used.mount) or "odometry" in given, "gyro": "gyro" in given}
        )
        assert chosen.options.sensors is not None
        for role in {*chosen.options.sensors[1:], *["odometry"] * bool(used.mount)}:  # TF needs it, even if we do not
            inputs.listen(role)
        if record:
            buffer.taps.append(stack.enter_context(recorder(record, used)))
        outputs = stack.enter_context(RosOutputs(adapter, inputs, used, map_frame))
        frames = inputs.frames(chosen.options.sensors)
        stage.track(
            Session(named["image"], used, chosen, saved, out), frames, buffer, own.max_frames, [outputs], sys.stdout
        )


def _rig(inputs: RosInputs, topic: str, request: RigRequest, calibrated: bool) -> Rig | None:
    """The lens is the rig file's if that has one, and else the CameraInfo's."""
    roles = ("image",) if calibrated else ("image", "camera_info")
    for role in roles:
        inputs.listen(role)
    first = {role: inputs.first(role) for role in roles}
    if not all(message is not None for message in first.values()):
        return None
    image = decode_image_message(first["image"], topic, BitDepth())
    lens = {} if calibrated else lens_from_camera_info(first["camera_info"], is_rectified(topic))
    size = None if image is None else (image.shape[1], image.shape[0])
    return replace(request.resolve({"camera": lens} if lens else {}, size, topic), stereo=None)
