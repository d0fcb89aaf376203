"""The rig as a run has estimated it so far, which is what the rays in its map refer to."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ptam_robot.geometry.camera import Camera, lens_of
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import exp
from ptam_robot.geometry.shutter import READOUT, with_calibration
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import MAX_READOUT_S, Rig, T_sensors_camera, mount_at
from ptam_robot.vision.pyramid import Pyramid, PyramidBuilder

# The unknowns are three blocks of six, so that the adjustment can treat each like a pose. The lens has the first two.
FOCAL = 0  # the logarithm of a factor on both focal lengths
CENTRE = slice(1, 3)  # the principal point's shift, in focal lengths
RADIAL = slice(3, 5)  # the first two radial coefficients, in the units of `radial_unit`
READOUT_TIME = 5  # in seconds
ASPECT = 6  # the logarithm of a further factor on the vertical focal length
MOUNT_BLOCK = slice(12, 18)
ROTATION = slice(12, 15)  # the mount's rotation vector, in the camera's axes
# This is the logarithm of a factor on the wheels' travel. One camera sees only its ratio to the camera's height, and
# either may be the wrong one. So the height changes the other way, unless stereo or depth gives the metres.
WHEEL_SCALE = 15
# It changes by only this share as much, since a tape measures a height better than anyone knows a tyre's radius.
_HEIGHT_SHARE = 1 / 3
LEVER_ARM = slice(16, 18)  # the camera's shift ahead and to the left, in metres
UNKNOWNS = 18


@dataclass(frozen=True, eq=False)
class Calibration:
    """An estimate of the rig. Nothing in it is ever written again."""

    given: Rig
    rig: Rig
    offsets: Array = field(default_factory=lambda: np.zeros(UNKNOWNS))
    """How far each unknown has moved from the centre of its prior."""
    shake_sigma: float = 0.0
    """How far the camera shakes within a frame, in radians. Unless it is zero, each frame's shake is estimated."""

    @staticmethod
    def of(rig: Rig) -> "Calibration":
        """Return the calibration that takes the rig as it is."""
        return Calibration(rig, rig)

    @cached_property
    def lens(self) -> Array:
        """The lens vector of a frame during which the camera stands still."""
        lens = lens_of(self.rig.camera).copy()
        # The right camera has no model of its shutter, and correcting one image of a pair would spoil its depths.
        lens[READOUT] = 0.0 if self.rig.stereo else self.rig.readout_s or 0.0
        return lens

    @cached_property
    def floor(self) -> Floor | None:
        """The floor as the camera sees it, or None without a mount."""
        return Floor(self.rig.mount.T_robot_camera) if self.rig.mount else None

    @cached_property
    def T_sensors_camera(self) -> Array | None:
        """The camera's pose in the frame of the wheels and the gyro, or None if the rig does not place them."""
        return T_sensors_camera(self.rig)

    @property
    def wheel_scale(self) -> float:
        """The factor on the travel that dead reckoning reports, which has the given rig's scale already."""
        return self.rig.odometry_scale / self.given.odometry_scale

    @property
    def height_share(self) -> float:
        """The change in the logarithm of the camera's height for one unit of the unknown `WHEEL_SCALE`."""
        return 0.0 if self.given.stereo or self.given.depth else -_HEIGHT_SHARE

    @cached_property
    def camera_by_mount(self) -> Array:
        """The derivative of the camera's twist on the robot, in its own axes, by the unknowns of `MOUNT_BLOCK`."""
        assert self.floor is not None
        ahead, left, up = self.floor.T_robot_camera[:3, :3]
        J = np.zeros((6, UNKNOWNS))
        J[3:, ROTATION], J[:3, LEVER_ARM] = np.eye(3), np.column_stack([ahead, left])
        J[:3, WHEEL_SCALE] = self.height_share * self.floor.height_m * up
        return J[:, MOUNT_BLOCK]

    def applied_to(self, pyramid: Pyramid) -> Pyramid:
        """Return the same image, with the same motion during its readout, as seen through this calibration."""
        usable = pyramid.usable if self._field is None else pyramid.usable & self._field
        return Pyramid(pyramid.pixels, usable, pyramid.boxes, with_calibration(pyramid.lens, self.lens))

    def moved(self, step: Array) -> "Calibration":
        """Return the calibration whose unknowns differ from these by `step`."""
        rig = self.rig
        if step[:READOUT_TIME].any() or step[ASPECT]:
            rig = replace(rig, camera=_moved_camera(rig.camera, step))
        if step[READOUT_TIME]:
            readout_s = np.clip((rig.readout_s or 0.0) + step[READOUT_TIME], -MAX_READOUT_S, MAX_READOUT_S)
            rig = replace(rig, readout_s=float(readout_s))
        if self.floor and step[MOUNT_BLOCK].any():
            T_robot_camera = self.floor.T_robot_camera @ exp(np.append(np.zeros(3), step[ROTATION]))
            T_robot_camera[2, 3] *= np.exp(self.height_share * step[WHEEL_SCALE])
            T_robot_camera[:2, 3] += step[LEVER_ARM]
            odometry_scale = rig.odometry_scale * float(np.exp(step[WHEEL_SCALE]))
            rig = replace(rig, mount=mount_at(T_robot_camera), odometry_scale=odometry_scale)
        return replace(self, rig=rig, offsets=self.offsets + step)

    def remounted(self, floor: Floor) -> "Calibration":
        """Return the calibration with another mount, which becomes the centre of the mount's prior."""
        offsets = self.offsets.copy()
        offsets[ROTATION] = 0
        return replace(self, rig=replace(self.rig, mount=mount_at(floor.T_robot_camera)), offsets=offsets)

    def with_lever_arm(self, lever_arm_m: float) -> "Calibration":
        """Return the calibration whose camera is this far ahead of the axle, which becomes the centre of that prior."""
        assert self.rig.mount is not None
        mount = replace(self.rig.mount, position=(lever_arm_m, *self.rig.mount.position[1:]))
        offsets = self.offsets.copy()
        offsets[LEVER_ARM.start] = 0
        return replace(self, rig=replace(self.rig, mount=mount), offsets=offsets)

    def masked(self, mask: Array | None) -> "Calibration":
        """Return the calibration with another mask."""
        return replace(self, rig=replace(self.rig, camera=replace(self.rig.camera, mask=mask)))

    @cached_property
    def _field(self) -> Array | None:
        """The usable pixels if the mask has grown or the refined lens has no rays for the corners, and else None."""
        camera = self.rig.camera
        corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * camera.size
        if camera is self.given.camera or (
            camera.mask is self.given.camera.mask and np.isfinite(camera.unproject(corners)).all()
        ):
            return None
        return PyramidBuilder(camera).usable


def radial_unit(camera: Camera) -> float:
    """Return the change in the lens's first coefficient that bends the image about as one unit of OpenCV's k1 does."""
    return {"fov": -2.0, "davison": -1 / camera.intrinsics[0] ** 2}.get(camera.model, 1.0)


def _moved_camera(camera: Camera, step: Array) -> Camera:
    if camera.model == "pinhole":
        camera = replace(camera, model="radtan", distortion=(0.0,) * 4)
    focal, centre, distortion = np.array(camera.intrinsics[:2]), camera.intrinsics[2:], np.array(camera.distortion)
    distortion[:2] += (step[RADIAL] * [radial_unit(camera), 1])[: len(distortion)]
    intrinsics = (*(focal * np.exp([step[FOCAL], step[FOCAL] + step[ASPECT]])), *(centre + focal * step[CENTRE]))
    return replace(camera, intrinsics=intrinsics, distortion=tuple(distortion))
