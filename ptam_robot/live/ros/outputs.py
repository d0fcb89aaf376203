"""Publishes the ROS node's poses, transforms, map and warnings, under either version of ROS."""

import array
import json
import logging
import threading
from dataclasses import asdict

import numpy as np
from typing_extensions import Self

from ptam_robot.estimate import Estimate, Finding, FloorPlan
from ptam_robot.floor_plan.plan import PlanSize
from ptam_robot.geometry.poses import invert, planar_pose, tum_row
from ptam_robot.io.pipeline.feed import InputFrame
from ptam_robot.io.recordings.ros.messages import Message
from ptam_robot.kernels.arrays import Array
from ptam_robot.live.live_plan import LivePlan
from ptam_robot.live.ros.adapters import Adapter, message_class
from ptam_robot.live.ros.inputs import RosInputs
from ptam_robot.map.tables import Snapshot
from ptam_robot.rig import Rig
from ptam_robot.sensors.mount import lever_arm_jacobian
from ptam_robot.system.system import System

_log = logging.getLogger("ptam_robot")

_POSE = "geometry_msgs/PoseWithCovarianceStamped"
_TRANSFORM = "geometry_msgs/TransformStamped"
_TF = "tf2_msgs/TFMessage"
_PATH = "nav_msgs/Path"
_CLOUD = "sensor_msgs/PointCloud2"
_GRID = "nav_msgs/OccupancyGrid"
_STATE = "std_msgs/String"
# Building the map's messages competes with the tracker, so they are sent at most this often, and the path is thinned.
_MAP_REFRESH_S = 1.0
_MAX_PATH_POSES = 300
# A grid is one message, with a byte for each cell. At 5 cm this many cover 25 hectares.
_MAX_GRID_CELLS = 1e8
# The transform is dated this far ahead, as AMCL's is, so that a listener can look up the present.
_TF_AHEAD_S = 0.2


class RosOutputs:
    """A `Watcher` that publishes each estimate, and the map from a thread of its own. A context manager.

    Poses are the robot base's, or without a mount the camera's.
    """

    def __init__(self, adapter: Adapter, inputs: RosInputs, rig: Rig, map_frame: str) -> None:
        self._adapter = adapter
        self._inputs = inputs
        self._map_frame = map_frame
        self._odometry_offset_s = rig.odometry_offset_s
        self._mounted = bool(rig.mount)
        self._T_camera_base = invert(rig.mount.T_robot_camera) if rig.mount else np.eye(4)
        topics = {_POSE: "pose", _TRANSFORM: "map_to_odom", _PATH: "path", _CLOUD: "points", _STATE: "state"}
        self._publish = {
            kind: adapter.publisher(kind, f"~/{name}", kind in (_PATH, _CLOUD)) for kind, name in topics.items()
        }
        self._publish[_GRID] = adapter.publisher(_GRID, "~/grid", True)
        self._publish_warnings = adapter.publisher(_STATE, "~/warnings", True)
        self._warnings: tuple[Finding, ...] | None = None
        try:
            self._publish[_TF] = adapter.publisher(_TF, "/tf")
        except ImportError:
            _log.warning("tf2_msgs is not installed, so map to odom is on ~/map_to_odom only, and not on /tf")
        self._T_map_odom: Array | None = None
        self._latest: tuple[System, int, float] | None = None  # with the camera's segment and its time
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
        if (warnings := system.findings.all) != self._warnings:
            self._warnings = warnings
            self._publish_warnings(message_class(_STATE)(data=json.dumps([asdict(finding) for finding in warnings])))
        if (calibration := system.snapshot().calibration) and calibration.floor:
            self._T_camera_base = invert(calibration.floor.T_robot_camera)
        if estimate.T_world_camera is not None and estimate.covariance is not None:
            if not estimate.reason:  # Otherwise there is no map yet.
                self._latest = system, estimate.segment, estimate.timestamp
            T_map_base = estimate.T_world_camera @ self._T_camera_base
            J = lever_arm_jacobian(T_map_base[:3, 3] - estimate.T_world_camera[:3, 3])
            self._publish_pose(T_map_base, J @ estimate.covariance @ J.T, estimate.timestamp)
            in_metres = estimate.reason or system.snapshot().scale_source(estimate.segment)
            if self._mounted and in_metres:
                lead_s = self._odometry_offset_s + system.timeline.lead_s("odometry")
                T_odom_base = self._inputs.T_odom_base(estimate.timestamp + lead_s)
                if T_odom_base is not None:
                    self._T_map_odom = T_map_base @ invert(T_odom_base)
        elif self._latest is None and system.snapshot().keyframes:
            self._latest = system, system.main_segment(), estimate.timestamp  # The user needs it to give a hint.
        if self._T_map_odom is not None:  # While the camera is lost, the last correction stands (REP 105).
            self._publish_transform(self._T_map_odom, estimate.timestamp)

    def _publish_pose(self, T_map_base: Array, covariance: Array, timestamp: float) -> None:
        message = self._stamped(_POSE, timestamp)
        _set_pose(message.pose.pose.position, message.pose.pose.orientation, T_map_base)
        message.pose.covariance = covariance.ravel().tolist()
        self._publish[_POSE](message)

    def _publish_transform(self, T_map_odom: Array, timestamp: float) -> None:
        message = self._stamped(_TRANSFORM, timestamp + _TF_AHEAD_S)
        message.child_frame_id = self._inputs.latest["odometry"].header.frame_id.lstrip("/") or "odom"
        _set_pose(message.transform.translation, message.transform.rotation, T_map_odom)
        self._publish[_TRANSFORM](message)
        if _TF in self._publish:
            self._publish[_TF](message_class(_TF)(transforms=[message]))

    def _publish_maps(self) -> None:
        """Publish the path, points and plan of the camera's segment whenever they have changed, until closing."""
        published: tuple[Snapshot | None, int] = None, 0
        live_plan = LivePlan(PlanSize(_MAX_GRID_CELLS))
        while not self._closing.wait(_MAP_REFRESH_S):
            if self._latest is None:
                continue
            system, segment, timestamp = self._latest
            world = system.snapshot()
            if world is not published[0] or segment != published[1]:
                published = world, segment
                self._publish[_PATH](self._path_message(world, segment, timestamp))
                self._publish[_CLOUD](self._cloud_message(world.cloud(segment), timestamp))
            if plan := live_plan.renewed(system, segment):
                self._publish[_GRID](self._grid_message(plan, timestamp))

    def _grid_message(self, plan: FloorPlan, timestamp: float) -> Message:
        message = self._stamped(_GRID, timestamp)
        info = message.info
        info.map_load_time, info.resolution, (info.height, info.width) = (
            message.header.stamp,
            plan.resolution_m,
            plan.cells.shape,
        )
        _set_pose(info.origin.position, info.origin.orientation, planar_pose(*plan.origin, 0.0))
        message.data = array.array("b", plan.cells.tobytes())
        return message

    def _path_message(self, world: Snapshot, segment: int, timestamp: float) -> Message:
        keyframes = np.flatnonzero(world.segment == segment)
        path = self._stamped(_PATH, timestamp)
        # The thinning counts from the end, so that the newest keyframe is always in the path.
        for keyframe in keyframes[::-1][:: len(keyframes) // _MAX_PATH_POSES + 1][::-1]:
            pose = self._stamped("geometry_msgs/PoseStamped", world.keyframes[keyframe].timestamp)
            T_map_base = invert(world.T_keyframe_world[keyframe]) @ self._T_camera_base
            _set_pose(pose.pose.position, pose.pose.orientation, T_map_base)
            path.poses.append(pose)
        return path

    def _cloud_message(self, cloud: Array, timestamp: float) -> Message:
        message = self._stamped(_CLOUD, timestamp)
        field = message_class("sensor_msgs/PointField")
        message.fields = [
            field(name=name, offset=4 * i, datatype=field.FLOAT32, count=1) for i, name in enumerate("xyz")
        ]
        message.height, message.width = 1, len(cloud)
        message.point_step, message.row_step = 12, 12 * len(cloud)
        message.is_dense = True
        data = cloud.astype("<f4").tobytes()
        # rospy takes bytes. rclpy would check them one by one, so it gets an array.
        message.data = data if isinstance(message.data, bytes) else array.array("B", data)
        return message

    def _stamped(self, kind: str, timestamp: float) -> Message:
        """Return an empty message of this type, whose header has the map's frame and this time."""
        message = message_class(kind)()
        seconds, microseconds = divmod(round(max(timestamp, 0) * 1e6), 10**6)
        message.header.frame_id = self._map_frame
        self._adapter.set_stamp(message.header, seconds, 1000 * microseconds)
        return message


def _set_pose(point: Message, quaternion: Message, T: Array) -> None:
    """Write a 4x4 pose into a message's position and orientation."""
    point.x, point.y, point.z, quaternion.x, quaternion.y, quaternion.z, quaternion.w = tum_row(T)
