"""A recording's true poses, for its left camera. Nothing that estimates may import this."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from ptam_robot.estimate import NO_POSES, Trajectory
from ptam_robot.geometry.poses import from_tum, invert
from ptam_robot.io.recordings import euroc, kitti, kitti_raw
from ptam_robot.io.recordings.recording import timestamps_of
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.kernels.arrays import Array

_LONGEST_GAP_S = 0.15
_EARTH_RADIUS_M = 6378137.0


def find_reference(source: Path) -> Trajectory | None:
    """`reference.txt` as it is, or else the dataset's own ground truth at the times of its frames."""
    named = source / "reference.txt" if source.is_dir() else source.with_suffix(".reference.txt")
    if named.is_file():
        return read_trajectory(named)
    own = _tum(source) or _euroc(source) or _kitti(source) or _kitti_raw(source)
    times = timestamps_of(source) if own else None
    return resampled(own, np.unique(times)) if own and times else own


def resampled(trajectory: Trajectory, times: Array) -> Trajectory:
    """At those of the `times` that it covers without a gap."""
    known, rows = np.unique(trajectory.timestamps, return_index=True)
    if len(known) < 2:
        return NO_POSES
    poses, times = trajectory.T_world_camera[rows], times[(times > known[0] - 1e-3) & (times < known[-1] + 1e-3)]
    after = np.searchsorted(known, times).clip(1, len(known) - 1)
    exact = np.minimum(abs(known[after] - times), abs(times - known[after - 1])) < 1e-3
    times = times[exact | (known[after] - known[after - 1] <= _LONGEST_GAP_S)]
    if len(times) == 0:
        return NO_POSES
    turns = Slerp(known, Rotation.from_matrix(poses[:, :3, :3]))(times.clip(known[0], known[-1]))
    places = [np.interp(times, known, poses[:, axis, 3]) for axis in range(3)]
    return Trajectory(times, from_tum(np.column_stack([*places, turns.as_quat()])))


def _tum(source: Path) -> Trajectory | None:
    return read_trajectory(source / "groundtruth.txt") if (source / "groundtruth.txt").is_file() else None


def _euroc(source: Path) -> Trajectory | None:
    root = euroc.root_of(source)
    for folder in (root / "state_groundtruth_estimate0", root / "mocap0") if root else ():
        if root and (folder / "data.csv").is_file():
            times, T_world_sensor = read_trajectory(folder / "data.csv")
            return Trajectory(
                times, T_world_sensor @ invert(euroc.pose_on_body(folder)) @ euroc.pose_on_body(root / "cam0")
            )
    return None


def _kitti(source: Path) -> Trajectory | None:
    name = source.resolve().name
    places = (source / "poses.txt", source / f"{name}.txt", source.resolve().parent.parent / "poses" / f"{name}.txt")
    file = next((place for place in places if place.is_file()), None)
    if file is None or not (source / "times.txt").is_file():
        return None
    times, T_world_grey = read_trajectory(file, kitti.read_times(source / "times.txt"))
    return Trajectory(times, T_world_grey @ kitti.T_grey_camera(source))


def _kitti_raw(source: Path) -> Trajectory | None:
    """The GPS and INS, on a plane that touches the Earth at the start."""
    T_imu_camera = kitti_raw.T_imu_camera(source) if (source / "oxts/data").is_dir() else None
    if T_imu_camera is None:
        return None
    table = kitti_raw.read_oxts(source / "oxts", range(6))
    if len(table) == 0:
        return None
    latitude, longitude = np.radians(table[:, 1:3]).T
    radius_m = _EARTH_RADIUS_M * np.cos(latitude[0])
    places = np.column_stack([radius_m * longitude, radius_m * np.arcsinh(np.tan(latitude)), table[:, 3]])
    turns = Rotation.from_euler("xyz", table[:, 4:]).as_quat()
    return Trajectory(table[:, 0], from_tum(np.hstack([places - places[0], turns])) @ T_imu_camera)
