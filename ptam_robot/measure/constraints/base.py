"""What a constraint must offer so that every mode can apply it.

Keyframe mode and hybrid mode add it between successive keyframes, as a term of the bundle adjustment. The filter
applies it between successive frames, as an update of its prediction.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from ptam_robot.geometry.poses import log, make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.map.tables import BY_METRES, Constraints
from ptam_robot.measure.frame import Frame
from ptam_robot.rig import Rig
from ptam_robot.sensors.base import Sensor


class FramePair(NamedTuple):
    """Two frames of one segment, and what the estimator believes of the motion between them."""

    before: Frame
    after: Frame
    T_before_after: Array  # the camera's relative pose, in the map's units
    metric: bool  # Unless the map's unit is the metre, a constraint must leave the translation free.
    well_tracked: bool  # The images have fixed the relative pose, so a sensor that contradicts it is at fault.
    calibration: Calibration  # the rig as it has been refined so far
    blind: bool = False  # The earlier pose is from dead reckoning too.


class MotionMeasurement(NamedTuple):
    """A measured relative pose of the camera. Its cost is |weight @ pose_error(measured, estimated)|²."""

    T_before_after: Array
    weight: Array  # 6x6, the square root of the information, with rows of zeros for what is not measured
    ruler: int = BY_METRES  # as in `Constraints`
    robot_travel: Array | None = None  # If it was measured in the robot's frame, the translation less the lever arm's.
    by_focal: Array | None = None  # as in `Constraints`, if it was measured through the lens

    def between(self, before: int, after: int) -> Constraints:
        """Return it as a row of the map's constraints, for these two keyframes."""
        row = Constraints.single(before, after, self.T_before_after, self.weight, self.ruler)
        if self.by_focal is not None:
            row = row._replace(by_focal=self.by_focal[None])
        if self.robot_travel is None:
            return row
        return row._replace(mounted=np.array([True]), travel=self.robot_travel[None])


class LinearisedMotion(NamedTuple):
    """A measurement as a Kalman filter takes it, with independent rows."""

    innovation: Array  # (D,), what was measured less what was predicted
    jacobian: Array  # (D, 6), of the prediction by the translation and rotation of `FramePair.T_before_after`
    sigma: Array  # (D,), infinite for a row that is not measured


def pose_error(T_measured: Array, T_estimated: Array) -> Array:
    """Return the translation and the rotation vector that take the estimate to the measurement, in their frame."""
    turn = log(make_pose(T_measured[:3, :3] @ T_estimated[:3, :3].T, np.zeros(3)))[3:]
    return np.append(T_measured[:3, 3] - T_estimated[:3, 3], turn)


class MotionConstraint(ABC):
    """A source of knowledge about the camera's motion. A subclass needs only `measure`, and a place in the registry."""

    sensors: ClassVar[tuple[type[Sensor], ...]] = ()  # Naming a sensor here makes it available to users.
    scale_source: ClassVar[str] = ""  # what a run reports when `travel_m` has put its map in metres

    def __init__(self, rig: Rig) -> None:
        self.rig = rig

    @abstractmethod
    def measure(self, pair: FramePair) -> MotionMeasurement | None:
        """Return the camera's motion between the two frames, or None if nothing is known of it."""

    def linearise(self, pair: FramePair) -> LinearisedMotion | None:
        """Return the same for the filter. Override this if the errors between frames need a model of their own."""
        measurement = self.measure(pair)
        if measurement is None:
            return None
        weight = measurement.weight
        innovation = weight @ pose_error(measurement.T_before_after, pair.T_before_after)
        return LinearisedMotion(innovation, weight, np.where(weight.any(axis=1), 1.0, np.inf))

    def travel_m(self, pair: FramePair) -> float | None:
        """Return the distance between the two cameras, if it is sure enough to put a map in metres."""
        return None
