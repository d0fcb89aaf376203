from dataclasses import replace

import numpy as np
import pytest

from ptam_robot import Mount, State
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import exp, invert, log, planar_pose
from ptam_robot.geometry.two_view import transfer
from ptam_robot.mapping.initialization.feature_tracks import FeatureTracks
from ptam_robot.mapping.initialization.from_floor import motion_from_floor
from ptam_robot.mapping.initialization.from_two_views import motion_from_two_views
from ptam_robot.vision.pyramid import PyramidBuilder
from tests.support import run_slam, scored

FOCAL_PX = 500.0


def tracks(rng, rays, rho, T):
    second = transfer(rays, rho, T) + rng.normal(0, 0.2 / FOCAL_PX, rays.shape)
    second[:20] += rng.uniform(-0.03, 0.03, (20, 2))
    return rays, second


def robot_motion(floor, x, y, yaw):
    return invert(floor.T_robot_camera) @ invert(planar_pose(x, y, yaw)) @ floor.T_robot_camera


@pytest.mark.parametrize("height_m", [0.2, 1.65])
@pytest.mark.parametrize("rpy_deg", [(0, 0, 0), (2, 15, -5)])
@pytest.mark.parametrize(("ahead", "yaw"), [(0.2, 0.0), (0.5, 0.06), (-0.3, -0.04)])
def test_ground_start_is_metric_among_obstacles(height_m, rpy_deg, ahead, yaw):
    rng, floor = np.random.default_rng(0), Floor(Mount((0.1, 0.02, height_m), rpy_deg).T_robot_camera)
    rays = rng.uniform([-0.6, -0.4], [0.6, 0.45], (500, 2))
    floor_rho = floor.inverse_depth(rays)
    on_floor = (floor_rho > 0.07 / height_m) & (rng.random(500) < 0.5)
    obstacles = np.maximum(floor_rho, 0) * rng.uniform(1.2, 1.7, 500) + rng.uniform(0.03, 0.15, 500) / height_m
    T = robot_motion(floor, ahead * height_m, ahead * height_m * yaw / 2, yaw)
    motion = motion_from_floor(*tracks(rng, rays, np.where(on_floor, floor_rho, obstacles), T), floor, FOCAL_PX)
    assert np.linalg.norm(motion.T_second_first[:3, 3] - T[:3, 3]) < 0.03 * np.linalg.norm(T[:3, 3])
    assert on_floor[motion.on_floor].mean() > 0.95 and motion.on_floor[on_floor].mean() > 0.6


def test_a_wall_is_no_floor():
    rng, floor = np.random.default_rng(0), Floor(Mount((0, 0, 0.5)).T_robot_camera)
    rays, T = rng.uniform([-0.6, -0.4], [0.6, 0.45], (500, 2)), robot_motion(floor, 0.1, 0, 0)
    assert motion_from_floor(*tracks(rng, rays, np.full(500, 1.0), T), floor, FOCAL_PX) is None


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("travel", [(0.2, 0, 0), (0.03, 0, -0.25)])
def test_two_views_give_the_motion_up_to_scale(flat, travel):
    rng, T = np.random.default_rng(0), exp(np.array([*travel, 0, 0.04, 0]))
    rays = rng.uniform(-0.5, 0.5, (400, 2))
    rho = 0.5 + 0.4 * rays[:, 1] if flat else rng.uniform(0.1, 0.8, 400)
    motion = motion_from_two_views(*tracks(rng, rays, rho, T), FOCAL_PX, np.array([0, 1.0, 0]), accept_ambiguous=False)
    found = motion.T_second_first[:3, 3]
    assert found @ T[:3, 3] > 0.999 * np.linalg.norm(found) * np.linalg.norm(T[:3, 3])
    assert np.linalg.norm(log(motion.T_second_first @ invert(T))[3:]) < 0.003


@pytest.mark.parametrize("gain", [0.97, 1.02])
def test_tracks_do_not_drift_with_the_exposure(room, drive, gain):
    builder = PyramidBuilder(room.rig.camera)
    followed = FeatureTracks(builder.build(drive[0][0]), 7)
    for step in range(1, 12):
        assert followed.follow(builder.build(np.clip(drive[0][0] * gain**step, 0, 255).astype(np.uint8)), 200)
    assert np.percentile(np.linalg.norm(followed.pixels - followed.corners[followed.alive], axis=1), 90) < 0.3


def test_the_ground_start_alone_gives_metres_within_a_short_drive(room, drive):
    result = run_slam(room.rig, drive[:50], settings={"start.method": "ground", "mapping.floor_scale": False})
    started = result.states.index(State.TRACKING)
    assert room.T_world_camera(started)[0, 3] - room.T_world_camera(0)[0, 3] < 0.12
    assert result.slam.scale_source == "floor" and scored(room, result).scale == pytest.approx(1, abs=0.02)


def test_without_a_mount_the_scale_is_unknown(room, drive):
    result = run_slam(replace(room.rig, mount=None), drive[:70])
    assert result.slam.scale_source is None and scored(room, result).ate_sim3 < 0.003
    np.testing.assert_allclose(result.trajectory.T_world_camera[0], np.eye(4))


def without_floor(image):
    hidden = image.copy()
    hidden[215:] = 90
    return hidden


def test_the_floor_supplies_the_scale_once_it_shows(room, drive):
    hidden = [(without_floor(image), time) for image, time in drive[:60]]
    early = run_slam(room.rig, hidden)
    assert State.TRACKING in early.states and early.slam.scale_source is None
    result = run_slam(room.rig, hidden + drive[60:])
    assert result.slam.scale_source == "floor" and scored(room, result).scale == pytest.approx(1, abs=0.02)


def test_it_says_why_it_cannot_start(room, drive):
    def reason(frames, **settings):
        result = run_slam(room.rig, frames, settings=settings)
        assert set(result.states) == {State.INITIALIZING} and len(result.trajectory.timestamps) == 0
        return result.estimates[-1].reason

    assert "too few corners" in reason([(np.zeros((480, 640), np.uint8), time) for time in range(8)])
    standing = [(room.view(room.T_world_camera(0), 0, index), index / 20) for index in range(30)]
    assert "no motion" in reason(standing)
    assert "frozen" in reason([*standing[:12], *((standing[12][0], index / 20) for index in range(12, 30))])
    assert "no floor" in reason([(without_floor(im), time) for im, time in drive[:40]], start={"method": "ground"})


def test_a_passer_by_is_not_taken_for_motion(room, drive):
    frames = []
    for index in range(40):
        image = drive[index % 3][0].copy()
        image[60:, 6 * index : 6 * index + 170] = drive[120][0][:420, 200:370]
        frames.append((image, index / 20))
    assert len(run_slam(room.rig, frames).trajectory.timestamps) == 0
