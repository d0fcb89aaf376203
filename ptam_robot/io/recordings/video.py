"""Video files, read with their own timestamps and turned upright as their metadata says."""

import copy
import logging
import os
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cv2

from ptam_robot.io.images import check_size
from ptam_robot.io.recordings.footage import LazyFrame, LazyImage

# A file may state no frame rate, and the rate is used as a divisor.
_MIN_FPS = 1
# A video is reported as truncated if it ends before this share of both its stated frames and its stated duration. The
# margin is there because a container's frame count may be only an estimate.
_MIN_COMPLETE_SHARE = 0.9
# A file that begins like this has no container, and so no clock: JPEGs, alone or as a web server sends them, other
# images one after another, or the start code of H.264, H.265 and MPEG video. MPEG's container has the code BA.
_RAW_STREAM = re.compile(rb"\xff\xd8|\s*--|\x89PNG|BM|P[56]\s|\0{2,3}\x01(?!\xba)(?!.?ftyp)(?!moov|mdat)", re.DOTALL)


def quiet_ffmpeg() -> None:
    """Silence FFmpeg and OpenCV's warnings, which would come before our own messages that name the remedy."""
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_ERROR)


class Video:
    """The footage of a video file. `is_video` is false if the file does not open as a video."""

    has_right = False

    def __init__(self, file: Path) -> None:
        self._file = file
        capture = _open_capture(file)
        # FFmpeg opens a text file as a video in its `ansi` codec.
        self.is_video = (
            capture.isOpened()
            and int(capture.get(cv2.CAP_PROP_FOURCC)).to_bytes(8, "little", signed=True)[:4] != b"ansi"
        )
        self.frames = max(int(capture.get(cv2.CAP_PROP_FRAME_COUNT)), 0)
        self.fps = max(capture.get(cv2.CAP_PROP_FPS), _MIN_FPS)
        check_size(int(capture.get(cv2.CAP_PROP_FRAME_WIDTH)), int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT)), file)
        self.has_clock = not (self.is_video and _is_raw_stream(file))
        if not self.has_clock and capture.set(cv2.CAP_PROP_FORMAT, -1):  # This reads packets without decoding them.
            self.frames = sum(1 for _ in iter(capture.grab, False))
        capture.release()

    def at_rate(self, fps: float) -> "Video":
        """Return a raw stream's footage with its frames coming at this rate."""
        video = copy.copy(self)
        video.fps = fps
        return video

    @property
    def has_depth(self) -> bool:
        return False

    def span(self) -> tuple[float, float]:
        """Return zero and the duration that the stated frame count and frame rate give."""
        return 0.0, self.frames / self.fps

    def lazy_frames(self) -> Iterator[LazyFrame]:
        """Yield the frames, and warn at the end if the file seems to be truncated."""
        capture = _open_capture(self._file)
        timestamp = 0.0
        count = 0
        try:
            while (result := capture.read())[0]:
                stated = round(capture.get(cv2.CAP_PROP_POS_MSEC) / 1e3 if self.has_clock else count / self.fps, 6)
                # A frame without a time of its own follows the last one at the stated frame rate.
                timestamp = stated if stated > 0 or count == 0 else timestamp + 1 / self.fps
                count += 1
                grey = partial(cv2.cvtColor, result[1], cv2.COLOR_BGR2GRAY)
                yield LazyFrame(timestamp, LazyImage(f"{self._file}, frame {count}", grey))
        finally:
            capture.release()
        if count < _MIN_COMPLETE_SHARE * self.frames and timestamp < _MIN_COMPLETE_SHARE * self.span()[1]:
            logging.getLogger("ptam_robot").warning(
                "%s ends after %d of its %d frames; it may be cut short", self._file, count, self.frames
            )


def _is_raw_stream(file: Path) -> bool:
    if not file.is_file():  # A pipe can be read only once.
        return False
    with file.open("rb") as stream:
        return bool(_RAW_STREAM.match(stream.read(16)))


def _open_capture(file: Path) -> cv2.VideoCapture:
    quiet_ffmpeg()
    capture = cv2.VideoCapture(str(file.absolute()), cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, 1])
    capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 1)
    return capture
