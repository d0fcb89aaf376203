import numpy as np
import pytest

from scripts.planar_study.planar_ekf import METHODS, bearing, triangle
from scripts.planar_study.study import one_run
from tests.support import numeric_jacobian


def test_jacobians():
    x = np.array([1, 2, 0.3, -1, 0.5, 0.7, 0.1])
    expected = numeric_jacobian(lambda x: bearing(x[:3], x[None, 3:])[0], x)
    np.testing.assert_allclose(bearing(x[:3], x[None, 3:])[1], expected, atol=1e-7)
    x = np.array([0, 0, np.arctan2(3, 5), 1, 0, np.arctan2(3, 4)])
    alpha, rho, J = triangle(x[None, :3], x[None, 3:])
    assert (alpha[0], rho[0]) == pytest.approx((x[5] - x[2], 1 / 5))
    np.testing.assert_allclose(J, numeric_jacobian(lambda x: triangle(x[None, :3], x[None, 3:])[1], x), atol=1e-6)


@pytest.mark.parametrize("method", METHODS[:3])
def test_each_of_the_papers_methods_is_consistent_while_the_known_landmarks_are_in_view(method):
    assert 0.3 < np.mean([one_run(method, "a", seed, steps=50) for seed in range(5)]) < 6
