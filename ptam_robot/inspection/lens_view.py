"""What a lens sees, worked out without compiling a kernel."""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.camera import Camera
from ptam_robot.geometry.lenses import pack_lens, project_rays
from ptam_robot.kernels.arrays import Array
from ptam_robot.kernels.interpreted import interpreted

# The edge of the image is looked for along rays a tenth of a degree apart, up to where lenses are no longer used.
_ANGLES_RAD = np.radians(np.linspace(0, 80, 801))


class FieldOfView(NamedTuple):
    """The angles that the image spans through its centre, as far as the lens model is used."""

    horizontal_deg: float
    vertical_deg: float
    fills_image: bool  # false if the model ends, or folds back, inside the image


class LensView:
    """Projects as `Camera` does, with the same code run as plain Python."""

    def __init__(self, camera: Camera) -> None:
        self._camera = camera
        with np.errstate(all="ignore"):
            self._lens = interpreted(pack_lens)(camera.model, camera.intrinsics, camera.distortion)

    def project(self, points: Array) -> Array:
        """Return the (N, 2) pixels of (N, 3) points in the camera's axes, with NaN for those that it cannot see."""
        with np.errstate(all="ignore"):
            rays = points[:, :2] / np.where(points[:, 2:] > 0, points[:, 2:], np.nan)
            return interpreted(project_rays)(self._lens, rays)[0]

    def field_of_view(self) -> FieldOfView:
        (left, right), (up, down) = ([self._edge(axis, sign) for sign in (-1, 1)] for axis in (0, 1))
        fills_image = all(is_reached for _, is_reached in (left, right, up, down))
        return FieldOfView(round(left[0] + right[0], 1), round(up[0] + down[0], 1), fills_image)

    def _edge(self, axis: int, sign: int) -> tuple[float, bool]:
        """Return the angle in degrees from the optical axis to one edge, and whether the model reaches that edge."""
        points = np.outer(np.cos(_ANGLES_RAD), [0, 0, 1]) + np.outer(np.sin(_ANGLES_RAD), sign * np.eye(3)[axis])
        outwards = sign * self.project(points)[:, axis]
        edge = sign * (self._camera.size[axis] - 0.5 if sign > 0 else -0.5)
        is_seen = np.isfinite(outwards)
        angle = np.interp(edge, outwards[is_seen], _ANGLES_RAD[is_seen])
        return float(np.degrees(angle)), bool(outwards[is_seen].max() >= edge)
