"""Everything that the sensors say at one moment, as a front end receives it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.graph.inertial.preintegration import NO_SAMPLES, samples_between
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.depth_floor import find_floor
from ptam_robot.sensors.dead_reckoning import DeadReckoning
from ptam_robot.sensors.hint import PoseHint
from ptam_robot.sensors.imu import ImuSensor
from ptam_robot.vision.depth import DepthImage
from ptam_robot.vision.pyramid import Pyramid

# A depth camera that has been silent for less than this is only slower than the camera.
_DEPTH_INTERVAL_S = 0.25
# The specific force is averaged over this long, which evens out vibration while the camera turns little.
_GRAVITY_MARGIN_S = 0.2


class Frame(NamedTuple):
    """Nothing in a frame is written again, so the mapping thread may keep it."""

    pyramid: Pyramid
    right: Array | None  # Keyframe mode uses the right image at keyframes only, so it has no pyramid yet.
    dead_reckoning: DeadReckoning
    readings: Mapping[str, Array] = {}  # by name, of the other sensors that have samples at this time
    depth: DepthImage | None = None
    depth_age_s: float = math.inf  # the time since the last frame with depth, which may come at a lower rate
    hint: PoseHint | None = None  # where in the saved map the user has just said that the camera is

    @property
    def timestamp(self) -> float:
        return self.dead_reckoning.timestamp

    def with_lens(self, lens: Array) -> "Frame":
        """Return the same frame as seen through another lens."""
        return self._replace(pyramid=self.pyramid._replace(lens=lens))


def has_recent_depth(frame: Frame) -> bool:
    """Return whether the depth camera is running, though this frame may have no depth."""
    return frame.depth_age_s < _DEPTH_INTERVAL_S


def awaits_depth(frame: Frame) -> bool:
    """Return whether this frame has no depth, while one of the next probably will."""
    return frame.depth is None and has_recent_depth(frame)


def imu_samples(frame: Frame) -> Array:
    """Return the IMU's recent samples as `ImuSensor` keeps them. There may be none, or only old ones."""
    return frame.readings.get(ImuSensor.name, NO_SAMPLES)


def felt_gravity(frame: Frame) -> Array | None:
    """Return gravity's direction in the camera's axes, roughly, or None if no IMU has measured it at this frame."""
    samples = samples_between(imu_samples(frame), frame.timestamp, frame.timestamp, _GRAVITY_MARGIN_S)
    force = samples[:, 4:].sum(axis=0)
    return -force / np.linalg.norm(force) if force.any() else None


def imu_is_rejected(frame: Frame) -> bool:
    """Return whether there is an IMU, and its check has found it wrong and taken its samples away."""
    return ImuSensor.name in frame.readings and len(imu_samples(frame)) == 0


def seen_floor(frame: Frame) -> Floor | None:
    """Return the floor as the depth image shows it to a camera that has no mount, or None if it shows none."""
    return find_floor(frame.depth.cells(frame.pyramid.lens), None) if frame.depth else None
