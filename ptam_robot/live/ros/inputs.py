"""Receives the ROS node's images and samples, under either version of ROS."""

import logging
import math
import re
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial

from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.io.images import BitDepth
from ptam_robot.io.pipeline.feed import InputFrame, Sample
from ptam_robot.io.recordings.ros.depth_messages import decode_depth_message
from ptam_robot.io.recordings.ros.frames import StaticTransforms
from ptam_robot.io.recordings.ros.messages import (
    NO_RATES,
    SAMPLE_READERS,
    Message,
    decode_image_message,
    frame_of,
    pose_of,
    raw_topic,
    stamp_of,
)
from ptam_robot.io.recordings.ros.topics import info_topic
from ptam_robot.kernels.arrays import Array
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.ros.adapters import Adapter, Delivery
from ptam_robot.live.ros.pairing import Pairing, Partner, Stamped
from ptam_robot.live.ros.silence import SilenceWatch
from ptam_robot.support.errors import InputError

# These are in the node's namespace.
DEFAULT_TOPICS = {"image": "camera/image_raw", "odometry": "odom", "gyro": "imu/data", "imu": "imu/data"}
# The IMU is checked by this many messages, which take a second at the lowest rate that will do.
FIRST_IMU_MESSAGES = 30
_KINDS = {
    **dict.fromkeys(("camera_info", "right_info", "depth_info"), "sensor_msgs/CameraInfo"),
    "odometry": "nav_msgs/Odometry",
    **dict.fromkeys(("gyro", "imu"), "sensor_msgs/Imu"),
}
# These roles' images go with the camera's, as these sensors.
_PARTNER_SENSORS = {"right": "stereo", "depth": "depth"}
# The wait for a topic's first message looks this often, which only decides how late the run can begin.
_POLL_PERIOD_S = 0.05
# TF gets this long to place the sensors, which covers ROS's discovery.
_MAX_TF_WAIT_S = 5.0
# An image may be newer than the newest odometry, so the odometry is extrapolated this far.
_MAX_EXTRAPOLATION_S = 0.3
# This many odometry poses are kept, to reach back to the time of the frame that was just tracked.
_KEPT_ODOMETRY_POSES = 200
# Every sample counts, so samples have a long queue. So has TF, whose messages each hold a part of the tree.
_SAMPLE_QUEUE_MESSAGES = 200
# An image's partner need not be the newest message of its topic. Of the other topics only the newest matters.
_QUEUE_MESSAGES = dict.fromkeys(SAMPLE_READERS, _SAMPLE_QUEUE_MESSAGES) | dict.fromkeys(_PARTNER_SENSORS, 3)

_log = logging.getLogger("ptam_robot")


class RosInputs:
    """Fills a `FrameBuffer` from ROS topics, and warns when one of them stays silent.

    `topics` gives the full name of each role's topic: those of --topic, right_info and depth_info.
    `latest` has each role's last message.
    """

    def __init__(self, adapter: Adapter, topics: Mapping[str, str], buffer: FrameBuffer) -> None:
        for topic in topics.values():
            if not re.fullmatch(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", topic, re.ASCII):
                raise InputError(f"--topic {topic}: this is no ROS topic's name; write it as /camera/image_raw")
        self._adapter = adapter
        self.topics: dict[str, str] = {}
        self._given_topics: dict[str, str] = {}  # ROS remaps a name again as it subscribes, so it gets these.
        for role, topic in topics.items():
            self.set_topic(role, topic)
        if "camera_info" not in topics:
            self.set_info_topic("camera_info", "image")
        self.depth_frame = ""
        """If set, depth in another frame is left out. It is for depth that was silent when the rig was made."""
        self._buffer = buffer
        self._bit_depth = BitDepth()
        self.latest: dict[str, Message] = {}
        self.first_imu_messages: list[Message] = []
        self._silence = SilenceWatch(adapter, buffer.stop)
        self._subscribed: set[str] = set()
        self._tf_messages = {topic: deque[Message](maxlen=_SAMPLE_QUEUE_MESSAGES) for topic in ("/tf_static", "/tf")}
        self._tf_deadline_s = math.inf
        self._pairing: Pairing | None = None
        self._warned_of_depth = self._warned_of_tf = self._warned_of_rates = False
        self._odometry_poses: deque[tuple[float, Array]] = deque(maxlen=_KEPT_ODOMETRY_POSES)
        self._sensors: Collection[str] = ()  # those in use, which is none unless `frames` is being read

    @property
    def is_stopped(self) -> bool:
        return self._buffer.stop.is_set()

    def set_topic(self, role: str, topic: str) -> None:
        """Give a role its topic, by a name to which the node's namespace and remappings still apply."""
        self._given_topics[role], self.topics[role] = topic, self._adapter.resolve(topic)

    def set_info_topic(self, role: str, image_role: str) -> None:
        """Take the CameraInfo beside an image. It follows the image's remapping, unless it has one of its own."""
        usual = info_topic(self._given_topics[image_role])
        self.set_topic(role, usual if self._adapter.is_remapped(usual) else info_topic(self.topics[image_role]))

    def is_remapped(self, topic: str) -> bool:
        return self._adapter.is_remapped(topic)

    def image_topics(self) -> list[str]:
        """Return the topics of images that are published."""
        return [topic for topic, kind in self._adapter.published().items() if kind in ("Image", "CompressedImage")]

    def listen(self, role: str, may_be_silent: bool = False) -> None:
        """Subscribe to the topic of this role, unless that is done."""
        topic = self.topics[role]
        if not may_be_silent:
            self._silence.expect(role, topic)
        if role in self._subscribed:
            return
        self._subscribed.add(role)
        image_kind = "sensor_msgs/CompressedImage" if topic != raw_topic(topic) else "sensor_msgs/Image"
        depth = _QUEUE_MESSAGES.get(role, 1)
        kind, receive = _KINDS.get(role, image_kind), partial(self._on_message, role)
        self._adapter.subscribe(kind, self._given_topics[role], receive, depth, Delivery.BEST_EFFORT)

    def listen_to_tf(self) -> bool:
        """Subscribe to TF, unless that is done. Return False if its messages are not installed."""
        try:
            for topic in self._tf_messages.keys() - self._subscribed:
                keep = self._tf_messages[topic].append
                delivery = Delivery.BEST_EFFORT if topic == "/tf" else Delivery.LATCHED
                self._adapter.subscribe("tf2_msgs/TFMessage", topic, keep, _SAMPLE_QUEUE_MESSAGES, delivery)
                self._subscribed.add(topic)
        except ImportError:
            if not self._warned_of_tf:
                _log.warning("tf2_msgs is not installed, so TF cannot place the sensors")
            self._warned_of_tf = True
            return False
        return True

    def wait_for_tf(self, condition: Callable[[], object]) -> None:
        """Listen to TF until the condition holds. All such waits share one deadline, from the first of them."""
        if not condition() and self.listen_to_tf():
            self._tf_deadline_s = min(self._tf_deadline_s, time.monotonic() + _MAX_TF_WAIT_S)
            self.wait_until(condition, self._tf_deadline_s - time.monotonic())

    def has_heard_tf(self) -> bool:
        return any(self._tf_messages.values())

    def transforms(self) -> StaticTransforms:
        """Return the fixed transforms that TF has given so far."""
        return StaticTransforms(self._tf_messages["/tf_static"].copy(), self._tf_messages["/tf"].copy())

    def wait_until(self, condition: Callable[[], object], timeout_s: float) -> bool:
        """Wait until the condition holds, the time is up or the run is stopped, and return whether it holds."""
        deadline_s = time.monotonic() + timeout_s
        while not condition() and time.monotonic() < deadline_s and not self._buffer.stop.wait(_POLL_PERIOD_S):
            pass
        return bool(condition())

    def wait_for(self, role: str) -> Message | None:
        """Wait until the role has a message and return it, or return None if the run is stopped first."""
        while role not in self.latest and not self._buffer.stop.wait(_POLL_PERIOD_S):
            pass
        if role == "camera_info":
            self._silence.excuse(role)  # One message is enough, so this topic may fall silent.
        return self.latest.get(role)

    def frames(self, sensors: Collection[str], depth_offset_s: float = 0.0) -> Iterator[InputFrame]:
        """Yield the newest frames with these sensors' data. Nothing is buffered before the first is asked for."""
        partners = {
            role: Partner(self.topics[role], role == "depth", depth_offset_s if role == "depth" else 0.0)
            for role, sensor in _PARTNER_SENSORS.items()
            if sensor in sensors
        }
        self._pairing = Pairing(partners, self._put_paired) if partners else None
        self._sensors = sensors
        try:
            yield from self._buffer
        finally:
            self._sensors = ()
            if self._pairing:
                self._pairing.close()

    def T_odom_base(self, timestamp: float) -> Array | None:
        """Return the odometry's pose, interpolated at this time, or None if the kept poses do not reach it."""
        samples = list(self._odometry_poses)
        if len(samples) < 2 or not samples[0][0] <= timestamp <= samples[-1][0] + _MAX_EXTRAPOLATION_S:
            return None
        after = next((i for i in range(1, len(samples)) if samples[i][0] >= timestamp), len(samples) - 1)
        (t0, before), (t1, later) = samples[after - 1 : after + 1]
        return before @ exp(log(invert(before) @ later) * (timestamp - t0) / (t1 - t0))

    def _on_message(self, role: str, message: Message) -> None:
        self._silence.heard(role)
        self.latest[role] = message
        try:
            if role == "image":
                self._on_image(message)
            elif role in SAMPLE_READERS:
                self._on_sample(role, message)
            elif _PARTNER_SENSORS.get(role) in self._sensors:
                self._on_partner(role, message)
        except Exception as error:  # ROS would only log the error and go on.
            self._buffer.end(error)

    def _on_image(self, message: Message) -> None:
        if not self._sensors:
            return
        arrived = time.monotonic()
        began = time.thread_time()
        topic = self.topics["image"]
        image = decode_image_message(message, topic, self._bit_depth)
        self._buffer.decoding_s += time.thread_time() - began
        if image is None:
            self._buffer.count_missed(dropped=0, skipped=1)
        else:
            put = self._pairing.add_frame if self._pairing else self._buffer.put
            put(InputFrame(topic, image, stamp_of(message), None, captured_s=arrived))

    def _on_partner(self, role: str, message: Message) -> None:
        if role == "depth" and self.depth_frame and frame_of(message) not in ("", self.depth_frame):
            if not self._warned_of_depth:
                _log.warning(
                    "%s is left out, because it began late and is not in the image's frame; start the node again",
                    self.topics[role],
                )
            self._warned_of_depth = True
        elif self._pairing:
            self._pairing.add_message(role, Stamped(stamp_of(message), message))

    def _put_paired(self, frame: InputFrame, partners: Mapping[str, Stamped]) -> None:
        """Decode the frame's right image and depth, and pass it on. If one is damaged, the camera serves alone."""
        began = time.thread_time()
        try:
            if right := partners.get("right"):
                frame = frame._replace(right=decode_image_message(right.message, self.topics["right"], self._bit_depth))
            if depth := partners.get("depth"):
                image = decode_depth_message(depth.message, self.topics["depth"])
                frame = frame._replace(depth=image, depth_timestamp=depth.timestamp)
            self._buffer.decoding_s += time.thread_time() - began
            self._buffer.put(frame)
        except Exception as error:  # It would otherwise end only the pairing's thread.
            self._buffer.end(error)

    def _on_sample(self, role: str, message: Message) -> None:
        timestamp = stamp_of(message)
        if role == "odometry":
            T_odom_base = pose_of(message.pose.pose.position, message.pose.pose.orientation)
            if T_odom_base is not None:
                # Later stamps than this one were outliers, or are from before the clock stepped back.
                while self._odometry_poses and self._odometry_poses[-1][0] >= timestamp:
                    self._odometry_poses.pop()
                self._odometry_poses.append((timestamp, T_odom_base))
        if role == "imu" and len(self.first_imu_messages) < FIRST_IMU_MESSAGES:
            self.first_imu_messages.append(message)
        if role in self._sensors:
            values = SAMPLE_READERS[role](message)
            if role == "gyro" and math.isnan(values[0]) and not self._warned_of_rates:
                self._warned_of_rates = True
                _log.warning("%s: %s", self.topics[role], NO_RATES)
            self._buffer.add_sample(Sample(role, (timestamp, *values)))
