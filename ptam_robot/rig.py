"""The robot's sensors and where they sit."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.geometry.camera import Camera
from ptam_robot.geometry.poses import make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

_R_ROBOT_LEVEL_CAMERA = np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0.0]])


@dataclass(frozen=True)
class Mount:
    """The camera on the robot: x forward, y left, z above the floor, in metres.

    Zero `rpy_deg` looks straight ahead, and positive pitch looks down.
    """

    position: tuple[float, ...]
    rpy_deg: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        for name in ("position", "rpy_deg"):
            values = tuple(float(value) for value in getattr(self, name))
            if len(values) != 3 or not np.isfinite(values).all():
                raise InputError(f"mount {name} is {list(values)}; give three numbers")
            object.__setattr__(self, name, values)
        if self.position[2] <= 0:
            raise InputError(f"the mount's height is {self.position[2]}; give metres above the floor")

    @property
    def T_robot_camera(self) -> Array:
        tilt = Rotation.from_euler("xyz", self.rpy_deg, degrees=True).as_matrix()
        return make_pose(tilt @ _R_ROBOT_LEVEL_CAMERA, np.array(self.position))


@dataclass(frozen=True)
class Target:
    """A known rectangle in the first frame: its size in metres, its pixels clockwise from top left."""

    size: tuple[float, ...]
    corners: tuple[tuple[float, ...], ...] | None = None

    def __post_init__(self) -> None:
        if len(self.size) != 2 or not all(0 < side < np.inf for side in self.size):
            raise InputError(f"target size is {list(self.size)}; give its width and height in metres")
        if self.corners is not None:
            object.__setattr__(self, "corners", tuple(tuple(map(float, corner)) for corner in self.corners))
            if [len(corner) for corner in self.corners] != [2] * 4:
                raise InputError("target corners must be four pixels; give them as [u, v], clockwise from top left")


@dataclass(frozen=True)
class Stereo:
    """The right camera. Its position (metres) and rotation vector are in the left camera's axes."""

    camera: Camera
    position: tuple[float, ...]
    rotation_deg: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if not (len(self.position) == len(self.rotation_deg) == 3 and 0 < np.linalg.norm(self.position) < np.inf):
            raise InputError(f"stereo position is {list(self.position)}, which is no baseline; give x, y, z in metres")

    @property
    def T_left_right(self) -> Array:
        rotation = Rotation.from_rotvec(self.rotation_deg, degrees=True).as_matrix()
        return make_pose(rotation, np.array(self.position))


@dataclass(frozen=True)
class Rig:
    """A camera and, for a map in metres, its mount. `fps` times a source that has no timestamps."""

    camera: Camera
    mount: Mount | None = None
    _: KW_ONLY
    target: Target | None = None
    stereo: Stereo | None = None
    fps: float | None = None
    gyro_rotation_deg: tuple[float, ...] | None = None
    """The gyro's axes in the camera's, as a rotation vector. Without it they are the robot's."""
    odometry_offset_s: float = 0.0
    gyro_offset_s: float = 0.0
    """How much later than the camera each of the two stamps the same moment."""


def mount_at(T_robot_camera: Array) -> Mount:
    tilt = Rotation.from_matrix(T_robot_camera[:3, :3] @ _R_ROBOT_LEVEL_CAMERA.T)
    return Mount(T_robot_camera[:3, 3].tolist(), tilt.as_euler("xyz", degrees=True).tolist())


def T_sensors_camera(rig: Rig) -> Array | None:
    """The frame in which wheels and gyro are reckoned: the robot's, or without a mount the gyro's own."""
    if rig.mount or rig.gyro_rotation_deg is None:
        return rig.mount.T_robot_camera if rig.mount else None
    return make_pose(Rotation.from_rotvec(rig.gyro_rotation_deg, degrees=True).as_matrix().T, np.zeros(3))


def R_sensors_gyro(rig: Rig) -> Array:
    if rig.mount is None or rig.gyro_rotation_deg is None:
        return np.eye(3)
    return rig.mount.T_robot_camera[:3, :3] @ Rotation.from_rotvec(rig.gyro_rotation_deg, degrees=True).as_matrix()
