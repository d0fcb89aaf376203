"""The static transforms in a TF tree, and the camera's mount that follows from them."""

import logging
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.io.recordings.ros.bag_file import BagFile
from ptam_robot.io.recordings.ros.messages import Message, pose_of
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Mount, mount_at

_log = logging.getLogger("ptam_robot")

# A transform on `tf` counts as static if it stays constant for this long. Watching longer would read more of the bag.
_TF_WINDOW_S = 3.0
# The robot moves against these frames, even if it stands still during that window.
_WORLD_FRAMES = ("odom", "map", "world")
# A camera frame whose z axis is within about 45° of up is a body frame. An optical frame's z is the line of sight.
_MIN_BODY_Z_UP_COSINE = 0.7
# A camera lower than this is taken to have a placeholder for a transform, or a base frame that is not on the floor.
_MIN_CAMERA_HEIGHT_M = 0.02
# This pure rotation takes OpenCV's camera axes to a body frame's, which are x forward, y left and z up.
_T_BODY_OPTICAL = Mount((0, 0, 1)).T_robot_camera * [1, 1, 1, 0] + np.diag([0, 0, 0, 1])


class StaticTransforms:
    """The transforms between the coordinate frames that are fixed to each other.

    They come from `tf_static`, and from the transforms that stay constant at the beginning of `tf`, where older drivers
    repeat their static ones.
    """

    def __init__(self, static: Iterable[Message], repeated: Iterable[Message]) -> None:
        seen = defaultdict(list)
        for is_static, messages in ((True, static), (False, repeated)):
            for message in messages:
                for link in message.transforms:
                    T = pose_of(link.transform.translation, link.transform.rotation)
                    parent, child = link.header.frame_id.lstrip("/"), link.child_frame_id.lstrip("/")
                    if T is not None and is_static:
                        seen[child, parent] = [T]
                    elif T is not None and not parent.endswith(_WORLD_FRAMES):
                        seen[child, parent].append(T)
        self._parents = {child: (parent, T[0]) for (child, parent), T in seen.items() if np.allclose(T, T[0])}

    @classmethod
    def of_bag(cls, bag: BagFile) -> "StaticTransforms":
        """Read the transforms of a bag."""
        topics = {topic for topic, kind in bag.types.items() if kind in ("TFMessage", "tfMessage")}
        static = {topic for topic in topics if topic.endswith("tf_static")}
        return cls(
            (message for *_, message in bag.messages(static)),
            (message for *_, message in bag.messages(topics - static, _TF_WINDOW_S)),
        )

    def between(self, a: str, b: str) -> Array | None:
        """Return `T_a_b`, or None if the two frames are not fixed to each other."""
        (root_a, T_root_a), (root_b, T_root_b) = self._to_root(a), self._to_root(b)
        return invert(T_root_a) @ T_root_b if root_a == root_b and a and b else None

    def optical(self, other: str, camera: str, base: str) -> Array | None:
        """Return `T_other_camera` with OpenCV's camera axes, or None if the two frames are not fixed to each other.

        Some drivers name the camera's body frame instead, which is recognised by its z axis pointing up in `base`.
        """
        T, T_base_camera = self.between(other, camera), self.between(base, camera)
        is_body = T_base_camera is not None and "optical" not in camera and T_base_camera[2, 2] > _MIN_BODY_Z_UP_COSINE
        return T @ _T_BODY_OPTICAL if T is not None and is_body else T

    def base_frame(self, camera: str, odometry_child: str) -> str:
        """Return the name of the robot's base frame.

        It is the first that is fixed to the camera of `base_footprint`, which is on the floor under the robot, the
        odometry's child frame, and `base_link`. If none is, it is the odometry's child frame.
        """
        known = {name for child, (parent, _) in self._parents.items() for name in (child, parent)}
        names = [
            *sorted(n for n in known if n.endswith("base_footprint")),
            odometry_child,
            *sorted(n for n in known if n.endswith("base_link")),
        ]
        return next((name for name in names if self.between(name, camera) is not None), odometry_child)

    def mount(self, camera: str, base: str) -> Mount | None:
        """Return the camera's mount on the frame `base`, or None if TF does not place the camera above that frame."""
        T = self.optical(base, camera, base)
        if T is None or T[2, 3] < _MIN_CAMERA_HEIGHT_M:
            return None
        if not base.endswith("footprint"):
            _log.warning(
                "TF puts the camera %.3f m above %s; if that frame is above the floor, give --height",
                T[2, 3],
                base,
            )
        return mount_at(T)

    def _to_root(self, frame: str) -> tuple[str, Array]:
        """Return the root of the frame's tree of static transforms, and `T_root_frame`."""
        frame = frame.lstrip("/")
        T = np.eye(4)
        for _ in self._parents:  # The steps are bounded, in case the transforms form a cycle.
            if frame in self._parents:
                frame, T_parent_child = self._parents[frame]
                T = T_parent_child @ T
        return frame, T
