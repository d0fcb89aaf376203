import sys

import numpy as np
import pytest

from ptam_robot import InputError, Mount, Slam
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import exp, invert, scaled
from ptam_robot.geometry.two_view import transfer
from ptam_robot.graph.bundle import adjustment, joint
from ptam_robot.map.draft import Draft
from ptam_robot.mapping.floor_scale import FloorScaleEstimator
from ptam_robot.mapping.points.rejection import on_dominant_plane, on_local_plane
from ptam_robot.mapping.refinement.global_adjustment import GlobalAdjustment
from ptam_robot.mapping.refinement.priors import CalibrationPriors
from ptam_robot.simulation.scenes import distance_to_boxes
from ptam_robot.vision.pyramid import PyramidBuilder
from tests.support import needs_g2o, run_slam, scored


def test_the_default_rejection_keeps_what_one_homography_loses():
    rng, T = np.random.default_rng(0), exp(np.array([0.3, 0, 0, 0, 0, 0]))
    first, levels = rng.uniform(-0.5, 0.5, (600, 2)), np.zeros(600, np.int64)
    on_box, wrong = first[:, 0] > 0.2, np.arange(600) < 60
    rho = np.where(wrong, rng.uniform(1, 3, 600), np.where(on_box, 0.7, 0.25 + 0.1 * first[:, 1]))
    single = on_dominant_plane(first, transfer(first, rho, T), levels, 500)
    local = on_local_plane(first, rho, levels, np.empty((0, 3)), T, 500)
    np.testing.assert_array_equal(single, ~wrong & ~on_box)
    assert local[~wrong].mean() > 0.97 and local[wrong].mean() < 0.1


def test_points_lie_on_the_scene_on_and_off_the_floor(room, mapped):
    cloud = mapped.slam.points()
    assert np.mean(distance_to_boxes(cloud, room.boxes) < 0.1) > 0.95
    assert (cloud[:, 2] > 0.2).sum() > 500 and (np.abs(cloud[:, 2]) < 0.02).sum() > 500


def test_the_counts_of_views_match_the_observations(mapped):
    points, observed = mapped.world.points, [keyframe.matches.point for keyframe in mapped.world.keyframes]
    np.testing.assert_array_equal(np.bincount(np.concatenate(observed), minlength=len(points.views)), points.views)
    assert all(len(set(ids)) == len(ids) for ids in observed)
    assert (points.views == 0).any() and not (points.views == 1).any() and (points.views > 4).any()


@pytest.mark.parametrize(
    "setting",
    [
        ("mapping.rejection", "single"),
        ("mapping.rejection", "off"),
        ("mapping.solver", "g2o"),
        ("tracking.search", "corners"),
    ],
)
def test_each_selectable_method_maps_the_room(room, drive, mapped, setting):
    if "g2o" in setting:
        needs_g2o()
    result = run_slam(room.rig, drive, settings=dict([setting]))
    assert scored(room, result).coverage == 1 and scored(room, result).ate_se3 < 0.01
    assert not np.array_equal(result.trajectory.T_world_camera, mapped.trajectory.T_world_camera)


def test_without_g2o_its_setting_is_refused_with_the_remedy(room, monkeypatch):
    monkeypatch.setitem(sys.modules, "g2opy", None)
    monkeypatch.delitem(sys.modules, "ptam_robot.graph.bundle.g2o_solver", raising=False)
    monkeypatch.delattr("ptam_robot.graph.bundle.g2o_solver", raising=False)
    with pytest.raises(InputError, match=r"pip install '.\[g2o\]'"):
        Slam(room.rig, settings={"mapping.solver": "g2o"})


@pytest.mark.parametrize(("scale", "near_rho"), [(1.0, None), (1.2, None), (0.1, 3.75)])
@pytest.mark.parametrize("pitch_error_deg", [0, 1, -1])
@pytest.mark.parametrize(("now", "before"), [(48, 40), (30, 60)], ids=["ahead", "reversing"])
def test_the_floor_measures_the_baseline_whatever_the_pitch_error(
    room, drive, scale, near_rho, pitch_error_deg, now, before
):
    builder, mount = PyramidBuilder(room.rig.camera), room.rig.mount
    floor = Floor(Mount(mount.position, np.add(mount.rpy_deg, [0, pitch_error_deg, 0])).T_robot_camera)
    own, other = builder.build(drive[now][0]), builder.build(drive[before][0])
    T = scaled(invert(room.T_world_camera(before)) @ room.T_world_camera(now), scale)
    assert FloorScaleEstimator(floor, own).measure(own, other, T, near_rho).metres_per_unit == pytest.approx(
        1 / scale, rel=0.01
    )


@pytest.mark.parametrize(("limit", "quick"), [("_MAX_OBSERVATIONS", False), ("_MAX_QUICK_OBSERVATIONS", True)])
def test_a_large_map_is_adjusted_by_a_share_of_its_points_and_the_rest_follow(room, mapped, monkeypatch, limit, quick):
    monkeypatch.setattr(adjustment, limit, int(mapped.world.points.views.sum()) // 4)
    draft, sizes = Draft(mapped.world), []
    draft.rescale(0, 1.1)
    grown = draft.snapshot()
    solver = lambda whole, *rest: sizes.append(len(whole.problem.ray)) or joint.minimise(whole, *rest)  # noqa: E731
    adjustment.adjust_keyframes(draft, np.arange(len(draft.keyframes)), solver, 20, quick=quick)
    assert sizes[0] < 0.3 * mapped.world.points.views.sum()
    before, after = (np.median(distance_to_boxes(w.cloud(), room.boxes)) for w in (grown, draft.snapshot()))
    assert after < 0.01 and before > 0.04


def test_a_waiting_keyframe_cuts_the_global_adjustment_short_and_it_is_taken_up_again(mapped):
    budgets = []

    def solver(problem, iterations, interrupted):
        budgets.append(iterations)
        any(interrupted() for _ in range(iterations))
        return problem

    whole_map = GlobalAdjustment(Draft(mapped.world), solver, CalibrationPriors(mapped.system.rig, False, False))
    whole_map.request()
    for waiting in (True, True, False):
        assert whole_map.due
        whole_map.run(5, lambda waiting=waiting: waiting)
    assert budgets == [5, 4, 3] and not whole_map.due


def test_the_floor_corrects_a_start_of_the_wrong_scale(room, drive, monkeypatch):
    from ptam_robot.mapping.initialization import motion_solver

    right = motion_solver.motion_from_floor

    def wrong(*arguments):
        motion = right(*arguments)
        return motion and motion._replace(
            T_second_first=scaled(motion.T_second_first, 1.2), inverse_depth=motion.inverse_depth / 1.2
        )

    monkeypatch.setattr(motion_solver, "motion_from_floor", wrong)
    assert scored(room, run_slam(room.rig, drive[:80], settings={"mapping.floor_scale": False})).scale < 0.9
    assert scored(room, run_slam(room.rig, drive[:80])).scale == pytest.approx(1, abs=0.01)
