"""All that differs between ROS 1 and ROS 2."""

import importlib
import os
import threading
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, Protocol

from ptam_robot.io.recordings.ros.messages import Message
from ptam_robot.support.errors import InputError

NODE = "ptam_robot"


class Adapter(Protocol):
    def subscribe(self, kind: str, topic: str, take: Callable[[Message], None], depth: int) -> None: ...

    def publisher(self, kind: str, topic: str, latched: bool = False) -> Callable[[Message], None]:
        """A topic that begins with ~/ is the node's own."""

    def set_stamp(self, header: Message, seconds: int, nanoseconds: int) -> None: ...

    def close(self) -> None: ...


def message_class(kind: str) -> Any:
    """From a name such as `sensor_msgs/Image`."""
    package, name = kind.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), name)


def connect(version: int | None, stop: threading.Event) -> Adapter:
    """`stop` is set if ROS shuts the node down."""
    version = version or {"1": 1, "2": 2}.get(os.environ.get("ROS_VERSION", "")) or (1 if find_spec("rospy") else 2)
    try:
        return Ros1(stop) if version == 1 else Ros2(stop)
    except ImportError as error:
        raise InputError(
            f"ROS {version} does not load ({error}); source its setup.bash, for this Python version"
        ) from None


class Ros1:
    def __init__(self, stop: threading.Event) -> None:
        import rosgraph
        import rospy

        if not rosgraph.is_master_online():
            raise InputError(
                f"{rosgraph.get_master_uri()}: no ROS master answers; start roscore, or set ROS_MASTER_URI"
            )
        rospy.init_node(NODE, argv=[], disable_signals=True)
        rospy.on_shutdown(stop.set)
        self._rospy = rospy

    def subscribe(self, kind: str, topic: str, take: Callable[[Message], None], depth: int) -> None:
        # With a buffer smaller than an image, old ones queue in the socket whatever the depth.
        self._rospy.Subscriber(topic, message_class(kind), take, queue_size=depth, buff_size=2**24, tcp_nodelay=True)

    def publisher(self, kind: str, topic: str, latched: bool = False) -> Callable[[Message], None]:
        publisher = self._rospy.Publisher(topic.replace("~/", "~"), message_class(kind), queue_size=10, latch=latched)
        return lambda message: None if self._rospy.is_shutdown() else publisher.publish(message)

    def set_stamp(self, header: Message, seconds: int, nanoseconds: int) -> None:
        header.stamp = self._rospy.Time(seconds, nanoseconds)

    def close(self) -> None:
        self._rospy.signal_shutdown("the run has ended")


class Ros2:
    def __init__(self, stop: threading.Event) -> None:
        import rclpy
        from rclpy import executors, qos, signals

        rclpy.init(args=[], signal_handler_options=signals.SignalHandlerOptions.NO)
        self._rclpy, self._qos, self._node = rclpy, qos, rclpy.create_node(NODE)
        self._executor, self._closing = executors.SingleThreadedExecutor(), False
        self._executor.add_node(self._node)
        self._thread = threading.Thread(target=self._spin, args=(stop,), name="ros", daemon=True)
        self._thread.start()

    def subscribe(self, kind: str, topic: str, take: Callable[[Message], None], depth: int) -> None:
        # Best effort hears both kinds of publisher, and reliable only its own.
        profile = self._qos.QoSProfile(depth=depth, reliability=self._qos.ReliabilityPolicy.BEST_EFFORT)
        self._node.create_subscription(message_class(kind), topic, take, profile)

    def publisher(self, kind: str, topic: str, latched: bool = False) -> Callable[[Message], None]:
        kept = self._qos.DurabilityPolicy.TRANSIENT_LOCAL if latched else self._qos.DurabilityPolicy.VOLATILE
        profile = self._qos.QoSProfile(depth=1 if latched else 10, durability=kept)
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
                self._executor.spin_once(0.1)
        finally:
            stop.set()
