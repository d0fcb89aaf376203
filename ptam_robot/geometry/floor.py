"""The floor as the mounted camera sees it."""

from typing import NamedTuple

from ptam_robot.kernels.arrays import Array


class Floor(NamedTuple):
    """The floor plane in the frame of a camera with a known mount. It is the plane z = 0 of the robot's frame."""

    T_robot_camera: Array

    @property
    def height_m(self) -> float:
        """The camera's height above the floor."""
        return float(self.T_robot_camera[2, 3])

    @property
    def lever_arm_m(self) -> float:
        """How far the camera is ahead of the robot's origin, which is the middle of its axle."""
        return float(self.T_robot_camera[0, 3])

    def with_lever_arm(self, lever_arm_m: float) -> "Floor":
        """Return the same floor for a camera that is this far ahead of the axle."""
        T_robot_camera = self.T_robot_camera.copy()
        T_robot_camera[0, 3] = lever_arm_m
        return Floor(T_robot_camera)

    @property
    def down(self) -> Array:
        """The floor's unit normal in the camera's frame, pointing down."""
        return -self.T_robot_camera[2, :3]

    def inverse_depth(self, rays: Array) -> Array:
        """Return the floor's inverse depth along each ray, which is negative above the horizon.

        This is 1 / d_g in Jia et al. 2016, eq. 8.
        """
        return (rays @ self.down[:2] + self.down[2]) / self.height_m

    def slope(self, rays: Array) -> Array:
        """Return the gradient of log(inverse depth) on the floor at each ray, as `Points.slope` holds it."""
        return self.down[:2] / (self.height_m * self.inverse_depth(rays))[:, None]
