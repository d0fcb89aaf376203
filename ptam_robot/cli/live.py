"""`ptam-robot live`."""

import math
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from ptam_robot.cli import options
from ptam_robot.cli.commentary import FrameWarnings
from ptam_robot.cli.console import note
from ptam_robot.cli.emulate import EmulatedRobot
from ptam_robot.cli.reporting import staged
from ptam_robot.cli.run import check_out
from ptam_robot.io.pipeline.config import RunConfig
from ptam_robot.io.pipeline.feed import Feed, InputFrame
from ptam_robot.io.pipeline.inputs import open_inputs
from ptam_robot.io.pipeline.session import Session, Watcher
from ptam_robot.io.recordings.recording_writer import RECORDING_FILES
from ptam_robot.live.cameras import Camera, Device, Playback, is_device, without_password
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.loop import live_frames
from ptam_robot.live.pioneer import keyboard
from ptam_robot.live.pioneer.driver import Pioneer
from ptam_robot.live.writers import json_lines, recorder
from ptam_robot.map.storage import read_map
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError


def live(
    out: options.RunOut,
    camera: Annotated[str | None, Option(metavar="DEVICE|URL|RECORDING", help="Such as /dev/video0.")] = None,
    rig: options.RigFile = None,
    pioneer: Annotated[str | None, Option(metavar="PORT", help="A serial port, or socket://HOST:PORT.")] = None,
    drive: Annotated[bool, Option("--drive", help="Turn the motors on, and drive by the keyboard.")] = False,
    max_speed: Annotated[float, Option(metavar="M/S", help="The limit for --drive.")] = 0.3,
    max_turn_rate: Annotated[float, Option(metavar="DEG/S", help="The limit for --drive.")] = 30.0,
    mm_per_count: Annotated[float | None, Option(metavar="MM", help="For a Pioneer model that is not known.")] = None,
    emulate: Annotated[
        str | None, Option(metavar="SCENE", help="Use an emulated robot and camera, such as in room.")
    ] = None,
    record: options.RecordFolder = None,
    mode: options.Mode = None,
    height: options.Height = None,
    pitch: options.Pitch = None,
    sensors: options.Sensors = None,
    topics: options.Topics = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    fps: options.Fps = None,
    max_frames: options.MaxFrames = None,
    realtime: Annotated[bool, Option("--realtime", hidden=True)] = True,
    odometry: options.OdometryFile = None,
    gyro: options.GyroFile = None,
    map: options.MapFile = None,
    localize_only: options.LocalizeOnly = False,
    view: options.View = False,
    view_address: options.ViewAddress = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Track a camera as it films. Poses go to standard output as JSON lines, unless that is a terminal."""
    chosen = options.config_from(locals())
    if (camera is None) == (emulate is None) or (emulate and pioneer):
        raise InputError("give either --camera, with --pioneer if there is one, or --emulate SCENE")
    if drive and not (pioneer or emulate):
        raise InputError("--drive needs a robot; give its port with --pioneer")
    check_record(record)
    inputs, emulated = None, None
    if emulate:
        emulated = EmulatedRobot(emulate)
    elif camera and not is_device(camera):
        inputs = open_inputs(Path(camera), chosen, wheels_elsewhere=pioneer is not None)
    check_out(out, inputs, overwrite)
    if inputs:
        used, chosen, saved = inputs.recording.rig, inputs.config, inputs.map
    else:
        used = emulated.rig if emulated else _device_rig(chosen)
        chosen = with_sensors(chosen, used, {"odometry": bool(pioneer or emulate)})
        saved = read_map(chosen.options.map) if chosen.options.map else None
    with staged(options.view_place(view, view_address)) as stage, ExitStack() as stack:
        if emulated:
            camera, pioneer = stack.enter_context(emulated.running(out))
        assert camera is not None
        robot = None
        if pioneer:
            limits = {
                "max_speed": max_speed,
                "max_turn_rate": math.radians(max_turn_rate),
                "mm_per_count": mm_per_count,
            }
            robot = stack.enter_context(Pioneer(pioneer, drive=drive, **limits))  # type: ignore[arg-type]
        name, most = without_password(camera), chosen.options.max_frames
        source: Camera
        if inputs:
            source = Playback(lambda done: Feed(inputs.recording, most, True, done, FrameWarnings(), inputs.motion))
        else:
            source = Device(camera, used)
        buffer = FrameBuffer(name, stage.stop, None if inputs else most)
        watchers = _outlets(stack, buffer, used, record)
        if emulated and not drive:
            watchers.append(emulated.guide(buffer))
        steering = ExitStack()
        if robot:
            steering.callback(robot.close)  # before the map is finished and saved, which takes a while
            if drive:
                steering.enter_context(keyboard.driving_by_keys(robot))
                note(keyboard.HELP)
        frames = _then(
            live_frames(source, buffer, robot, "odometry" in (chosen.options.sensors or ())),
            stack.enter_context(steering),
        )
        stage.track(Session(name, used, chosen, saved, out), frames, buffer, most, watchers, sys.stderr)


def check_record(record: Path | None) -> None:
    if record and (record.is_file() or any((record / name).exists() for name in RECORDING_FILES)):
        raise InputError(f"{record}: a recording or a file is there, and is never replaced; choose another --record")


def with_sensors(config: RunConfig, rig: Rig, offered: dict[str, bool]) -> RunConfig:
    """Those that are named, or else all that are `offered` and that the rig places."""
    placed = {"odometry": rig.mount, "gyro": rig.mount or rig.gyro_rotation_deg}
    named = config.options.sensors
    for name in named[1:] if named else ():
        if name not in offered or (name == "odometry" and not offered[name]):
            raise InputError(
                f"nothing here supplies {name}; leave it out of --sensors"
                + ", or give --pioneer" * (name == "odometry")
            )
        if not placed[name]:
            raise InputError(f"{name} needs the camera's mount; add it to the rig file, or give --height")
    if not named and any(offered[name] and not placed[name] for name in offered):
        note("warning: the rig has no mount, so only the camera is used; add one, or give --height")
    sensors = named or ("camera", *(name for name in offered if offered[name] and placed[name]))
    return config._replace(options=config.options.model_copy(update={"sensors": sensors, "realtime": True}))


def _outlets(stack: ExitStack, buffer: FrameBuffer, rig: Rig, record: Path | None) -> list[Watcher]:
    if record:
        buffer.taps.append(stack.enter_context(recorder(record, rig)))
    if sys.stdout is None or sys.stdout.isatty():
        return []
    lines = stack.enter_context(json_lines("standard output", sys.stdout.fileno()))
    return [lambda _slam, _frame, estimate: lines(estimate)]


def _device_rig(config: RunConfig) -> Rig:
    own = config.options
    if own.odometry or own.gyro or own.topics:
        raise InputError("--odometry, --gyro and --topic go with a recording; leave them out")
    if own.rig is None:
        raise InputError("a camera needs its calibration; pass --rig FILE, which ptam-robot calibrate camera writes")
    rig = own.rig_request.resolve({}, None, own.rig)
    return replace(rig, stereo=None, fps=own.fps or rig.fps)


def _then(frames: Iterator[InputFrame], afterwards: ExitStack) -> Iterator[InputFrame]:
    with afterwards:
        yield from frames
