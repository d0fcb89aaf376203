"""Tell by an earlier depth image which corners lie on something that moves.

One camera takes someone who walks ahead for a point that is far away, which does little harm. With its true depth, the
same point would hold the robot back.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.frame import Frame
from ptam_robot.vision.depth import DepthImage

# Corners are compared with the depth of about this long ago, which is longer than a walker's leg stands.
_INTERVAL_S = 1.0
# A corner has moved if it was then off by this much in inverse depth, plus what this speed makes in that time.
_GATE_PER_M = 0.015
_MIN_SPEED_M_S = 0.1


class _PosedDepth(NamedTuple):
    timestamp: float
    T_world_camera: Array
    depth: DepthImage
    lens: Array


class MovingCorners:
    """Keeps one filter's latest depth images."""

    def __init__(self) -> None:
        self._earlier: deque[_PosedDepth] = deque()

    def add(self, frame: Frame, T_world_camera: Array) -> None:
        """Take each frame with its pose."""
        if frame.depth:
            self._earlier.append(_PosedDepth(frame.timestamp, T_world_camera, frame.depth, frame.pyramid.lens))
        while self._earlier and self._earlier[0].timestamp < frame.timestamp - _INTERVAL_S:
            self._earlier.popleft()

    def have_moved(self, rays: Array) -> Array:
        """Return which (N, 2) rays of the latest frame meet a surface that was not there before."""
        if len(rays) == 0:
            return np.zeros(0, bool)
        before, now, directions = self._earlier[0], self._earlier[-1], homogeneous(rays)
        T, z = invert(before.T_world_camera) @ now.T_world_camera, now.depth.sampled(now.lens, directions[None])[0]
        points = directions * z[:, None] @ T[:3, :3].T + T[:3, 3]
        # The factor is one if the earlier image had its surface at the point.
        off_m = np.abs(before.depth.sampled(before.lens, points[None])[0] - 1) * points[:, 2]
        return off_m > _GATE_PER_M * z**2 + _MIN_SPEED_M_S * (now.timestamp - before.timestamp)
