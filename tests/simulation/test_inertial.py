import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ptam_robot.geometry.poses import invert, log, make_pose
from ptam_robot.simulation.simulator import Simulator
from tests.io.recordings.test_imu_files import opened
from tests.support import SMALL, command, true_path


@pytest.mark.parametrize(("scene", "speed"), [("room", 0), ("stairs", 0), ("straight", 0.5)])
def test_exact_samples_integrate_to_the_poses_of_the_frames(scene, speed):
    simulator = Simulator(scene, 2, camera=SMALL, imu=True)
    imu, samples = simulator.rig.imu, simulator.imu(exact=True)
    T_camera_imu = make_pose(Rotation.from_rotvec(imu.rotation_deg, degrees=True).as_matrix(), np.array(imu.position))
    T, velocity, gravity = simulator.T_world_camera(0) @ T_camera_imu, np.array([speed, 0, 0.0]), [0, 0, -9.81]
    errors = []
    for index in range(1, 2001):
        before, after = samples[index - 1 : index + 1]
        step = after[0] - before[0]
        R = T[:3, :3] @ Rotation.from_rotvec((before[1:4] + after[1:4]) / 2 * step).as_matrix()
        acceleration = (T[:3, :3] @ before[4:] + R @ after[4:]) / 2 + gravity
        T = make_pose(R, T[:3, 3] + velocity * step + acceleration * step**2 / 2)
        velocity += acceleration * step
        if index % 10 == 0:
            errors.append(log(invert(simulator.T_world_camera(index // 10) @ T_camera_imu) @ T))
    assert np.abs(errors)[:, :3].max() < 0.001 and np.abs(errors)[:, 3:].max() < 5e-5


def test_the_errors_are_those_that_the_rig_states_and_change_no_other_sensor(small_room):
    simulator = Simulator("room", 7, camera=SMALL, imu=True)
    imu, errors = simulator.rig.imu, (simulator.imu() - simulator.imu(exact=True))[:, 1:]
    densities = np.diff(errors, axis=0).std(axis=0) / np.sqrt(2 * 200)
    assert densities == pytest.approx(np.repeat([imu.gyro_noise, imu.accel_noise], 3), rel=0.05)
    bias = errors[:400].mean(axis=0)
    assert 0.001 < np.linalg.norm(bias[:3]) < 0.02 and 0.02 < np.linalg.norm(bias[3:]) < 0.3
    assert small_room.rig.imu is None and np.array_equal(simulator.image(9), small_room.image(9))
    assert np.array_equal(simulator.gyro(), small_room.gyro())


def test_the_straight_scene_has_one_speed_from_the_first_frame_to_the_last():
    simulator = Simulator("straight", camera=SMALL)
    poses = true_path(simulator, len(simulator.timestamps)).T_world_camera
    assert simulator.timestamps[-1] == 10 and poses[0] == pytest.approx(simulator.rig.mount.T_robot_camera)
    assert np.abs(np.diff(poses[:, :3, 3], axis=0) - [0.025, 0, 0]).max() < 1e-9


def test_simulate_writes_the_imu_and_replaces_only_its_own(tmp_path):
    def simulate(sensors):
        return command(
            "simulate", "straight", "--out", tmp_path, "--max-frames", 3, "--overwrite", "--sensors", sensors
        )

    assert simulate("imu").returncode == 0
    (sensors, rig, motion), simulator = opened(tmp_path), Simulator("straight", imu=True)
    assert sensors == ("camera", "imu") and rig.imu == simulator.rig.imu
    assert motion["imu"] == pytest.approx(simulator.imu()[:201], abs=1e-6)
    assert simulate("camera").returncode == 0 and not (tmp_path / "imu.csv").exists()
    (tmp_path / "imu.csv").write_text("mine")
    assert "from elsewhere" in simulate("imu").stderr and (tmp_path / "imu.csv").read_text() == "mine"
