"""Checks the node's IMU by its first messages, and places it as that of a bag is placed."""

import math
from dataclasses import replace

import numpy as np

from ptam_robot.io.pipeline.config import Options
from ptam_robot.io.pipeline.imu_input import check_axes, check_rate, completed_by_gyro
from ptam_robot.io.recordings.ros.messages import NO_ACCELERATIONS, frame_of, imu_row, stamp_of
from ptam_robot.io.recordings.ros.placement import place_imu
from ptam_robot.live.ros.inputs import FIRST_IMU_MESSAGES, RosInputs
from ptam_robot.rig import Imu, Rig
from ptam_robot.sensors.imu import ImuSensor
from ptam_robot.support.errors import InputError

# Once the camera runs, the IMU's first messages get this long, which covers ROS's discovery.
_MAX_START_WAIT_S = 5.0
# The newest image and the newest sample are never this far apart on one clock.
_MAX_CLOCK_GAP_S = 30.0


def wait_for_imu(inputs: RosInputs, rig: Rig, options: Options) -> Imu:
    """Listen to the IMU and return it, with the rig file's values laid over TF's. Refuse one that cannot be used."""
    topic = inputs.topics["imu"]
    imu = completed_by_gyro(rig) if topic == inputs.topics["gyro"] else rig.imu or Imu()
    inputs.listen("imu")
    inputs.wait_until(lambda: len(inputs.first_imu_messages) >= FIRST_IMU_MESSAGES, _MAX_START_WAIT_S)
    axes_known = False
    if "imu" in inputs.latest:
        _check_messages(inputs, imu)
        frame = frame_of(inputs.latest["imu"])
        axes_known = frame in ("", "base_link", "base_footprint")
        if frame and imu.rotation_deg is None:
            imu = _placed_by_tf(inputs, imu, frame)
    if not inputs.is_stopped:
        check_axes(imu, rig, topic, axes_known, is_in_sensors=bool(options.sensors))
    return imu


def _check_messages(inputs: RosInputs, imu: Imu) -> None:
    """Refuse an IMU whose first messages lack accelerations, or have wrong units, a low rate or another clock."""
    topic = inputs.topics["imu"]
    rows = {stamp_of(message): imu_row(message) for message in inputs.first_imu_messages.copy()}
    samples = np.array([(time, *row) for time, row in sorted(rows.items()) if all(map(math.isfinite, row))])
    if len(samples) == 0:
        raise InputError(f"{topic}: {NO_ACCELERATIONS}")
    try:
        ImuSensor.check_units(samples, 0.0)
    except InputError as error:
        raise InputError(f"{topic}: {error}") from None
    if len(samples) > 1:
        check_rate(samples, topic)
    imu_s, image_s = stamp_of(inputs.latest["imu"]), stamp_of(inputs.latest["image"])
    if abs(imu_s - imu.time_offset_s - image_s) > _MAX_CLOCK_GAP_S:
        raise InputError(
            f"{topic}: its clock is at {imu_s:.3f} and the images' at {image_s:.3f}; have both drivers stamp ROS's time"
        )


def _placed_by_tf(inputs: RosInputs, imu: Imu, frame: str) -> Imu:
    """Return the IMU with the axes that TF gives it, if any, and with TF's position unless it has one."""
    camera = frame_of(inputs.latest["image"])

    def section() -> dict[str, list[float]]:
        tf = inputs.transforms()
        return place_imu(frame, camera, tf.base_frame(camera, "base_link"), tf)

    if camera:
        inputs.wait_for_tf(section)
    if not (placed := section()):
        return imu
    position = imu.position if any(imu.position) else tuple(placed.get("position", imu.position))
    return replace(imu, rotation_deg=tuple(placed["rotation_deg"]), position=position)
