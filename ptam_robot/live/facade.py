"""The public facade of live tracking: `Pioneer` and `track_live`. `pioneer.driver` and `loop` do the work."""

import atexit
import logging
import os
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from typing_extensions import Self

from ptam_robot.estimate import Estimate
from ptam_robot.io.pipeline.feed import Feed, InputFrame, naming_errors
from ptam_robot.io.recordings.depth_check import depth_problem
from ptam_robot.io.recordings.recording import open_recording
from ptam_robot.live.cameras import FrameSource, Playback
from ptam_robot.live.devices import check_exposure_limit, is_device, open_device, without_password
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.loop import Robot, live_frames
from ptam_robot.live.pioneer.driver import PioneerDriver
from ptam_robot.rig import Rig
from ptam_robot.sensors.base import StaleStampError
from ptam_robot.slam import Slam
from ptam_robot.support.errors import InputError
from ptam_robot.support.fixed_arguments import FixedArguments


class Pioneer(FixedArguments):
    """Connects to a serial port or to `socket://HOST:PORT`, and again whenever the link breaks. A context manager.

    Unless `drive` is set it only listens. Limits are in m/s and rad/s. `mm_per_count` is for a model that is not known.
    """

    def __init__(
        self,
        port: str,
        *,
        drive: bool = False,
        max_speed: float = 0.3,
        max_turn_rate: float = 0.6,
        mm_per_count: float | None = None,
    ) -> None:
        self._driver = PioneerDriver(
            port, drive=drive, max_speed=max_speed, max_turn_rate=max_turn_rate, mm_per_count=mm_per_count
        )
        atexit.register(self.close)  # The driver closes itself at exit, but a subclass may have more to close.

    @property
    def battery_v(self) -> float | None:
        """The battery's latest voltage, or None if the robot has reported none."""
        return self._driver.battery_v

    def set_velocity(self, speed: float, turn_rate: float) -> None:
        """In m/s and rad/s, left positive, cut to the limits. It holds for half a second, so keep calling."""
        self._driver.set_velocity(speed, turn_rate)

    def odometry(self) -> list[tuple[float, float, float, float]]:
        """The samples since the last call, as `Slam.add_odometry` takes them, on the clock of `time.monotonic`."""
        return self._driver.odometry()

    def close(self) -> None:
        """Stop the robot, turn its motors off, and close the link."""
        self._driver.close()
        atexit.unregister(self.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def track_live(
    slam: Slam,
    camera: str | os.PathLike[str],
    on_estimate: Callable[[Estimate], object],
    *,
    robot: Pioneer | None = None,
    stop: threading.Event | None = None,
    max_exposure_ms: float | None = None,
) -> None:
    """Track the newest frames of a V4L2 device, a stream's URL or a recording, and call back with each estimate.

    It returns when `stop` is set or the recording ends. Make the `Slam` with `realtime=True`. A `robot` supplies
    odometry, and stands still whenever the tracker has taken no frame for half a second. A recording's
    depth is used if the rig has a `depth`. `max_exposure_ms` is for a V4L2 device.
    """
    address = str(camera)
    check_exposure_limit(address, max_exposure_ms)
    linked = Robot(robot.odometry, robot._driver.speed_limiter) if robot else None
    if linked and slam.rig.mount is None:
        raise InputError("the robot's wheels need a mount in the rig; add one")
    source = _open_camera(address, slam.rig, max_exposure_ms)
    buffer = FrameBuffer(without_password(address), stop or threading.Event())
    try:
        with closing(live_frames(source, buffer, linked, use_odometry=True)) as frames:
            for frame in frames:
                slam._system.findings.extend(buffer.clocks.findings.all)
                with naming_errors(frame):
                    estimate = _track(slam, frame)
                if estimate:
                    on_estimate(estimate)
    finally:
        if linked:  # The caller may go on driving without a tracker.
            linked.speed_limiter.set_tracker_heartbeat(None)


def _track(slam: Slam, frame: InputFrame) -> Estimate | None:
    """Give the `Slam` a frame and its odometry. What has a stamp that does not advance is left out."""
    for sample in frame.samples:
        with suppress(StaleStampError):
            slam.add_odometry(*sample.row)
    # A subclass's own `track` may take no depth.
    depth: dict[str, Any] = (
        {} if frame.depth is None else {"depth": frame.depth, "depth_timestamp": frame.depth_timestamp}
    )
    with suppress(StaleStampError):
        return slam.track(frame.image, frame.timestamp, frame.right, **depth)
    return None


def _open_camera(address: str, rig: Rig, max_exposure_ms: float | None) -> FrameSource:
    if is_device(address):
        device = open_device(address, rig, max_exposure_ms)
        if device.mode:
            logging.getLogger("ptam_robot").info("%s gives %s", address, device.mode)
        return device
    recording = open_recording(Path(address), rig)
    if rig.depth and (problem := depth_problem(recording)):
        raise InputError(f"{address}: it cannot use depth, because {problem}")
    return Playback(lambda done: Feed(recording, None, True, done, logging.getLogger("ptam_robot").warning))
