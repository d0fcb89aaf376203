"""The whole mount from a short drive with odometry."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ptam_robot.estimation.system import System
from ptam_robot.experiments.calibration.hand_eye import HandEye, fit_hand_eye
from ptam_robot.io.pipeline.feed import InputFrame, track_frame
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Rig, mount_at
from ptam_robot.support.errors import InputError

_LEAST_FLOOR_POINTS = 30
_LAYER = 0.04  # of the height


class MountFit(NamedTuple):
    rig: Rig
    motion: HandEye
    heights: Array  # of the map's points near the robot, above the floor


def fit_mount(
    rig: Rig, frames: Callable[[], Iterable[InputFrame]], odometry: Array, height_m: float | None
) -> MountFit:
    """Two passes by the camera alone. The first finds the mount, and the floor roughly, among the map's points.

    The second takes its scale from that floor, so the wheels then say by how much its height is off.
    """
    system = _tracked(replace(rig, mount=None, stereo=None), frames())
    motion = fit_hand_eye(system.trajectory(), odometry)
    drops = _drops(system, motion)
    if height_m is None:
        height_m = _lowest_layer(drops)
        system = _tracked(replace(_mounted(rig, motion, height_m), stereo=None), frames())
        if system.scale_source == "floor":
            again = fit_hand_eye(system.trajectory(), odometry)
            if abs(np.log(again.metres_per_unit)) < 0.2:  # else it took something else for the floor
                motion, height_m, drops = again, height_m * again.metres_per_unit, _drops(system, again)
    return MountFit(_mounted(rig, motion, height_m), motion, height_m - drops)


def _tracked(rig: Rig, frames: Iterable[InputFrame]) -> System:
    with System(rig) as system:
        for frame in frames:
            track_frame(system, frame._replace(right=None))
    if len(system.trajectory().timestamps) < 20:
        raise InputError(
            "the camera tracked too little of it; drive slowly where there is texture, straight ahead at first"
        )
    return system


def _mounted(rig: Rig, motion: HandEye, height_m: float) -> Rig:
    T = motion.T_robot_camera.copy()
    T[2, 3] = height_m
    return replace(rig, mount=mount_at(T), odometry_offset_s=round(motion.offset_s, 4))


def _drops(system: System, motion: HandEye) -> Array:
    """How far each point lies below the camera that first saw it, for those that it looked down on."""
    world = system.snapshot()
    x, y, rho = world.points.xy_rho[world.cloud_ids(system.main_segment())].T
    slope = -motion.T_robot_camera[2, :3] @ [x, y, np.ones_like(x)]
    return (motion.metres_per_unit * slope / rho)[slope > 0.08]


def _lowest_layer(drops: Array) -> float:
    """A table is a layer too, but higher; reflections are lower, but form none."""
    logs = np.sort(np.log(drops))
    counts = np.searchsorted(logs, logs + _LAYER) - np.searchsorted(logs, logs - _LAYER)
    if counts.max(initial=0) < _LEAST_FLOOR_POINTS:
        raise InputError("too little of the floor shows to measure the height; give it with --height")
    deepest = logs[counts >= 0.6 * counts.max()].max()
    return float(np.exp(np.median(logs[abs(logs - deepest) < 2 * _LAYER])))
