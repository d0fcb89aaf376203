"""Every Jacobian against finite differences, and the sparse algebra against the dense."""

import copy

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from filter_frontend.association.validation import find_inliers
from filter_frontend.landmarks.initializers.side_filter import SideFilters
from filter_frontend.state import inverse_depth as model
from filter_frontend.state.prediction import ProcessNoise, advance, predict
from filter_frontend.state.vector import Linearised, State, landmark_block
from filter_frontend.virtual_sensor import range_bearing, relative_motion
from ptam_robot.geometry.poses import exp, invert, make_pose
from ptam_robot.geometry.two_view import homogeneous
from tests.support import numeric_jacobian

VIEW = exp(np.array([1.0, -2, 0.5, 0.4, 1.2, -0.7]))
POSE = VIEW @ exp(np.array([0.3, 0.05, 0.2, 0.03, -0.1, 0.05]))
Y = np.array([[*VIEW[:3, 3], 0.3, -0.2, 0.4]])
AXES = VIEW[None, :3, :3].copy()


def moved(T, error):
    return make_pose(Rotation.from_rotvec(error[3:6]).as_matrix() @ T[:3, :3], T[:3, 3] + error[:3])


def difference(T, origin):
    return np.concatenate([T[:3, 3] - origin[:3, 3], Rotation.from_matrix(T[:3, :3] @ origin[:3, :3].T).as_rotvec()])


def assert_jacobian(analytic, function, size):
    np.testing.assert_allclose(analytic, numeric_jacobian(function, np.zeros(size)), atol=1e-6)


def ray_of(point, T):
    local = invert(T)[:3] @ [*point, 1]
    return local[None, :2] / local[2]


@pytest.mark.parametrize("function", [model.from_camera, model.observe, range_bearing])
def test_measurement_jacobians(function):
    assert_jacobian(function(Y, AXES, POSE)[1][0], lambda e: function(Y + e[6:], AXES, moved(POSE, e))[0][0], 12)


def test_a_landmark_is_where_its_six_numbers_say():
    point = Y[0, :3] + AXES[0] @ model.direction.py_func(*Y[0, 3:5]) / Y[0, 5]
    np.testing.assert_allclose(model.observe(Y, AXES, POSE)[0], ray_of(point, POSE))
    assert range_bearing(Y, AXES, POSE)[0][0, 0] == pytest.approx(np.linalg.norm(point - POSE[:3, 3]))


def test_birth_jacobians():
    ray = np.array([[0.3, -0.4]])
    y, by_camera, by_ray = model.from_rays(ray, np.ones(1), POSE)

    def birth(error):  # the axes stay those of the estimate
        true = moved(POSE, error)
        return np.append(true[:3, 3], model.angles_of(homogeneous(ray + error[6:]) @ true[:3, :3].T @ POSE[:3, :3])[0])

    assert_jacobian(np.hstack([by_camera[0], by_ray[0]])[:5], birth, 8)
    np.testing.assert_allclose(model.observe(y, POSE[None, :3, :3].copy(), POSE)[0], ray)


@pytest.mark.parametrize("axis", np.vstack([np.eye(3), -np.eye(3)]))
def test_no_world_direction_is_singular(axis):
    T = make_pose(Rotation.align_vectors([axis], [[0, 0, 1]])[0].as_matrix(), np.zeros(3))
    y, by_camera, _ = model.from_rays(np.zeros((1, 2)), np.ones(1), T)
    assert (
        np.abs(by_camera).max() < 2
        and np.linalg.matrix_rank(model.observe(y, T[None, :3, :3].copy(), T)[1][0, :, 9:11]) == 2
    )


def test_triangulation_and_its_full_jacobian():
    point = VIEW[:3] @ [-0.5, 0.4, 3, 1]
    first, second = ray_of(point, VIEW), ray_of(point, POSE)
    sides = model.triangulate(first, VIEW[None], second, POSE)
    assert 1 / sides.rho[0] == pytest.approx(np.linalg.norm(point - POSE[:3, 3]))

    def rho(e):
        return model.triangulate(first + e[12:14], moved(VIEW, e[6:])[None], second + e[14:], moved(POSE, e)).rho

    assert_jacobian(np.hstack(sides[4:]), rho, 16)


def test_relative_motion_jacobian():
    T, J = relative_motion(VIEW, POSE)
    assert_jacobian(J, lambda e: difference(relative_motion(moved(VIEW, e[6:]), moved(POSE, e))[0], T), 12)


@pytest.fixture
def state():
    rng, state = np.random.default_rng(0), State(VIEW)
    state.velocity, state.turn_rate = np.array([0.5, -0.2, 0.1]), np.array([0.3, 0.8, -0.4])
    y, by_camera, _ = model.from_rays(rng.uniform(-0.5, 0.5, (20, 2)), rng.uniform(0.2, 1, 20), VIEW)
    new = model.Landmarks.blank(20)._replace(y=y, axes=AXES.repeat(20, axis=0))
    state.add(new, by_camera, np.zeros((20, 6, 6)), np.zeros(20, np.int64), np.zeros((20, 6, 6)))
    root = rng.normal(0, 0.003, state.P.shape)
    state.P[:] = root @ root.T
    return state


def test_motion_jacobian(state):
    def after(error):
        other = copy.deepcopy(state)
        other.correct(np.append(error, np.zeros(len(state.P) - 12)))
        advance(other, 0.3)
        return np.concatenate(
            [
                difference(other.T_world_camera, POSE)[:3],
                difference(other.T_world_camera, nominal.T_world_camera)[3:],
                other.velocity,
                other.turn_rate,
            ]
        )

    nominal = copy.deepcopy(state)
    assert_jacobian(advance(nominal, 0.3), after, 12)


def test_sparse_prediction_equals_the_dense_one(state):
    before, F = state.P.copy(), np.eye(len(state.P))
    F[:12, :12] = advance(copy.deepcopy(state), 0.1)
    predict(state, 0.1, ProcessNoise(4, 6))
    noise = F[:, 6:12] @ np.diag(np.repeat([0.4, 0.6], 3) ** 2) @ F[:, 6:12].T
    np.testing.assert_allclose(state.P, F @ before @ F.T + noise, atol=1e-15)
    np.testing.assert_array_equal(state.P[12:, 12:], before[12:, 12:])


def measured(state, innovation):
    H = 300 * model.observe(state.landmarks.y, state.landmarks.axes, state.T_world_camera)[1]
    dense = np.zeros((20, 2, len(state.P) // 6, 6))
    dense[:, :, 0], dense[np.arange(20), :, landmark_block(np.arange(20))] = H[:, :, :6], H[:, :, 6:]
    return Linearised(landmark_block(np.arange(20)), H[:, :, :6], H[:, :, 6:], innovation), dense.reshape(40, -1)


def test_sparse_update_equals_the_dense_one(state):
    predict(state, 0.3, ProcessNoise(1, 1))
    (sparse, H), P = measured(state, np.zeros((20, 2))), state.P.copy()
    state.update(*state.innovation_covariance(sparse), sparse.innovation)
    np.testing.assert_allclose(state.P, P - P @ H.T @ np.linalg.solve(H @ P @ H.T + np.eye(40), H @ P), atol=1e-12)


def test_adding_landmarks_equals_the_dense_form(state):
    rng, P = np.random.default_rng(1), state.P.copy()
    by_camera, by_view, noise = *rng.normal(size=(2, 2, 6, 6)), np.tile(np.eye(6), (2, 1, 1))
    state.add(model.Landmarks.blank(2), by_camera, noise, np.array([3, 3]), by_view)
    J = np.vstack([np.eye(len(P)), np.zeros((12, len(P)))])
    J[-12:, :6], J[-12:, 18:24] = by_camera.reshape(12, 6), by_view.reshape(12, 6)
    np.testing.assert_allclose(state.P, J @ P @ J.T + np.diag(np.arange(len(J)) >= len(P)), atol=1e-12)
    state.keep(np.arange(22) < 20)
    np.testing.assert_array_equal(state.P, P)


def test_updates_keep_the_covariance_sound_and_learn_nothing_of_the_scale(state):
    rng, centre = np.random.default_rng(2), np.zeros(3)
    state.add_scale_uncertainty(centre, 0.2)
    for _ in range(200):
        predict(state, 0.005, ProcessNoise(1, 0.2))
        sparse, H = measured(state, rng.normal(size=(20, 2)))
        np.testing.assert_allclose(H @ state.unobservable_directions(centre).T, 0, atol=1e-9)
        state.update(*state.innovation_covariance(sparse), sparse.innovation)
    np.testing.assert_array_equal(state.P, state.P.T)
    assert np.linalg.eigvalsh(state.P).min() > -1e-12
    assert (np.sqrt(state.inverse_range_variances()) > 0.18 * state.landmarks.y[:, 5]).all()


def test_validation_removes_matches_that_each_lie_inside_their_ellipse(state):
    rng = np.random.default_rng(3)
    state.P[:] *= 1e-4
    predict(state, 0.1, ProcessNoise(3, 3))
    S = state.innovation_covariance(measured(state, None)[0])[0]
    innovation = (np.linalg.cholesky(S) @ rng.normal(size=40)).reshape(20, 2)
    innovation[:6] += 9 * rng.choice([-1, 1], (6, 2))
    assert np.sqrt(S.diagonal()).min() > 9
    kept = find_inliers(S, innovation)
    assert not kept[:6].any() and kept[6:].sum() >= 13


def test_the_side_filter_follows_parallax_and_depth():
    rng, sides = np.random.default_rng(0), SideFilters.initial(np.arange(1), 0, 1)
    for step in range(1, 101):
        sigmas = np.array([0.01, 0.5 / step])
        sides.step(np.arange(1), rng.normal([[0.002 * step, 0.25]], sigmas), sigmas[None] ** 2)
    np.testing.assert_allclose(sides.x[0], [0.2, 0.002, 0.25], atol=0.007)
