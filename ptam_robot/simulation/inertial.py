"""A simulated MEMS IMU: the turn rates and specific forces of a drive, and the errors with which it measures them."""

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.geometry.poses import make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Imu
from ptam_robot.sensors.imu import GRAVITY_M_S2
from ptam_robot.simulation.drive import Drive

# Its axes are neither the camera's nor the robot's, so that mistaking one frame for another shows.
IMU = Imu(
    rotation_deg=(25.0, -40.0, 95.0),
    position=(0.04, 0.03, -0.05),
    gyro_noise=2e-4,
    gyro_walk=2e-5,
    accel_noise=2e-3,
    accel_walk=1e-3,
)
# The period is the drive's own step. Its path is straight between steps, so only there does it show its curvature.
_RATE_HZ = 200
# Each axis has a bias when it is switched on, and a constant error of its gain.
_GYRO_BIAS_SIGMA_RAD_S = 0.003
_ACCEL_BIAS_SIGMA_M_S2 = 0.05
_GAIN_SIGMA = 0.002


def true_samples(drive: Drive, T_robot_camera: Array) -> Array:
    """Return what a perfect `IMU` reads, as rows of time, turn rate and specific force.

    Both are central differences of its poses. The specific force is R_imu_world (a - g).
    """
    assert IMU.rotation_deg is not None
    T_camera_imu = make_pose(Rotation.from_rotvec(IMU.rotation_deg, degrees=True).as_matrix(), np.array(IMU.position))
    times = np.arange(round(drive.duration_s * _RATE_HZ) + 1) / _RATE_HZ
    T_world_imu = np.array([drive.T_world_robot(time) for time in times]) @ T_robot_camera @ T_camera_imu
    R_world_imu = Rotation.from_matrix(T_world_imu[:, :3, :3])
    rates = (R_world_imu[:-2].inv() * R_world_imu[2:]).as_rotvec() * _RATE_HZ / 2
    accelerations = np.diff(T_world_imu[:, :3, 3], 2, axis=0) * _RATE_HZ**2
    forces = R_world_imu[1:-1].inv().apply(accelerations + np.array([0, 0, GRAVITY_M_S2]))
    # The first and the last pose have only one neighbour, so they repeat the sample beside them.
    return np.column_stack([times, np.pad(np.hstack([rates, forces]), ((1, 1), (0, 0)), mode="edge")])


def measure_imu(true: Array, rng: np.random.Generator) -> Array:
    """Return the `true` samples with errors of gain, biases that walk, and white noise, at the densities of `IMU`."""
    shape = (len(true), 6)
    gains = 1 + rng.normal(0, _GAIN_SIGMA, 6)
    first_bias = rng.normal(0, np.repeat([_GYRO_BIAS_SIGMA_RAD_S, _ACCEL_BIAS_SIGMA_M_S2], 3))
    walk = rng.normal(0, np.repeat([IMU.gyro_walk, IMU.accel_walk], 3) / np.sqrt(_RATE_HZ), shape).cumsum(axis=0)
    noise = rng.normal(0, np.repeat([IMU.gyro_noise, IMU.accel_noise], 3) * np.sqrt(_RATE_HZ), shape)
    return np.column_stack([true[:, 0], gains * true[:, 1:] + first_bias + walk + noise])
