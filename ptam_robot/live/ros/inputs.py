"""The topics that the ROS node listens to, in either version."""

import logging
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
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
_SILENCE_S = 3.0
_REACH_S = 0.3  # beyond the newest odometry

_log = logging.getLogger("ptam_robot")


class RosInputs:
    """Fills a mailbox, and says so when a topic stays silent."""

    def __init__(self, adapter: Adapter, topics: Mapping[str, str], buffer: FrameBuffer) -> None:
        for topic in topics.values():
            if not re.fullmatch(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", topic, re.ASCII):
                raise InputError(f"--topic {topic}: this is no ROS topic's name; write it as /camera/image_raw")
        self._adapter, self._topics, self._mailbox, self._depth = adapter, topics, buffer, BitDepth()
        self.latest: dict[str, Message] = {}
        self._heard_s: dict[str, float] = {}
        self._silent: set[str] = set()
        self._wheels: deque[tuple[float, Array]] = deque(maxlen=200)
        self._sensors: Collection[str] = ()
        threading.Thread(target=self._watch, name="silence", daemon=True).start()

    def listen(self, role: str) -> None:
        topic = self._topics[role]
        image = "sensor_msgs/CompressedImage" if topic.endswith("/compressed") else "sensor_msgs/Image"
        self._heard_s[role] = time.monotonic()
        self._adapter.subscribe(
            _KINDS.get(role, image), topic, partial(self._take, role), 200 if role in SAMPLE_READERS else 1
        )

    def first(self, role: str) -> Message | None:
        """Waits for it; None if the run is stopped before."""
        while role not in self.latest and not self._mailbox.stop.wait(0.05):
            pass
        if role == "camera_info":
            del self._heard_s[role]  # once is enough
        return self.latest.get(role)

    def frames(self, sensors: Collection[str]) -> Iterator[InputFrame]:
        """With these sensors' samples. Nothing counts before the first is asked for."""
        self._sensors = sensors
        try:
            yield from self._mailbox
        finally:
            self._sensors = ()

    def T_odom_base(self, timestamp: float) -> Array | None:
        samples = list(self._wheels)
        if len(samples) < 2 or not samples[0][0] <= timestamp <= samples[-1][0] + _REACH_S:
            return None
        after = next((i for i in range(1, len(samples)) if samples[i][0] >= timestamp), len(samples) - 1)
        (t0, before), (t1, later) = samples[after - 1 : after + 1]
        return before @ exp(log(invert(before) @ later) * (timestamp - t0) / (t1 - t0))

    def _take(self, role: str, message: Message) -> None:
        if role in self._heard_s:
            self._heard_s[role] = time.monotonic()
        self.latest[role] = message
        handlers: dict[str, Callable[[str, Message], None]] = {
            "image": self._image,
            "odometry": self._motion,
            "gyro": self._motion,
        }
        try:
            if role in handlers:
                handlers[role](role, message)
        except Exception as error:  # ROS would log it and go on
            self._mailbox.end(error)

    def _image(self, role: str, message: Message) -> None:
        if not self._sensors:
            return
        arrived, began, topic = time.monotonic(), time.thread_time(), self._topics[role]
        image = decode_image_message(message, topic, self._depth)
        self._mailbox.decoding_s += time.thread_time() - began
        if image is None:
            self._mailbox.count_missed(0, 1)
        else:
            self._mailbox.put(InputFrame(topic, image, stamp_of(message), None, captured_s=arrived))

    def _motion(self, role: str, message: Message) -> None:
        timestamp = stamp_of(message)
        if role == "odometry" and not (self._wheels and timestamp <= self._wheels[-1][0]):
            T = pose_of(message.pose.pose.position, message.pose.pose.orientation)
            self._wheels.extend([] if T is None else [(timestamp, T)])
        if role in self._sensors:
            self._mailbox.add_sample(Sample(role, (timestamp, *SAMPLE_READERS[role](message))))

    def _watch(self) -> None:
        while not self._mailbox.stop.wait(0.5):
            silent = {role for role, heard_s in self._heard_s.copy().items() if time.monotonic() - heard_s > _SILENCE_S}
            for role in sorted(silent - self._silent):
                _log.warning(
                    "%s is silent; check its driver, or name another with --topic %s=NAME", self._topics[role], role
                )
            self._silent = silent
