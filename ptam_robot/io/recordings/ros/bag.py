"""A bag as a recording: its frames, its calibration and its other sensors."""

import copy
import math
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.io.images import BitDepth
from ptam_robot.io.recordings.footage import DepthNotes, LazyFrame, LazyImage
from ptam_robot.io.recordings.listing import MAX_STEREO_GAP_S, MotionSource
from ptam_robot.io.recordings.motion_files import sample_columns
from ptam_robot.io.recordings.ros.bag_file import BagFile
from ptam_robot.io.recordings.ros.depth_messages import decode_depth_message, is_rvl
from ptam_robot.io.recordings.ros.depth_pairing import DepthQueue
from ptam_robot.io.recordings.ros.frames import StaticTransforms
from ptam_robot.io.recordings.ros.messages import (
    NO_ACCELERATIONS,
    SAMPLE_READERS,
    Message,
    decode_image_message,
    frame_of,
    imu_row,
    stamp_of,
)
from ptam_robot.io.recordings.ros.placement import Stream, place_depth, place_imu, place_right
from ptam_robot.io.recordings.ros.topics import choose_topics, depth_topics, info_beside
from ptam_robot.io.rigs.sections import Values, rotation_deg
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Depth
from ptam_robot.support.errors import InputError

# The two cameras' messages arrive out of step, so up to this many left images wait for their right ones, and twice as
# many right images are kept. The bound limits the memory used when a right image is missing.
_MAX_WAITING_FRAMES = 10
# Until the recorder's clock passes this, a stamp of zero is believed, since both clocks may start at zero.
_MAX_ZERO_STAMP_S = 1
# An Imu topic is only a gyro if this many messages come without accelerations. A driver's first few may be empty.
_MAX_EMPTY_IMU_MESSAGES = 50


class Bag:
    """The footage of a bag. `named` holds the topics that the user chose, by role."""

    def __init__(self, path: Path, named: Mapping[str, str]) -> None:
        self._file = BagFile(path)
        self._topics = choose_topics(self._file, named)
        if "imu" in self._topics and "imu" not in named and not self._has_accelerations():
            del self._topics["imu"]
        self.frames = self._file.counts[self._topics["image"]]
        self.has_right = "right" in self._topics
        self._tf = StaticTransforms.of_bag(self._file)
        self._depth_section, self.depth_notes = self._choose_depth()
        self._depth: Depth | None = Depth()

    @property
    def has_depth(self) -> bool:
        return self._depth is not None and "depth" in self._topics

    def with_depth(self, depth: Depth | None) -> "Bag":
        """Return the footage with its depth paired by this camera's time offset, or for None without depth."""
        bag = copy.copy(self)
        bag._depth = depth
        return bag

    def span(self) -> tuple[float, float]:
        """Return the first image's timestamp, and that timestamp plus the bag's duration."""
        first = next((shot.timestamp for shot in self.lazy_frames()), 0.0)
        return first, first + self._file.duration_s

    def lazy_frames(self) -> Iterator[LazyFrame]:
        """Yield the left images in the bag's order, each with its right image and its depth if it has them."""
        if self._depth is None or not self.has_depth:
            return self._camera_frames(None)
        depths = DepthQueue(self._depth.time_offset_s)
        return depths.joined(self._camera_frames(depths))

    def _camera_frames(self, depths: DepthQueue | None) -> Iterator[LazyFrame]:
        """Yield the left images with the right ones of the same moment, and put the depth images in `depths`."""
        lefts: deque[LazyFrame] = deque()
        rights: deque[LazyFrame] = deque(maxlen=2 * _MAX_WAITING_FRAMES)
        bit_depth = BitDepth()
        left_topic = self._topics["image"]
        topics = {left_topic, self._topics.get("right", left_topic), self._topics["depth"] if depths else left_topic}

        def right_of(shot: LazyFrame) -> LazyImage | None:
            return next((r.left for r in rights if abs(r.timestamp - shot.timestamp) < MAX_STEREO_GAP_S), None)

        for topic, recorded_s, message in self._file.messages(topics):
            timestamp = _timestamp(message, recorded_s)
            name = f"{self._file.path}, {topic} at {timestamp:.3f}"
            if depths and topic == self._topics["depth"]:
                depths.add(LazyFrame(timestamp, LazyImage(name, partial(decode_depth_message, message, name))))
                continue
            queue = lefts if topic == left_topic else rights
            read = partial(decode_image_message, message, name, bit_depth)
            queue.append(LazyFrame(timestamp, LazyImage(name, read)))
            while lefts and (not self.has_right or right_of(lefts[0]) or len(lefts) > _MAX_WAITING_FRAMES):
                shot = lefts.popleft()
                yield shot._replace(right=right_of(shot))
        yield from (shot._replace(right=right_of(shot)) for shot in lefts)

    def calibration_and_motion(self) -> tuple[Values, dict[str, MotionSource]]:
        """Return the rig's values that CameraInfo and TF give, and the bag's wheels, gyro and IMU by sensor.

        A CameraInfo that cannot be used is no error yet, since a rig file may replace it. The reason is returned under
        the key `unusable`.
        """
        first = {role: self._file.first(topic) for role, topic in self._topics.items() if role in SAMPLE_READERS}
        frame_ids = {role: frame_of(message) for role, message in first.items() if message}
        left, tf = self._stream("image"), self._tf
        camera = left.frame
        base = tf.base_frame(camera, getattr(first.get("odometry"), "child_frame_id", "base_link").lstrip("/"))
        values: Values = {}
        try:
            if lens := left.lens():
                stereo = place_right(left, self._stream("right"), tf) if self.has_right else {}
                values = {"camera": lens} | ({"stereo": stereo} if stereo else {})
        except InputError as error:
            values = {"unusable": f"its CameraInfo will not do, since {error}"}
        if self.has_depth and not self.depth_notes.doubt:
            values["depth"] = self._depth_section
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
        if "imu" in frame_ids and (imu := place_imu(frame_ids["imu"], camera, base, tf)):
            values["imu"] = imu
        elif "imu" in frame_ids and frame_ids["imu"] not in ("", base):
            motion["imu"] = motion["imu"]._replace(axes_known=False)
        return values, motion

    def _has_accelerations(self) -> bool:
        first = islice(self._file.messages([self._topics["imu"]]), _MAX_EMPTY_IMU_MESSAGES)
        return any(all(map(math.isfinite, imu_row(message))) for *_, message in first)

    def _stream(self, role: str) -> Stream:
        """Return what is known of the left or the right camera's images."""
        topic = self._topics[role]
        info_topic = self._topics.get("camera_info") if role == "image" else info_beside(self._file, topic)
        first, info = self._file.first(topic), self._file.first(info_topic) if info_topic else None
        frame = frame_of(first) if first else ""
        return Stream(topic, frame or (frame_of(info) if info and role == "image" else ""), info)

    def _choose_depth(self) -> tuple[Values, DepthNotes]:
        """Choose the depth's topic, if there is one, and return its section of the rig and the notes on it.

        A topic that can be read comes first, then one that is registered, then one that is placed, then the fullest.
        """
        candidates = []
        for topic in depth_topics(self._file, self._topics):
            if first := self._file.first(topic):
                info = self._file.first(name) if (name := info_beside(self._file, topic)) else None
                section, doubt = place_depth(self._stream("image"), Stream(topic, frame_of(first), info), self._tf)
                rank = (is_rvl(first), bool(doubt), bool(section), -self._file.counts[topic], len(topic))
                candidates.append((rank, topic, section, DepthNotes("", doubt, stamp_of(first))))
        if not candidates:
            return {}, DepthNotes()
        _, self._topics["depth"], section, notes = min(candidates, key=lambda candidate: candidate[0])
        return section, notes

    def _rows(self, role: str) -> Array:
        """Return the samples of the wheels, the gyro or the IMU, without those that are not finite."""
        rows = (
            (_timestamp(message, recorded_s), *SAMPLE_READERS[role](message))
            for _, recorded_s, message in self._file.messages([self._topics[role]])
        )
        finite = (row for row in rows if all(map(math.isfinite, row)))
        table = np.fromiter(finite, np.dtype((float, len(sample_columns(role)))))
        if role == "imu" and len(table) == 0:
            raise InputError(f"{self._file.path}, {self._topics[role]}: {NO_ACCELERATIONS}")
        return table


def _timestamp(message: Message, recorded_s: float) -> float:
    """Return the header's stamp, or the time of recording if the driver left the stamp at zero."""
    stamp = stamp_of(message)
    return round(recorded_s, 6) if stamp == 0 and recorded_s > _MAX_ZERO_STAMP_S else stamp
