"""Tell a camera that repeats its image from a robot that stands still.

In both the image stays the same. But a live camera adds fresh noise to each frame, a robot slows down before it stands,
and its wheels and gyro agree that it does.
"""

import zlib
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.estimate import Estimate, State
from ptam_robot.findings import Findings
from ptam_robot.geometry.poses import log
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.frame import Frame
from ptam_robot.rig import Rig
from ptam_robot.sensors.dead_reckoning import Motion
from ptam_robot.system.checks.base import FrameCheck
from ptam_robot.vision.pyramid import Pyramid

# Two levels up the pyramid, noise has fallen to less than this share, and the change from motion has not. A change
# there of less than the second number is no motion either.
_COARSE_LEVEL = 2
_MAX_NOISE_SHARE = 0.25
_MIN_MOTION_GREY = 0.3
# A sample of the rows gives the change at full size. This step meets every row of a JPEG's blocks equally often.
_FINE_ROW_STEP = 5
# The same test is made in this many horizontal bands, with a margin for their greater scatter.
_BANDS = 4
_BAND_MARGIN_RATIO = 1.15
# A view in which a shift of one coarse pixel changes less than this is too blank to tell.
_MIN_TEXTURE_GREY = 1.5
# Noise of less than this share of the camera's own comes from compression.
_MAX_COMPRESSION_SHARE = 0.7
# The image has stopped dead if its last change was this large, and at least a share of the usual one just before.
_MIN_ABRUPT_GREY = 1.0
_MIN_ABRUPT_SHARE = 0.5
_RECENT_FRAMES = 8
# With no other sign, the last change must have been this large.
_MIN_UNAIDED_ABRUPT_GREY = 2.0
# A robot that is stuck may spin its wheels, but it does not go on to turn this far.
_MAX_STUCK_TURN_RAD = np.radians(10)
# This much motion, in camera heights and radians together, changes a live image.
_MIN_VISIBLE_MOTION = 0.015
# Without wheels, the pose of a repeated image stands in for this long. Then the robot is lost.
_MAX_HELD_S = 0.25
# Many drivers repeat a frame now and then. The warning comes once repeats add up to this, where a fresh frame takes
# a share of its time off the sum.
_WARNING_S = 0.5
_FORGETTING_SHARE = 0.25


class _Change(NamedTuple):
    """The mean absolute difference between two images, in grey levels."""

    fine: float
    coarse: float

    @property
    def is_motion(self) -> bool:
        return self.coarse > max(_MAX_NOISE_SHARE * self.fine, _MIN_MOTION_GREY)


class FrozenImageCheck(FrameCheck):
    """Hides a frozen image from the front end, which then coasts on the wheels or is lost."""

    def __init__(self, rig: Rig, findings: Findings) -> None:
        super().__init__(rig, findings)
        self._previous: Frame | None = None
        self._last_moving: Frame | None = None  # the last frame that showed something new
        self._checksums: deque[int] = deque(maxlen=_RECENT_FRAMES)
        self._changes: deque[float] = deque(maxlen=_RECENT_FRAMES)
        self._noise: float | None = None  # the change between two frames as the robot began to stand
        self._standing_noise: deque[float] = deque(maxlen=_RECENT_FRAMES + 1)
        self._frozen = False
        self._repeated_s = 0.0

    def screen(self, frame: Frame) -> Frame:
        previous, self._previous = self._previous or frame, frame
        reference = self._last_moving = self._last_moving or frame
        checksum = zlib.crc32(frame.pyramid.level(_COARSE_LEVEL).tobytes())
        exact, elapsed_s = checksum in self._checksums, frame.timestamp - previous.timestamp
        self._checksums.append(checksum)
        change = _change(frame.pyramid, reference.pyramid)
        if (
            frame is reference
            or (not exact and (change.is_motion or _moves_in_part(frame.pyramid, reference.pyramid)))
            or _is_blank(frame.pyramid)
        ):
            self._last_moving, self._frozen = frame, False
            self._standing_noise.clear()
            self._changes.append(change.coarse if previous is reference else 0.0)
            self._repeated_s = max(self._repeated_s - _FORGETTING_SHARE * elapsed_s, 0.0)
            return frame
        motion = frame.dead_reckoning.odometry_since(reference.dead_reckoning)
        noise = 0.0 if exact else _change(frame.pyramid, previous.pyramid).fine
        self._frozen = self._frozen or self._is_frozen(noise, motion)
        if not self._frozen:
            self._standing_noise.append(noise)
            if len(self._standing_noise) == _RECENT_FRAMES and (self._noise is None or not motion.still):
                self._noise = float(np.median(self._standing_noise))
            return frame
        self._repeated_s += elapsed_s
        if self._repeated_s > _WARNING_S:
            self.findings.report(
                "frozen_image",
                frame.timestamp,
                "the camera repeats its image: such frames are left out, and only wheels can give them a pose; "
                "check the camera's cable and driver, and that the frame rate asked for is one that it has",
            )
        if not motion.has_travel and frame.timestamp - reference.timestamp <= _MAX_HELD_S:
            return frame
        # The other images come from the same device, and so are probably frozen too.
        blank = frame.pyramid._replace(usable=np.zeros_like(frame.pyramid.usable))
        return frame._replace(pyramid=blank, right=None, depth=None, depth_age_s=np.inf)

    def review(self, estimate: Estimate) -> Estimate:
        if self._frozen and estimate.state == State.TRACKING:
            return replace(estimate, state=State.COASTING)
        if self._frozen and estimate.T_world_camera is None:
            return replace(estimate, reason="no motion, because the image is frozen: check the camera")
        return estimate

    def _is_frozen(self, noise: float, motion: Motion) -> bool:
        """Judge an image that has not changed but for this `noise`, while the other sensors have measured `motion`."""
        if motion.still:
            return False  # Then the pose is right either way.
        last = self._changes[-1] if self._changes else 0.0
        abrupt = last > max(_MIN_ABRUPT_GREY, _MIN_ABRUPT_SHARE * float(np.median(self._changes or [0.0])))
        too_quiet = noise < _MAX_COMPRESSION_SHARE * self._noise if self._noise is not None else noise == 0 and abrupt
        if motion.has_turn and abs(log(motion.T_before_after)[5]) > _MAX_STUCK_TURN_RAD + 3 * motion.turn_sigma:
            return True
        if motion.has_travel:
            return too_quiet or noise == 0 or (abrupt and self._wheels_went_on(motion))
        return too_quiet or (abrupt and last > _MIN_UNAIDED_ABRUPT_GREY)

    def _wheels_went_on(self, motion: Motion) -> bool:
        """Return whether the wheels have moved by enough that the image would have changed if it were live."""
        height_m = self.rig.mount.position[2] if self.rig.mount else 1.0
        moved = motion.distance_m / height_m + abs(log(motion.T_before_after)[5])
        return bool(moved > _MIN_VISIBLE_MOTION)


def _change(one: Pyramid, other: Pyramid) -> _Change:
    fine = _mean_difference(one.level(0)[::_FINE_ROW_STEP], other.level(0)[::_FINE_ROW_STEP])
    return _Change(fine, _mean_difference(one.level(_COARSE_LEVEL), other.level(_COARSE_LEVEL)))


def _moves_in_part(one: Pyramid, other: Pyramid) -> bool:
    """Return whether a band of the image shows motion, which a large part that stays, like the robot's body, hides."""
    fine, coarse = (
        [
            _mean_difference(*bands)
            for bands in zip(*(np.array_split(p.level(n), _BANDS) for p in (one, other)), strict=True)
        ]
        for n in (0, _COARSE_LEVEL)
    )
    return any(_Change(_BAND_MARGIN_RATIO * a, b).is_motion for a, b in zip(fine, coarse, strict=True))


def _is_blank(pyramid: Pyramid) -> bool:
    image = pyramid.level(_COARSE_LEVEL)
    return _mean_difference(image[1:, 1:], image[:-1, :-1]) < _MIN_TEXTURE_GREY


def _mean_difference(one: Array, other: Array) -> float:
    return cv2.norm(one, other, cv2.NORM_L1) / one.size
