"""Solve the bundle adjustment with g2o, which is slower than the compiled solver and is an independent check on it."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import g2opy as g2o
import numpy as np

from ptam_robot.geometry.poses import skew
from ptam_robot.graph.bundle import joint
from ptam_robot.graph.bundle.problem import (
    Interrupt,
    Problem,
    never_interrupt,
    reprojection_errors,
)
from ptam_robot.graph.freezing import as_constraints
from ptam_robot.graph.losses import HUBER_SIGMAS
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Constraints

# g2opy's `add_edge` takes time in proportion to the edges already added, so the graph is merged from small parts.
_CHUNK_EDGES = 1000
# g2o begins heavily damped, and the binding has no way to change that, so it needs more iterations.
_EXTRA_ITERATIONS = 8
# This weight, an inverse standard deviation, makes the edge between the two cameras of a stereo pair as good as rigid.
_STEREO_EDGE_WEIGHT = 1e5
# g2o divides by the inverse depth, so that must not be zero.
_MIN_RHO = 1e-7
# A point gets a prior on its inverse depth only if its sigma exceeds this share of the prior's. The observations
# alone hold the other points.
_WEAK_DEPTH_SHARE = 0.3


def minimise(graph: joint.Graph, iterations: int, interrupted: Interrupt = never_interrupt) -> joint.Graph:
    """Adjust by g2o if only poses and points are free. It has no other vertices, and no edge for floor or depth."""
    if graph.blocks.free or graph.problem.depth.any():
        return joint.minimise(graph, iterations, interrupted)
    constraints, keyframes = as_constraints(graph.factors, graph.values), graph.blocks.keyframes
    constraints = constraints._replace(a=keyframes.searchsorted(constraints.a), b=keyframes.searchsorted(constraints.b))
    return graph.with_problem(_adjust(graph.problem, constraints, iterations))


def _adjust(problem: Problem, constraints: Constraints, iterations: int) -> Problem:
    """Return the problem with adjusted poses and points.

    It runs to its end, because g2o cannot be interrupted without spoiling later solves.
    """
    optimizer = _graph()
    algorithm = g2o.OptimizationAlgorithmLevenberg(g2o.BlockSolverSE3(g2o.LinearSolverEigenSE3()))
    optimizer.set_algorithm(algorithm)
    poses = _add_poses(problem, optimizer)
    points = _add_points(problem, optimizer, len(poses))
    # g2opy 2.1 has no prior on a point, so a prior is the point's offset from this fixed origin.
    origin = _vertex(g2o.VertexPointXYZ(), len(poses) + len(points), np.zeros(3), optimizer)
    origin.set_fixed(True)
    edges = _edges(problem, constraints, poses, points, origin)
    parts = []  # Each part must outlive the solve, because its edges point at its camera parameters.
    while chunk := list(islice(edges, _CHUNK_EDGES)):
        parts.append(_graph())
        for edge in chunk:
            if not parts[-1].add_edge(edge):
                raise RuntimeError(f"g2o refused an edge: {edge}")
        optimizer.add_graph(parts[-1])
    optimizer.recompute_jacobian_workspace_size()
    optimizer.initialize_optimization()
    optimizer.optimize(iterations + _EXTRA_ITERATIONS)
    adjusted = np.array([vertex.estimate().to_homogeneous_matrix() for vertex in poses[: len(problem.free)]])
    adjusted[~problem.free] = problem.T_keyframe_world[~problem.free]
    return problem._replace(T_keyframe_world=adjusted, xy_rho=np.array([vertex.estimate() for vertex in points]))


def _add_poses(problem: Problem, optimizer: Any) -> list[Any]:
    """Add and return the pose vertices: the left cameras, the right cameras, and three fixed poses.

    g2o has no edge for a second camera, so each right camera is a pose of its own, tied stiffly to its keyframe.
    It also drops an edge that names a vertex twice. So where an anchor observes its own point, the three fixed poses
    stand in for the right camera, the left camera and the anchor.
    """
    count = len(problem.free)
    stereo = np.unique(problem.keyframe[problem.right])
    estimates = [*problem.T_keyframe_world, *(problem.T_right_left @ problem.T_keyframe_world), problem.T_right_left]
    poses = [
        _vertex(g2o.VertexSE3Expmap(), k, _se3(T), optimizer) for k, T in enumerate([*estimates, np.eye(4), np.eye(4)])
    ]
    for vertex, free in zip(poses, [*problem.free, *problem.free, False, False, False], strict=True):
        vertex.set_fixed(not free)
    for k in stereo[problem.free[stereo]]:
        edge = g2o.EdgeSE3Expmap()
        root = _STEREO_EDGE_WEIGHT * _from_g2o_error(estimates[count + k], problem.T_right_left)
        optimizer.add_edge(
            _edge(edge, (poses[k], poses[count + k]), _se3(problem.T_right_left), root.T @ root, robust=False)
        )
    return poses


def _add_points(problem: Problem, optimizer: Any, first_id: int) -> list[Any]:
    """Add and return the point vertices, which are numbered from `first_id`."""
    xy_rho = problem.xy_rho.copy()
    xy_rho[np.abs(xy_rho[:, 2]) < _MIN_RHO, 2] = _MIN_RHO
    points = [_vertex(g2o.VertexPointXYZ(), first_id + index, row, optimizer) for index, row in enumerate(xy_rho)]
    for vertex in points:
        vertex.set_marginalized(True)
    return points


def _graph() -> Any:
    """Return an empty graph whose camera has unit focal length, so that its pixels are rays."""
    graph, camera = g2o.SparseOptimizer(), g2o.CameraParameters(1.0, np.zeros(2), 0.0)
    camera.set_id(0)
    graph.add_parameter(camera)
    return graph


def _edges(
    problem: Problem, constraints: Constraints, poses: list[Any], points: list[Any], origin: Any
) -> Iterator[Any]:
    """Yield the edges of the observations, of the priors on weak inverse depths, and of the constraints."""
    information = problem.weight.transpose(0, 2, 1) @ problem.weight
    for o, (p, k) in enumerate(zip(problem.observed_points(), problem.keyframe, strict=True)):
        right = int(problem.right[o])
        pair = poses[k + right * len(problem.free)], poses[problem.anchor[p]]
        if k == problem.anchor[p]:
            pair = poses[-2 - right], poses[-1]
        edge = _edge(g2o.EdgeProjectPSI2UV(), (points[p], *pair), problem.ray[o], information[o], problem.importance[k])
        edge.set_parameter_id(0, 0)
        yield edge
    for p in np.flatnonzero(reprojection_errors(problem)[1] > _WEAK_DEPTH_SHARE * problem.rho_sigma):
        prior, importance = np.diag([0, 0, problem.rho_sigma**-2]), problem.importance[problem.anchor[p]]
        yield _edge(g2o.EdgePointXYZ(), (origin, points[p]), problem.xy_rho[p], prior, importance)
    for a, b, T_a_b, weight in zip(*constraints, strict=True):
        root = weight @ _from_g2o_error(problem.T_keyframe_world[a], T_a_b)
        yield _edge(g2o.EdgeSE3Expmap(), (poses[b], poses[a]), _se3(T_a_b), root.T @ root)


def _from_g2o_error(T_a_world: Array, T_a_b: Array) -> Array:
    """Return the 6x6 matrix that turns g2o's error of a relative pose into the error that a constraint weights.

    g2o's error is a (rotation, translation) twist in the world. A constraint's is (translation, rotation) in frame a.
    """
    R = T_a_world[:3, :3]
    return np.block([[skew(T_a_world[:3, 3] - T_a_b[:3, 3]) @ R, R], [R, np.zeros((3, 3))]])


def _se3(T: Array) -> Any:
    return g2o.SE3Quat(T[:3, :3], T[:3, 3])


def _vertex(vertex: Any, index: int, estimate: Any, optimizer: Any) -> Any:
    """Set up a new vertex, add it to the optimizer and return it."""
    vertex.set_id(index)
    vertex.set_estimate(estimate)
    optimizer.add_vertex(vertex)
    return vertex


def _edge(
    edge: Any,
    vertices: tuple[Any, ...],
    measurement: Any,
    information: Array,
    importance: float = 1.0,
    robust: bool = True,
) -> Any:
    """Set up a new edge and return it. A `robust` edge has the Huber cost, times its `importance`."""
    for index, vertex in enumerate(vertices):
        edge.set_vertex(index, vertex)
    edge.set_measurement(measurement)
    edge.set_information(importance * information)
    if robust:
        edge.set_robust_kernel(g2o.RobustKernelHuber(HUBER_SIGMAS * importance**0.5))
    return edge
