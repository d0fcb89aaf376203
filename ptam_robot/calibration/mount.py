"""Calibrating the whole mount, including its height, from a short drive with odometry."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ptam_robot.calibration.hand_eye import HandEye, fit_hand_eye
from ptam_robot.io.pipeline.feed import InputFrame, track_frame
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Rig, mount_at
from ptam_robot.support.errors import InputError
from ptam_robot.system.system import System

# A trajectory with fewer poses cannot give the hand-eye fit enough motions.
_MIN_POSES = 20
# A second pass whose scale differs from the wheels' by more, as a natural logarithm, mistook something for the floor.
_MAX_LOG_SCALE_ERROR = 0.2
# A point counts only if its ray descends this much for each unit of depth. Points near the horizon are rarely floor.
_MIN_RAY_DESCENT = 0.08
# A horizontal layer holds the points whose distances below the camera agree to within this share.
_LAYER_HALF_WIDTH_SHARE = 0.04
# The fullest layer needs this many points, so that it is more than a chance cluster.
_MIN_FLOOR_POINTS = 30
# The floor is the lowest layer with at least this share of the fullest one's points.
_MIN_LAYER_SHARE = 0.6


class MountFit(NamedTuple):
    """The calibrated rig, and the evidence to check it by."""

    rig: Rig
    motion: HandEye
    heights: Array  # metres above the floor, of the map's points that the camera looked down on


def fit_mount(
    rig: Rig, frames: Callable[[], Iterable[InputFrame]], odometry: Array, height_m: float | None
) -> MountFit:
    """Find the mount and the wheels' time offset. Each call of `frames` must play the recording from its beginning.

    A first pass with the camera alone gives the hand-eye calibration. Unless `height_m` is given, the floor is then
    found roughly among the map's points. A second pass takes its scale from that floor, so the scale that the wheels
    then give tells by how much the height is off.
    """
    system = _track(replace(rig, mount=None, stereo=None, depth=None, imu=None), frames())
    motion = fit_hand_eye(system.trajectory(), odometry)
    drops = _drops_below_camera(system, motion)
    if height_m is None:
        height_m = _lowest_layer(drops)
        system = _track(replace(_with_mount(rig, motion, height_m), stereo=None, depth=None, imu=None), frames())
        if system.scale_source == "floor":
            refit = fit_hand_eye(system.trajectory(), odometry)
            if abs(np.log(refit.metres_per_unit)) < _MAX_LOG_SCALE_ERROR:
                motion = refit
                height_m = height_m * refit.metres_per_unit
                drops = _drops_below_camera(system, refit)
    return MountFit(_with_mount(rig, motion, height_m), motion, height_m - drops)


def _track(rig: Rig, frames: Iterable[InputFrame]) -> System:
    """Track the left images in keyframe mode, and return the closed system. A fitted mount is held as it is."""
    with System(rig, settings={"calibration.refine": rig.mount is None}) as system:
        for frame in frames:
            track_frame(system, frame._replace(right=None, depth=None))
    if len(system.trajectory().timestamps) < _MIN_POSES:
        raise InputError(
            "the camera tracked too little of it; drive slowly where there is texture, straight ahead at first"
        )
    return system


def _with_mount(rig: Rig, motion: HandEye, height_m: float) -> Rig:
    """Return the rig with the fitted mount at this height, and with the time offset if the drive has shown it."""
    T = motion.T_robot_camera.copy()
    T[2, 3] = height_m
    offset_s = rig.odometry_offset_s if motion.offset_s is None else round(motion.offset_s, 4)
    return replace(rig, mount=mount_at(T), odometry_offset_s=offset_s)


def _drops_below_camera(system: System, motion: HandEye) -> Array:
    """Return how many metres each map point lies below its anchor's camera, for those that it looked down on."""
    world = system.snapshot()
    x, y, rho = world.points.xy_rho[world.cloud_ids(system.main_segment())].T
    descent = -motion.T_robot_camera[2, :3] @ [x, y, np.ones_like(x)]
    return (motion.metres_per_unit * descent / rho)[descent > _MIN_RAY_DESCENT]


def _lowest_layer(drops: Array) -> float:
    """Return the distance from the camera down to the lowest dense layer of points, which is taken for the floor.

    A table top is a layer too, but a higher one. Reflections lie below the floor, but they form no layer.
    """
    logs = np.sort(np.log(drops))
    half_width = _LAYER_HALF_WIDTH_SHARE
    counts = np.searchsorted(logs, logs + half_width) - np.searchsorted(logs, logs - half_width)
    if counts.max(initial=0) < _MIN_FLOOR_POINTS:
        raise InputError("too little of the floor shows to measure the height; give it with --height")
    deepest = logs[counts >= _MIN_LAYER_SHARE * counts.max()].max()
    return float(np.exp(np.median(logs[abs(logs - deepest) < 2 * half_width])))
