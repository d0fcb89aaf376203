"""The fixed transforms of a bag, and the mount that follows from them."""

import logging
from collections import defaultdict

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.io.recordings.ros.bag_file import BagFile
from ptam_robot.io.recordings.ros.messages import pose_of
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Mount, mount_at

_log = logging.getLogger("ptam_robot")
_WATCHED_S = 3.0
_MOVING = ("odom", "map", "world")
_T_BODY_OPTICAL = Mount((0, 0, 1)).T_robot_camera * [1, 1, 1, 0] + np.diag([0, 0, 0, 1])


class FixedFrames:
    """From `tf_static`, and from what stands still on `tf` at the start, where older drivers repeat theirs."""

    def __init__(self, bag: BagFile) -> None:
        topics = [topic for topic, kind in bag.types.items() if kind in ("TFMessage", "tfMessage")]
        static = [topic for topic in topics if topic.endswith("tf_static")]
        seen = defaultdict(list)
        for messages in (bag.messages(static), bag.messages(set(topics) - set(static), _WATCHED_S)):
            for topic, _, message in messages:
                for link in message.transforms:
                    T = pose_of(link.transform.translation, link.transform.rotation)
                    parent, child = link.header.frame_id.lstrip("/"), link.child_frame_id.lstrip("/")
                    if T is not None and topic in static:
                        seen[child, parent] = [T]
                    elif T is not None and not parent.endswith(_MOVING):
                        seen[child, parent].append(T)
        self._parents = {child: (parent, T[0]) for (child, parent), T in seen.items() if np.allclose(T, T[0])}

    def between(self, a: str, b: str) -> Array | None:
        """`T_a_b`, if they are fixed to each other."""
        (root_a, T_root_a), (root_b, T_root_b) = self._to_root(a), self._to_root(b)
        return invert(T_root_a) @ T_root_b if root_a == root_b and a and b else None

    def optical(self, other: str, camera: str, base: str) -> Array | None:
        """`T_other_camera` in OpenCV's axes. Some drivers name the camera's body frame, whose z is up."""
        T, T_base_camera = self.between(other, camera), self.between(base, camera)
        body = T_base_camera is not None and "optical" not in camera and T_base_camera[2, 2] > 0.7
        return T @ _T_BODY_OPTICAL if T is not None and body else T

    def base_frame(self, camera: str, wheels: str) -> str:
        """The frame on the floor under the robot, or else the one that the odometry is of."""
        known = {name for child, (parent, _) in self._parents.items() for name in (child, parent)}
        names = [
            *sorted(n for n in known if n.endswith("base_footprint")),
            wheels,
            *sorted(n for n in known if n.endswith("base_link")),
        ]
        return next((name for name in names if self.between(name, camera) is not None), wheels)

    def mount(self, camera: str, base: str) -> Mount | None:
        T = self.optical(base, camera, base)
        if T is None or T[2, 3] < 0.02:
            return None
        if not base.endswith("footprint"):
            _log.warning(
                "the bag's TF puts the camera %.3f m above %s; if that frame is above the floor, give --height",
                T[2, 3],
                base,
            )
        return mount_at(T)

    def _to_root(self, frame: str) -> tuple[str, Array]:
        frame, T = frame.lstrip("/"), np.eye(4)
        for _ in self._parents:  # and no further, should they form a ring
            if frame in self._parents:
                frame, step = self._parents[frame]
                T = step @ T
        return frame, T
