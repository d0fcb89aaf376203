import numpy as np
import pytest

from ptam_robot.graph.bundle.sparse_blocks import add_block, connect, solve_blocks, sparsity_of
from ptam_robot.kernels.arrays import IndexTable, Matrix
from ptam_robot.kernels.compiled import kernel


@kernel
def solved(pairs: IndexTable, A: Matrix, b: Matrix) -> tuple[Matrix, int]:
    graph, x = np.zeros((len(b), len(b) // 64 + 1), np.int64), b.copy()
    for p in range(len(pairs)):
        connect(graph, pairs[p, 0], pairs[p, 1])
    outline = sparsity_of(graph)
    S = np.zeros((len(outline.column), 6, 8))
    for p in range(len(pairs)):
        i, j = pairs[p, 0], pairs[p, 1]
        add_block(outline, S, i, j, A[6 * i : 6 * i + 6, 6 * j : 6 * j + 6], 1.0)
        for k in range(6):
            x[outline.row[i], k] = b[i, k]
    solve_blocks(outline, S, x)
    return x[outline.row], len(S)


def test_a_corridor_driven_three_times_is_solved_exactly_and_stays_sparse():
    rng, lap = np.random.default_rng(0), 70
    count = 3 * lap
    pairs = [(i, j) for i in range(count) for j in range(i + 1) if (i - j) % lap < 3]
    A = 40 * np.eye(6 * count)
    for i, j in pairs:
        A[6 * i : 6 * i + 6, 6 * j : 6 * j + 6] += (block := rng.normal(size=(6, 6)))
        A[6 * j : 6 * j + 6, 6 * i : 6 * i + 6] += block.T
    b = rng.normal(size=(count, 6))
    x, blocks = solved(np.array(pairs), A, b)
    assert x.ravel() == pytest.approx(np.linalg.solve(A, b.ravel()), abs=1e-10)
    assert blocks < 20 * count  # in the order of time it would be 80
