"""A depth camera in every mode: metres from one frame, poses in the dark, the mount, and depth that is wrong."""

from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from filter_frontend.landmarks.moving_corners import MovingCorners
from ptam_robot import Camera, Depth, InputError, Mount, Slam, State, load_map
from ptam_robot.geometry.poses import exp, invert
from ptam_robot.map.storage import read_map
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.vision.depth import DepthImage
from ptam_robot.vision.pyramid import PyramidBuilder
from tests.support import SMALL, frames_of, run_recording, run_slam, scored, true_path, wrong_seconds

MODES = pytest.mark.parametrize("mode", ["keyframe", "filter", "hybrid"])
FRAMES = 160


@pytest.fixture(scope="module")
def room():
    return Simulator("room", seed=7, camera=SMALL, depth=True)


@pytest.fixture(scope="module")
def frames(room):
    return frames_of(room, 1, FRAMES)


@pytest.fixture(scope="module")
def depths(room):
    return [room.depth_image(index) for index in range(FRAMES)]


def kinds(result):
    return [warning.kind for warning in result.slam.warnings]


def worst_live_error(simulator, result):
    posed = [(index, e.T_world_camera) for index, e in enumerate(result.estimates) if e.T_world_camera is not None]
    first = simulator.T_world_camera(posed[0][0]) @ invert(posed[0][1])
    return max(np.linalg.norm((first @ pose - simulator.T_world_camera(index))[:3, 3]) for index, pose in posed)


@MODES
def test_one_frame_starts_a_map_in_metres_and_the_floor_gives_the_mount(room, frames, depths, mode):
    result = run_slam(replace(room.rig, mount=None), frames, depths=depths, mode=mode)
    assert set(result.states[2:]) == {State.TRACKING} and result.slam.scale_source == "depth" and not kinds(result)
    assert scored(room, result).coverage == 1 and scored(room, result).ate_se3 < 0.01
    true, found = room.rig.mount, result.slam.refined_rig().mount
    assert result.trajectory.T_world_camera[:, 2, 3] == pytest.approx(true.position[2], abs=0.015)
    assert found.position[2] == pytest.approx(true.position[2], rel=0.02)
    assert found.rpy_deg == pytest.approx(true.rpy_deg, abs=0.5)


@MODES
def test_the_depth_corrects_a_wrong_height_and_says_so(room, frames, depths, mode):
    x, y, z = room.rig.mount.position
    rig = replace(room.rig, mount=replace(room.rig.mount, position=(x, y, 1.25 * z)))
    result = run_slam(rig, frames, depths=depths, mode=mode)
    assert kinds(result) == ["mount"] and scored(room, result).ate_se3 < 0.01
    assert result.slam.refined_rig().mount.position[2] == pytest.approx(z, rel=0.02)


def test_a_camera_that_is_held_in_the_hand_gets_no_mount(room):
    poses = [room.T_world_camera(n) @ exp(np.sin(n / 9) * np.array([0, 0.1, 0, 0.06, 0, 0.05])) for n in range(100)]
    frames = [(room.view(pose, n / 20, n), n / 20) for n, pose in enumerate(poses)]
    depths = [room.depth_view(pose, n / 20, n) for n, pose in enumerate(poses)]
    result = run_slam(replace(room.rig, mount=None), frames, depths=depths)
    assert result.slam.refined_rig().mount is None
    assert result.trajectory.T_world_camera[:, 2, 3] == pytest.approx(np.array(poses)[:, 2, 3], abs=0.015)


def darkened(frames, dark):
    noise = np.random.default_rng(0).integers(3, 6, (FRAMES, *SMALL.size[::-1]), np.uint8)
    return [(noise[index] if index in dark else image, time) for index, (image, time) in enumerate(frames)]


@MODES
def test_the_surfaces_carry_the_pose_through_a_bend_in_the_dark(room, frames, depths, mode):
    result = run_slam(replace(room.rig, mount=None), darkened(frames, range(60, 130)), depths=depths, mode=mode)
    assert set(result.states[62:130]) == {State.COASTING} and result.states[-1] == State.TRACKING
    # For a second only one wall is in view. Along it keyframe mode keeps to the robot's heading, and the filter cannot.
    limit_m = 0.08 if mode == "keyframe" else 0.12
    assert len(result.slam.segments()) == 1 and worst_live_error(room, result) < limit_m


@MODES
def test_a_run_starts_in_the_dark_if_it_sees_a_corner_of_the_room(room, frames, depths, mode):
    result = run_slam(room.rig, darkened(frames, range(82))[66:], depths=depths[66:], mode=mode)
    assert set(result.states[2:16]) == {State.COASTING} and result.states[-1] == State.TRACKING
    assert scored(room, result).coverage == 1 and scored(room, result).ate_se3 < 0.02


@pytest.mark.parametrize("mode", ["keyframe", "filter"])
def test_along_a_bare_wall_the_doubt_grows_until_the_pose_is_given_up(mode):
    rays = SMALL.unproject(np.mgrid[:320, :240].T.reshape(-1, 2)).reshape(240, 320, 3)
    rays /= rays[..., 2:]
    wall_and_floor = np.maximum(rays[..., 0] / 0.8, rays[..., 1] / 0.45)
    rng, estimates = np.random.default_rng(0), []
    with Slam(replace(Simulator("room", camera=SMALL).rig, mount=None), mode) as slam:
        for index in range(400):
            rho = wall_and_floor + rng.normal(0, 0.0015, wall_and_floor.shape)
            image = rng.integers(3, 6, rho.shape, np.uint8)
            estimates.append(slam.track(image, index / 20, depth=np.where(rho > 1 / 6, 1 / rho, np.nan)))
    along, across, up = np.sqrt(estimates[30].covariance.diagonal()[:3])
    assert estimates[30].state == State.COASTING and along > max(0.2, 10 * across, 10 * up)
    assert estimates[-1].T_world_camera is None


def unregistered(room, index):
    section = Depth(camera=SMALL, position=(0.06, -0.02, 0.0), rotation_deg=(2.0, -3.0, 1.0))
    return section, room.depth_view(room.T_world_camera(index) @ section.T_camera_depth, index / 20, index)


FORMS = {
    "float metres": lambda room, n, mm: (None, np.where(mm > 0, mm / 1000, np.nan)),
    "a stated unit": lambda room, n, mm: (Depth(units_per_metre=5000), 5 * mm),
    "half the size": lambda room, n, mm: (Depth(), cv2.resize(mm, None, None, 0.5, 0.5, cv2.INTER_NEAREST_EXACT)),
    "a quarter of the rate": lambda room, n, mm: (Depth(), None if n % 4 != 1 else mm),
    "from a third of the way": lambda room, n, mm: (None, mm if n > 50 else None),
    "not registered": lambda room, n, mm: unregistered(room, n),
}


@pytest.mark.parametrize("mode", ["keyframe", "filter"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_depth_gives_the_same_metres(room, frames, depths, form, mode):
    sections, given = zip(*(FORMS[form](room, index, depth) for index, depth in enumerate(depths)), strict=True)
    result = run_slam(replace(room.rig, mount=None, depth=sections[0]), frames, depths=given, mode=mode)
    assert result.slam.scale_source == "depth" and not kinds(result) and scored(room, result).coverage > 0.98
    assert scored(room, result).scale == pytest.approx(1, abs=0.015)


def test_depth_that_was_taken_a_little_later_is_turned_back(room):
    def pose(time):
        return room.T_world_camera(20) @ exp(np.array([0, 0, 0, 0.3 * np.sin(4 * time), 0.4 * np.sin(3 * time), 0]))

    with Slam(replace(room.rig, mount=None, depth=Depth(time_offset_s=100.0))) as slam:
        for n in range(60):
            lag_s = 0.02 * (n > 0)
            depth = room.depth_view(pose(n / 20 + lag_s), 0, n)
            slam.track(room.view(pose(n / 20), 0, n), n / 20, depth=depth, depth_timestamp=100 + n / 20 + lag_s)
    positions = slam.trajectory().T_world_camera[:, :3, 3]
    assert len(positions) == 60 and np.ptp(positions, axis=0).max() < 0.02


def test_glass_and_holes_do_not_bend_the_keyframes_map(room, frames, depths):
    spoilt = [depth.copy() for depth in depths]
    for depth in spoilt:
        depth[20:110, 30:120] = 900  # A pane ahead of the things that the image shows.
        depth[150:, 200:280] = 0
    result = run_slam(room.rig, frames, depths=spoilt)
    assert scored(room, result).coverage == 1 and scored(room, result).ate_se3 < 0.02


@MODES
@pytest.mark.parametrize("after", [None, np.zeros(SMALL.size[::-1], np.uint16)], ids=["stops", "goes blank"])
def test_when_the_depth_ends_the_camera_goes_on_with_a_warning(room, frames, depths, mode, after):
    result = run_slam(room.rig, frames, depths=depths[:60] + [after] * (FRAMES - 60), mode=mode)
    assert kinds(result) == ["depth"] and scored(room, result).coverage == 1 and scored(room, result).ate_se3 < 0.015


@pytest.mark.parametrize("mode", ["keyframe", "filter"])
def test_a_frozen_depth_camera_does_not_pass_for_a_robot_that_stands(room, frames, depths, mode):
    shown = np.minimum(np.arange(100), 60)
    frozen = [(frames[index][0], time) for index, (_, time) in zip(shown, frames, strict=False)]
    result = run_slam(room.rig, frozen, depths=[depths[index] for index in shown], mode=mode)
    assert kinds(result) == ["frozen_image"] and set(result.states[80:]) == {State.LOST}


def test_depth_on_another_clock_is_named(room, frames, depths):
    with Slam(room.rig) as slam:
        for (image, time), depth in zip(frames[:40], depths, strict=False):
            slam.track(image, time, depth=depth, depth_timestamp=time + 7)
    assert "time_offset_s" in slam.warnings[0].message and slam.scale_source == "floor"


@pytest.mark.parametrize(("units", "remedy"), [(5000, "divide"), (200, "multiply")])
def test_a_unit_that_the_floor_contradicts_leaves_the_depth_out(room, frames, depths, units, remedy):
    result = run_slam(replace(room.rig, depth=Depth(units_per_metre=units)), frames, depths=depths)
    [warning] = result.slam.warnings
    assert f"{remedy} depth.units_per_metre by 5" in warning.message and result.slam.scale_source == "floor"
    assert scored(room, result).ate_se3 < 0.01


@pytest.mark.parametrize(
    ("section", "spoil", "words"),
    [
        (None, lambda mm: mm.astype(np.float32), "millimetres, set depth.units_per_metre to 1000"),
        (Depth(units_per_metre=5000), lambda mm: mm / 1000, "in metres, set depth.units_per_metre to 1 "),
        (None, lambda mm: (mm // 32).astype(np.uint8), "uint8"),
        (None, lambda mm: np.dstack([mm] * 3), "one channel"),
        (None, lambda mm: mm[:180], "not registered"),
        (None, lambda mm: mm.tolist(), "numpy array"),
        (Depth(camera=Camera("pinhole", (640, 480), (500, 500, 320, 240))), lambda mm: mm, "640x480"),
    ],
)
def test_a_depth_image_that_does_not_fit_is_refused_and_changes_nothing(room, frames, depths, section, spoil, words):
    with Slam(replace(room.rig, depth=section)) as slam:
        with pytest.raises(InputError, match=words):
            slam.track(*frames[0], depth=spoil(depths[0]))
        assert slam.track(*frames[0]).state == State.INITIALIZING


@pytest.mark.parametrize(
    "values",
    [{"units_per_metre": 0}, {"position": (0.1, 0, 0)}, {"camera": SMALL, "position": (25, 0, 0)}, {"position": (0,)}],
)
def test_a_depth_section_that_makes_no_sense_is_refused(values):
    with pytest.raises(InputError, match="depth"):
        Depth(**values)


@pytest.mark.parametrize("speed_m_s", [-0.6, 0, 0.3, 1.0])
def test_a_surface_that_has_moved_is_told_from_the_wall_behind_it(speed_m_s):
    moving, pyramid = MovingCorners(), PyramidBuilder(SMALL).build(np.zeros((240, 320), np.uint8))
    for time in np.arange(0, 1.6, 0.1):
        metres = np.full((240, 320), 6 - 0.5 * time, np.float32)
        metres[:, 130:190] = 3 + (speed_m_s - 0.5) * time
        frame = SimpleNamespace(timestamp=time, pyramid=pyramid, depth=DepthImage(metres.copy, SMALL.size))
        moving.add(frame, exp(np.array([0, 0, 0.5 * time, 0, 0, 0])))
    assert moving.have_moved(np.array([[0, 0], [0.4, 0], [5.0, 0]])).tolist() == [speed_m_s != 0, False, False]


def test_a_map_keeps_its_depths_and_serves_one_camera_too(room, frames, depths, tmp_path):
    made = run_slam(room.rig, frames[:80], depths=depths[:80])
    made.slam.save_map(tmp_path / "map.npz")
    world = read_map(tmp_path / "map.npz").world
    assert all(len(keyframe.depth.point) > 50 for keyframe in world.keyframes)
    assert sum(len(side.point) for keyframe in world.keyframes for side in keyframe.sides) == world.points.views.sum()
    later = run_slam(replace(room.rig, depth=None), frames[60:], map=load_map(tmp_path / "map.npz"))
    np.testing.assert_allclose(later.trajectory.T_world_camera[-1], room.T_world_camera(FRAMES - 1), atol=0.02)


@pytest.fixture(scope="module")
def office_drive():
    office = Simulator("office", depth=True)
    return office, frames_of(office, 1, 440), [office.depth_image(index) for index in range(440)]


@pytest.mark.parametrize("mount", [Mount((0, 0, 0.45), (0, 8, 0)), None], ids=["height and pitch", "no mount"])
def test_a_plain_office_with_reflections_and_a_person(office_drive, mount):
    office, frames, depths = office_drive
    result = run_slam(replace(office.rig, mount=mount), frames, depths=depths)
    assert scored(office, result).coverage == 1 and scored(office, result).ate_se3 < 0.04
    assert wrong_seconds(true_path(office, 440), result.estimates) <= 1


@MODES
def test_a_real_kinect_in_nearly_pure_rotation(data, tmp_path, mode):
    result, summary = run_recording(data / "tum_fr1_rpy", tmp_path, "--mode", mode)
    assert result.coverage >= 0.98 and result.ate_se3 <= 0.03
    assert summary["scale_source"] == "depth" and (mode == "filter" or not summary["warnings"])
