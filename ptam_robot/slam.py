"""The facade: images in, poses out."""

import math
import os
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import cv2
import numpy as np

from ptam_robot.estimate import NO_POSES, Estimate, Trajectory
from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.frame_log import FrameLog
from ptam_robot.estimation.frontend import Context, find_frontend, settings_for
from ptam_robot.estimation.matching.stereo import confirm_sides
from ptam_robot.estimation.sensors.odometer import Odometer
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.kernels.compiled import load_kernels
from ptam_robot.kernels.thread_limits import single_threaded_libraries
from ptam_robot.map.shared import Map
from ptam_robot.map.storage import SavedMap, save_map
from ptam_robot.map.tables import Snapshot
from ptam_robot.rig import R_sensors_gyro, Rig, T_sensors_camera
from ptam_robot.support.errors import InputError
from ptam_robot.vision.pyramid import PyramidBuilder


class Slam:
    """Visual SLAM for one robot. Use it as a context manager, from one thread.

    `settings` holds the keys of docs/settings.md, dotted or nested. By default the same input gives the same
    result; with `realtime`, `track` never waits for the mapper and results vary a little. A `map` from `load_map`
    is continued, or with `localize_only` left as it is.
    """

    def __init__(
        self,
        rig: Rig,
        mode: str = "keyframe",
        *,
        settings: Mapping[str, Any] | None = None,
        realtime: bool = False,
        map: SavedMap | None = None,
        localize_only: bool = False,
    ) -> None:
        frontend, checked = find_frontend(mode), settings_for(mode, settings or {})
        if localize_only and map is None:
            raise InputError("there is no map to localise in; give one with --map")
        if map is not None and not frontend.continues_maps:
            raise InputError(f"{mode} mode cannot use a saved map; use keyframe mode")
        load_kernels()
        shared = Map(map._for(rig) if map else Snapshot())
        self._mode, self._sensors = mode, frontend.sensors
        self._pyramids = PyramidBuilder(shared.snapshot().camera or rig.camera)
        self._context = Context(rig, shared, FrameLog(), Odometer(), realtime, localize_only)
        self._frontend = frontend(self._context, checked)
        self._timestamp, self._R_sensors_gyro = -math.inf, R_sensors_gyro(rig)
        self._unchecked_right = PyramidBuilder(rig.stereo.camera) if rig.stereo else None
        self._closed = False
        self._limits = ExitStack()
        self._limits.enter_context(single_threaded_libraries())

    def track(self, image: Array, timestamp: float, right: Array | None = None) -> Estimate:
        """Take an 8-bit grey or BGR image, its time in seconds, and the stereo rig's right image if there is one.

        Raises `InputError` for a frame that does not fit, after which the next frame is welcome.
        """
        if self._closed:
            raise RuntimeError("this Slam is closed; make a new one")
        began, rig = time.perf_counter(), self._context.rig
        grey = _grey(image, rig.camera.size)
        if right is not None:
            self._require("stereo", rig.stereo, "a stereo section")
            right = _grey(right, rig.stereo.camera.size).copy() if rig.stereo else None
        if not self._timestamp < timestamp < math.inf:
            raise InputError(f"timestamp {timestamp} does not follow {self._timestamp}; give seconds that rise")
        pyramid, builder = self._pyramids.build(grey), self._unchecked_right
        if (
            right is not None
            and builder
            and rig.stereo
            and confirm_sides(pyramid, builder.build(right), invert(rig.stereo.T_left_right))
        ):
            self._unchecked_right = None
        self._timestamp = float(timestamp)
        frame = Frame(pyramid, right, self._context.odometer.advance(self._timestamp))
        estimate = self._frontend.track(frame)
        return replace(estimate, track_ms=1e3 * (time.perf_counter() - began - self._frontend.waited_s))

    def add_odometry(self, timestamp: float, x: float, y: float, yaw: float) -> None:
        """Take the wheels' pose in metres and radians, at any rate. Give samples before the image that follows them."""
        self._require("odometry", self._context.rig.mount, "a mount")
        self._context.odometer.wheels.add(timestamp - self._context.rig.odometry_offset_s, (x, y, yaw))

    def add_gyro(self, timestamp: float, wx: float, wy: float, wz: float) -> None:
        """Take the turn rates about the robot's axes, or the rig's gyro's, in rad/s, likewise."""
        self._require("gyro", T_sensors_camera(self._context.rig), "a mount or a gyro section")
        self._context.odometer.gyro.add(
            timestamp - self._context.rig.gyro_offset_s, tuple(self._R_sensors_gyro @ (wx, wy, wz))
        )

    def trajectory(self) -> Trajectory:
        """The best poses so far, also of the frames spent initialising. Final once closed."""
        return next(iter(self.segments()), NO_POSES)

    def segments(self) -> list[Trajectory]:
        """`trajectory()`, then any pieces that could not be joined to it, each in a world frame of its own."""
        return self._context.log.trajectories(snapshot_of(self))

    def points(self) -> Array:
        """The (N, 3) positions, in the trajectory's world, of the map's points that have a depth."""
        world = snapshot_of(self)
        return world.cloud(self._context.log.main_segment(world))

    @property
    def scale_source(self) -> str | None:
        """What puts the trajectory in metres, or None while its scale is arbitrary."""
        world = snapshot_of(self)
        return world.scale_sources[self._context.log.main_segment(world)] if world.keyframes else None

    def save_map(self, file: str | os.PathLike[str]) -> None:
        """Write the map as it is now. A file that is there stays whole until the new one is."""
        save_map(Path(file), snapshot_of(self), self._context.rig)

    def close(self) -> None:
        """Complete the map and stop the threads."""
        self._close(finish=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._close(finish=error_type is None)

    def _close(self, finish: bool) -> None:
        if not self._closed:
            self._closed = True
            with self._limits:
                self._frontend.close(finish)

    def _require(self, sensor: str, part: object, name: str) -> None:
        if sensor not in self._sensors:
            raise InputError(f"{self._mode} mode cannot use the sensor {sensor}; leave it out")
        if part is None:
            raise InputError(f"the sensor {sensor} needs {name} in the rig; add it, or leave the sensor out")


def snapshot_of(slam: Slam) -> Snapshot:
    """The whole map, whose layout is private."""
    return slam._context.shared.snapshot()


def main_segment_of(slam: Slam) -> int:
    return slam._context.log.main_segment(snapshot_of(slam))


def rig_of(slam: Slam) -> Rig:
    return slam._context.rig


def _grey(image: Array, size: tuple[int, int]) -> Array:
    if not isinstance(image, np.ndarray) or image.dtype != np.uint8:
        kind = image.dtype if isinstance(image, np.ndarray) else type(image).__name__
        raise InputError(f"the image is {kind}; give a numpy array of uint8")
    if image.ndim < 2 or image.shape[2:] not in ((), (1,), (3,), (4,)):
        raise InputError(f"the image has shape {image.shape}; give a grey or a BGR image")
    if image.shape[1::-1] != size:
        raise InputError(
            f"the image is {image.shape[1]}x{image.shape[0]} but the calibration is for {size[0]}x{size[1]}; "
            "use a calibration made at this size"
        )
    return (
        cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.shape[2:] in ((3,), (4,)) else image.reshape(image.shape[:2])
    )
