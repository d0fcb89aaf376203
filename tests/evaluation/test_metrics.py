import numpy as np
import pytest

from ptam_robot import Trajectory
from ptam_robot.evaluation.metrics import score
from ptam_robot.geometry.poses import exp, planar_pose, stretched

ANGLES = np.linspace(0, 2 * np.pi, 100, endpoint=False)
CIRCLE = Trajectory(ANGLES, np.array([planar_pose(np.cos(a), np.sin(a), a) for a in ANGLES]))


def test_a_circle_twice_as_large_in_another_frame():
    result = score(CIRCLE, Trajectory(ANGLES + 0.001, exp(np.arange(6.0)) @ stretched(CIRCLE.T_world_camera, 2)))
    assert result[:5] == pytest.approx((1, 1, 0, 0.5, 0), abs=1e-9)
    assert result.path_m == pytest.approx(2 * np.pi * 0.99, rel=1e-3)


@pytest.mark.parametrize(("count", "coverage"), [(40, 0.4), (2, 0), (0, 0)])
def test_coverage(count, coverage):
    assert score(CIRCLE, Trajectory(ANGLES[:count], CIRCLE.T_world_camera[:count])).coverage == coverage
