import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from ptam_robot import Mount
from ptam_robot.geometry.poses import exp, from_tum, invert, log, orthonormalised, skew, to_tum
from ptam_robot.geometry.two_view import homogeneous, transfer, triangulate

twists = st.lists(st.floats(-1.7, 1.7), min_size=6, max_size=6).map(np.array)


@given(twists)
def test_exp_is_the_matrix_exponential_and_log_undoes_it(twist):
    generator = np.zeros((4, 4))
    generator[:3, :3], generator[:3, 3] = skew(twist[3:]), twist[:3]
    np.testing.assert_allclose(exp(twist), expm(generator), atol=1e-7)
    np.testing.assert_allclose(log(exp(twist)), twist, atol=1e-7)


@given(twists)
def test_inverse_and_tum_rows(twist):
    T = exp(twist)
    np.testing.assert_allclose(invert(T) @ T, np.eye(4), atol=1e-9)
    np.testing.assert_allclose(from_tum(to_tum(T[None]))[0], T, atol=1e-9)


def test_rounding_is_removed():
    T = orthonormalised(exp(np.arange(6.0)) * (1 + 1e-7))
    np.testing.assert_allclose(T[:3, :3] @ T[:3, :3].T, np.eye(3), atol=1e-12)


@given(twists)
def test_triangulation_finds_the_depth(twist):
    rng, T = np.random.default_rng(0), exp(0.1 * twist + [0.3, 0, 0, 0, 0, 0])
    rays, rho = rng.uniform(-0.5, 0.5, (20, 2)), rng.uniform(0, 0.5, 20)
    second = transfer(rays, rho, T)
    np.testing.assert_allclose(triangulate(rays, second, T), rho, atol=1e-7)
    seen = (homogeneous(rays) / rho[:, None]) @ T[:3, :3].T + T[:3, 3]
    np.testing.assert_allclose(second, seen[:, :2] / seen[:, 2:])


@pytest.mark.parametrize(
    ("rpy_deg", "camera_axis", "in_robot"),
    [
        ((0, 0, 0), 2, (1, 0, 0)),
        ((0, 0, 0), 0, (0, -1, 0)),
        ((0, 90, 0), 2, (0, 0, -1)),
        ((0, 0, 90), 2, (0, 1, 0)),
        ((90, 0, 0), 0, (0, 0, -1)),
    ],
)
def test_mount_angles(rpy_deg, camera_axis, in_robot):
    np.testing.assert_allclose(Mount((0, 0, 1), rpy_deg).T_robot_camera[:3, camera_axis], in_robot, atol=1e-12)
