"""What the ROS node publishes, in either version."""

import array
import logging
import threading
from typing import Self

import numpy as np

from ptam_robot.estimate import Estimate
from ptam_robot.estimation.mount import lever_arm_jacobian
from ptam_robot.estimation.system import System
from ptam_robot.geometry.poses import invert, to_tum
from ptam_robot.io.pipeline.feed import InputFrame
from ptam_robot.io.recordings.ros.messages import Message
from ptam_robot.kernels.arrays import Array
from ptam_robot.live.ros.adapters import Adapter, message_class
from ptam_robot.live.ros.inputs import RosInputs
from ptam_robot.rig import Rig

_log = logging.getLogger("ptam_robot")
_POSE, _TRANSFORM, _TF = (
    "geometry_msgs/PoseWithCovarianceStamped",
    "geometry_msgs/TransformStamped",
    "tf2_msgs/TFMessage",
)
_PATH, _CLOUD, _STATE = "nav_msgs/Path", "sensor_msgs/PointCloud2", "std_msgs/String"
_MAP_REFRESH_S = 1.0
_MOST_PATH_POSES = 300
_TF_AHEAD_S = 0.2  # as AMCL does, so that a listener can look up the present


class RosOutputs:
    """A watcher. Poses are the robot base's, or without a mount the camera's."""

    def __init__(self, adapter: Adapter, inputs: RosInputs, rig: Rig, map_frame: str) -> None:
        self._adapter, self._inputs, self._map_frame, self._wheels_offset_s = (
            adapter,
            inputs,
            map_frame,
            rig.odometry_offset_s,
        )
        self._mounted, self._T_camera_base = (
            bool(rig.mount),
            invert(rig.mount.T_robot_camera) if rig.mount else np.eye(4),
        )
        topics = {_POSE: "pose", _TRANSFORM: "map_to_odom", _PATH: "path", _CLOUD: "points", _STATE: "state"}
        self._publish = {
            kind: adapter.publisher(kind, f"~/{name}", kind in (_PATH, _CLOUD)) for kind, name in topics.items()
        }
        try:
            self._publish[_TF] = adapter.publisher(_TF, "/tf")
        except ImportError:
            _log.warning("tf2_msgs is not installed, so map to odom is on ~/map_to_odom only, and not on /tf")
        self._T_map_odom: Array | None = None
        self._latest: tuple[System, Estimate] | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._publish_maps, name="ros map", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()

    def __call__(self, system: System, _: InputFrame, estimate: Estimate) -> None:
        self._publish[_STATE](message_class(_STATE)(data=str(estimate.state)))
        if estimate.T_world_camera is not None and estimate.covariance is not None:
            self._latest = system, estimate
            T_map_base = estimate.T_world_camera @ self._T_camera_base
            J = lever_arm_jacobian(T_map_base[:3, 3] - estimate.T_world_camera[:3, 3])
            message = self._stamped(_POSE, estimate.timestamp)
            _fill(message.pose.pose.position, message.pose.pose.orientation, T_map_base)
            message.pose.covariance = (J @ estimate.covariance @ J.T).ravel().tolist()
            self._publish[_POSE](message)
            metric = self._mounted and system.snapshot().scale_sources[estimate.segment]
            if (
                metric
                and (T_odom_base := self._inputs.T_odom_base(estimate.timestamp + self._wheels_offset_s)) is not None
            ):
                self._T_map_odom = T_map_base @ invert(T_odom_base)
        if self._T_map_odom is not None:  # while the camera is lost, the last correction stands (REP 105)
            message = self._stamped(_TRANSFORM, estimate.timestamp + _TF_AHEAD_S)
            message.child_frame_id = self._inputs.latest["odometry"].header.frame_id.lstrip("/") or "odom"
            _fill(message.transform.translation, message.transform.rotation, self._T_map_odom)
            self._publish[_TRANSFORM](message)
            if _TF in self._publish:
                self._publish[_TF](message_class(_TF)(transforms=[message]))

    def _publish_maps(self) -> None:
        published = None
        while not self._closing.wait(_MAP_REFRESH_S):
            if self._latest and (world := self._latest[0].snapshot()) is not published:
                published, estimate = world, self._latest[1]
                own, path = np.flatnonzero(world.segment == estimate.segment), self._stamped(_PATH, estimate.timestamp)
                for keyframe in own[::-1][:: len(own) // _MOST_PATH_POSES + 1][::-1]:
                    pose = self._stamped("geometry_msgs/PoseStamped", world.keyframes[keyframe].timestamp)
                    _fill(
                        pose.pose.position,
                        pose.pose.orientation,
                        invert(world.T_keyframe_world[keyframe]) @ self._T_camera_base,
                    )
                    path.poses.append(pose)
                self._publish[_PATH](path)
                self._publish[_CLOUD](self._cloud(world.cloud(estimate.segment), estimate.timestamp))

    def _cloud(self, cloud: Array, timestamp: float) -> Message:
        message, field = self._stamped(_CLOUD, timestamp), message_class("sensor_msgs/PointField")
        message.fields = [
            field(name=name, offset=4 * i, datatype=field.FLOAT32, count=1) for i, name in enumerate("xyz")
        ]
        message.height, message.width, message.point_step, message.row_step = 1, len(cloud), 12, 12 * len(cloud)
        data = cloud.astype("<f4").tobytes()  # rclpy would check bytes one by one
        message.is_dense, message.data = True, data if isinstance(message.data, bytes) else array.array("B", data)
        return message

    def _stamped(self, kind: str, timestamp: float) -> Message:
        message, (seconds, microseconds) = message_class(kind)(), divmod(round(max(timestamp, 0) * 1e6), 10**6)
        message.header.frame_id = self._map_frame
        self._adapter.set_stamp(message.header, seconds, 1000 * microseconds)
        return message


def _fill(place: Message, turn: Message, T: Array) -> None:
    place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w = to_tum(T[None])[0].tolist()
