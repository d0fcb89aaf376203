"""The same adjustment in g2o: slower, and an independent check on the compiled solver."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import g2opy as g2o
import numpy as np

from ptam_robot.geometry.poses import skew
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping.bundle.problem import HUBER_SIGMAS, Problem, reprojection_errors

_CHUNK = 1000  # g2opy's add_edge takes time in proportion to the edges already added
_EXTRA_ITERATIONS = 8  # g2o starts heavily damped, and the binding has no way to change that
_STIFFNESS = 1e5
_LEAST_RHO = 1e-7  # g2o divides by the inverse depth


def adjust(problem: Problem, iterations: int, interrupted: Callable[[], bool] = bool) -> Problem:
    """The problem with better poses and points. g2o cannot be interrupted without spoiling later solves."""
    optimizer = _graph()
    algorithm = g2o.OptimizationAlgorithmLevenberg(g2o.BlockSolverSE3(g2o.LinearSolverEigenSE3()))
    optimizer.set_algorithm(algorithm)

    # g2o has no edge for a second camera, so each right view is a pose of its own, tied stiffly to its keyframe.
    # It also drops an edge that names a vertex twice, so fixed poses stand in for an anchor that sees its own point.
    count, stereo = len(problem.free), np.unique(problem.keyframe[problem.right])
    estimates = [*problem.T_keyframe_world, *(problem.T_right_left @ problem.T_keyframe_world), problem.T_right_left]
    poses = [
        _vertex(g2o.VertexSE3Expmap(), k, _se3(T), optimizer) for k, T in enumerate([*estimates, np.eye(4), np.eye(4)])
    ]
    for vertex, free in zip(poses, [*problem.free, *problem.free, False, False, False], strict=True):
        vertex.set_fixed(not free)
    for k in stereo[problem.free[stereo]]:
        tie = g2o.EdgeSE3Expmap()
        root = _STIFFNESS * _from_g2o_error(estimates[count + k], problem.T_right_left)
        optimizer.add_edge(
            _edge(tie, (poses[k], poses[count + k]), _se3(problem.T_right_left), root.T @ root, robust=False)
        )
    xy_rho = problem.xy_rho.copy()
    xy_rho[np.abs(xy_rho[:, 2]) < _LEAST_RHO, 2] = _LEAST_RHO
    points = [_vertex(g2o.VertexPointXYZ(), len(poses) + index, row, optimizer) for index, row in enumerate(xy_rho)]
    for vertex in points:
        vertex.set_marginalized(True)
    edges, parts = _edges(problem, poses, points), []
    while chunk := list(islice(edges, _CHUNK)):
        parts.append(_graph())  # kept to the end, because its edges point at its camera
        for edge in chunk:
            if not parts[-1].add_edge(edge):
                raise RuntimeError(f"g2o refused an edge: {edge}")
        optimizer.add_graph(parts[-1])
    optimizer.recompute_jacobian_workspace_size()
    optimizer.initialize_optimization()
    optimizer.optimize(iterations + _EXTRA_ITERATIONS)
    adjusted = np.array([vertex.estimate().to_homogeneous_matrix() for vertex in poses[:count]])
    adjusted[~problem.free] = problem.T_keyframe_world[~problem.free]
    return problem._replace(T_keyframe_world=adjusted, xy_rho=np.array([vertex.estimate() for vertex in points]))


def _graph() -> Any:
    graph, camera = g2o.SparseOptimizer(), g2o.CameraParameters(1.0, np.zeros(2), 0.0)
    camera.set_id(0)
    graph.add_parameter(camera)
    return graph


def _edges(problem: Problem, poses: list[Any], points: list[Any]) -> Iterator[Any]:
    information = problem.weight.transpose(0, 2, 1) @ problem.weight
    for o, (p, k) in enumerate(zip(problem.observed_points(), problem.keyframe, strict=True)):
        right = int(problem.right[o])
        pair = poses[k + right * len(problem.free)], poses[problem.anchor[p]]
        if k == problem.anchor[p]:
            pair = poses[-2 - right], poses[-1]
        edge = _edge(g2o.EdgeProjectPSI2UV(), (points[p], *pair), problem.ray[o], information[o])
        edge.set_parameter_id(0, 0)
        yield edge
    for p in np.flatnonzero(reprojection_errors(problem)[1] > 0.3 * problem.rho_sigma):
        yield _edge(g2o.EdgeXYZPrior(), (points[p],), problem.xy_rho[p], np.diag([0, 0, problem.rho_sigma**-2]))
    for a, b, T_a_b, weight in zip(*problem.constraints, strict=True):
        root = weight @ _from_g2o_error(problem.T_keyframe_world[a], T_a_b)
        yield _edge(g2o.EdgeSE3Expmap(), (poses[b], poses[a]), _se3(T_a_b), root.T @ root)


def _from_g2o_error(T_a_world: Array, T_a_b: Array) -> Array:
    """g2o's error is a (rotation, translation) twist in the world; ours is (translation, rotation) in a."""
    R = T_a_world[:3, :3]
    return np.block([[skew(T_a_world[:3, 3] - T_a_b[:3, 3]) @ R, R], [R, np.zeros((3, 3))]])


def _se3(T: Array) -> Any:
    return g2o.SE3Quat(T[:3, :3], T[:3, 3])


def _vertex(vertex: Any, index: int, estimate: Any, optimizer: Any) -> Any:
    vertex.set_id(index)
    vertex.set_estimate(estimate)
    optimizer.add_vertex(vertex)
    return vertex


def _edge(edge: Any, vertices: tuple[Any, ...], measurement: Any, information: Array, robust: bool = True) -> Any:
    for index, vertex in enumerate(vertices):
        edge.set_vertex(index, vertex)
    edge.set_measurement(measurement)
    edge.set_information(information)
    if robust:
        edge.set_robust_kernel(g2o.RobustKernelHuber(HUBER_SIGMAS))
    return edge
