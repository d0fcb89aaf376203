"""Sets up a V4L2 camera through OpenCV, and decodes its frames."""

import logging
import math
from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.io.images import decode_grey
from ptam_robot.kernels.arrays import Array

_log = logging.getLogger("ptam_robot")

# A rig that states no frame rate asks for this one. Drivers round, so a rate this near to the wanted one will do.
_USUAL_FPS = 30.0
_MIN_FPS_RATIO = 0.98
_MJPG = "MJPG"
_END_OF_JPEG = b"\xff\xd9"
# V4L2 counts exposure in this unit, and names manual exposure by this number.
_EXPOSURE_UNIT_MS = 0.1
_MANUAL_EXPOSURE = 1
# The exposure is steered towards this mean grey, unless it is within a ratio of it. A camera takes some frames to obey,
# and a sudden change disturbs tracking, so the steps are small and far apart.
_TARGET_GREY = 115
_TOLERATED_GREY_RATIO = 1.15
_MAX_EXPOSURE_STEP_RATIO = 1.4
_EXPOSURE_STEP_FRAMES = 6


class Mode(NamedTuple):
    """What a camera has agreed to deliver."""

    pixel_format: str
    size: tuple[int, int]
    fps: float  # zero if the driver does not say

    def __str__(self) -> str:
        return f"{self.size[0]}x{self.size[1]} {self.pixel_format}" + (f" at {self.fps:.3g} fps" if self.fps else "")


def choose_mode(capture: cv2.VideoCapture, size: tuple[int, int], fps: float | None) -> Mode:
    """Set the camera to this size and rate, or as near as it gets, and return its mode.

    Uncompressed frames are better to track, but USB 2 carries large ones only slowly. MJPG is taken if it does better.
    """

    def merit(mode: Mode) -> tuple[bool, float]:
        return mode.size == size, min(mode.fps or wanted_fps, _MIN_FPS_RATIO * wanted_fps)

    wanted_fps = fps or _USUAL_FPS
    mode = _request(capture, None, size, wanted_fps)
    if merit(mode) < (True, _MIN_FPS_RATIO * wanted_fps) and mode.pixel_format != _MJPG:
        compressed = _request(capture, _MJPG, size, wanted_fps)
        mode = compressed if merit(compressed) > merit(mode) else _request(capture, mode.pixel_format, size, wanted_fps)
    if mode.pixel_format == _MJPG:  # OpenCV's own decoding passes torn frames, and makes colours that nobody needs.
        capture.set(cv2.CAP_PROP_CONVERT_RGB, 0)
    return mode


def is_too_slow(mode: Mode, fps: float | None) -> bool:
    """Return whether the mode has a lower rate than the one that was wanted."""
    return 0 < mode.fps < _MIN_FPS_RATIO * (fps or _USUAL_FPS)


def _request(capture: cv2.VideoCapture, pixel_format: str | None, size: tuple[int, int], fps: float) -> Mode:
    if pixel_format:
        capture.set(cv2.CAP_PROP_FOURCC, int.from_bytes(pixel_format.encode("latin-1"), "little"))
    capture.set(cv2.CAP_PROP_FRAME_WIDTH, size[0])
    capture.set(cv2.CAP_PROP_FRAME_HEIGHT, size[1])
    capture.set(cv2.CAP_PROP_FPS, fps)
    return Mode(
        (int(capture.get(cv2.CAP_PROP_FOURCC)) % 2**32).to_bytes(4, "little").decode("latin-1"),
        (int(capture.get(cv2.CAP_PROP_FRAME_WIDTH)), int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT))),
        max(capture.get(cv2.CAP_PROP_FPS), 0.0),
    )


class JpegDecoder:
    """Decodes one camera's MJPG buffers, and refuses those that are empty or torn."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._marks_ends = False

    def decode(self, buffer: Array) -> Array | None:
        data = buffer.tobytes()
        # Some cameras never send the marker that ends a frame, so its absence shows a tear only with the others.
        self._marks_ends |= data.rstrip(b"\0").endswith(_END_OF_JPEG)
        return decode_grey(data if self._marks_ends else data + _END_OF_JPEG, self._name)


class ExposureLimit:
    """Controls the exposure in the camera's place, since V4L2 has no limit for a camera's own control."""

    def __init__(self, capture: cv2.VideoCapture, max_ms: float, name: str) -> None:
        self._capture = capture
        self._max_units = self._units = max(math.floor(max_ms / _EXPOSURE_UNIT_MS + 1e-6), 1)
        self._frames = 0
        self._original_control = capture.get(cv2.CAP_PROP_AUTO_EXPOSURE)
        self._is_active = capture.set(cv2.CAP_PROP_AUTO_EXPOSURE, _MANUAL_EXPOSURE) and self._set(self._units)
        if not self._is_active:
            self.release()
            _log.warning("%s does not take an exposure of %g ms, so it sets its own; add light instead", name, max_ms)

    def adapt(self, image: Array) -> None:
        """Shorten the exposure if the images are too bright, and lengthen it up to the limit if they are too dark."""
        self._frames += 1
        if not self._is_active or self._frames % _EXPOSURE_STEP_FRAMES:
            return
        ratio = _TARGET_GREY / max(float(image[::8, ::8].mean()), 1.0)
        if not 1 / _TOLERATED_GREY_RATIO < ratio < _TOLERATED_GREY_RATIO:
            wanted = self._units * np.clip(ratio, 1 / _MAX_EXPOSURE_STEP_RATIO, _MAX_EXPOSURE_STEP_RATIO)
            units = min(math.ceil(wanted) if ratio > 1 else round(wanted), self._max_units)
            if units != self._units:
                self._set(units)

    def release(self) -> None:
        """Give the control back. A camera keeps its settings after it is closed."""
        if self._original_control >= 0:
            self._capture.set(cv2.CAP_PROP_AUTO_EXPOSURE, self._original_control)

    def _set(self, units: int) -> bool:
        # A driver silently takes the nearest value in its range, which may be above the limit.
        self._units = units
        is_set = self._capture.set(cv2.CAP_PROP_EXPOSURE, units)
        return is_set and self._capture.get(cv2.CAP_PROP_EXPOSURE) <= self._max_units
