import numpy as np
import pytest

from ptam_robot.simulation.scenes import distance_to_boxes
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.simulation.structured_light import measure_depth
from tests.support import SMALL, frames_of, run_slam


@pytest.fixture(scope="module")
def with_depth():
    return Simulator("room", 7, camera=SMALL, depth=True)


def measured(metres, degrees=0):
    rho = np.broadcast_to(1 / np.asarray(metres, float), (200, 200))
    return measure_depth(rho, np.full(rho.shape, np.cos(np.radians(degrees))), np.random.default_rng(0)) / 1000


def test_depth_lies_on_the_scenes_surfaces(with_depth):
    depth, T = with_depth.depth_image(40), with_depth.T_world_camera(40)
    assert (depth.dtype, depth.shape, with_depth.rig.depth.units_per_metre) == (np.uint16, (240, 320), 1000)
    v, u = (axis[::7] for axis in np.nonzero(depth))
    rays = SMALL.unproject(np.column_stack([u, v]).astype(float))
    points = (rays / rays[:, 2:] * depth[v, u, None] / 1000) @ T[:3, :3].T + T[:3, 3]
    errors = np.abs(distance_to_boxes(points, with_depth.boxes))
    assert (depth > 0).mean() > 0.8
    assert np.median(errors) < 0.005 and np.percentile(errors, 95) < 0.05  # 2σ at 4 m


def test_depth_repeats_and_changes_no_other_sensor(with_depth, small_room):
    assert np.array_equal(with_depth.depth_image(3), Simulator("room", 7, camera=SMALL, depth=True).depth_image(3))
    assert not np.array_equal(with_depth.depth_image(0), with_depth.depth_view(with_depth.T_world_camera(0), 0, 1))
    assert np.array_equal(with_depth.image(3), small_room.image(3)) and small_room.rig.depth is None
    assert np.array_equal(with_depth.odometry(), small_room.odometry())
    assert np.array_equal(with_depth.gyro(), small_room.gyro())


@pytest.mark.parametrize("metres", [1, 2, 5])
def test_noise_and_steps_are_constant_in_inverse_depth(metres):
    rho = 1 / measured(metres)
    assert rho.mean() == pytest.approx(1 / metres, abs=5e-4)  # Whole millimetres round by this much at 1 m.
    assert rho.std() == pytest.approx(0.0015, rel=0.15)
    assert len(np.unique(rho)) < 8


def test_holes_are_out_of_range_and_at_grazing_angles():
    assert not measured(0.35).any() and not measured(7).any() and not measured(2, 88).any()
    assert measured(0.45).all() and measured(2, 75).all() and 0.3 < (measured(2, 83) > 0).mean() < 0.7


def test_pixels_fly_at_an_outline_only():
    metres = measured(np.where(np.arange(200) < 100, 1, 3))
    flying = (metres > 1.05) & (metres < 2.8)
    assert set(np.nonzero(flying)[1]) == {99, 100} and 100 < flying.sum() < 300


def test_the_estimator_takes_it_with_some_frames(with_depth):
    depths = [with_depth.depth_image(0), None, with_depth.depth_image(4)]
    assert len(run_slam(with_depth.rig, frames_of(with_depth, stop=6), depths=depths).estimates) == 3
