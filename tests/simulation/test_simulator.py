import cv2
import numpy as np
import pytest

from ptam_robot import Camera
from ptam_robot.geometry.poses import invert
from ptam_robot.simulation.renderer import Renderer
from ptam_robot.simulation.scenes import SCENES, distance_to_boxes
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.simulation.textures import make_textures
from tests.support import true_path


def test_the_camera_is_the_papers(room):
    fx, (width, height) = room.rig.camera.intrinsics[0], room.rig.camera.size
    assert (width, height) == (640, 480) and np.degrees(2 * np.arctan(320 / fx)) == pytest.approx(65, abs=0.01)


def test_a_seed_repeats_and_another_differs(drive):
    np.testing.assert_array_equal(Simulator("room", 7).image(9), drive[9][0])
    assert np.abs(Simulator("room", 8).image(9).astype(int) - drive[9][0]).mean() > 10


@pytest.mark.parametrize("right", [False, True])
def test_the_floor_looks_the_same_from_two_poses(right):
    simulator = Simulator("room", 1, stereo=True)
    floor = np.mgrid[1.9:2.5:60j, -0.3:0.3:60j, 0:0:1j].reshape(3, -1).T

    def sampled(frame, right):
        T = invert(simulator.T_world_camera(frame) @ (simulator.rig.stereo.T_left_right if right else np.eye(4)))
        pixels = simulator.rig.camera.project(floor @ T[:3, :3].T + T[:3, 3]).astype(np.float32)
        return cv2.remap(simulator.image(frame, right), pixels[None], None, cv2.INTER_LINEAR).ravel()

    assert np.corrcoef(sampled(30, False), sampled(38, right))[0, 1] > 0.97


def test_no_aliasing(room):
    """A render is close to one of sixteen times as many pixels, averaged down."""
    textures = make_textures(np.random.default_rng(0), 6)
    small, large = (
        Renderer(
            Camera("pinhole", (160 * n, 120 * n), (125 * n, 125 * n, 80 * n - 0.5, 60 * n - 0.5)), textures
        ).render(room.T_world_camera(0), SCENES["room"](np.random.default_rng(0)).boxes)
        for n in (1, 4)
    )
    averaged = cv2.resize(large, (160, 120), interpolation=cv2.INTER_AREA)
    assert np.std(small - averaged) < 0.6 * np.std(large[1::4, 1::4] - averaged)


@pytest.mark.parametrize("scene", SCENES)
def test_each_route_closes_and_hits_nothing(scene):
    simulator = Simulator(scene, 3)
    poses = true_path(simulator, len(simulator.timestamps)).T_world_camera
    if scene != "straight":
        np.testing.assert_allclose(poses[-1], poses[0], atol=0.03)
    assert distance_to_boxes(poses[:, :3, 3], simulator.boxes).min() > 0.3


def test_wheels_and_gyro_are_near_the_truth_but_not_exact(room):
    odometry, gyro = room.odometry(), room.gyro()
    robot = true_path(room, len(room.timestamps)).T_world_camera @ invert(room.rig.mount.T_robot_camera)
    errors = np.linalg.norm(odometry[:, 1:3] - robot[::2][: len(odometry), :2, 3], axis=1)
    assert 0.005 < errors.max() < 0.6
    assert 1e-4 < abs(np.trapezoid(gyro[:, 3], gyro[:, 0]) - 2 * np.pi) < 0.3
