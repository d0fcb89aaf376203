"""The sources that every mode uses. To add one, write its file and list it here."""

from ptam_robot.measure.sources.base import Source
from ptam_robot.measure.sources.depth import DepthSource
from ptam_robot.measure.sources.floor import FloorSource
from ptam_robot.measure.sources.habits import HabitSource
from ptam_robot.measure.sources.odometry import HandoverSource, OdometrySource
from ptam_robot.sensors.base import Sensor
from ptam_robot.sensors.imu import ImuSensor

DEAD_RECKONING = OdometrySource, FloorSource, HandoverSource, HabitSource
SOURCES: list[type[Source]] = [*DEAD_RECKONING, DepthSource]


def sampled_sensors() -> dict[str, type[Sensor]]:
    """Return, by name, the sensors that the sources read, and the IMU, which has states of its own."""
    sensors: list[type[Sensor]] = [*(sensor for source in SOURCES for sensor in source.sensors), ImuSensor]
    return {sensor.name: sensor for sensor in sensors}


def sensor_names() -> tuple[str, ...]:
    """Return every name that `--sensors` takes."""
    return ("camera", "stereo", "depth", *sampled_sensors())
