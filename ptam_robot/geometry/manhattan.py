"""Find a building's three axes in one view, from the straight edges that run along them (Coughlan and Yuille 1999).

An edge and the camera span a plane, and the edge runs along an axis only if that axis lies in the plane.
"""

from typing import Any, NamedTuple

import numpy as np

from ptam_robot.geometry.poses import exp, planar_pose, skews
from ptam_robot.kernels.arrays import Array

# Each end of an edge lies off its true line by about this angle, and no edge's plane is known better than the second.
_END_SIGMA_RAD = 0.001
_EDGE_SIGMA_RAD = 0.002
# The robot rocks, so the mount gives the vertical only this well.
_TILT_SIGMA_RAD = 0.01
# The search tries these headings. A quarter turn only swaps the two level axes.
_HEADINGS_RAD = np.radians(np.arange(-45, 45, 1.0))
# An edge that runs nearly through the vertical's vanishing point may be upright, and then says nothing of the heading.
_MIN_SLANT_RAD = 0.05
# A heading that is this far from the best is a rival, and may have no more than this share of its support.
_RIVAL_RAD = np.radians(8)
_MAX_RIVAL_SHARE = 0.6
# So many edges must run along the axis that points ahead, and be this long together. Those across the view are nearly
# parallel in the image, where the least bend of the lens or of a pixel row turns them by degrees.
_MIN_EDGES = 3
_MIN_TOTAL_LENGTH_RAD = 0.6
# The fit begins with deviations that allow for the search's step and for the tilt, and narrows them by these factors.
_WIDENINGS = (4, 3, 2, 1, 1)
_INLIER_SIGMAS = 2.5
_CROSS_BY_AXIS = skews(np.eye(3))


class Axes(NamedTuple):
    """A building's axes as one camera sees them."""

    R_camera_building: Array  # Its z is up, and its x is the level axis that is nearest to where the robot points.
    heading_sigma: float  # in radians, about z


def find_axes(ends: Array, R_camera_robot: Array) -> Axes | None:
    """Return the axes that the edges with these (N, 2, 3) unit end directions agree on, or None if they do not."""
    normals = np.cross(ends[:, 0], ends[:, 1])
    lengths = np.linalg.norm(normals, axis=1)
    normals = normals / lengths[:, None]
    middles = ends.sum(axis=1) / np.linalg.norm(ends.sum(axis=1), axis=1, keepdims=True)
    edges = _Edges(normals, middles, lengths)
    slanted = np.abs(normals @ R_camera_robot[:, 2]) > _MIN_SLANT_RAD
    if slanted.sum() < _MIN_EDGES:
        return None

    level_axes = np.column_stack([np.cos(_HEADINGS_RAD), np.sin(_HEADINGS_RAD)])
    errors = [edges.errors(R_camera_robot[:, :2] @ axes.T)[0] for axes in (level_axes, level_axes[:, ::-1] * [-1, 1])]
    support = (lengths * slanted) @ np.exp(-0.5 * (np.minimum(*np.abs(errors)) / _WIDENINGS[0]) ** 2)
    best = _HEADINGS_RAD[support.argmax()]
    if support[np.abs(quarter_wrapped(_HEADINGS_RAD - best)) > _RIVAL_RAD].max() > _MAX_RIVAL_SHARE * support.max():
        return None

    R, every = R_camera_robot @ planar_pose(0, 0, best)[:3, :3], np.arange(len(ends))
    prior = np.diag([_TILT_SIGMA_RAD**-2, _TILT_SIGMA_RAD**-2, 1.0])
    for widening in _WIDENINGS:
        all_errors, sigmas = edges.errors(R)
        axis = np.where(slanted, np.abs(all_errors[:, :2]).argmin(axis=1), 2)
        error = all_errors[every, axis]
        J = np.einsum("nij,nj->ni", _CROSS_BY_AXIS[axis], normals @ R) / sigmas[every, axis, None]
        weighted = J.T / (1 + (error / (widening * _INLIER_SIGMAS)) ** 2) ** 2
        tilt = R_camera_robot[:, 2] @ R @ _CROSS_BY_AXIS[2]
        information = weighted @ J + prior
        step = np.linalg.solve(information, -weighted @ error - prior @ tilt)
        R = R @ exp(np.concatenate([np.zeros(3), step]))[:3, :3]
    agreeing = (axis == np.abs(R[2, :2]).argmax()) & (np.abs(error) < _INLIER_SIGMAS)
    if agreeing.sum() < _MIN_EDGES or lengths[agreeing].sum() < _MIN_TOTAL_LENGTH_RAD:
        return None
    return Axes(R, float(np.sqrt(np.linalg.inv(information)[2, 2])))


def quarter_wrapped(angle: Any) -> Any:
    """Return an angle, or each of an array, less the whole quarter turns that are nearest to it."""
    return (angle + np.pi / 4) % (np.pi / 2) - np.pi / 4


class _Edges(NamedTuple):
    normals: Array  # of the planes through the camera
    middles: Array
    lengths: Array  # in radians

    def errors(self, axes: Array) -> tuple[Array, Array]:
        """Return how many deviations each of the (3, M) axes lies off each edge's plane, and those deviations.

        The error of a short edge's direction grows on the way to its vanishing point.
        """
        way = np.sqrt(np.maximum(1 - (self.middles @ axes) ** 2, 0))
        sigmas = np.hypot(_EDGE_SIGMA_RAD, _END_SIGMA_RAD * way / self.lengths[:, None])
        return self.normals @ axes / sigmas, sigmas
