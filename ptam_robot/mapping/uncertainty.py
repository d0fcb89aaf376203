"""The covariance of a pose in its world, with the map's drift and the doubt about its scale.

An error of the map is a small similarity transform of everything beyond the place where it was made. Written about the
world's origin, as (translation, rotation, log scale), such errors simply add along the way from a segment's first
keyframe. So a keyframe's `drift` is a sum over the surest chain of links that leads to it, which a loop shortens.
A heading that was measured against an earlier keyframe bounds that sum's, and takes back the shift that came of it.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from ptam_robot.geometry.poses import invert, skew
from ptam_robot.graph.bundle.selection import established_planes
from ptam_robot.graph.factors.resting import REST_SIGMA_M
from ptam_robot.graph.factors.steps import AHEAD, LEFT, YAW, RobotSteps
from ptam_robot.graph.factors.walls import WallSightings
from ptam_robot.kernels.arrays import Array, Indices, Matrices, Vector
from ptam_robot.kernels.compiled import kernel
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Constraints, Snapshot, joined, rows

# The start defines the world, but its axes are known only as well as the camera's own and its mount's.
_START_SIGMA_RAD = np.radians(0.35)
# A camera's height, a wheel's radius, a baseline and a target are each known to about this share.
RULER_SIGMA_SHARE = 0.015
# A link turns the map by about this many pixels if its weaker end has a hundred matches, and by a share of its turn.
_LINK_SIGMA_PX = 0.15
_LINK_TURN_SIGMA_SHARE = 0.005
# Turning and sliding look alike to a camera, so a link also shifts the map by a share of its turn at the scene's depth.
_LINK_SHIFT_SHARE = 0.006
# Without metres, the scale itself drifts by this share at each link, and by more in a turn.
_LINK_SCALE_SIGMA = 0.003
_LINK_SCALE_SIGMA_PER_RAD = 0.03
# With metres, an error of scale lasts for several links, which the sum takes for independent.
_LASTING_SCALE_RATIO = 2.5
# A link by dead reckoning that no sensor has measured is off by these shares of its length and of its turn, and by
# radians for each camera height.
_DEAD_RECKONED_SIGMA_SHARE = 0.03
_DEAD_RECKONED_TURN_SIGMA_SHARE = 0.03
_DEAD_RECKONED_SIGMA_RAD_PER_HEIGHT = 0.005
# A sensor errs the same way in several steps, which the sum takes for independent.
_LASTING_SENSOR_RATIO = 1.2


def map_drift(world: Snapshot | Draft, scale_sigma: float = RULER_SIGMA_SHARE) -> Array:
    """Return each keyframe's 7x7 drift. `scale_sigma` is the doubt that all metres in the map share."""
    count, links = len(world.keyframes), world.links
    if count == 0:
        return np.zeros((0, 7, 7))
    T_world_keyframe = invert(world.T_keyframe_world)
    positions, first = T_world_keyframe[:, :3, 3], np.unique(world.segment, return_index=True)[1]
    metric = np.array([source is not None for source in world.scale_sources])[world.segment]
    variances = np.zeros((count, 8))
    variances[first, 3:6], variances[first, 6] = _START_SIGMA_RAD**2, scale_sigma**2 * metric[first]

    link_variances = _link_sigmas(world, T_world_keyframe, metric) ** 2
    # The heading's variance picks the chain. Between two keyframes, only the first link counts.
    pairs, unique = np.unique(np.minimum(links.a, links.b) * count + np.maximum(links.a, links.b), return_index=True)
    graph = coo_array((link_variances[unique, 5] + 1e-18, divmod(pairs, count)), (count, count)).tocsr()
    cost, parent, root = dijkstra(graph, directed=False, indices=first, return_predecessors=True, min_only=True)
    linked = np.flatnonzero(parent >= 0)
    chosen = np.searchsorted(pairs, np.minimum(linked, parent[linked]) * count + np.maximum(linked, parent[linked]))
    variances[linked] = link_variances[unique[chosen]]

    about_origin = np.tile(np.eye(7, 8), (count, 1, 1))
    about_origin[:, :3, 3:6], about_origin[:, :3, 6] = np.cross(np.eye(3), positions[:, None]), -positions
    # The eighth error stretches the step from the parent.
    about_origin[linked, :3, 7] = positions[linked] - positions[parent[linked]]
    drift = about_origin * variances[:, None] @ about_origin.transpose(0, 2, 1)
    at_start, drift[first] = drift[np.maximum(root, 0)], 0
    _add_along_tree(drift, parent.astype(np.int64), np.argsort(cost, kind="stable"), _heading_bounds(world, cost))
    drift += at_start
    if floor := world.calibrated.floor:  # The camera's own height is as doubtful as the metres are.
        drift[:, 2, 2] += (REST_SIGMA_M**2 + (scale_sigma * floor.height_m) ** 2) * metric
    return drift


def pose_covariance(world: Snapshot, keyframe: int, T_world_camera: Array, local: Array) -> Array:
    """Return a pose's 6x6 covariance in the world, given its `local` one against the map around a keyframe."""
    if keyframe >= len(world.drift):
        return local
    position = T_world_camera[:3, 3]
    J = np.eye(6, 7)
    J[:3, 3:6], J[:3, 6] = -skew(position), position
    covariance = J @ world.drift[keyframe] @ J.T + local
    return (covariance + covariance.T) / 2


def _link_sigmas(world: Snapshot | Draft, T_world_keyframe: Array, metric: Array) -> Array:
    """Return the deviations that each link adds: three of translation, three of rotation, log scale, and stretch."""
    (a, b, dead_reckoned, slide_m), calibration = world.links, world.calibrated
    length = np.linalg.norm(T_world_keyframe[a, :3, 3] - T_world_keyframe[b, :3, 3], axis=1)
    trace = np.einsum("nij,nij->n", T_world_keyframe[a, :3, :3], T_world_keyframe[b, :3, :3])
    turn = np.arccos(((trace - 1) / 2).clip(-1, 1))
    matches = np.array([len(keyframe.matches.point) for keyframe in world.keyframes])
    weakness = np.sqrt(100 / (np.minimum(matches[a], matches[b]) + 1))
    rotation = _LINK_SIGMA_PX / calibration.lens[1] * weakness + _LINK_TURN_SIGMA_SHARE * turn
    scale = _LINK_SCALE_SIGMA + _LINK_SCALE_SIGMA_PER_RAD * turn
    stretch = _LASTING_SCALE_RATIO * np.maximum(world.scale_sigma[a], world.scale_sigma[b]) * metric[a]
    shift = length * _LINK_SCALE_SIGMA + (rotation + _LINK_SHIFT_SHARE * turn) * _depths(world)[b]
    if calibration.floor:
        blind = (
            _DEAD_RECKONED_TURN_SIGMA_SHARE * turn
            + _DEAD_RECKONED_SIGMA_RAD_PER_HEIGHT * length / calibration.floor.height_m
        )
        rotation = np.where(dead_reckoned, rotation + blind, rotation)
        shift = np.where(dead_reckoned, shift + (_DEAD_RECKONED_SIGMA_SHARE + blind) * length, shift)
    shift = shift + slide_m
    # Where the robot's own motion was measured, a link is no worse than that measurement.
    ahead, left, yaw = _LASTING_SENSOR_RATIO * _measured_sigmas(world, a, b)
    stretch = np.where(np.isfinite(ahead), np.minimum(stretch, ahead / (length + 1e-9)), stretch)
    shift, heading = np.minimum(shift, np.maximum(ahead, left)), np.minimum(rotation, yaw)
    # Between two poses on one plane of the floor, the height and the tilt cannot drift.
    plane = established_planes(world)
    free = (plane[a] < 0) | (plane[a] != plane[b])
    return np.column_stack(
        [shift, shift, shift * free, rotation * free, rotation * free, heading, scale * ~metric[a], stretch]
    )


def _measured_sigmas(world: Snapshot | Draft, a: Array, b: Array) -> Array:
    """Return the deviations of the travel ahead, the travel to the left and the turn that the sensors give each link.

    They are infinite unless every step between the link's keyframes was measured.
    """
    weights = np.zeros((3, len(world.keyframes)))
    for table in (table for table in world.factors.values() if isinstance(table, RobotSteps)):
        steps, unit_m = table.rows(table.b == table.a + 1), table.unit(world.calibrated)[0]
        own = np.linalg.norm(steps.weight[:, [AHEAD, LEFT, YAW]], axis=2).T / [[unit_m], [unit_m], [1]]
        weights[:, steps.b] = np.maximum(weights[:, steps.b], own)
    unmeasured = np.cumsum(weights[[0, 0, 2]] == 0, axis=1)
    variances = np.cumsum(np.where(weights > 0, weights, np.inf) ** -2, axis=1)
    return np.where(unmeasured[:, a] == unmeasured[:, b], np.sqrt(np.abs(variances[:, a] - variances[:, b])), np.inf)


def _heading_bounds(world: Snapshot | Draft, chained: Array) -> Array:
    """Return the variance that the constraints on turns alone allow each heading, given the `chained` ones."""
    constraints = world.constraints
    turns = rows(constraints, np.count_nonzero(constraints.weight[:, :, :3], axis=(1, 2)) == 0)
    if walls := world.factors.get(WallSightings):
        turns = joined([turns, Constraints(walls.a, walls.b, walls.T_a_b, walls.weight)])
    up = world.T_keyframe_world[turns.a, :3, 2]
    information = (np.einsum("nij,nj->ni", turns.weight[:, :, 3:], up) ** 2).sum(axis=1)
    bounds = np.full(len(chained), np.inf)
    np.minimum.at(bounds, turns.b, chained[turns.a] + 1 / (information + 1e-12))
    return bounds


def _depths(world: Snapshot | Draft) -> Array:
    """Return the harmonic mean of the depths of the points that each keyframe anchors, or zero if it has none."""
    points, count = world.points, len(world.keyframes)
    alive = points.views > 0
    total = np.bincount(points.anchor, np.abs(points.xy_rho[:, 2]) * alive, count)
    number = np.bincount(points.anchor, alive, count)
    return number / (total + 1e-12)


@kernel
def _add_along_tree(drift: Matrices, parent: Indices, order: Indices, heading_bounds: Vector) -> None:
    """Add to each keyframe's entry that of its parent, which comes earlier in the `order`, and bound its heading.

    The bound is applied as a Kalman update, whose gain is just enough to reach it.
    """
    by_heading = np.empty(7)
    for k in order:
        for i in range(7 if parent[k] >= 0 else 0):
            for j in range(7):
                drift[k, i, j] += drift[parent[k], i, j]
        if drift[k, 5, 5] > heading_bounds[k]:
            gain = (drift[k, 5, 5] - heading_bounds[k]) / drift[k, 5, 5] ** 2
            for i in range(7):
                by_heading[i] = drift[k, i, 5]
            for i in range(7):
                for j in range(7):
                    drift[k, i, j] -= gain * by_heading[i] * by_heading[j]
