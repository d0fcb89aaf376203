"""Passes the poses on `initialpose`, which RViz's 2D Pose Estimate sends, to the estimator as hints."""

import logging
from collections import deque

import numpy as np

from ptam_robot.estimate import Estimate
from ptam_robot.io.pipeline.feed import InputFrame
from ptam_robot.io.recordings.ros.messages import Message, frame_of, pose_of
from ptam_robot.live.ros.adapters import Adapter, Delivery
from ptam_robot.sensors.hint import PoseHint
from ptam_robot.system.system import System

_log = logging.getLogger("ptam_robot")


class RosHints:
    """A `Watcher` that hands on the newest hint. Its pose is the robot base's, or without a mount the camera's."""

    def __init__(self, adapter: Adapter, map_frame: str, has_saved_map: bool) -> None:
        self._map_frame = map_frame.lstrip("/")
        self._has_saved_map = has_saved_map
        self._messages: deque[Message] = deque(maxlen=1)
        kind = "geometry_msgs/PoseWithCovarianceStamped"
        adapter.subscribe(kind, "initialpose", self._messages.append, 1, Delivery.RELIABLE)

    def __call__(self, system: System, _frame: InputFrame, _estimate: Estimate) -> None:
        if not self._messages:
            return
        message = self._messages.pop()
        T_map_base = pose_of(message.pose.pose.position, message.pose.pose.orientation)
        variances = np.reshape(message.pose.covariance, (6, 6)).diagonal()
        if not self._has_saved_map:
            _log.warning("the initial pose is ignored, because there is no saved map to look in; give one with --map")
        elif frame_of(message) not in ("", self._map_frame):
            _log.warning("the initial pose is ignored; give it in %r, not in %r", self._map_frame, frame_of(message))
        elif T_map_base is None or not (variances >= 0).all():
            _log.warning("the initial pose is ignored, because it is no pose or its covariance is none")
        else:
            floor = system.snapshot().calibrated.floor
            T_map_camera = T_map_base @ floor.T_robot_camera if floor else T_map_base
            system.hint(PoseHint(T_map_camera, *np.sqrt([variances[:3].max(), variances[3:].max()])))
