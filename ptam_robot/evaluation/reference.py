"""Finding the true poses of a recording's left camera. They are for scoring, so no estimator may import this module."""

import logging
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from ptam_robot.estimate import NO_POSES, Trajectory
from ptam_robot.geometry.poses import from_tum, invert
from ptam_robot.io.recordings import euroc, kitti, kitti_raw
from ptam_robot.io.recordings.recording import timestamps_of
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.kernels.arrays import Array

# Poses are not interpolated across a longer gap in the ground truth, because the motion within it is unknown.
_MAX_GAP_S = 0.15
# A time this close to a known pose counts as that pose's own, even beside a gap or just beyond either end.
_TIME_TOLERANCE_S = 1e-3
_EARTH_RADIUS_M = 6378137.0


def find_reference(source: Path) -> Trajectory | None:
    """Return `reference.txt` as it is, or else the dataset's own ground truth at the times of its frames, or None."""
    file = source / "reference.txt" if source.is_dir() else source.with_suffix(".reference.txt")
    if file.is_file():
        return read_trajectory(file)
    truth = _read_tum(source) or _read_euroc(source) or _read_kitti(source) or _read_kitti_raw(source)
    if truth is None:
        return None
    times = timestamps_of(source)
    return resampled(truth, np.unique(times)) if times else truth


def resampled(trajectory: Trajectory, times: Array) -> Trajectory:
    """Interpolate a trajectory at `times`, leaving out those that lie beyond its ends or within its gaps."""
    known, rows = np.unique(trajectory.timestamps, return_index=True)
    if len(known) < 2:
        return NO_POSES
    poses = trajectory.T_world_camera[rows]
    times = times[(times > known[0] - _TIME_TOLERANCE_S) & (times < known[-1] + _TIME_TOLERANCE_S)]
    after = np.searchsorted(known, times).clip(1, len(known) - 1)
    exact = np.minimum(abs(known[after] - times), abs(times - known[after - 1])) < _TIME_TOLERANCE_S
    times = times[exact | (known[after] - known[after - 1] <= _MAX_GAP_S)]
    if len(times) == 0:
        return NO_POSES
    rotations = Slerp(known, Rotation.from_matrix(poses[:, :3, :3]))(times.clip(known[0], known[-1]))
    positions = [np.interp(times, known, poses[:, axis, 3]) for axis in range(3)]
    return Trajectory(times, from_tum(np.column_stack([*positions, rotations.as_quat()])))


def _read_tum(source: Path) -> Trajectory | None:
    return read_trajectory(source / "groundtruth.txt") if (source / "groundtruth.txt").is_file() else None


def _read_euroc(source: Path) -> Trajectory | None:
    """Read the state estimate or else the motion capture, and move it from its own sensor to the left camera."""
    root = euroc.root_of(source)
    if root is None:
        return None
    for folder in (root / "state_groundtruth_estimate0", root / "mocap0"):
        if (folder / "data.csv").is_file():
            times, T_world_sensor = read_trajectory(folder / "data.csv")
            if (T_body_camera := euroc.T_body_camera(root)) is None:
                T_body_camera = np.eye(4)
                logging.getLogger("ptam_robot").warning(
                    "%s: its poses are taken as the camera's, since no file places the camera on the body; "
                    "add cam0/sensor.yaml or dso/camchain.yaml",
                    folder,
                )
            return Trajectory(times, T_world_sensor @ invert(euroc.pose_on_body(folder)) @ T_body_camera)
    return None


def _read_kitti(source: Path) -> Trajectory | None:
    """Read an odometry sequence's poses, and move them from the left grey camera to the camera in use."""
    name = source.resolve().name
    paths = (source / "poses.txt", source / f"{name}.txt", source.resolve().parent.parent / "poses" / f"{name}.txt")
    file = next((path for path in paths if path.is_file()), None)
    if file is None or not (source / "times.txt").is_file():
        return None
    times, T_world_grey = read_trajectory(file, kitti.read_times(source / "times.txt"))
    return Trajectory(times, T_world_grey @ kitti.T_grey_camera(source))


def _read_kitti_raw(source: Path) -> Trajectory | None:
    """Read the poses of the GPS and INS, in a Mercator projection that is true to scale at the first position."""
    T_imu_camera = kitti_raw.T_imu_camera(source) if (source / "oxts/data").is_dir() else None
    if T_imu_camera is None:
        return None
    table = kitti_raw.read_oxts(source / "oxts", range(6))
    if len(table) == 0:
        return None
    latitude, longitude = np.radians(table[:, 1:3]).T
    radius_m = _EARTH_RADIUS_M * np.cos(latitude[0])
    positions = np.column_stack([radius_m * longitude, radius_m * np.arcsinh(np.tan(latitude)), table[:, 3]])
    quaternions = Rotation.from_euler("xyz", table[:, 4:]).as_quat()
    return Trajectory(table[:, 0], from_tum(np.hstack([positions - positions[0], quaternions])) @ T_imu_camera)
