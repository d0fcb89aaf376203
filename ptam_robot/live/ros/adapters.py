"""Hides the differences between ROS 1 and ROS 2 behind one interface."""

import importlib
import logging
import os
import threading
from collections.abc import Callable, Iterable
from enum import Enum, auto
from importlib.util import find_spec
from typing import Any, Protocol

from ptam_robot.io.recordings.ros.messages import Message
from ptam_robot.live.ros.arguments import ROS_ARGS, Arguments
from ptam_robot.support.errors import InputError

_log = logging.getLogger("ptam_robot")

_NODE_NAME = "ptam_robot"
# This many messages may wait for a slow subscriber before the oldest is dropped.
_PUBLISHER_QUEUE_MESSAGES = 10
# If rospy's receive buffer is smaller than an image, old images queue in the socket whatever the queue's depth.
_RECEIVE_BUFFER_BYTES = 2**24
# The ROS 2 executor waits at most this long for work, so that it soon notices `close`.
_SPIN_TIMEOUT_S = 0.1


class Delivery(Enum):
    """What a subscription asks of its publishers. ROS 1 has no such choice."""

    BEST_EFFORT = auto()  # It hears every publisher, but may miss a message.
    RELIABLE = auto()
    LATCHED = auto()  # It is reliable, and also gets the last messages from before it began.


class Adapter(Protocol):
    """A running node. A `kind` is the name of a message type, such as `sensor_msgs/Image`."""

    def resolve(self, topic: str) -> str:
        """Return a topic's full name, in the node's namespace and after its remappings."""

    def is_remapped(self, topic: str) -> bool:
        """Return whether a remapping applies to the topic."""

    def simulated_time(self) -> float | None:
        """Return the last time on /clock, which is zero before the first, or None if the node uses the wall clock."""

    def subscribe(
        self, kind: str, topic: str, callback: Callable[[Message], None], depth: int, delivery: Delivery
    ) -> None:
        """Call back from another thread with each message of the topic. At most `depth` messages wait."""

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


def connect(version: int | None, arguments: Arguments, stop: threading.Event) -> Adapter:
    """Start the node under ROS 1 or 2. Without a `version`, `ROS_VERSION` decides, or else whether rospy is installed.

    `stop` is set if ROS shuts the node down.
    """
    version = version or (2 if arguments.ros2 else {"1": 1, "2": 2}.get(os.environ.get("ROS_VERSION", "")))
    version = version or (1 if find_spec("rospy") else 2)
    if version == 1 and arguments.ros2:
        raise InputError(f"{ROS_ARGS} is for ROS 2; under ROS 1, write each remapping as FROM:=TO")
    try:
        return Ros1(arguments, stop) if version == 1 else Ros2(arguments, stop)
    except ImportError as error:
        raise InputError(
            f"ROS {version} does not load ({error}); source its setup.bash, for this Python version"
        ) from None


def _warn_of_parameters(names: Iterable[str]) -> None:
    # ROS 2 gives every node the other two.
    ignored = [n for n in names if not n.startswith(("use_sim_time", "start_type_description", "qos_overrides"))]
    if ignored:
        _log.warning(
            "the ROS parameters %s are ignored; the node takes options, see --help", ", ".join(sorted(ignored))
        )


class Ros1:
    """The `Adapter` for rospy, which runs callbacks in threads of its own."""

    def __init__(self, arguments: Arguments, stop: threading.Event) -> None:
        import rosgraph
        import rospy

        if not rosgraph.is_master_online():
            raise InputError(
                f"{rosgraph.get_master_uri()}: no ROS master answers; start roscore, or set ROS_MASTER_URI"
            )
        try:
            rospy.init_node(_NODE_NAME, argv=[_NODE_NAME, *arguments.assignments], disable_signals=True)
        except (ValueError, rospy.ROSException) as error:
            raise InputError(f"ROS 1 does not start the node ({error}); correct its name or remappings") from None
        rospy.on_shutdown(stop.set)
        self._rospy, self._expand = rospy, rosgraph.names.resolve_name
        _warn_of_parameters(rospy.get_param("~", {}))

    def resolve(self, topic: str) -> str:
        return self._rospy.resolve_name(topic)

    def is_remapped(self, topic: str) -> bool:
        return self.resolve(topic) != self._expand(topic, self._rospy.get_name())

    def simulated_time(self) -> float | None:
        return None if self._rospy.rostime.is_wallclock() else self._rospy.get_time()

    def subscribe(
        self, kind: str, topic: str, callback: Callable[[Message], None], depth: int, delivery: Delivery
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

    def __init__(self, arguments: Arguments, stop: threading.Event) -> None:
        import rclpy
        from rclpy import executors, qos, signals

        try:
            rclpy.init(
                args=[_NODE_NAME, *arguments.for_rclpy()], signal_handler_options=signals.SignalHandlerOptions.NO
            )
            self._node = rclpy.create_node(_NODE_NAME, automatically_declare_parameters_from_overrides=True)
        except (RuntimeError, rclpy.exceptions.ParameterException) as error:
            cause = str(error).partition("\n")[0].partition(", at ")[0]
            raise InputError(f"ROS 2 does not start the node ({cause}); correct what follows {ROS_ARGS}") from None
        self._rclpy, self._qos = rclpy, qos
        _warn_of_parameters(self._node.get_parameters_by_prefix(""))
        self._executor = executors.SingleThreadedExecutor()
        self._closing = False
        self._executor.add_node(self._node)
        self._thread = threading.Thread(target=self._spin, args=(stop,), name="ros", daemon=True)
        self._thread.start()

    def resolve(self, topic: str) -> str:
        return self._node.resolve_topic_name(topic)

    def is_remapped(self, topic: str) -> bool:
        return self.resolve(topic) != self._node.resolve_topic_name(topic, only_expand=True)

    def simulated_time(self) -> float | None:
        clock = self._node.get_clock()
        return clock.now().nanoseconds / 1e9 if clock.ros_time_is_active else None

    def subscribe(
        self, kind: str, topic: str, callback: Callable[[Message], None], depth: int, delivery: Delivery
    ) -> None:
        profile = self._qos.QoSProfile(depth=depth)
        if delivery is Delivery.BEST_EFFORT:
            profile.reliability = self._qos.ReliabilityPolicy.BEST_EFFORT
        elif delivery is Delivery.LATCHED:
            profile.durability = self._qos.DurabilityPolicy.TRANSIENT_LOCAL
        # rclpy inspects the callback's signature, which a built-in method does not have.
        self._node.create_subscription(message_class(kind), topic, lambda message: callback(message), profile)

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
