"""Video files, with their own timestamps, and turned upright as their metadata says."""

import logging
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cv2

from ptam_robot.io.images import check_size
from ptam_robot.io.recordings.footage import Picture, Shot


def quiet_ffmpeg() -> None:
    """Its complaints would come before ours, which name the remedy."""
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_ERROR)


class Video:
    has_right = False

    def __init__(self, file: Path) -> None:
        self._file, capture = file, _opened(file)
        self.is_video = (
            capture.isOpened()
            and int(capture.get(cv2.CAP_PROP_FOURCC)).to_bytes(8, "little", signed=True)[:4] != b"ansi"
        )
        self.frames, self._fps = (
            max(int(capture.get(cv2.CAP_PROP_FRAME_COUNT)), 0),
            max(capture.get(cv2.CAP_PROP_FPS), 1),
        )
        check_size(int(capture.get(cv2.CAP_PROP_FRAME_WIDTH)), int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT)), file)
        capture.release()

    def span(self) -> tuple[float, float]:
        return 0.0, self.frames / self._fps

    def shots(self) -> Iterator[Shot]:
        capture, timestamp, count = _opened(self._file), 0.0, 0
        try:
            while (result := capture.read())[0]:
                stated = round(capture.get(cv2.CAP_PROP_POS_MSEC) / 1e3, 6)
                timestamp, count = stated if stated > 0 or count == 0 else timestamp + 1 / self._fps, count + 1
                grey = partial(cv2.cvtColor, result[1], cv2.COLOR_BGR2GRAY)
                yield Shot(timestamp, Picture(f"{self._file}, frame {count}", grey))
        finally:
            capture.release()
        if count < 0.9 * self.frames and timestamp < 0.9 * self.span()[1]:
            logging.getLogger("ptam_robot").warning(
                "%s ends after %d of its %d frames; it may be cut short", self._file, count, self.frames
            )


def _opened(file: Path) -> cv2.VideoCapture:
    quiet_ffmpeg()
    capture = cv2.VideoCapture(str(file.absolute()), cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, 1])
    capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 1)
    return capture
