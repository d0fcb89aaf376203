"""The floor plan, against the simulator's boxes."""

import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ptam_robot import FloorPlan, InputError, Mount, Slam, load_map
from ptam_robot.floor_plan.boundary import find_boundary
from ptam_robot.floor_plan.level_view import LevelCamera
from ptam_robot.floor_plan.occupancy import PlacedScan, classify
from ptam_robot.floor_plan.plan import PICTURE_SIZE, draw_plan, resolution_within
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import planar_pose
from ptam_robot.io.export.grid import grid_files
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.map.draft import Draft
from ptam_robot.map.scans import COLUMNS, FOOT, HEIGHT, NEAR, RAISED, Scan, column_tangents
from ptam_robot.map.scans import FREE as SCAN_FREE
from ptam_robot.map.storage import read_map
from ptam_robot.simulation.drive import Leg, bend, spin, straight
from ptam_robot.simulation.scenes import SCENES, Scene, box, shell
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.vision.pyramid import PyramidBuilder
from scripts.benchmarks.plans import cells_at, score_plan
from tests.support import SMALL, command, frames_of, run_slam

FREE, OCCUPIED, UNKNOWN = FloorPlan.FREE, FloorPlan.OCCUPIED, FloorPlan.UNKNOWN
WALLS = shell(-1, -1.2, 5, 1.2)
CRATE = box(2.6, 0.4, 0, 3.0, 0.8, 0.6, texture=3, shade=0.6)


def hall(*boxes, route=None, **options):
    return Simulator(Scene(np.array([*WALLS, *boxes]), route or [straight(2.5)]), camera=SMALL, **options)


def driven(simulator, stop=None, wheels=False, **options):
    depths = None
    if simulator.rig.depth:
        depths = [simulator.depth_image(frame) for frame in range(len(simulator.timestamps))[:stop:2]]
    frames = frames_of(simulator, stop=stop)
    return run_slam(simulator.rig, frames, simulator.odometry() if wheels else (), depths=depths, **options)


def area(plan, x0, y0, x1, y1):
    return cells_at(plan, np.mgrid[x0:x1:0.02, y0:y1:0.02].T)


def assert_right(plan, simulator, first_m, last_m):
    """Judge the stretch of a straight drive that the camera has seen from side to side."""
    path = np.linspace([first_m, 0], [last_m, 0])
    score = score_plan(plan, simulator.boxes, path, near_m=1.25)
    assert score.walls_found > 0.8 and score.false_walls < 0.05, score
    assert score.floor_free > 0.9 and score.unsafe_cells <= 3, score


@pytest.fixture(scope="module")
def with_crate(tmp_path_factory):
    result = driven(hall(CRATE))
    result.file = tmp_path_factory.mktemp("plan") / "map.npz"
    result.slam.save_map(result.file)
    return result


@pytest.mark.parametrize("mode", ["keyframe", "filter", "hybrid"])
def test_blank_walls_are_found_and_their_reflections_are_no_obstacles(mode):
    office = Simulator(SCENES["office"](np.random.default_rng(0))._replace(walk=None), camera=SMALL)
    assert_right(driven(office, stop=220, wheels=True, mode=mode).slam.floor_plan(), office, 2.6, 3.8)


@pytest.mark.parametrize("mode", ["keyframe", "filter", "hybrid"])
def test_a_passer_by_does_not_block_the_way(mode):
    plan = driven(Simulator("office", camera=SMALL), stop=220, wheels=True, mode=mode).slam.floor_plan()
    assert OCCUPIED not in area(plan, 0, -0.7, 5, 0.7) and (area(plan, 2, -0.7, 5, 0.7) == FREE).mean() > 0.9


@pytest.mark.parametrize("sensor", ["camera", "depth", "stereo"])
def test_a_table_top_is_an_obstacle_only_for_a_robot_that_is_as_tall(sensor):
    simulator = hall(box(3.4, -1.2, 0.62, 4.2, 1.2, 0.7, texture=3), **({} if sensor == "camera" else {sensor: True}))
    slam = driven(simulator).slam
    tall, low = slam.floor_plan(robot_height_m=0.9), slam.floor_plan(robot_height_m=0.5)
    assert (area(tall, 3.25, -0.9, 3.55, 0.9) == OCCUPIED).any(axis=1).mean() > 0.8
    assert (area(tall, 3.55, -0.9, 4.6, 0.9) == FREE).mean() < 0.05
    assert (area(low, 3.2, -0.6, 4.6, 0.6) == FREE).mean() > 0.9


def test_a_table_whose_edge_shows_only_in_part_has_no_free_floor_beneath_it():
    room = Simulator("room", seed=9, camera=SMALL)
    score = score_plan(driven(room, stop=100).slam.floor_plan(), room.boxes, np.linspace([2.5, 0], [3, 0]), near_m=0.3)
    assert score.floor_free > 0.9 and score.unsafe_cells <= 3, score


@pytest.mark.parametrize("with_ends", [True, False])
def test_a_faint_edge_stops_sight_lines_only_if_it_continues_an_obstacle(with_ends):
    """Every scan sees the floor to 3 m. Only the last two see the middle of an edge that is 1.5 m ahead."""
    sideways_m, scans = 1.5 * column_tangents(0.6), []
    for number in range(8):
        ranges = np.zeros((HEIGHT.stop, COLUMNS))
        seen = np.where(np.abs(sideways_m) < 0.4, number >= 6, with_ends)
        ranges[NEAR], ranges[SCAN_FREE], ranges[RAISED.start], ranges[HEIGHT.start] = 0.5, 3, 1.52 * seen, 0.3
        scan = Scan(None, ranges, 0.6, 0.4, sigma_per_m=0.007, detection=0.3, driven=np.zeros((2, 2)))
        scans.append(PlacedScan(scan, np.zeros(2), np.array([1.0, 0])))
    occupied, free = classify(scans, np.array([0, -2]), (80, 80), cell_m=0.05, height_m=0.45, top_m=0.9)
    assert free[38:42, 15:25].all() and not occupied[36:44].any()
    assert (free[38:42, 34:50] != with_ends).all()


def test_scans_that_miss_a_part_of_a_wall_free_nothing_behind_it():
    sideways_m, scans = 1.5 * column_tangents(0.6), []
    for number in range(3):
        ranges = np.zeros((HEIGHT.stop, COLUMNS))
        seen = (np.abs(sideways_m) > 0.2) | (number == 2)
        ranges[NEAR], ranges[SCAN_FREE], ranges[FOOT] = 0.5, np.where(seen, 1.52, 3), 1.52 * seen
        scan = Scan(None, ranges, 0.6, 0.4, sigma_per_m=0.007, detection=0.3, driven=np.zeros((2, 2)))
        scans.append(PlacedScan(scan, np.zeros(2), np.array([1.0, 0])))
    occupied, free = classify(scans, np.array([0, -2]), (80, 80), cell_m=0.05, height_m=0.45, top_m=0.9)
    assert free[38:42, 15:25].all() and not occupied[38:42].any() and not free[:, 34:].any()


def test_a_line_and_a_mat_on_the_floor_are_no_obstacles():
    line, mat = (
        box(0, 0.5, 0, 5, 0.54, 0.001, texture=-1, shade=2),
        box(2, -0.9, 0, 3.2, 0, 0.001, texture=0, shade=0.4),
    )
    marked, bare = (area(driven(hall(*boxes)).slam.floor_plan(), 1.8, -1, 4, 1) for boxes in ((line, mat), ()))
    assert OCCUPIED not in marked and (marked == FREE)[bare == FREE].mean() > 0.95


def test_what_was_not_seen_stays_unknown(with_crate):
    plan = with_crate.slam.floor_plan()
    assert (area(plan, 2.5, 0.45, 2.7, 0.75) == OCCUPIED).any(axis=1).all()
    assert FREE not in area(plan, 2.7, 0.5, 3.1, 0.8)
    assert (area(plan, -0.9, 0.3, 0.4, 1.1) == UNKNOWN).all()


def test_a_wall_that_is_too_near_to_show_its_foot_is_not_taken_for_floor():
    poster = box(4.98, -0.5, 0.33, 5, 0.5, 1.2, texture=-1, shade=0.3)
    simulator = hall(poster, route=[straight(4.45), Leg(0.4, 0, 0), spin(70), spin(-140)])
    plan = driven(simulator, wheels=True).slam.floor_plan()
    assert FREE not in area(plan, 5.1, -2, 7, 2) and (area(plan, 4.9, -1, 5.1, 1) == OCCUPIED).any(axis=1).mean() > 0.9


@pytest.mark.parametrize("grey", [0, 128, 255])
def test_a_blank_image_frees_nothing(small_room, grey):
    noise = np.random.default_rng(0).normal(0, 2, (240, 320))
    pyramid = PyramidBuilder(SMALL).build((grey + noise).clip(0, 255).astype(np.uint8))
    boundary = find_boundary(LevelCamera.of(pyramid, Floor(small_room.rig.mount.T_robot_camera)).view(pyramid), None)
    assert not boundary.is_foot.any() and (boundary.last_row == boundary.first_row).all()


@pytest.mark.parametrize("rpy_deg", [(0, 0, 0), (180, 10, 0), (5, 35, 90), (90, 10, 0), (0, -50, 0), (0, 90, 0)])
def test_a_level_view_has_the_floor_at_its_range_however_the_camera_is_mounted(rpy_deg):
    floor, pyramid = (
        Floor(Mount((0, 0, 0.3), rpy_deg).T_robot_camera),
        PyramidBuilder(SMALL).build(np.zeros((240, 320))),
    )
    camera = LevelCamera.of(pyramid, floor)
    assert (camera is None) == (abs(rpy_deg[1]) > 45)
    if camera:
        rows = camera.horizon + np.array([20.0, 60.0])
        points = camera.rays(np.array([30.0, 200.0]), rows) * camera.floor_range_m(rows)[:, None]
        assert points @ floor.down == pytest.approx(0.3) and camera.view(pyramid).usable.any()


def test_the_turtlebots_plan_has_its_path_free_and_walls_around_it(data, tmp_path):
    assert command("run", data / "turtlebot_square", "--out", tmp_path).returncode == 0
    _, world, _, survey = read_map(tmp_path / "map.npz")
    plan, cameras = (
        draw_plan(world, survey, 0).dense(),
        read_trajectory(tmp_path / "trajectory.txt").T_world_camera[:, :2, 3],
    )
    assert (cells_at(plan, cameras) == FREE).mean() > 0.95 and (plan.cells == FREE).sum() * plan.resolution_m**2 > 8
    obstacles = np.argwhere(plan.cells == OCCUPIED)[:, ::-1] * plan.resolution_m + plan.origin - cameras.mean(axis=0)
    assert np.histogram(np.arctan2(*obstacles.T), 8, (-np.pi, np.pi))[0].min() > 5


def test_a_saved_map_gives_the_same_plan(with_crate):
    with Slam(with_crate.slam.rig, map=load_map(with_crate.file), localize_only=True) as slam:
        saved, made = slam.floor_plan(), with_crate.slam.floor_plan()
    assert saved.origin == made.origin and np.array_equal(saved.cells, made.cells)


def test_the_plan_follows_its_keyframes(with_crate):
    draft = Draft(with_crate.world)
    draft.move_world(0, planar_pose(0, -3, -np.pi / 2))
    moved, before = draw_plan(draft.snapshot(), with_crate.system.survey(), 0).dense(), with_crate.slam.floor_plan()
    assert np.mean(moved.cells == np.rot90(before.cells, -1)) > 0.99


def test_continuing_a_map_extends_the_plan_and_moves_the_furniture(with_crate):
    moved = box(2.6, -0.8, 0, 3.0, -0.4, 0.6, texture=3, shade=0.6)
    simulator = hall(moved, route=[straight(3.6), Leg(0.4, 0, 0), spin(180), straight(2.2)])
    plan = driven(simulator, map=load_map(with_crate.file)).slam.floor_plan()
    assert (area(plan, 2.5, 0.3, 3.1, 0.9) == FREE).mean() > 0.95
    assert OCCUPIED in area(plan, 2.5, -0.7, 2.7, -0.5) and FREE not in area(plan, 2.7, -0.7, 2.9, -0.5)
    assert (area(plan, -0.3, 0.3, 0.4, 0.9) == FREE).all()


def test_the_scans_grow_with_the_area_and_not_with_the_laps():
    simulator = Simulator(Scene(np.array(shell(-3, -2, 3, 4)), [bend(3 * 360, 0.8, 0.6)]), camera=SMALL, fps=10)
    counts = []
    with Slam(simulator.rig) as slam:
        for frame in frames_of(simulator, 1):
            slam.track(*frame)
            counts.append(len(slam._system.survey().scans))
    third = len(counts) // 3
    assert counts[third] > 20 and counts[-1] < 1.15 * counts[2 * third]


def test_scans_from_before_a_mount_was_corrected_do_not_bend_the_plan():
    simulator = hall(route=[straight(3.2)])
    rig = replace(simulator.rig, mount=replace(simulator.rig.mount, rpy_deg=(0, 10, 0)))
    assert_right(run_slam(rig, frames_of(simulator)).slam.floor_plan(), simulator, 3.2, 3.5)


@pytest.mark.parametrize("resolution_m", [0.01, 0.03, 0.2])
def test_any_resolution_keeps_the_obstacles(with_crate, resolution_m):
    plan, usual = with_crate.slam.floor_plan(resolution_m=resolution_m), with_crate.slam.floor_plan()
    assert plan.resolution_m == resolution_m and (area(plan, 2.4, 0.45, 2.8, 0.75) == OCCUPIED).any(axis=1).all()
    free_m2 = [(drawn.cells == FREE).sum() * drawn.resolution_m**2 for drawn in (plan, usual)]
    assert free_m2[0] == pytest.approx(free_m2[1], rel=0.2)


@pytest.mark.parametrize("north_m", [9000, 0])
def test_a_path_of_many_kilometres_still_has_a_plan_to_show(with_crate, north_m):
    draft = Draft(with_crate.world)
    draft.T_keyframe_world[-1] = draft.T_keyframe_world[-1] @ planar_pose(9000, north_m, 0)
    tracemalloc.start()
    world = draft.snapshot()
    plan = draw_plan(world, with_crate.system.survey(), 0, resolution_within(world, 0, PICTURE_SIZE)).dense()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(plan.cells.shape) < (2100 if north_m else 4100) and plan.resolution_m > (4 if north_m else 2)
    assert peak < 400e6


def with_far_copy(result, x, y):
    """The map and its survey, with all its scans again at this distance."""
    draft, survey = Draft(result.world), result.system.survey()
    count = len(draft.keyframes)
    for keyframe, T in zip(result.world.keyframes, result.world.T_keyframe_world, strict=True):
        draft.add_keyframe(keyframe.timestamp, keyframe.thumbnail, T @ planar_pose(-x, -y, 0), 0)
    draft.local_scale[count:] = draft.local_scale[:count]
    copies = [scan._replace(pose=scan.pose._replace(keyframe=scan.pose.keyframe + count)) for scan in survey.scans]
    return draft.snapshot(), survey._replace(scans=(*survey.scans, *copies))


# The last three put the edges of tiles across the hall.
@pytest.mark.parametrize("far", [(700, 0), (-300, 250), (-48, 5), (-49.5, -47.5), (5, -46.5)])
def test_a_place_has_the_same_plan_however_large_the_site(with_crate, far):
    plan, alone = draw_plan(*with_far_copy(with_crate, *far), 0).dense(), with_crate.slam.floor_plan()
    centres = alone.origin + 0.05 * (np.indices(alone.cells.shape)[::-1].transpose(1, 2, 0) + 0.5)
    assert plan.resolution_m == 0.05 and (plan.cells != UNKNOWN).sum() == 2 * (alone.cells != UNKNOWN).sum()
    assert np.array_equal(cells_at(plan, centres), alone.cells)
    assert np.array_equal(cells_at(plan, centres + far), alone.cells)


def test_a_large_sites_grid_is_written_without_being_in_memory(with_crate):
    tracemalloc.start()
    plan = draw_plan(*with_far_copy(with_crate, 700, 700), 0)
    size = sum(map(len, grid_files(plan, "site.pgm")[0]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert min(plan.shape) > 14000 and size > np.prod(plan.shape) > 3 * peak


def test_there_is_no_plan_without_a_floor_and_bad_lengths_are_refused(small_room, with_crate):
    assert run_slam(replace(small_room.rig, mount=None), frames_of(small_room, stop=50)).slam.floor_plan() is None
    for options in ({"resolution_m": 0}, {"robot_height_m": np.nan}, {"resolution_m": 1e-5}):
        with pytest.raises(InputError, match=r"above zero|too large"):
            with_crate.slam.floor_plan(**options)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_a_map_of_every_format_gives_a_plan(version):
    _, world, _, survey = read_map(Path(__file__).parent / f"data/map_v{version}.npz")
    assert (area(draw_plan(world, survey, 0).dense(), 1, -0.2, 1.5, 0.2) == FREE).mean() > 0.5
    assert bool(survey.scans) == bool(survey.depth_views) == (version >= 5)
