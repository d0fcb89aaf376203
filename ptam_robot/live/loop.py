"""Joins a camera and a robot into the stream of frames that a tracker takes."""

import time
from collections.abc import Callable, Generator
from typing import NamedTuple

from ptam_robot.io.pipeline.feed import InputFrame, Sample
from ptam_robot.live.cameras import FrameSource, capturing
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.pioneer.speed_limiter import SpeedLimiter


class Robot(NamedTuple):
    """What live tracking needs of a robot."""

    odometry: Callable[[], list[tuple[float, float, float, float]]]  # as `Pioneer.odometry`
    speed_limiter: SpeedLimiter


def live_frames(
    camera: FrameSource, buffer: FrameBuffer, robot: Robot | None, use_odometry: bool
) -> Generator[InputFrame, None, None]:
    """Run the camera and yield its newest frames. The robot may move only while frames keep being taken.

    Without `use_odometry` the tracker gets no odometry, but a recording still does, such as for calibrating the mount.
    """
    if robot:

        def collect_odometry() -> None:
            for stamp, *pose in robot.odometry():
                buffer.add_sample(Sample("odometry", (stamp + buffer.clock_offset, *pose)), for_tracker=use_odometry)

        buffer.before_each_frame = collect_odometry
        robot.speed_limiter.set_tracker_heartbeat(time.monotonic())
    with capturing(camera, buffer):
        try:
            for frame in buffer:
                if robot:
                    robot.speed_limiter.set_tracker_heartbeat(time.monotonic())
                yield frame
        finally:
            if robot:
                robot.speed_limiter.halt()
