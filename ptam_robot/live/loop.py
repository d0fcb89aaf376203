"""A camera and a robot, joined into the frames that a tracker takes."""

import logging
import os
import threading
import time
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path

from ptam_robot.estimate import Estimate
from ptam_robot.io.pipeline.feed import Feed, InputFrame, Sample, naming_errors
from ptam_robot.io.recordings.recording import open_recording
from ptam_robot.live.cameras import Camera, Device, Playback, filming, is_device, without_password
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.pioneer.driver import Pioneer, governor_of
from ptam_robot.slam import Slam
from ptam_robot.support.errors import InputError


def live_frames(
    camera: Camera, buffer: FrameBuffer, robot: Pioneer | None, wheels: bool
) -> Generator[InputFrame, None, None]:
    """The camera runs while this is iterated, and the robot may move only while frames keep being taken.

    Without `wheels` the robot's odometry is only recorded, such as for calibrating the mount.
    """
    if robot:

        def collect() -> None:
            for stamp, *pose in robot.odometry():
                buffer.add_sample(Sample("odometry", (stamp + buffer.clock_offset, *pose)), for_tracker=wheels)

        buffer.before_each = collect
        governor_of(robot).tracked(time.monotonic())
    with filming(camera, buffer):
        try:
            for frame in buffer:
                if robot:
                    governor_of(robot).tracked(time.monotonic())
                yield frame
        finally:
            if robot:
                governor_of(robot).halt()


def track_live(
    slam: Slam,
    camera: str | os.PathLike[str],
    on_estimate: Callable[[Estimate], object],
    *,
    robot: Pioneer | None = None,
    stop: threading.Event | None = None,
) -> None:
    """Track the newest frames of a V4L2 device, a stream's URL or a recording, and call back with each estimate.

    It returns when `stop` is set or the recording ends. Make the `Slam` with `realtime=True`. A `robot` supplies
    odometry, and stands still whenever the tracker has taken no frame for half a second.
    """
    address, rig = str(camera), slam.rig
    if robot and rig.mount is None:
        raise InputError("the robot's wheels need a mount in the rig; add one")
    source: Camera
    if is_device(address):
        source = Device(address, rig)
    else:
        recording = open_recording(Path(address), rig)
        source = Playback(lambda done: Feed(recording, None, True, done, logging.getLogger("ptam_robot").warning))
    buffer = FrameBuffer(without_password(address), stop or threading.Event())
    try:
        with closing(live_frames(source, buffer, robot, wheels=True)) as frames:
            for frame in frames:
                with naming_errors(frame):
                    for sample in frame.samples:
                        slam.add_odometry(*sample.row)
                    estimate = slam.track(frame.image, frame.timestamp, frame.right)
                on_estimate(estimate)
    finally:
        if robot:
            governor_of(robot).tracked(None)
