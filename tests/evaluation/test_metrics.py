import runpy

import numpy as np
import pytest
from evo.core import metrics as evo
from evo.core import sync
from evo.core.trajectory import PoseTrajectory3D
from scipy.spatial.transform import Rotation

from ptam_robot import Trajectory
from ptam_robot.evaluation.metrics import Pairs, drift_percent, figures, nees, pair_up, score
from ptam_robot.geometry.poses import exp, planar_pose, scaled
from ptam_robot.io.trajectory_file import read_trajectory, write_trajectory

ANGLES = np.linspace(0, 2 * np.pi, 100, endpoint=False)
CIRCLE = Trajectory(ANGLES, np.array([planar_pose(np.cos(a), np.sin(a), a) for a in ANGLES]))


def test_a_circle_twice_as_large_in_another_frame():
    result = score(CIRCLE, Trajectory(ANGLES + 0.001, exp(np.arange(6.0)) @ scaled(CIRCLE.T_world_camera, 2)))
    assert result[:5] == pytest.approx((1, 1, 0, 0.5, 0), abs=1e-9)
    assert result.path_m == pytest.approx(2 * np.pi * 0.99, rel=1e-3)


@pytest.mark.parametrize(("count", "coverage"), [(40, 0.4), (2, 0), (0, 0)])
def test_coverage(count, coverage):
    assert score(CIRCLE, Trajectory(ANGLES[:count], CIRCLE.T_world_camera[:count])).coverage == coverage


def wandering(seed):
    """A curved reference at 20 Hz, and an estimate that drifts, in another frame and scale and with a gap."""
    rng, truth, ours = np.random.default_rng(seed), [np.eye(4)], [exp(np.arange(6.0))]
    for step in np.array([0, 0, 0.05, 0, 0.01, 0]) + rng.normal(0, 0.003, (299, 6)):
        truth.append(truth[-1] @ exp(step))
        ours.append(ours[-1] @ scaled(exp(step + rng.normal(0, 0.001, 6)), 1.03))
    times = 1.4e9 + np.arange(300) / 20
    return Trajectory(times, np.array(truth)), Trajectory(times[:280] + 0.001, np.array(ours[:280]))


def evo_error(metric, reference, estimate, statistic="rmse", scale=None):
    pair = [PoseTrajectory3D(poses_se3=list(t.T_world_camera), timestamps=t.timestamps) for t in (reference, estimate)]
    truth, ours = sync.associate_trajectories(*pair, max_diff=0.005)
    if scale is not None:
        ours.align(truth, correct_scale=scale)
    metric.process_data((truth, ours))
    return metric.get_all_statistics()[statistic]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("metric", [True, False])
def test_the_figures_are_evos(seed, metric):
    both, relation = wandering(seed), evo.PoseRelation
    ours = figures(*both, metric)
    assert ours["ate_se3"] == pytest.approx(evo_error(evo.APE(), *both, scale=False), rel=1e-6)
    assert ours["ate_sim3"] == pytest.approx(evo_error(evo.APE(), *both, scale=True), rel=1e-6)
    for name, kind in (("rpe_m", relation.translation_part), ("rpe_deg", relation.rotation_angle_deg)):
        theirs = evo_error(evo.RPE(kind, 20, evo.Unit.frames, all_pairs=True), *both, scale=not metric)
        assert ours[name] == pytest.approx(theirs, rel=0.01)
    stretch = evo.RPE(relation.translation_part, 3, evo.Unit.meters, 0.1, all_pairs=True, pairs_from_reference=True)
    assert drift_percent(pair_up(*both), np.array([3.0])) == pytest.approx(100 / 3 * evo_error(stretch, *both, "mean"))


def test_scale_error_and_drift_of_a_line_that_is_too_long():
    line = Trajectory(np.arange(101) / 10, np.array([planar_pose(x, 0, 0) for x in np.arange(101.0)]))
    result = figures(line, line._replace(T_world_camera=scaled(line.T_world_camera, 1.02)), metric=True)
    assert (result["scale_error_pct"], result["drift_pct"], result["rpe_m"]) == pytest.approx((2, 2, 0.2), rel=0.01)


def test_errors_drawn_from_their_covariance_have_a_nees_of_six():
    rng = np.random.default_rng(0)
    root, truth = rng.normal(0, 0.01, (6, 6)), np.tile(exp(np.arange(6.0)), (3000, 1, 1))
    errors, ours = rng.normal(size=(3000, 6)) @ root.T, truth.copy()
    ours[:, :3, 3] -= errors[:, :3]
    ours[:, :3, :3] = Rotation.from_rotvec(-errors[:, 3:]).as_matrix() @ truth[:, :3, :3]
    values = nees(Pairs(np.arange(3000), truth, ours), np.tile(root @ root.T, (3000, 1, 1)))
    assert values.mean() == pytest.approx(6, abs=0.2)


def test_ate_is_the_outside_scorers_on_every_recording(data, tmp_path):
    scorer = runpy.run_path(str(data.parent / "tools/score.py")) if (data.parent / "tools").exists() else None
    if scorer is None:
        pytest.skip("the scorer is not beside the recordings")
    for file in data.glob("*/reference.txt"):
        reference = read_trajectory(file)
        poses = scaled(reference.T_world_camera, 1.1)
        poses[:, :3, 3] += np.random.default_rng(0).normal(0, 0.1, (len(poses), 3))
        write_trajectory(tmp_path / "ours.txt", Trajectory(reference.timestamps[5::3], poses[5::3]))
        ours = score(reference, read_trajectory(tmp_path / "ours.txt"))._asdict()
        assert ours == pytest.approx(scorer["score"](file, tmp_path / "ours.txt"), rel=2e-3, abs=5e-5)  # it rounds
