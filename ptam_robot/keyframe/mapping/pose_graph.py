"""Spread a loop's error over its segment by optimising a pose graph of similarity transforms in g2o."""

from typing import Any, NamedTuple

import g2opy as g2o
import numpy as np

from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Links, rows

# A link's translation may be wrong by these shares of its length. Without a source of metres the scale drifts too,
# and wheels alone may slip.
_METRIC_DRIFT_SHARE = 0.03
_UNSCALED_DRIFT_SHARE = 0.1
_DEAD_RECKONED_DRIFT_SHARE = 0.3
# A link's rotation may be wrong by a fixed angle plus a share of its turn. Both are far larger without vision.
_VISUAL_DRIFT_RAD = 0.003
_VISUAL_TURN_DRIFT_SHARE = 0.02
_DEAD_RECKONED_DRIFT_RAD = 0.1
_DEAD_RECKONED_TURN_DRIFT_SHARE = 0.2
# These are the standard deviations of the logarithm of the scale across a link. A source of metres holds the scale,
# and across a dead-reckoned link no shared points do.
_METRIC_SCALE_SIGMA = 0.003
_UNSCALED_SCALE_SIGMA = 0.03
_DEAD_RECKONED_SCALE_SIGMA = 0.05
# The edge that closes the loop is measured directly, so its pose is stiffer than a typical link's. Its translation's
# standard deviation is the links' median bound divided by this ratio, which suits any unit of length.
_LOOP_ROTATION_SIGMA_RAD = 0.002
_LOOP_STIFFNESS_RATIO = 2
_LOOP_SCALE_SIGMA = 0.01
# A global bundle adjustment follows, so a rough optimum is enough. The optimisation ends when a step lowers chi² by
# less than a share of it plus a constant, or after this many iterations.
_CONVERGED_SHARE = 0.01
_CONVERGED_CHI2 = 1
_MAX_ITERATIONS = 10


class Loop(NamedTuple):
    """The measurement that a keyframe sees the same place as an earlier one."""

    keyframe: int
    earlier: int
    T_keyframe_world: Array  # the keyframe's pose according to the earlier part of the map
    scale: float  # the ratio of the keyframe's depths to the earlier part's


def drift_bounds(draft: Draft, links: Links) -> tuple[Array, Array]:
    """Return the largest plausible error of each link, in the map's unit of length and in radians."""
    T = draft.T_keyframe_world[links.a] @ invert(draft.T_keyframe_world[links.b])
    length = np.linalg.norm(T[:, :3, 3], axis=1)
    angle = np.arccos(((np.einsum("nii->n", T[:, :3, :3]) - 1) / 2).clip(-1, 1))
    metric = np.array([source is not None for source in draft.scale_sources])[draft.segment[links.a]]
    visual_share = np.where(metric, _METRIC_DRIFT_SHARE, _UNSCALED_DRIFT_SHARE)
    length_bound = length * np.where(links.dead_reckoned, _DEAD_RECKONED_DRIFT_SHARE, visual_share)
    angle_bound = np.where(
        links.dead_reckoned,
        _DEAD_RECKONED_DRIFT_RAD + _DEAD_RECKONED_TURN_DRIFT_SHARE * angle,
        _VISUAL_DRIFT_RAD + _VISUAL_TURN_DRIFT_SHARE * angle,
    )
    return length_bound, angle_bound


def distribute(draft: Draft, loop: Loop) -> None:
    """Close a loop within one segment, by moving its keyframes and rescaling the depths of each one's points."""
    poses = draft.T_keyframe_world
    optimizer = g2o.SparseOptimizer()
    # A long chain bends easily, and Levenberg's damping would take many steps to let it, so this uses dogleg.
    optimizer.set_algorithm(g2o.OptimizationAlgorithmDogleg(g2o.BlockSolverSim3(g2o.LinearSolverEigenSim3())))
    vertices = _add_vertices(optimizer, poses, np.flatnonzero(draft.segment == draft.segment[loop.keyframe]))
    _add_edges(optimizer, vertices, draft, loop)
    _optimise(optimizer)
    scale_change = np.ones(len(poses))
    for k, vertex in vertices.items():
        S = vertex.estimate()
        poses[k] = make_pose(S.rotation().matrix(), S.translation() / S.scale())
        scale_change[k] = 1 / S.scale()
    draft.scale_depths(scale_change)


def _add_vertices(optimizer: Any, poses: Array, keyframes: Array) -> dict[int, Any]:
    """Add a vertex for each of the keyframes, of which the first is fixed. Return the vertices by keyframe."""
    vertices = {}
    for k in keyframes.tolist():
        vertex = vertices[k] = g2o.VertexSim3Expmap()
        vertex.set_id(k)
        vertex.set_estimate(_similarity(poses[k], 1.0))
        vertex.set_fixed(bool(k == keyframes[0]))
        optimizer.add_vertex(vertex)
    return vertices


def _add_edges(optimizer: Any, vertices: dict[int, Any], draft: Draft, loop: Loop) -> None:
    """Add an edge for each link of the segment, at its current relative pose, and the edge that closes the loop."""

    def connect(a: int, b: int, T_b_a: Any, sigmas: tuple[float, float, float]) -> None:
        """Add an edge with these standard deviations of its rotation, its translation and its log scale."""
        edge = g2o.EdgeSim3()
        edge.set_vertex(0, vertices[a])
        edge.set_vertex(1, vertices[b])
        edge.set_measurement(T_b_a)
        edge.set_information(np.diag(np.repeat(sigmas, [3, 3, 1]) ** -2.0))
        optimizer.add_edge(edge)

    segment, poses = draft.segment[loop.keyframe], draft.T_keyframe_world
    links = rows(draft.links, draft.segment[draft.links.a] == segment)
    lengths, angles = drift_bounds(draft, links)
    # The median is added to every link's bound, so that a link of no length, as in a turn on the spot, is not rigid.
    median_length = float(np.median(lengths)) + 1e-9
    visual_scale_sigma = _METRIC_SCALE_SIGMA if draft.scale_sources[segment] else _UNSCALED_SCALE_SIGMA
    for a, b, dead_reckoned, length, angle in zip(*links[:3], lengths, angles, strict=True):
        scale_sigma = _DEAD_RECKONED_SCALE_SIGMA if dead_reckoned else visual_scale_sigma
        connect(a, b, _similarity(poses[b] @ invert(poses[a]), 1.0), (angle, length + median_length, scale_sigma))
    closing = _similarity(loop.T_keyframe_world @ invert(poses[loop.earlier]), loop.scale)
    sigmas = _LOOP_ROTATION_SIGMA_RAD, median_length / _LOOP_STIFFNESS_RATIO, _LOOP_SCALE_SIGMA
    connect(loop.earlier, loop.keyframe, closing, sigmas)


def _optimise(optimizer: Any) -> None:
    optimizer.initialize_optimization()
    optimizer.compute_active_errors()
    for _ in range(_MAX_ITERATIONS):
        before = optimizer.active_chi2()
        optimizer.optimize(1)
        optimizer.compute_active_errors()
        if before - optimizer.active_chi2() < _CONVERGED_SHARE * before + _CONVERGED_CHI2:
            break


def _similarity(T: Array, scale: float) -> Any:
    """Return g2o's similarity that applies the rigid transform T and then scales by `scale`."""
    return g2o.Sim3(np.asfortranarray(T[:3, :3]), scale * T[:3, 3], scale)
