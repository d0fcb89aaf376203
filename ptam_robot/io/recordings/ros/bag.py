"""A bag as a recording: its frames, its calibration and its other sensors."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.io.images import Depth
from ptam_robot.io.recordings.footage import Picture, Shot
from ptam_robot.io.recordings.listing import SAME_MOMENT_S, MotionSource
from ptam_robot.io.recordings.ros.bag_file import BagFile
from ptam_robot.io.recordings.ros.frames import FixedFrames
from ptam_robot.io.recordings.ros.messages import (
    ROWS,
    Message,
    grey_of,
    is_rectified,
    lens_of_info,
    matrix_of,
    stamp_of,
)
from ptam_robot.io.recordings.ros.topics import choose_topics, info_beside
from ptam_robot.io.rigs.terms import Values, rotation_deg, stereo
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

_WAITING_SHOTS = 10  # for their right images


class Bag:
    def __init__(self, path: Path, named: Mapping[str, str]) -> None:
        self._file = BagFile(path)
        self._topics = choose_topics(self._file, named)
        self.frames, self.has_right = self._file.counts[self._topics["image"]], "right" in self._topics

    def span(self) -> tuple[float, float]:
        first = next((shot.timestamp for shot in self.shots()), 0.0)
        return first, first + self._file.duration_s

    def shots(self) -> Iterator[Shot]:
        lefts: deque[Shot] = deque()
        rights: deque[Shot] = deque(maxlen=2 * _WAITING_SHOTS)
        depth, left = Depth(), self._topics["image"]

        def twin(shot: Shot) -> Picture | None:
            return next((r.left for r in rights if abs(r.timestamp - shot.timestamp) < SAME_MOMENT_S), None)

        for topic, recorded_s, message in self._file.messages({left, self._topics.get("right", left)}):
            timestamp = _time(message, recorded_s)
            name = f"{self._file.path}, {topic} at {timestamp:.3f}"
            (lefts if topic == left else rights).append(
                Shot(timestamp, Picture(name, partial(grey_of, message, name, depth)))
            )
            while lefts and (not self.has_right or twin(lefts[0]) or len(lefts) > _WAITING_SHOTS):
                yield (shot := lefts.popleft())._replace(right=twin(shot))
        yield from (shot._replace(right=twin(shot)) for shot in lefts)

    def describe(self) -> tuple[Values, dict[str, MotionSource]]:
        """What it says of the rig, and its sensors."""
        first = {role: self._file.first(topic) for role, topic in self._topics.items()}
        names = {role: message.header.frame_id.lstrip("/") for role, message in first.items() if message}
        camera, fixed = names.get("image") or names.get("camera_info", ""), FixedFrames(self._file)
        base = fixed.base_frame(camera, getattr(first.get("odometry"), "child_frame_id", "base_link").lstrip("/"))
        values: Values = {}
        try:
            if first.get("camera_info") and (
                lens := lens_of_info(first["camera_info"], is_rectified(self._topics["image"]))
            ):
                T_left_right = fixed.between(camera, names.get("right", ""))
                values = {"camera": lens} | self._stereo(first["camera_info"], T_left_right)
        except InputError as error:
            values = {"unusable": f"its CameraInfo will not do, since {error}"}
        if mount := fixed.mount(camera, base):
            values["mount"] = {"position": mount.position, "rpy_deg": mount.rpy_deg}
        motion = {role: MotionSource(self._file.path, partial(self._rows, role)) for role in ROWS if role in names}
        if "gyro" in names and (T_gyro_camera := fixed.optical(names["gyro"], camera, base)) is not None:
            values["gyro"] = {"rotation_deg": rotation_deg(invert(T_gyro_camera))}
        elif "gyro" in names and names["gyro"] not in ("", base):
            motion["gyro"] = motion["gyro"]._replace(axes_known=False)
        return values, motion

    def _stereo(self, left: Message, T_left_right: Array | None) -> Values:
        topic = info_beside(self._file, self._topics["right"]) if self.has_right else None
        right, rectified = self._file.first(topic) if topic else None, is_rectified(self._topics["image"])
        if right is None or not (lens := lens_of_info(right, rectified)):
            return {}
        if (P := matrix_of(right, "P"))[3] and P[0]:  # the baseline, between the two rectified frames
            R_left, R_right = (np.eye(3) if rectified else matrix_of(info, "R").reshape(3, 3) for info in (left, right))
            T_left_right = make_pose(R_left.T @ R_right, R_left.T @ [-P[3] / P[0], 0, 0])
        usable = T_left_right is not None and T_left_right[:3, 3].any() and abs(np.linalg.det(T_left_right) - 1) < 0.01
        return {"stereo": stereo(T_left_right, lens)} if usable and T_left_right is not None else {}

    def _rows(self, role: str) -> Array:
        rows = (
            (_time(message, recorded_s), *ROWS[role](message))
            for _, recorded_s, message in self._file.messages([self._topics[role]])
        )
        return np.fromiter((row for row in rows if all(map(math.isfinite, row))), np.dtype((float, 4)))


def _time(message: Message, recorded_s: float) -> float:
    """The header's stamp. A driver that leaves it at zero gets the recorder's, unless its clock starts at zero too."""
    stamp = stamp_of(message)
    return round(recorded_s, 6) if stamp == 0 and recorded_s > 1 else stamp
