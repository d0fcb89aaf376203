"""Hides the differences between ROS 1 and ROS 2 behind one interface."""

import importlib
import os
import threading
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, Protocol

from ptam_robot.io.recordings.ros.messages import Message
from ptam_robot.support.errors import InputError

_NODE_NAME = "ptam_robot"
# This many messages may wait for a slow subscriber before the oldest is dropped.
_PUBLISHER_QUEUE_MESSAGES = 10
# If rospy's receive buffer is smaller than an image, old images queue in the socket whatever the queue's depth.
_RECEIVE_BUFFER_BYTES = 2**24
# The ROS 2 executor waits at most this long for work, so that it soon notices `close`.
_SPIN_TIMEOUT_S = 0.1


class Adapter(Protocol):
    """A running node. A `kind` is the name of a message type, such as `sensor_msgs/Image`."""

    def subscribe(
        self, kind: str, topic: str, callback: Callable[[Message], None], depth: int, latched: bool = False
    ) -> None:
        """Call back from another thread with each message of the topic. At most `depth` messages wait.

        A `latched` topic also gives the last messages from before the subscription.
        """

    def published(self) -> dict[str, str]:
        """Return the name of the message type, without its package, of each topic that is known so far."""

    def publisher(self, kind: str, topic: str, latched: bool = False) -> Callable[[Message], None]:
        """Return a function that publishes on the topic. A topic that begins with ~/ is private to the node.

        A `latched` topic keeps its last message for later subscribers.
        """

    def set_stamp(self, header: Message, seconds: int, nanoseconds: int) -> None:
        """Set the time in a message's header."""

    def close(self) -> None:
        """Shut the node down."""


def message_class(kind: str) -> Any:
    """Import and return the class of a message type, such as `sensor_msgs/Image`."""
    package, name = kind.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), name)


def connect(version: int | None, stop: threading.Event) -> Adapter:
    """Start the node under ROS 1 or 2. Without a `version`, `ROS_VERSION` decides, or else whether rospy is installed.

    `stop` is set if ROS shuts the node down.
    """
    version = version or {"1": 1, "2": 2}.get(os.environ.get("ROS_VERSION", "")) or (1 if find_spec("rospy") else 2)
    try:
        return Ros1(stop) if version == 1 else Ros2(stop)
    except ImportError as error:
        raise InputError(
            f"ROS {version} does not load ({error}); source its setup.bash, for this Python version"
        ) from None


class Ros1:
    """The `Adapter` for rospy, which runs callbacks in threads of its own."""

    def __init__(self, stop: threading.Event) -> None:
        import rosgraph
        import rospy

        if not rosgraph.is_master_online():
            raise InputError(
                f"{rosgraph.get_master_uri()}: no ROS master answers; start roscore, or set ROS_MASTER_URI"
            )
        rospy.init_node(_NODE_NAME, argv=[], disable_signals=True)
        rospy.on_shutdown(stop.set)
        self._rospy = rospy

    def subscribe(
        self, kind: str, topic: str, callback: Callable[[Message], None], depth: int, latched: bool = False
    ) -> None:
        self._rospy.Subscriber(
            topic, message_class(kind), callback, queue_size=depth, buff_size=_RECEIVE_BUFFER_BYTES, tcp_nodelay=True
        )

    def published(self) -> dict[str, str]:
        return {topic: kind.rpartition("/")[2] for topic, kind in self._rospy.get_published_topics()}

    def publisher(self, kind: str, topic: str, latched: bool = False) -> Callable[[Message], None]:
        publisher = self._rospy.Publisher(
            topic.replace("~/", "~"), message_class(kind), queue_size=_PUBLISHER_QUEUE_MESSAGES, latch=latched
        )
        return lambda message: None if self._rospy.is_shutdown() else publisher.publish(message)

    def set_stamp(self, header: Message, seconds: int, nanoseconds: int) -> None:
        header.stamp = self._rospy.Time(seconds, nanoseconds)

    def close(self) -> None:
        self._rospy.signal_shutdown("the run has ended")


class Ros2:
    """The `Adapter` for rclpy, with one thread that runs all callbacks."""

    def __init__(self, stop: threading.Event) -> None:
        import rclpy
        from rclpy import executors, qos, signals

        rclpy.init(args=[], signal_handler_options=signals.SignalHandlerOptions.NO)
        self._rclpy, self._qos = rclpy, qos
        self._node = rclpy.create_node(_NODE_NAME)
        self._executor = executors.SingleThreadedExecutor()
        self._closing = False
        self._executor.add_node(self._node)
        self._thread = threading.Thread(target=self._spin, args=(stop,), name="ros", daemon=True)
        self._thread.start()

    def subscribe(
        self, kind: str, topic: str, callback: Callable[[Message], None], depth: int, latched: bool = False
    ) -> None:
        # A best-effort subscription hears both kinds of publisher, whereas a reliable one hears only reliable ones.
        profile = self._qos.QoSProfile(depth=depth, reliability=self._qos.ReliabilityPolicy.BEST_EFFORT)
        if latched:  # Only a reliable subscription is sent the earlier messages.
            profile = self._qos.QoSProfile(depth=depth, durability=self._qos.DurabilityPolicy.TRANSIENT_LOCAL)
        self._node.create_subscription(message_class(kind), topic, callback, profile)

    def published(self) -> dict[str, str]:
        return {topic: kinds[0].rpartition("/")[2] for topic, kinds in self._node.get_topic_names_and_types()}

    def publisher(self, kind: str, topic: str, latched: bool = False) -> Callable[[Message], None]:
        durability = self._qos.DurabilityPolicy.TRANSIENT_LOCAL if latched else self._qos.DurabilityPolicy.VOLATILE
        profile = self._qos.QoSProfile(depth=1 if latched else _PUBLISHER_QUEUE_MESSAGES, durability=durability)
        return self._node.create_publisher(message_class(kind), topic, profile).publish

    def set_stamp(self, header: Message, seconds: int, nanoseconds: int) -> None:
        header.stamp.sec, header.stamp.nanosec = seconds, nanoseconds

    def close(self) -> None:
        self._closing = True
        self._thread.join()
        self._executor.shutdown()
        self._node.destroy_node()
        self._rclpy.shutdown()

    def _spin(self, stop: threading.Event) -> None:
        try:
            while not self._closing:
                self._executor.spin_once(_SPIN_TIMEOUT_S)
        finally:
            stop.set()
