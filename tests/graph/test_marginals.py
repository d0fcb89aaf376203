"""The covariances that come from the graph."""

import numpy as np
import pytest

from ptam_robot.graph.bundle import sparse_blocks
from ptam_robot.kernels.arrays import Indices
from ptam_robot.kernels.compiled import kernel
from ptam_robot.simulation.simulator import Simulator
from scripts.benchmarks.consistency import drawn_rig, pose_nees
from tests.support import SMALL


@kernel
def _sparsity(a: Indices, b: Indices) -> sparse_blocks.Sparsity:
    graph = np.zeros((b.max() + 1, 1), np.int64)
    for n in range(len(a)):
        sparse_blocks.connect(graph, a[n], b[n])
    return sparse_blocks.sparsity_of(graph)


@pytest.mark.parametrize("seed", range(3))
def test_the_selected_inverse_is_that_of_the_dense_matrix(seed):
    rng, count = np.random.default_rng(seed), 12
    chain = np.arange(count)
    a, b = np.r_[chain, chain[:-1], rng.integers(0, count, 4)], np.r_[chain, chain[1:], rng.integers(0, count, 4)]
    sparsity = _sparsity(a, b)
    H = np.eye(6 * count)
    for pair in sparsity.row[np.column_stack([a, b])]:
        J = np.zeros((6, count, 6))
        J[:, pair] = rng.normal(size=(6, 2, 6))
        H += J.reshape(6, -1).T @ J.reshape(6, -1)
    rows = np.repeat(chain, np.diff(sparsity.start))

    def blocks(dense):
        return dense.reshape(count, 6, count, 6)[rows, :, sparsity.column]

    root = np.pad(blocks(np.linalg.cholesky(H).T), ((0, 0), (0, 0), (0, 2)))
    inverse = sparse_blocks.selected_inverse(sparsity, np.ascontiguousarray(root))
    np.testing.assert_allclose(inverse[:, :, :6], blocks(np.linalg.inv(H)), atol=1e-10)


def test_the_covariance_is_neither_too_small_nor_too_large_for_rigs_from_the_priors():
    simulator = Simulator("room", 3, camera=SMALL, fps=10)
    images = list(map(simulator.image, range(120)))
    rigs = [drawn_rig(simulator.rig, seed) for seed in range(20)]
    nees = [pose_nees(simulator, images, rig, "keyframe", wheels=n % 2)[:, 0].mean() for n, rig in enumerate(rigs)]
    assert 3 < np.mean(nees) < 9
