"""Receives the ROS node's images and samples, under either version of ROS."""

import logging
import re
import threading
import time
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from functools import partial

from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.io.images import BitDepth
from ptam_robot.io.pipeline.feed import InputFrame, Sample
from ptam_robot.io.recordings.ros.messages import SAMPLE_READERS, Message, decode_image_message, pose_of, stamp_of
from ptam_robot.kernels.arrays import Array
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.ros.adapters import Adapter
from ptam_robot.support.errors import InputError

DEFAULT_TOPICS = {"image": "/camera/image_raw", "odometry": "/odom", "gyro": "/imu/data"}
_KINDS = {"camera_info": "sensor_msgs/CameraInfo", "odometry": "nav_msgs/Odometry", "gyro": "sensor_msgs/Imu"}
# A topic that is silent for this long probably has a wrong name or a dead driver, and the user is told.
_MAX_SILENCE_S = 3.0
# Silence is looked for this often, which only decides how late that warning can be.
_SILENCE_CHECK_PERIOD_S = 0.5
# The wait for a topic's first message looks this often, which only decides how late the run can begin.
_POLL_PERIOD_S = 0.05
# An image may be newer than the newest odometry, so the odometry is extrapolated this far.
_MAX_EXTRAPOLATION_S = 0.3
# This many odometry poses are kept, to reach back to the time of the frame that was just tracked.
_KEPT_ODOMETRY_POSES = 200
# Every sample counts, so samples have a long queue. Of the other topics only the newest message matters.
_SAMPLE_QUEUE_MESSAGES = 200

_log = logging.getLogger("ptam_robot")


class RosInputs:
    """Fills a `FrameBuffer` from ROS topics, and warns when one of them stays silent.

    `topics` gives the topic of each role: image, camera_info, odometry and gyro. `latest` has each role's last message.
    """

    def __init__(self, adapter: Adapter, topics: Mapping[str, str], buffer: FrameBuffer) -> None:
        for topic in topics.values():
            if not re.fullmatch(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", topic, re.ASCII):
                raise InputError(f"--topic {topic}: this is no ROS topic's name; write it as /camera/image_raw")
        self._adapter = adapter
        self._topics = topics
        self._buffer = buffer
        self._bit_depth = BitDepth()
        self.latest: dict[str, Message] = {}
        self._heard_s: dict[str, float] = {}
        self._silent: set[str] = set()
        self._odometry_poses: deque[tuple[float, Array]] = deque(maxlen=_KEPT_ODOMETRY_POSES)
        self._sensors: Collection[str] = ()  # those in use, which is none unless `frames` is being read
        threading.Thread(target=self._warn_of_silence, name="silence", daemon=True).start()

    def listen(self, role: str) -> None:
        """Subscribe to the topic of this role."""
        topic = self._topics[role]
        image_kind = "sensor_msgs/CompressedImage" if topic.endswith("/compressed") else "sensor_msgs/Image"
        depth = _SAMPLE_QUEUE_MESSAGES if role in SAMPLE_READERS else 1
        self._heard_s[role] = time.monotonic()
        self._adapter.subscribe(_KINDS.get(role, image_kind), topic, partial(self._on_message, role), depth)

    def wait_for(self, role: str) -> Message | None:
        """Wait until the role has a message and return it, or return None if the run is stopped first."""
        while role not in self.latest and not self._buffer.stop.wait(_POLL_PERIOD_S):
            pass
        if role == "camera_info":
            del self._heard_s[role]  # One message is enough, so this topic may fall silent.
        return self.latest.get(role)

    def frames(self, sensors: Collection[str]) -> Iterator[InputFrame]:
        """Yield the newest frames with these sensors' samples. Nothing is buffered before the first is asked for."""
        self._sensors = sensors
        try:
            yield from self._buffer
        finally:
            self._sensors = ()

    def T_odom_base(self, timestamp: float) -> Array | None:
        """Return the odometry's pose, interpolated at this time, or None if the kept poses do not reach it."""
        samples = list(self._odometry_poses)
        if len(samples) < 2 or not samples[0][0] <= timestamp <= samples[-1][0] + _MAX_EXTRAPOLATION_S:
            return None
        after = next((i for i in range(1, len(samples)) if samples[i][0] >= timestamp), len(samples) - 1)
        (t0, before), (t1, later) = samples[after - 1 : after + 1]
        return before @ exp(log(invert(before) @ later) * (timestamp - t0) / (t1 - t0))

    def _on_message(self, role: str, message: Message) -> None:
        if role in self._heard_s:
            self._heard_s[role] = time.monotonic()
        self.latest[role] = message
        try:
            if role == "image":
                self._on_image(message)
            elif role in ("odometry", "gyro"):
                self._on_sample(role, message)
        except Exception as error:  # ROS would only log the error and go on.
            self._buffer.end(error)

    def _on_image(self, message: Message) -> None:
        if not self._sensors:
            return
        arrived = time.monotonic()
        began = time.thread_time()
        topic = self._topics["image"]
        image = decode_image_message(message, topic, self._bit_depth)
        self._buffer.decoding_s += time.thread_time() - began
        if image is None:
            self._buffer.count_missed(dropped=0, skipped=1)
        else:
            self._buffer.put(InputFrame(topic, image, stamp_of(message), None, captured_s=arrived))

    def _on_sample(self, role: str, message: Message) -> None:
        timestamp = stamp_of(message)
        if role == "odometry" and not (self._odometry_poses and timestamp <= self._odometry_poses[-1][0]):
            T_odom_base = pose_of(message.pose.pose.position, message.pose.pose.orientation)
            if T_odom_base is not None:
                self._odometry_poses.append((timestamp, T_odom_base))
        if role in self._sensors:
            self._buffer.add_sample(Sample(role, (timestamp, *SAMPLE_READERS[role](message))))

    def _warn_of_silence(self) -> None:
        while not self._buffer.stop.wait(_SILENCE_CHECK_PERIOD_S):
            silent = {
                role for role, heard_s in self._heard_s.copy().items() if time.monotonic() - heard_s > _MAX_SILENCE_S
            }
            for role in sorted(silent - self._silent):
                _log.warning(
                    "%s is silent; check its driver, or name another with --topic %s=NAME", self._topics[role], role
                )
            self._silent = silent
