"""Who wins when the wheels and the images disagree: the wheels against a passer-by, and the images against slip."""

import numpy as np
import pytest

from ptam_robot import Slam
from ptam_robot.geometry.poses import exp, invert
from ptam_robot.keyframe.tracking.wheel_odometer import WheelOdometer
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Matches
from ptam_robot.measure.matching.slip import judge
from ptam_robot.sensors.dead_reckoning import Motion
from ptam_robot.simulation.drive import Leg, straight
from ptam_robot.simulation.scenes import Scene, box, shell
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.vision.pyramid import PyramidBuilder
from tests.support import SMALL, frames_of, run_slam, scored, true_path, wrong_seconds

every_mode = pytest.mark.parametrize("mode", ["keyframe", "filter", "hybrid"])


def judged(rho_of, shift, proven=True):
    """Judge matches all over the view, whose inverse depths are a function of their rays' x."""
    rays = np.random.default_rng(0).uniform([-0.6, -0.4], [0.6, 0.4], (200, 2))
    matches = Matches(np.arange(200), rays, np.tile(np.eye(2) * 251 / 0.3, (200, 1, 1)))
    pyramid = PyramidBuilder(SMALL).build(np.zeros((240, 320), np.uint8))
    return rays[:, 0], judge(pyramid, matches, rho_of(rays[:, 0]), np.array(shift), np.full(200, proven), 1.0)


def test_near_points_all_across_the_view_overrule_the_wheels_unless_they_are_new():
    assert judged(np.ones_like, [0, 0, 0.03])[1].slipped
    assert not judged(np.ones_like, [0, 0, 0.03], proven=False)[1].slipped


@pytest.mark.parametrize(("shift", "wall_rho"), [([0, 0, 0.05], 0.0), ([0.03, 0, 0], 0.2)])
@pytest.mark.parametrize("middle", [-0.3, 0.0, 0.4])
def test_one_near_thing_before_a_far_wall_does_not(shift, wall_rho, middle):
    x, (slipped, moving) = judged(lambda x: np.where(np.abs(x - middle) < 0.17, 1.0, wall_rho), shift)
    on_it = np.abs(x - middle) < 0.17
    assert not slipped and moving[on_it].mean() > 0.8 and not moving[~on_it].any()


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("count", [4, 7, 12])
def test_a_single_match_far_to_one_side_of_a_person_does_not(count, side):
    pyramid = PyramidBuilder(SMALL).build(np.zeros((240, 320), np.uint8))

    def slipped(columns):
        rays, ones = np.column_stack([columns, np.full(count + 1, 0.3)]), np.ones(count + 1)
        matches = Matches(np.arange(count + 1), rays, np.tile(np.eye(2) * 251 / 0.3, (count + 1, 1, 1)))
        return judge(pyramid, matches, ones, np.zeros(3), ones > 0, 0.0).slipped

    assert not slipped(np.append(np.linspace(-0.1, 0.1, count), 0.6 * side))
    assert slipped(np.linspace(-0.6, 0.6, count + 1))


@pytest.mark.parametrize("error", [[0.005, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 0.02]])
@pytest.mark.parametrize(
    ("by_floor", "floor_seen", "may_overrule"), [(False, False, True), (True, True, True), (False, True, False)]
)
def test_no_fix_overrules_wheels_that_the_floor_confirms(small_room, error, by_floor, floor_seen, may_overrule):
    T_robot_camera, step = small_room.rig.mount.T_robot_camera, exp(np.array([0.03, 0, 0, 0, 0, 0]))
    motion = Motion(step, 0.03, 0.001, True, True, False, by_floor=by_floor, floor_seen=floor_seen)
    wheels = WheelOdometer()
    wheels.advance(motion, 0.05, T_robot_camera[2, 3])
    T_sensed_seen = invert(T_robot_camera) @ exp(np.array(error, float)) @ T_robot_camera
    assert wheels.can_have_slipped(motion, T_sensed_seen, T_robot_camera) == may_overrule


@pytest.fixture(scope="module")
def following():
    """A corridor with blank walls and a dark floor, in which a person strides ahead of the robot."""
    floor, *walls = shell(-1, -1, 9, 1)
    floor[2, 1] = 0.25
    for wall in walls:
        wall[2, 0] = -1
    crates = [box(x, y, 0, x + 0.3, 1.3 * y, 0.5) for x, y in ((2.5, 0.75), (3.5, -0.75), (8.4, 0.75), (8.2, -0.75))]
    times = np.arange(3, 13, 0.05)
    walk = np.column_stack([times, 0.5 * times + 1.5 + 0.12 * np.sin(5 * times), 0 * times])
    walk = np.vstack([[2.95, 3, 5], walk, [13, 8, 5]])
    return Simulator(Scene(np.array([floor, *walls, *crates]), [straight(7, 0.5)], walk=walk), 1, camera=SMALL)


@every_mode
def test_a_person_who_walks_ahead_does_not_hold_the_robot_back(following, mode):
    result = run_slam(following.rig, frames_of(following, 1), following.odometry(), mode=mode)
    truth = true_path(following, len(following.timestamps))
    assert wrong_seconds(truth, result.estimates) == 0 and scored(following, result).ate_se3 < 0.05
    assert np.linalg.norm(result.estimates[-1].T_world_camera[:3, 3] - truth.T_world_camera[-1, :3, 3]) < 0.2


@every_mode
def test_wheels_that_spin_do_not_move_a_robot_that_is_stuck(small_room, mode):
    scene = small_room._scene._replace(route=[straight(1.2, 0.4), Leg(3, 0, 0), straight(0.6, 0.4)])
    stuck = Simulator(scene, 2, camera=SMALL)
    wheels = stuck.odometry()
    wheels[:, 1] += 0.4 * np.clip(wheels[:, 0] - 4.2, 0, 1.2)
    result = run_slam(stuck.rig, frames_of(stuck, 1), wheels, mode=mode)
    truth = true_path(stuck, len(stuck.timestamps))
    assert np.linalg.norm(result.estimates[-1].T_world_camera[:3, 3] - truth.T_world_camera[-1, :3, 3]) < 0.08


def test_a_person_who_crosses_close_ahead_does_not_take_the_robot_sideways():
    hazards = Simulator("hazards", 1, camera=SMALL)
    result = run_slam(hazards.rig, frames_of(hazards, 2, 230), hazards.odometry())
    assert wrong_seconds(true_path(hazards, 230), result.estimates) == 0 and scored(hazards, result).ate_se3 < 0.03


def test_levelling_the_filter_keeps_its_heading_unobservable(small_room):
    with Slam(small_room.rig, "filter") as slam:
        for frame in frames_of(small_room, 2, 60):
            slam.track(*frame)
        state = slam._system.frontend.ekf.state
    directions = state.unobservable_directions(state.position)
    state.P[:] = directions.T @ directions
    state.move(exp(np.array([0.1, 0.2, 0.3, 0.2, -0.1, 0.05])))
    directions = state.unobservable_directions(state.position)
    np.testing.assert_allclose(state.P, directions.T @ directions, atol=1e-9)


def test_rounding_errors_in_a_rotation_do_not_enter_the_map():
    draft, pose = Draft(), exp(np.arange(6.0))
    pose[:3, :3] *= 1 + 1e-7
    draft.add_keyframe(0.0, np.zeros((30, 40), np.float32), pose, draft.add_segment(None))
    draft.move_world(0, pose)
    assert np.linalg.det(draft.T_keyframe_world[0]) == pytest.approx(1, abs=1e-10)
