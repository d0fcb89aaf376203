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
    spread_options,
    viewer_address,
)
from ptam_robot.cli.runner import open_runner
from ptam_robot.cli.signals import exit_code
from ptam_robot.cli.tracking import check_record, claiming_named_out, read_saved_map, start_recording, with_sensors
from ptam_robot.io.pipeline.config import RunConfig
from ptam_robot.io.pipeline.session import Session
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.ros.adapters import connect
from ptam_robot.live.ros.arguments import split_arguments
from ptam_robot.live.ros.cameras import wait_for_rig
from ptam_robot.live.ros.hints import RosHints
from ptam_robot.live.ros.imu import wait_for_imu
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
    """Run as a ROS 1 or ROS 2 node, until Ctrl-C. It also takes ROS's own arguments, as a launch file gives them."""
    config = options.run_config()
    topics = _all_topics(config.options.topics or {})
    check_record(record)
    config.options.rig_request.values()  # A file that cannot be read is refused before ROS is needed.
    saved_map = read_saved_map(config)
    max_frames = config.options.max_frames

    with (
        claiming_named_out(out, "ros", options.overwrite) as out,
        open_runner(viewer_address(options.view, options.view_address)) as runner,
        ExitStack() as stack,
    ):
        adapter = stack.enter_context(closing(connect(version, split_arguments(sys.argv[1:]), runner.stop)))
        buffer = FrameBuffer(None, runner.stop, max_frames)  # It has no name, because `inputs` warns of silence.
        inputs = RosInputs(adapter, topics, buffer)
        hints = RosHints(adapter, map_frame, has_saved_map=saved_map is not None)
        rig = wait_for_rig(inputs, config.options)
        unused_imu = None
        if rig and "imu" in (config.options.sensors or config.options.topics or ()):
            rig = replace(rig, imu=wait_for_imu(inputs, rig, config.options))
        elif rig:
            rig, unused_imu = replace(rig, imu=None), rig.imu
        if rig is None or inputs.is_stopped:
            note("Stopped before the first image and its calibration came.")
            raise typer.Exit(exit_code(runner.signals) if runner.signals else 1)
        config = with_sensors(config, rig, _offered_sensors(config, rig))
        sensors = config.options.sensors
        assert sensors is not None
        _listen_to_sensors(inputs, sensors, rig)
        start_recording(stack, buffer, rig, record, out)
        outputs = stack.enter_context(RosOutputs(adapter, inputs, rig, map_frame))
        session = Session(inputs.topics["image"], rig, config, saved_map, out, unused_imu=unused_imu)
        frames = inputs.frames(sensors, rig.depth.time_offset_s if rig.depth else 0.0)
        runner.track(session, frames, buffer, max_frames, [outputs, hints], sys.stdout)


def _all_topics(given: dict[str, str]) -> dict[str, str]:
    """Return the topics that are given, and the defaults of the roles that have one."""
    image_topic = given.get("image", DEFAULT_TOPICS["image"])
    cameras = [name.strip("/") for name in (image_topic, given.get("right"), given.get("depth")) if name]
    if len(set(cameras)) < len(cameras):
        raise InputError("the image, the right image and the depth need a topic each; correct --topic")
    # One topic serves as both the gyro and the IMU, unless each is named.
    inertial = dict.fromkeys(("gyro", "imu"), given.get("imu", given.get("gyro", DEFAULT_TOPICS["imu"])))
    return DEFAULT_TOPICS | inertial | given


def _offered_sensors(config: RunConfig, rig: Rig) -> dict[str, bool]:
    """Return whether each sensor is on by default: the rig's cameras, the odometry with a mount, and any named."""
    given = config.options.topics or {}
    cameras = {name: True for name, part in (("stereo", rig.stereo), ("depth", rig.depth)) if part}
    named = {name: name in given for name in ("gyro", "imu")}
    return cameras | {"odometry": bool(rig.mount) or "odometry" in given} | named


def _listen_to_sensors(inputs: RosInputs, sensors: Sequence[str], rig: Rig) -> None:
    roles = set(sensors) - {"camera", "stereo", "depth"}  # The cameras are subscribed to already.
    if rig.mount:
        roles.add("odometry")  # The transform from map to odom needs it, even if the tracker does not.
    for role in roles:
        inputs.listen(role)
