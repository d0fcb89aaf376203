"""The camera is fixed to the robot, so the motion of either gives that of the other (Jia et al. 2016, eq. 5)."""

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import compose, inverse, invert, make_pose, skew
from ptam_robot.kernels.arrays import Array, Matrix
from ptam_robot.kernels.compiled import short_kernel
from ptam_robot.rig import Rig
from ptam_robot.sensors.dead_reckoning import Motion

# An optical axis that is steeper than this gives no heading.
_MAX_FACING_SINE = 0.95
# A shorter travel is too uncertain to set a map's scale.
_MIN_SCALE_TRAVEL_HEIGHTS = 0.1


def mounted_floor(rig: Rig) -> Floor | None:
    """Return the floor as the rig's camera sees it, or None if the rig has no mount."""
    return Floor(rig.mount.T_robot_camera) if rig.mount else None


def first_camera_pose(floor: Floor | None, T_world_robot: Array | None = None, down: Array | None = None) -> Array:
    """Return `T_camera_world` for the first camera of a segment, which defines that segment's world.

    With a mount the world is the floor, with its origin under the robot unless the robot is known to stand at
    `T_world_robot`. Without a mount it is upright if an IMU says which way is `down`, and else the camera's own frame.
    """
    if floor is None:
        return np.eye(4) if down is None else upright_pose(down)
    return invert(floor.T_robot_camera if T_world_robot is None else T_world_robot @ floor.T_robot_camera)


def upright_pose(down: Array) -> Array:
    """Return `T_camera_world` of a camera at the origin of a world whose z is up, and whose x is where it faces.

    `down` is gravity's direction in the camera's axes. A camera that looks straight down faces the top of its image.
    """
    up = -down / np.linalg.norm(down)
    left = np.cross(up, [0, 0, 1.0] if abs(up[2]) < _MAX_FACING_SINE else [0, up[2], 0])
    left /= np.linalg.norm(left)
    return make_pose(np.column_stack([np.cross(left, up), left, up]), np.zeros(3))


@short_kernel
def camera_motion(T_robot_camera: Matrix, T_robot_motion: Matrix) -> Matrix:
    """Return the camera's relative pose for a relative pose of the robot."""
    return compose(compose(inverse(T_robot_camera), T_robot_motion), T_robot_camera)


def camera_travel_m(motion: Motion, T_robot_camera: Array | None) -> float | None:
    """Return how far the camera has moved, if dead reckoning knows that well enough to put a map in metres."""
    if T_robot_camera is None or not motion.has_travel:
        return None
    if not motion.distance_m > _MIN_SCALE_TRAVEL_HEIGHTS * T_robot_camera[2, 3]:
        return None
    return float(np.linalg.norm(camera_motion(T_robot_camera, motion.T_before_after)[:3, 3]))


@short_kernel
def robot_motion(T_robot_camera: Matrix, T_camera_motion: Matrix) -> Matrix:
    """Return the robot's relative pose for a relative pose of the camera."""
    return compose(compose(T_robot_camera, T_camera_motion), inverse(T_robot_camera))


def robot_motion_jacobian(T_robot_camera: Array, T_camera_motion: Array) -> Array:
    """Return the 6x6 Jacobian of `robot_motion` by the camera's motion, each as translation and then rotation."""
    R_robot_camera = T_robot_camera[:3, :3]
    J = lever_arm_jacobian(T_camera_motion[:3, :3] @ invert(T_robot_camera)[:3, 3])
    J[:3, 3:] = R_robot_camera @ J[:3, 3:]
    J[:3, :3] = J[3:, 3:] = R_robot_camera
    return J


def lever_arm_jacobian(offset: Array) -> Array:
    """Return the 6x6 Jacobian of a pose by that of a frame to which it is rigidly attached at this `offset`.

    Both poses are a position and a small rotation in the axes of `offset`, so the Jacobian is [I, -[offset]×; 0, I].
    """
    J = np.eye(6)
    J[:3, 3:] = -skew(offset)
    return J
