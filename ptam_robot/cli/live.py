"""`ptam-robot live`, which tracks a camera in real time, with a Pioneer if there is one."""

import math
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from typer import Option

from ptam_robot.cli.console import note
from ptam_robot.cli.messages import FrameWarnings
from ptam_robot.cli.options import RecordFolder, RecordingOptions, RunOut, spread_options, viewer_address
from ptam_robot.cli.runner import open_runner
from ptam_robot.cli.scenes import EmulatedRobot
from ptam_robot.cli.tracking import check_record, claiming_out, read_saved_map, start_recording, with_sensors
from ptam_robot.io.pipeline.config import RunConfig
from ptam_robot.io.pipeline.feed import Feed, InputFrame
from ptam_robot.io.pipeline.inputs import Inputs, open_inputs
from ptam_robot.io.pipeline.session import Session, Watcher
from ptam_robot.live.cameras import FrameSource, Playback
from ptam_robot.live.devices import check_exposure_limit, is_device, open_device, without_password
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.loop import Robot, live_frames
from ptam_robot.live.pioneer import keyboard
from ptam_robot.live.pioneer.driver import PioneerDriver
from ptam_robot.live.writers import json_lines
from ptam_robot.map.storage import StoredMap
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError
from ptam_robot.system.unused_kernels import unused_modules


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """The options that choose the camera and the robot, or the emulator that stands in for both."""

    camera: Annotated[str | None, Option(metavar="DEVICE|URL|RECORDING", help="Such as /dev/video0.")] = None
    max_exposure: Annotated[float | None, Option(metavar="MS", help="Keep a webcam's exposure under this.")] = None
    pioneer: Annotated[str | None, Option(metavar="PORT", help="A serial port, or socket://HOST:PORT.")] = None
    drive: Annotated[bool, Option("--drive", help="Turn the motors on, and drive by the keyboard.")] = False
    max_speed: Annotated[float, Option(metavar="M/S", help="The limit for --drive.")] = 0.3
    max_turn_rate: Annotated[float, Option(metavar="DEG/S", help="The limit for --drive.")] = 30.0
    mm_per_count: Annotated[float | None, Option(metavar="MM", help="For a Pioneer model that is not known.")] = None
    emulate: Annotated[
        str | None, Option(metavar="SCENE", help="Use an emulated robot and camera, such as in room.")
    ] = None

    @property
    def has_robot(self) -> bool:
        """Whether there is a robot, real or emulated."""
        return bool(self.pioneer or self.emulate)

    def check(self) -> None:
        """Refuse options that do not go together."""
        if (self.camera is None) == (self.emulate is None) or (self.emulate and self.pioneer):
            raise InputError("give either --camera, with --pioneer if there is one, or --emulate SCENE")
        if self.drive and not self.has_robot:
            raise InputError("--drive needs a robot; give its port with --pioneer")
        check_exposure_limit(self.camera, self.max_exposure)


@spread_options
def live(
    *,
    out: RunOut,
    hardware: Hardware,
    record: RecordFolder = None,
    options: RecordingOptions,
) -> None:
    """Track a camera as it films. Poses go to standard output as JSON lines, unless that is a terminal."""
    config = options.run_config(realtime=True)
    hardware.check()
    check_record(record)
    emulated = EmulatedRobot(hardware.emulate) if hardware.emulate else None
    inputs = _open_recording(hardware, config)
    rig, config, saved_map = _prepare_run(hardware, emulated, inputs, config)
    unused_imu = inputs.recording.unused_imu if inputs else rig.imu
    rig = rig if inputs else replace(rig, imu=None)  # Only a recording has an IMU's samples.
    max_frames = config.options.max_frames
    unused = unused_modules(rig, config.options.sensors, saved_map is not None)

    with (
        claiming_out(out, inputs, options.overwrite),
        open_runner(viewer_address(options.view, options.view_address), unused) as runner,
        ExitStack() as stack,
    ):
        address, port = stack.enter_context(emulated.running(out)) if emulated else (hardware.camera, hardware.pioneer)
        assert address is not None
        robot = _connect_robot(stack, port, hardware) if port else None
        camera = _playback(inputs, max_frames) if inputs else _open_device(address, rig, hardware)
        name = without_password(address)
        buffer = FrameBuffer(name, runner.stop, None if inputs else max_frames)  # A playback counts its own frames.
        start_recording(stack, buffer, rig, record, out)
        watchers = _stream_poses(stack)
        if emulated and not hardware.drive:
            watchers.append(emulated.lap_watcher(buffer))
        control = stack.enter_context(_take_control(robot, hardware.drive))
        linked = Robot(robot.odometry, robot.speed_limiter) if robot else None
        frames = live_frames(camera, buffer, linked, use_odometry="odometry" in (config.options.sensors or ()))
        session = Session(name, rig, config, saved_map, out, unused_imu=unused_imu)
        runner.track(session, _releasing_control(frames, control), buffer, max_frames, watchers, sys.stderr)


def _open_recording(hardware: Hardware, config: RunConfig) -> Inputs | None:
    """Open the recording that --camera names, or return None if the camera is no recording."""
    if not hardware.camera or is_device(hardware.camera):
        return None
    return open_inputs(Path(hardware.camera), config, odometry_from_robot=hardware.pioneer is not None)


def _prepare_run(
    hardware: Hardware, emulated: EmulatedRobot | None, inputs: Inputs | None, config: RunConfig
) -> tuple[Rig, RunConfig, StoredMap | None]:
    """Return the rig, the configuration with the sensors in use named, and the saved map if there is one."""
    if inputs:
        return inputs.recording.rig, inputs.config, inputs.map
    rig = emulated.rig if emulated else _device_rig(config)
    config = with_sensors(config, rig, {"odometry": hardware.has_robot})
    return rig, config, read_saved_map(config)


def _device_rig(config: RunConfig) -> Rig:
    """Return the rig of a device or a stream, which has one camera and carries no calibration of its own."""
    options = config.options
    if options.odometry or options.gyro or options.imu or options.topics:
        raise InputError("--odometry, --gyro, --imu and --topic go with a recording; leave them out")
    if options.rig is None:
        raise InputError("a camera needs its calibration; pass --rig FILE, which ptam-robot calibrate camera writes")
    rig = options.rig_request.resolve((), None, options.rig).rig
    return replace(rig, stereo=None, depth=None, fps=options.fps or rig.fps)


def _connect_robot(stack: ExitStack, port: str, hardware: Hardware) -> PioneerDriver:
    """Connect to the robot, until the stack closes at the latest."""
    robot = PioneerDriver(
        port,
        drive=hardware.drive,
        max_speed=hardware.max_speed,
        max_turn_rate=math.radians(hardware.max_turn_rate),
        mm_per_count=hardware.mm_per_count,
    )
    stack.enter_context(closing(robot))
    note(f"The robot is {robot.description}.")
    return robot


def _open_device(address: str, rig: Rig, hardware: Hardware) -> FrameSource:
    device = open_device(address, rig, hardware.max_exposure)
    if device.mode:
        note(f"The camera gives {device.mode}.")
    return device


def _playback(inputs: Inputs, max_frames: int | None) -> FrameSource:
    return Playback(lambda done: Feed(inputs.recording, max_frames, True, done, FrameWarnings(), inputs.motion))


def _stream_poses(stack: ExitStack) -> list[Watcher]:
    """Return a watcher that writes each estimate to standard output, or no watcher if that is a terminal."""
    if sys.stdout is None or sys.stdout.isatty():
        return []
    write = stack.enter_context(json_lines("standard output", sys.stdout.fileno()))
    return [lambda _system, _frame, estimate: write(estimate)]


def _take_control(robot: PioneerDriver | None, drive: bool) -> ExitStack:
    """Let the keyboard drive, if asked. Closing the returned stack ends that, and then stops and closes the robot."""
    control = ExitStack()
    if robot:
        control.callback(robot.close)
        if drive:
            control.enter_context(keyboard.driving_by_keys(robot))
            note(keyboard.HELP)
    return control


def _releasing_control(frames: Iterator[InputFrame], control: ExitStack) -> Iterator[InputFrame]:
    """Yield the frames, and close `control` as soon as they end.

    The motors are then off before the map is finished and saved, which takes a while.
    """
    with control:
        yield from frames
