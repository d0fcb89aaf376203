"""Patches, lines and poses against the simulator's exact geometry."""

import numpy as np
import pytest

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.geometry.two_view import transfer
from ptam_robot.graph.pose_solver import solve_pose
from ptam_robot.map.draft import Draft
from ptam_robot.map.point_creation import points_at
from ptam_robot.map.tables import Matches, Points, rows
from ptam_robot.measure.matching.epipolar import search_lines
from ptam_robot.measure.matching.matcher import find, predict
from ptam_robot.sensors.motion_prior import MotionPrior
from ptam_robot.vision.corners import spread_corners
from ptam_robot.vision.pyramid import PyramidBuilder

FOCAL_PX = 502


@pytest.fixture(scope="module")
def floor_pair(room, drive):
    """Points on the floor with their true depths, a later image, and the true motion."""
    builder, floor = PyramidBuilder(room.rig.camera), Floor(room.T_world_camera(30))
    first = builder.build(drive[30][0])
    corners = spread_corners(first, 0, 900, 7)
    corners = corners[corners[:, 1] > 290]
    points = points_at(first, 0, corners, np.zeros(len(corners), np.int64))
    points.xy_rho[:, 2], points.slope[:] = floor.inverse_depth(points.xy_rho[:, :2]), floor.slope(points.xy_rho[:, :2])
    points.views[:] = 1
    return points, builder, drive[36][0], invert(room.T_world_camera(36)) @ room.T_world_camera(30)


@pytest.mark.parametrize(("fast_threshold", "gain"), [(0, 1.0), (0, 0.6), (7, 1.0)])
def test_warped_patches_are_found_to_a_fraction_of_a_pixel(floor_pair, fast_threshold, gain):
    points, builder, image, T = floor_pair
    pyramid = builder.build((image * gain + 20).astype(np.uint8))
    guess = exp(np.array([0, 0, 0, 0.004, -0.005, 0])) @ T
    seen = predict(pyramid, points, np.eye(4)[None], guess, np.arange(len(points.xy_rho)))
    matches = find(pyramid, points, seen, np.arange(len(seen.point)), 4, fast_threshold)
    truth = transfer(points.xy_rho[matches.point, :2], points.xy_rho[matches.point, 2], T)
    assert len(matches.point) > 0.6 * len(seen.point) > 60
    assert np.median(np.linalg.norm(matches.ray - truth, axis=1)) * FOCAL_PX < 0.3


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30])
@pytest.mark.parametrize("column", ["xy_rho", "sigma", "slope"])
def test_no_number_makes_a_kernel_leave_its_image(floor_pair, column, value):
    points, builder, image, T = floor_pair
    pyramid, ids = builder.build(image), np.arange(len(points.xy_rho))
    points = points._replace(**{column: np.full_like(getattr(points, column), value)})
    seen = predict(pyramid, points, np.eye(4)[None], T, ids)
    assert np.isfinite(find(pyramid, points, seen, np.arange(len(seen.point)), value).ray).all()
    found = search_lines(pyramid, T, points, ids, np.zeros(len(ids)), np.full(len(ids), value))
    assert np.isfinite(found.ray[found.correlation > 0]).all()


def test_epipolar_search_finds_depths_within_their_stated_sigma(floor_pair):
    points, builder, image, T = floor_pair
    ids = np.arange(len(points.xy_rho))
    found = search_lines(builder.build(image), T, points, ids, np.zeros(len(ids)), np.full(len(ids), 2.5))
    good = found.correlation > 0.85
    errors = np.abs(found.rho - points.xy_rho[:, 2])[good]
    assert good.sum() > 100
    assert np.median(errors / points.xy_rho[good, 2]) < 0.01
    assert np.mean(errors < 3 * found.sigma[good]) > 0.9


def synthetic_map(rng, count=200):
    draft = Draft()
    draft.add_keyframe(0.0, np.zeros((30, 40)), exp(rng.normal(0, 0.5, 6)), 0)
    points = Points.blank(count)
    points.xy_rho[:], points.views[:] = rng.uniform([-0.5, -0.4, 0], [0.5, 0.4, 1], (count, 3)), 2
    draft.add_points(points)
    T = exp(np.array([0.05, 0, -0.1, 0.02, 0.05, 0]))
    weight = np.tile(FOCAL_PX / 0.3 * np.eye(2), (count, 1, 1))
    matches = Matches(np.arange(count), transfer(points.xy_rho[:, :2], points.xy_rho[:, 2], T), weight)
    return draft, matches, T @ draft.T_keyframe_world[0]


def test_pose_survives_a_third_of_outliers():
    rng = np.random.default_rng(1)
    draft, matches, truth = synthetic_map(rng)
    matches.ray[:] += rng.normal(0, 0.3 / FOCAL_PX, (200, 2))
    matches.ray[:66] += rng.choice([-1, 1], (66, 2)) * rng.uniform(0.01, 0.05, (66, 2))
    fit = solve_pose(draft, matches, exp(np.full(6, 0.01)) @ truth)
    assert np.abs(log(fit.T_camera_world @ invert(truth))).max() < 1e-3
    assert fit.inliers.point.min() >= 66 and len(fit.inliers.point) > 130


def test_pose_covariance_is_consistent():
    rng = np.random.default_rng(2)
    draft, matches, truth = synthetic_map(rng)
    nees = []
    for _ in range(200):
        fit = solve_pose(draft, matches._replace(ray=matches.ray + rng.normal(0, 0.3 / FOCAL_PX, (200, 2))), truth)
        ours, true = invert(fit.T_camera_world), invert(truth)
        error = np.concatenate([ours[:3, 3] - true[:3, 3], log(ours @ truth)[3:]])
        nees.append(error @ np.linalg.solve(fit.covariance(), error))
    assert 4.8 < np.mean(nees) < 7.2


@pytest.mark.parametrize("count", [0, 1, 2])
def test_too_few_matches_give_no_nan(count):
    draft, matches, truth = synthetic_map(np.random.default_rng(3))
    assert np.isfinite(solve_pose(draft, rows(matches, slice(count)), truth).T_camera_world).all()


def test_the_prior_follows_the_timestamps():
    velocity = np.array([0.1, 0, -0.5, 0, 0.3, 0])
    prior = MotionPrior(0.0, np.eye(4))
    for time in (0.05, 0.13, 0.14, 0.3):
        prior.update(time, exp(velocity * time))
    np.testing.assert_allclose(prior.predict(0.7), exp(velocity * 0.7), atol=1e-4)
