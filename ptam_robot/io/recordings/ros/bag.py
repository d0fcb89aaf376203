"""A bag as a recording: its frames, its calibration and its other sensors."""

import copy
import math
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import islice
from pathlib import Path

from ptam_robot.io.images import BitDepth
from ptam_robot.io.recordings.footage import DepthNotes, LazyFrame, LazyImage
from ptam_robot.io.recordings.listing import MAX_STEREO_GAP_S, MotionSource
from ptam_robot.io.recordings.ros.bag_file import BagFile
from ptam_robot.io.recordings.ros.camera_info import Stream
from ptam_robot.io.recordings.ros.depth_messages import decode_depth_message, is_rvl
from ptam_robot.io.recordings.ros.depth_pairing import DepthQueue
from ptam_robot.io.recordings.ros.frames import StaticTransforms
from ptam_robot.io.recordings.ros.messages import decode_image_message, frame_of, stamp_of, timestamp_of
from ptam_robot.io.recordings.ros.placement import place_camera, place_depth, place_imu, place_right
from ptam_robot.io.recordings.ros.realsense import depth_unit_topic
from ptam_robot.io.recordings.ros.samples import read_gyro, read_imu, read_odometry
from ptam_robot.io.recordings.ros.sensor_topics import choose_sensor_topics
from ptam_robot.io.recordings.ros.topics import choose_camera_topics, depth_topics, info_beside, named_topics
from ptam_robot.io.recordings.steady_time import steady_span
from ptam_robot.io.rigs.calibration import Calibration, Values
from ptam_robot.io.rigs.sections import invert, rotation_deg
from ptam_robot.rig import Depth
from ptam_robot.support.errors import InputError

# The two cameras' messages arrive out of step, so up to this many left images wait for their right ones, and twice as
# many right images are kept. The bound limits the memory used when a right image is missing.
_MAX_WAITING_FRAMES = 10


class Bag:
    """The footage of a bag. `named` holds the topics that the user chose, and `topics` all that are read, by role."""

    def __init__(self, path: Path, named: Mapping[str, str], max_mb: float = math.inf) -> None:
        self.file = BagFile(path, max_mb)
        cameras = choose_camera_topics(self.file, named_topics(self.file, named))
        self.topics, self.remarks = choose_sensor_topics(self.file, cameras)
        self.frames = self.file.counts[self.topics["image"]]
        self.has_right = "right" in self.topics
        self._tf = StaticTransforms.of_bag(self.file)
        self._depth_section, self.depth_notes = self._choose_depth()
        self._depth: Depth | None = Depth()

    @property
    def has_depth(self) -> bool:
        return self._depth is not None and "depth" in self.topics

    def with_depth(self, depth: Depth | None) -> "Bag":
        """Return the footage with its depth paired by this camera's time offset, or for None without depth."""
        bag = copy.copy(self)
        bag._depth = depth
        return bag

    def span(self) -> tuple[float, float]:
        """Return the first image's timestamp, and that timestamp plus the bag's duration."""
        first, _ = steady_span(shot.timestamp for shot in islice(self.lazy_frames(), 3))  # The very first may be wrong.
        return first, first + self.file.duration_s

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
        left_topic = self.topics["image"]
        topics = {left_topic, self.topics.get("right", left_topic), self.topics["depth"] if depths else left_topic}

        def right_of(shot: LazyFrame) -> LazyImage | None:
            return next((r.left for r in rights if abs(r.timestamp - shot.timestamp) < MAX_STEREO_GAP_S), None)

        for topic, recorded_s, message in self.file.messages(topics):
            timestamp = timestamp_of(message, recorded_s)
            name = f"{self.file.path}, {topic} at {timestamp:.3f}"
            if depths and topic == self.topics["depth"]:
                depths.add(LazyFrame(timestamp, LazyImage(name, partial(decode_depth_message, message, name))))
                continue
            queue = lefts if topic == left_topic else rights
            read = partial(decode_image_message, message, name, bit_depth)
            queue.append(LazyFrame(timestamp, LazyImage(name, read)))
            while lefts and (not self.has_right or right_of(lefts[0]) or len(lefts) > _MAX_WAITING_FRAMES):
                shot = lefts.popleft()
                yield shot._replace(right=right_of(shot))
        yield from (shot._replace(right=right_of(shot)) for shot in lefts)

    def calibrations(self) -> list[Calibration]:
        """Return what CameraInfo and TF give of the rig.

        A CameraInfo that cannot be used is no error yet, since a rig file may replace it.
        """
        left, base = self._stream("image"), self._base_frame()
        try:
            layers = [left.lens()]
            if layers[0].values and self.has_right:
                layers.append(place_right(left, self._stream("right"), self._tf))
        except InputError as error:
            layers = [Calibration(problem=f"its CameraInfo will not do, since {error}")]
        placed: Values = {}
        if (T_gyro_camera := self._tf.optical(self._frame("gyro"), left.frame, base)) is not None:
            placed["gyro"] = {"rotation_deg": rotation_deg(invert(T_gyro_camera))}
        if imu := place_imu(self._frame("imu"), left.frame, base, self._tf):
            placed["imu"] = imu
        if self.has_depth and (depth := self._depth_section | self._depth_unit()):
            placed["depth"] = depth
        return [*layers, place_camera(left.frame, base, self._tf), Calibration(placed, "the bag's TF and CameraInfo")]

    def motion(self) -> dict[str, MotionSource]:
        """Return the bag's wheels, gyro and IMU by sensor."""
        camera, base, topics = self._stream("image").frame, self._base_frame(), self.topics
        T_child_base = self._tf.between(child, base) if (child := self._odometry_child()) != base else None
        readers = {
            "odometry": partial(read_odometry, self.file, topics.get("odometry", ""), T_child_base),
            "gyro": partial(read_gyro, self.file, topics.get("gyro", "")),
            "imu": partial(read_imu, self.file, topics),
        }
        motion = {}
        for role, read in readers.items():
            if role in topics and self.file.first(topics[role]):
                frame = self._frame(role)
                is_placed = role == "odometry" or frame in ("", base) or self._tf.between(frame, camera) is not None
                motion[role] = MotionSource(self.file.path, read, is_placed, topics[role])
        return motion

    def _frame(self, role: str) -> str:
        """Return the frame of a role's messages, or "" if there are none."""
        return frame_of(first) if role in self.topics and (first := self.file.first(self.topics[role])) else ""

    def _odometry_child(self) -> str:
        first = self.file.first(self.topics["odometry"]) if "odometry" in self.topics else None
        return str(first.child_frame_id).lstrip("/") if first else "base_link"

    def _base_frame(self) -> str:
        return self._tf.base_frame(self._stream("image").frame, self._odometry_child())

    def _depth_unit(self) -> Values:
        """Return the unit of the depth, if the bag states another than REP 118's."""
        topic = depth_unit_topic(self.topics["depth"], self.file.topics_of("Float32"))
        step = self.file.first(topic) if topic else None
        return {"units_per_metre": float(f"{1 / step.data:.6g}")} if step and 0 < step.data < math.inf else {}

    def _stream(self, role: str) -> Stream:
        """Return what is known of the left or the right camera's images."""
        topic = self.topics[role]
        info_topic = self.topics.get("camera_info") if role == "image" else info_beside(self.file, topic)
        first, info = self.file.first(topic), self.file.first(info_topic) if info_topic else None
        frame = frame_of(first) if first else ""
        return Stream(topic, frame or (frame_of(info) if info and role == "image" else ""), info)

    def _choose_depth(self) -> tuple[Values, DepthNotes]:
        """Choose the depth's topic, if there is one, and return its section of the rig and the notes on it.

        A topic that can be read comes first, then one that is registered, then one that is placed, then the fullest.
        """
        candidates = []
        for topic in depth_topics(self.file, self.topics):
            if first := self.file.first(topic):
                info = self.file.first(name) if (name := info_beside(self.file, topic)) else None
                section, doubt = place_depth(self._stream("image"), Stream(topic, frame_of(first), info), self._tf)
                rank = (is_rvl(first), bool(doubt), bool(section), -self.file.counts[topic], len(topic))
                candidates.append((rank, topic, section, DepthNotes("", doubt, stamp_of(first))))
        if not candidates:
            return {}, DepthNotes()
        _, self.topics["depth"], section, notes = min(candidates, key=lambda candidate: candidate[0])
        return section, notes
