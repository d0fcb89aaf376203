"""Spread a loop's error over the keyframes that it runs through: a graph of similarities, in g2o."""

from typing import Any, NamedTuple

import g2opy as g2o
import numpy as np

from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Links, rows

_ITERATIONS, _CONVERGED = 10, 0.01


class Loop(NamedTuple):
    keyframe: int
    earlier: int
    T_keyframe_world: Array  # where the earlier part of the map puts the keyframe
    scale: float  # the keyframe's depths over the earlier part's


def drift_allowances(draft: Draft, links: Links) -> tuple[Array, Array]:
    """How wrong each link may be at most, in length and in angle."""
    T = draft.T_keyframe_world[links.a] @ invert(draft.T_keyframe_world[links.b])
    length = np.linalg.norm(T[:, :3, 3], axis=1)
    angle = np.arccos(((np.einsum("nii->n", T[:, :3, :3]) - 1) / 2).clip(-1, 1))
    metric = np.array([source is not None for source in draft.scale_sources])[draft.segment[links.a]]
    return length * np.where(links.dead_reckoned, 0.3, np.where(metric, 0.03, 0.1)), np.where(
        links.dead_reckoned, 0.1 + 0.2 * angle, 0.003 + 0.02 * angle
    )


def distribute(draft: Draft, loop: Loop) -> None:
    """Move the segment's keyframes, and grow the depths around each, so that the loop closes."""
    segment = draft.segment[loop.keyframe]
    own, poses = np.flatnonzero(draft.segment == segment), draft.T_keyframe_world
    optimizer = g2o.SparseOptimizer()
    # A long chain bends easily, and Levenberg's damping would take many steps to let it.
    optimizer.set_algorithm(g2o.OptimizationAlgorithmDogleg(g2o.BlockSolverSim3(g2o.LinearSolverEigenSim3())))
    vertices = {}
    for k in own.tolist():
        vertex = vertices[k] = g2o.VertexSim3Expmap()
        vertex.set_id(k)
        vertex.set_estimate(_similarity(poses[k], 1.0))
        vertex.set_fixed(bool(k == own[0]))
        optimizer.add_vertex(vertex)

    def connect(a: int, b: int, T_b_a: Any, sigmas: tuple[float, float, float]) -> None:
        edge = g2o.EdgeSim3()
        edge.set_vertex(0, vertices[a])
        edge.set_vertex(1, vertices[b])
        edge.set_measurement(T_b_a)
        edge.set_information(np.diag(np.repeat(sigmas, [3, 3, 1]) ** -2.0))
        optimizer.add_edge(edge)

    links = rows(draft.links, draft.segment[draft.links.a] == segment)
    lengths, angles = drift_allowances(draft, links)
    least, scale_sigma = float(np.median(lengths)) + 1e-9, 0.003 if draft.scale_sources[segment] else 0.03
    for a, b, dead_reckoned, length, angle in zip(*links, lengths, angles, strict=True):
        connect(
            a,
            b,
            _similarity(poses[b] @ invert(poses[a]), 1.0),
            (angle, length + least, 0.05 if dead_reckoned else scale_sigma),
        )
    closing = _similarity(loop.T_keyframe_world @ invert(poses[loop.earlier]), loop.scale)
    connect(loop.earlier, loop.keyframe, closing, (0.002, least / 2, 0.01))
    optimizer.initialize_optimization()
    optimizer.compute_active_errors()
    for _ in range(_ITERATIONS):
        before = optimizer.active_chi2()
        optimizer.optimize(1)
        optimizer.compute_active_errors()
        if before - optimizer.active_chi2() < _CONVERGED * before + 1:
            break
    growth = np.ones(len(poses))
    for k, vertex in vertices.items():
        S = vertex.estimate()
        poses[k], growth[k] = make_pose(S.rotation().matrix(), S.translation() / S.scale()), 1 / S.scale()
    draft.scale_depths(growth)


def _similarity(T: Array, scale: float) -> Any:
    return g2o.Sim3(np.asfortranarray(T[:3, :3]), scale * T[:3, 3], scale)
