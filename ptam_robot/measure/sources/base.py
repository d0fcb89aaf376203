"""What a source must offer so that every mode can use it.

The mapper asks it about each keyframe and the one before, and adds its factors to the graph. The filter asks it about
successive frames, and takes the same factors as updates.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

from ptam_robot.graph.factors.base import Factors
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.measure.frame import Frame
from ptam_robot.sensors.base import Sensor


class FramePair(NamedTuple):
    """Two frames of one segment, and what the estimator believes of the motion between them."""

    a: int  # the number of the earlier frame's pose in the graph
    b: int
    before: Frame
    after: Frame
    T_before_after: Array  # the camera's relative pose, in the map's units
    metric: bool  # Unless the map's unit is the metre, a factor must leave the translation free.
    well_tracked: bool  # The images have fixed the relative pose, so a factor that contradicts it is at fault.
    calibration: Calibration  # the rig as it has been refined so far
    rho: float = 0.0  # the inverse of the median depth of the later frame's points, if it has any


class Source(ABC):
    """Something that knows about the camera's poses. A subclass needs only `measure`, and a place in the registry."""

    sensors: ClassVar[tuple[type[Sensor], ...]] = ()  # Naming a sensor here makes it available to users.
    scale_source: ClassVar[str] = ""  # what a run reports when `travel_m` has put its map in metres

    @abstractmethod
    def measure(self, pair: FramePair) -> Iterable[Factors]:
        """Return what is known of the later pose, or of the motion to it."""

    def travel_m(self, pair: FramePair) -> float | None:
        """Return the distance between the two cameras, if it is sure enough to put a map in metres."""
        return None
