"""The floor as the mounted camera sees it."""

from typing import NamedTuple

from ptam_robot.kernels.arrays import Array


class Floor(NamedTuple):
    T_robot_camera: Array

    @property
    def height_m(self) -> float:
        return float(self.T_robot_camera[2, 3])

    @property
    def down(self) -> Array:
        """The floor's normal in the camera's frame."""
        return -self.T_robot_camera[2, :3]

    def inverse_depth(self, rays: Array) -> Array:
        """Of the floor along each ray (1 / d_g in Jia et al. 2016, eq. 8); negative above the horizon."""
        return (rays @ self.down[:2] + self.down[2]) / self.height_m

    def slope(self, rays: Array) -> Array:
        """The tilt of a floor patch, as `Points.slope` holds it."""
        return self.down[:2] / (self.height_m * self.inverse_depth(rays))[:, None]
