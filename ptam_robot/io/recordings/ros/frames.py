"""The static transforms in a TF tree, with the camera's axes as OpenCV has them."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ptam_robot.io.recordings.ros.bag_file import BagFile
from ptam_robot.io.recordings.ros.messages import Message, pose_of
from ptam_robot.io.recordings.ros.realsense import reference_frame, stream_frame
from ptam_robot.io.rigs.sections import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Mount

# A transform on `tf` counts as static if it stays constant for this long. Watching longer would read more of the bag.
_TF_WINDOW_S = 3.0
# The robot moves against these frames, even if it stands still during that window.
_WORLD_FRAMES = ("odom", "map", "world")
# A camera frame whose z axis is within about 45° of up is a body frame. An optical frame's z is the line of sight.
_MIN_BODY_Z_UP_COSINE = 0.7
# Two axes whose cosine is under this are within about 20° of a right angle, and over the second within 20° of parallel.
_NEARLY_ACROSS_COSINE = 0.35
_NEARLY_ALONG_COSINE = 0.94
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
        topics = set(bag.topics_of("TFMessage", "tfMessage"))
        static = {topic for topic in topics if topic.endswith("tf_static")}
        transforms = cls(
            (message for *_, message in bag.messages(static)),
            (message for *_, message in bag.messages(topics - static, _TF_WINDOW_S)),
        )
        for topic in filter(reference_frame, bag.topics_of("Transform")):
            if (link := bag.first(topic)) and (
                T_stream_reference := pose_of(link.translation, link.rotation)
            ) is not None:
                transforms._parents[stream_frame(topic)] = reference_frame(topic), invert(T_stream_reference)
        return transforms

    def between(self, a: str, b: str) -> Array | None:
        """Return `T_a_b`, or None if the two frames are not fixed to each other."""
        (root_a, T_root_a), (root_b, T_root_b) = self._to_root(a), self._to_root(b)
        return invert(T_root_a) @ T_root_b if root_a == root_b and a and b else None

    def optical(self, other: str, camera: str, base: str) -> Array | None:
        """Return `T_other_camera` with OpenCV's camera axes, or None if the two frames are not fixed to each other."""
        T = self.between(other, camera)
        return T @ _T_BODY_OPTICAL if T is not None and self.is_body_frame(camera, base) else T

    def between_cameras(self, a: str, b: str) -> Array | None:
        """Return `T_a_b` for two cameras, with OpenCV's axes for both, or None if they are not fixed to each other."""
        if a and a == b:
            return np.eye(4)
        base = self.base_frame(a, "base_link")
        T_frame_a, T_frame_b = self.optical(a, a, base), self.optical(a, b, base)
        return None if T_frame_a is None or T_frame_b is None else invert(T_frame_a) @ T_frame_b

    def has_optical_child(self, frame: str) -> bool:
        """Return whether an optical frame hangs on this one, turned as it is on a body frame (REP 103)."""
        return any(
            parent == frame and "optical" in child and np.trace(T[:3, :3].T @ _T_BODY_OPTICAL[:3, :3]) > 2.9
            for child, (parent, T) in self._parents.items()
        )

    def is_body_frame(self, camera: str, base: str) -> bool:
        """Return whether a driver has named the camera's body frame, where an image should name its optical one.

        Unless TF itself shows that, a frame is a body frame if only that gives the camera a natural place on the robot.
        """
        if "optical" in camera or self.has_optical_child(camera):
            return "optical" not in camera
        if (T := self.between(base, camera)) is None:
            return False
        (ahead, sideways, x_up), y_up, z_up = T[:3, 0], T[2, 1], T[2, 2]
        if z_up > _MIN_BODY_Z_UP_COSINE:
            return True
        # A camera's rows are level, whether it is upright or upside down, and it seldom looks straight down.
        suits_optical = abs(x_up) < _NEARLY_ACROSS_COSINE and z_up > -_NEARLY_ALONG_COSINE
        is_named_link = camera.endswith("link") and abs(sideways) < _MIN_BODY_Z_UP_COSINE
        return (
            not suits_optical and abs(y_up) < _NEARLY_ACROSS_COSINE and (ahead > _NEARLY_ACROSS_COSINE or is_named_link)
        )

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

    def _to_root(self, frame: str) -> tuple[str, Array]:
        """Return the root of the frame's tree of static transforms, and `T_root_frame`."""
        frame = frame.lstrip("/")
        T = np.eye(4)
        for _ in self._parents:  # The steps are bounded, in case the transforms form a cycle.
            if frame in self._parents:
                frame, T_parent_child = self._parents[frame]
                T = T_parent_child @ T
        return frame, T
