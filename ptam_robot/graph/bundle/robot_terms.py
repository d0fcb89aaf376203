"""The terms of the adjustment that involve the robot: its measured motions, and its resting on the floor."""

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.graph.bundle.problem import Problem, Terms, constraint_terms
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import ROTATION, WHEEL_SCALE
from ptam_robot.map.tables import BY_HEIGHT, BY_WHEELS

# A robot's wheels keep to a plane this closely. Floors are uneven, tyres give, and the body rocks as it brakes.
# The height is in metres, because buildings are equally flat whatever drives in them, and roads are not that flat.
REST_SIGMA_M = 0.004
REST_SIGMA_RAD = np.radians(0.5)
# The mount's block is the third of a term's, and begins with its rotation.
_WHEEL_COLUMN = 12 + WHEEL_SCALE - ROTATION.start


def motion_terms(problem: Problem, mount_block: int, height_share: float) -> Terms:
    """Return the problem's constraints as terms. Unless `mount_block` is -1, they depend on that block too."""
    constraints = problem.constraints
    residuals, by_poses = constraint_terms(problem)
    J = np.zeros((len(residuals), 6, 18))
    J[:, :, :12] = by_poses
    if mount_block >= 0:
        T = problem.T_keyframe_world[constraints.a] @ invert(problem.T_keyframe_world[constraints.b])
        by_travel, by_turn = constraints.weight[:, :, :3], constraints.weight[:, :, 3:]
        # Turning the mount by d turns the estimated motion, as the robot sees it, into exp(d) T exp(-d).
        by_rotation = np.cross(T[:, None, :3, 3], by_travel) + by_turn @ (np.eye(3) - T[:, :3, :3])
        J[:, :, 12:15] = by_rotation * constraints.mounted[:, None, None]
        travel = constraints.travel + T[:, :3, 3] - constraints.T_a_b[:, :3, 3]
        by_ruler = -np.einsum("nij,nj->ni", by_travel, travel)
        share = (constraints.ruler == BY_WHEELS) + height_share * (constraints.ruler == BY_HEIGHT)
        J[:, :, _WHEEL_COLUMN] = by_ruler * share[:, None]
    return Terms(np.column_stack([constraints.a, constraints.b, np.full(len(J), mount_block)]), residuals, J)


def rest_residuals(T_keyframe_world: Array, T_plane_world: Array, floor: Floor) -> Array:
    """Return, in standard deviations, each robot's height above its plane and its tilt to it about two axes."""
    return _rest_residuals(T_plane_world @ invert(T_keyframe_world), floor)[0]


def rest_terms(
    T_keyframe_world: Array, T_plane_world: Array, floor: Floor, blocks: Array, height_share: float
) -> Terms:
    """Return `rest_residuals` as terms, whose `blocks` are the keyframe, the plane and the mount.

    A plane's unknown is a twist on the left of `T_plane_world`.
    """
    T = T_plane_world @ invert(T_keyframe_world)
    residuals, J = np.zeros((len(T), 6)), np.zeros((len(T), 6, 18))
    residuals[:, :3], origin, up = _rest_residuals(T, floor)
    R, robot = T[:, :3, :3], invert(floor.T_robot_camera)[:3, 3]
    # These are the derivatives of a vector v in the camera's frame, seen in the plane's, by a turn of the camera.
    turned_robot, turned_up = np.cross(R[:, 2], robot), np.cross(R[:, :2], -floor.down)
    J[:, 0, :3], J[:, 0, 3:6], J[:, 1:3, 3:6] = -R[:, 2], turned_robot, turned_up
    J[:, 0, 8], J[:, 0, 9], J[:, 0, 10] = 1, origin[:, 1], -origin[:, 0]
    J[:, 1, 10], J[:, 1, 11], J[:, 2, 9], J[:, 2, 11] = up[:, 2], -up[:, 1], -up[:, 2], up[:, 0]
    J[:, 0, 12:15], J[:, 1:3, 12:15] = turned_robot, turned_up
    J[:, 0, _WHEEL_COLUMN] = -height_share * up[:, 2] * floor.height_m
    J[:, 0] /= REST_SIGMA_M
    J[:, 1:3] /= REST_SIGMA_RAD
    return Terms(blocks, residuals, J)


def _rest_residuals(T_plane_camera: Array, floor: Floor) -> tuple[Array, Array, Array]:
    """Return the residuals, and the robot's origin and vertical axis in the plane's frame."""
    T_plane_robot = T_plane_camera @ invert(floor.T_robot_camera)
    origin, up = T_plane_robot[:, :3, 3], T_plane_robot[:, :3, 2]
    height = origin[:, 2] / REST_SIGMA_M
    return np.column_stack([height, up[:, :2] / REST_SIGMA_RAD]), origin, up
