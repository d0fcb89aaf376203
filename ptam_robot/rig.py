"""The robot's sensors and where they are mounted."""

import warnings
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.geometry.camera import Camera
from ptam_robot.geometry.poses import make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

# This is the orientation of a camera that looks straight ahead: x right, y down, z forward.
_R_ROBOT_LEVEL_CAMERA = np.array([[0, 0, 1], [-1, 0, 0], [0, -1, 0.0]])
# No camera that can be tracked with takes longer to read out, so a larger value is in milliseconds.
MAX_READOUT_S = 0.2
# A depth camera that is further than this from the camera shares too little of its view.
_MAX_DEPTH_BASELINE_M = 2.0
# An IMU that is further than this from the camera has its position in another unit.
_MAX_IMU_LEVER_ARM_M = 3.0


def _set_three_numbers(section: object, section_name: str, name: str) -> None:
    """Make a field of a frozen section a tuple of three finite floats, or refuse it."""
    values = tuple(float(value) for value in getattr(section, name))
    if len(values) != 3 or not np.isfinite(values).all():
        raise InputError(f"{section_name} {name} is {list(values)}; give three numbers")
    object.__setattr__(section, name, values)


@dataclass(frozen=True)
class Mount:
    """The camera's pose on the robot. `position` is in metres: x forward, y left, z above the floor.

    `rpy_deg` is roll, pitch and yaw. Zero looks straight ahead, and positive pitch looks down.
    """

    position: tuple[float, ...]
    rpy_deg: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        for name in ("position", "rpy_deg"):
            _set_three_numbers(self, "mount", name)
        if self.position[2] <= 0:
            raise InputError(f"the mount's height is {self.position[2]}; give metres above the floor")

    @property
    def T_robot_camera(self) -> Array:
        """The camera's pose in the robot's frame, as a 4x4 matrix."""
        tilt = Rotation.from_euler("xyz", self.rpy_deg, degrees=True).as_matrix()
        return make_pose(tilt @ _R_ROBOT_LEVEL_CAMERA, np.array(self.position))


@dataclass(frozen=True)
class Target:
    """A known rectangle that the first frame shows.

    `size` is its width and height in metres. `corners` are four pixels, clockwise from the top left.
    """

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
    """The right camera of a stereo pair. Its position (metres) and rotation vector are in the left camera's axes."""

    camera: Camera
    position: tuple[float, ...]
    rotation_deg: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if not (len(self.position) == len(self.rotation_deg) == 3 and 0 < np.linalg.norm(self.position) < np.inf):
            raise InputError(f"stereo position is {list(self.position)}, which is no baseline; give x, y, z in metres")

    @property
    def T_left_right(self) -> Array:
        """The right camera's pose in the left camera's frame, as a 4x4 matrix."""
        rotation = Rotation.from_rotvec(self.rotation_deg, degrees=True).as_matrix()
        return make_pose(rotation, np.array(self.position))


@dataclass(frozen=True, kw_only=True)
class Depth:
    """A depth camera, whose pixels give the distance along its optical axis.

    Its images are registered to the camera's, at any size, unless it has a `camera` of its own. Then its position
    (metres) and its rotation vector are in the camera's axes.
    """

    units_per_metre: float | None = None
    """The pixel value of one metre. Without it, integers are millimetres and floats are metres (REP 118)."""
    camera: Camera | None = None
    position: tuple[float, ...] = (0.0, 0.0, 0.0)
    rotation_deg: tuple[float, ...] = (0.0, 0.0, 0.0)
    time_offset_s: float = 0.0
    """How much later than the camera it stamps the same moment."""

    def __post_init__(self) -> None:
        if self.units_per_metre is not None and not 0 < self.units_per_metre < np.inf:
            raise InputError(f"the depth's units_per_metre is {self.units_per_metre}; give 1000 for millimetres")
        for name in ("position", "rotation_deg"):
            _set_three_numbers(self, "depth", name)
        if self.camera is None and any(self.position + self.rotation_deg):
            raise InputError("the depth has a position or a rotation, but no lens; add its camera, or remove them")
        if np.linalg.norm(self.position) > _MAX_DEPTH_BASELINE_M:
            raise InputError(f"depth position is {list(self.position)}, which is far from the camera; give metres")

    @property
    def T_camera_depth(self) -> Array:
        """The depth camera's pose in the camera's frame, as a 4x4 matrix."""
        return make_pose(Rotation.from_rotvec(self.rotation_deg, degrees=True).as_matrix(), np.array(self.position))


@dataclass(frozen=True, kw_only=True)
class Imu:
    """A gyro and an accelerometer in one body. Its position (metres) and rotation vector are in the camera's axes.

    The noises are continuous-time densities, as Kalibr states them. The defaults allow for a cheap MEMS part.
    """

    rotation_deg: tuple[float, ...] | None = None
    """Without it, the IMU's axes are the robot's, and the rig needs a mount."""
    position: tuple[float, ...] = (0.0, 0.0, 0.0)
    time_offset_s: float = 0.0
    """How much later than the camera it stamps the same moment."""
    gyro_noise: float = 5e-4
    """In rad/s/√Hz."""
    gyro_walk: float = 5e-5
    """The random walk of the gyro's bias, in rad/s²/√Hz."""
    accel_noise: float = 5e-3
    """In m/s²/√Hz."""
    accel_walk: float = 3e-3
    """The random walk of the accelerometer's bias, in m/s³/√Hz."""

    def __post_init__(self) -> None:
        for name in ("position",) if self.rotation_deg is None else ("position", "rotation_deg"):
            _set_three_numbers(self, "imu", name)
        if np.linalg.norm(self.position) > _MAX_IMU_LEVER_ARM_M:
            raise InputError(f"imu position is {list(self.position)}, which is far from the camera; give metres")
        for name in ("gyro_noise", "gyro_walk", "accel_noise", "accel_walk"):
            if not 0 < getattr(self, name) < np.inf:
                raise InputError(f"the imu's {name} is {getattr(self, name)}; give a density above zero")
        if not np.isfinite(self.time_offset_s):
            raise InputError(f"the imu's time_offset_s is {self.time_offset_s}; give seconds")


@dataclass(frozen=True)
class Rig:
    """The calibration of a robot's sensors: a camera and, for a map in metres, its mount.

    `fps` is the frame rate of a source that has no timestamps.
    """

    camera: Camera
    mount: Mount | None = None
    _: KW_ONLY
    target: Target | None = None
    stereo: Stereo | None = None
    fps: float | None = None
    gyro_rotation_deg: tuple[float, ...] | None = None
    """The gyro's axes in the camera's, as a rotation vector. Without it they are the robot's."""
    odometry_offset_s: float = 0.0
    """How much later than the camera the wheel odometry stamps the same moment."""
    gyro_offset_s: float = 0.0
    """How much later than the camera the gyro stamps the same moment."""
    readout_s: float | None = None
    """The time from the image's top row to its bottom one: zero for a global shutter, and None to estimate it."""
    odometry_scale: float = 1.0
    """The true length of one metre of the wheel odometry. It is negative for wheels that count backwards."""
    depth: Depth | None = None
    """Without it, any depth images are taken as `Depth()` describes them."""
    imu: Imu | None = None
    """Without it, any IMU samples are taken as `Imu()` describes them."""
    odometry_side_gain: float = 1.0
    """A further factor on the wheels' travel sideways."""
    odometry_turn_gain: float = 1.0
    """The true angle of one radian of the wheel odometry. It is negative if the encoders are swapped."""
    odometry_veer_rad_m: float = 0.0
    """How far the robot turns left in one metre ahead, while the wheels report no turn."""

    def __post_init__(self) -> None:
        if self.readout_s is not None and not abs(self.readout_s) <= MAX_READOUT_S:
            raise InputError(f"the camera's readout_s is {self.readout_s}; give seconds, at most {MAX_READOUT_S}")
        for name in ("scale", "side_gain", "turn_gain"):
            if not 0 < abs(gain := getattr(self, f"odometry_{name}")) < np.inf:
                raise InputError(f"the odometry's {name} is {gain}; give a factor that is not zero")
        if not np.isfinite(self.odometry_veer_rad_m):
            raise InputError(f"the odometry's veer_rad_m is {self.odometry_veer_rad_m}; give radians for each metre")


def mount_at(T_robot_camera: Array) -> Mount:
    """Return the mount that puts the camera at this pose in the robot's frame."""
    tilt = Rotation.from_matrix(T_robot_camera[:3, :3] @ _R_ROBOT_LEVEL_CAMERA.T)
    with warnings.catch_warnings():
        # For a camera that looks straight down, roll and yaw are one angle, and any split of it is right.
        warnings.filterwarnings("ignore", "Gimbal lock")
        return Mount(T_robot_camera[:3, 3].tolist(), tilt.as_euler("xyz", degrees=True).tolist())


def T_sensors_camera(rig: Rig) -> Array | None:
    """Return the camera's pose in the frame that the wheels' and the gyro's readings are integrated in.

    That is the robot's frame or, without a mount, the gyro's own or the IMU's. Return None if the rig gives none.
    """
    if rig.mount:
        return rig.mount.T_robot_camera
    if rig.gyro_rotation_deg is not None:
        return make_pose(Rotation.from_rotvec(rig.gyro_rotation_deg, degrees=True).as_matrix().T, np.zeros(3))
    return None if (R := R_camera_imu(rig)) is None else make_pose(R.T, np.zeros(3))


def R_sensors_gyro(rig: Rig) -> Array:
    """Return the rotation from the gyro's axes to the frame of `T_sensors_camera`."""
    if rig.mount is None or rig.gyro_rotation_deg is None:
        return np.eye(3)
    return rig.mount.T_robot_camera[:3, :3] @ Rotation.from_rotvec(rig.gyro_rotation_deg, degrees=True).as_matrix()


def R_camera_imu(rig: Rig) -> Array | None:
    """Return the rotation from the IMU's axes to the camera's, or None if the rig does not give it."""
    if rig.imu and rig.imu.rotation_deg is not None:
        return Rotation.from_rotvec(rig.imu.rotation_deg, degrees=True).as_matrix()
    return rig.mount.T_robot_camera[:3, :3].T if rig.mount else None
