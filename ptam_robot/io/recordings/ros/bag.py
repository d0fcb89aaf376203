"""A bag as a recording: its frames, its calibration and its other sensors."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.io.images import BitDepth
from ptam_robot.io.recordings.footage import LazyFrame, LazyImage
from ptam_robot.io.recordings.listing import MAX_STEREO_GAP_S, MotionSource
from ptam_robot.io.recordings.ros.bag_file import BagFile
from ptam_robot.io.recordings.ros.frames import StaticTransforms
from ptam_robot.io.recordings.ros.messages import (
    SAMPLE_READERS,
    Message,
    decode_image_message,
    is_rectified,
    lens_from_camera_info,
    matrix_of,
    stamp_of,
)
from ptam_robot.io.recordings.ros.topics import choose_topics, info_beside
from ptam_robot.io.rigs.sections import ROTATION_TOLERANCE, Values, rotation_deg, stereo_section
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

# The two cameras' messages arrive out of step, so up to this many left images wait for their right ones, and twice as
# many right images are kept. The bound limits the memory used when a right image is missing.
_MAX_WAITING_FRAMES = 10
# Until the recorder's clock passes this, a stamp of zero is believed, since both clocks may start at zero.
_MAX_ZERO_STAMP_S = 1


class Bag:
    """The footage of a bag. `named` holds the topics that the user chose, by role."""

    def __init__(self, path: Path, named: Mapping[str, str]) -> None:
        self._file = BagFile(path)
        self._topics = choose_topics(self._file, named)
        self.frames = self._file.counts[self._topics["image"]]
        self.has_right = "right" in self._topics

    @property
    def has_depth(self) -> bool:
        return False

    def span(self) -> tuple[float, float]:
        """Return the first image's timestamp, and that timestamp plus the bag's duration."""
        first = next((shot.timestamp for shot in self.lazy_frames()), 0.0)
        return first, first + self._file.duration_s

    def lazy_frames(self) -> Iterator[LazyFrame]:
        """Yield the left images in the bag's order, each with the right image of the same moment if there is one."""
        lefts: deque[LazyFrame] = deque()
        rights: deque[LazyFrame] = deque(maxlen=2 * _MAX_WAITING_FRAMES)
        depth = BitDepth()
        left_topic = self._topics["image"]

        def right_of(shot: LazyFrame) -> LazyImage | None:
            return next((r.left for r in rights if abs(r.timestamp - shot.timestamp) < MAX_STEREO_GAP_S), None)

        for topic, recorded_s, message in self._file.messages({left_topic, self._topics.get("right", left_topic)}):
            timestamp = _timestamp(message, recorded_s)
            name = f"{self._file.path}, {topic} at {timestamp:.3f}"
            queue = lefts if topic == left_topic else rights
            queue.append(LazyFrame(timestamp, LazyImage(name, partial(decode_image_message, message, name, depth))))
            while lefts and (not self.has_right or right_of(lefts[0]) or len(lefts) > _MAX_WAITING_FRAMES):
                shot = lefts.popleft()
                yield shot._replace(right=right_of(shot))
        yield from (shot._replace(right=right_of(shot)) for shot in lefts)

    def calibration_and_motion(self) -> tuple[Values, dict[str, MotionSource]]:
        """Return the rig's values that CameraInfo and TF give, and the bag's wheels and gyro by sensor.

        A CameraInfo that cannot be used is no error yet, since a rig file may replace it. The reason is returned under
        the key `unusable`.
        """
        first = {role: self._file.first(topic) for role, topic in self._topics.items()}
        frame_ids = {role: message.header.frame_id.lstrip("/") for role, message in first.items() if message}
        camera = frame_ids.get("image") or frame_ids.get("camera_info", "")
        tf = StaticTransforms(self._file)
        base = tf.base_frame(camera, getattr(first.get("odometry"), "child_frame_id", "base_link").lstrip("/"))
        values: Values = {}
        try:
            if first.get("camera_info") and (
                lens := lens_from_camera_info(first["camera_info"], is_rectified(self._topics["image"]))
            ):
                T_left_right = tf.between(camera, frame_ids.get("right", ""))
                values = {"camera": lens} | self._stereo(first["camera_info"], T_left_right)
        except InputError as error:
            values = {"unusable": f"its CameraInfo will not do, since {error}"}
        if mount := tf.mount(camera, base):
            values["mount"] = {"position": mount.position, "rpy_deg": mount.rpy_deg}
        motion = {
            role: MotionSource(self._file.path, partial(self._rows, role))
            for role in SAMPLE_READERS
            if role in frame_ids
        }
        if "gyro" in frame_ids and (T_gyro_camera := tf.optical(frame_ids["gyro"], camera, base)) is not None:
            values["gyro"] = {"rotation_deg": rotation_deg(invert(T_gyro_camera))}
        elif "gyro" in frame_ids and frame_ids["gyro"] not in ("", base):
            motion["gyro"] = motion["gyro"]._replace(axes_known=False)
        return values, motion

    def _stereo(self, left: Message, T_left_right: Array | None) -> Values:
        """Return the `stereo` section under its key, or an empty mapping if the right camera is not calibrated.

        `left` is the left CameraInfo. `T_left_right` comes from TF, and is used if the right CameraInfo has no
        baseline.
        """
        topic = info_beside(self._file, self._topics["right"]) if self.has_right else None
        right = self._file.first(topic) if topic else None
        rectified = is_rectified(self._topics["image"])
        if right is None or not (lens := lens_from_camera_info(right, rectified)):
            return {}
        if (P := matrix_of(right, "P"))[3] and P[0]:
            # P[3] is -fx times the baseline between the rectified frames, and each R rotates a camera into its own.
            R_left, R_right = (np.eye(3) if rectified else matrix_of(info, "R").reshape(3, 3) for info in (left, right))
            T_left_right = make_pose(R_left.T @ R_right, R_left.T @ [-P[3] / P[0], 0, 0])
        usable = (
            T_left_right is not None
            and T_left_right[:3, 3].any()
            and abs(np.linalg.det(T_left_right) - 1) < ROTATION_TOLERANCE
        )
        return {"stereo": stereo_section(T_left_right, lens)} if usable and T_left_right is not None else {}

    def _rows(self, role: str) -> Array:
        """Return the (N, 4) samples of the wheels or the gyro, without those that are not finite."""
        rows = (
            (_timestamp(message, recorded_s), *SAMPLE_READERS[role](message))
            for _, recorded_s, message in self._file.messages([self._topics[role]])
        )
        return np.fromiter((row for row in rows if all(map(math.isfinite, row))), np.dtype((float, 4)))


def _timestamp(message: Message, recorded_s: float) -> float:
    """Return the header's stamp, or the time of recording if the driver left the stamp at zero."""
    stamp = stamp_of(message)
    return round(recorded_s, 6) if stamp == 0 and recorded_s > _MAX_ZERO_STAMP_S else stamp
