"""The constraints that every mode applies. To add one, write its file and list it here."""

from ptam_robot.measure.constraints.base import MotionConstraint
from ptam_robot.measure.constraints.depth import DepthConstraint
from ptam_robot.measure.constraints.odometry import FloorTravel, OdometryConstraint
from ptam_robot.sensors.base import Sensor
from ptam_robot.sensors.imu import ImuSensor

CONSTRAINTS: list[type[MotionConstraint]] = [OdometryConstraint, FloorTravel, DepthConstraint]


def sampled_sensors() -> dict[str, type[Sensor]]:
    """Return, by name, the sensors that the constraints read, and the IMU, which has states of its own."""
    sensors: list[type[Sensor]] = [*(sensor for constraint in CONSTRAINTS for sensor in constraint.sensors), ImuSensor]
    return {sensor.name: sensor for sensor in sensors}


def sensor_names() -> tuple[str, ...]:
    """Return every name that `--sensors` takes."""
    return ("camera", "stereo", "depth", *sampled_sensors())
