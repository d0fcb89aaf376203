"""The derivatives of each observation by the lens's unknowns and by its keyframe's shake."""

import math

import numpy as np

from ptam_robot.geometry.lenses import MODELS, to_pixel
from ptam_robot.geometry.poses import inverses
from ptam_robot.geometry.shutter import ROLLING, ROWS, TURN_RATE, rotational_flow, row_polynomials
from ptam_robot.graph.bundle.problem import Problem, camera_poses, seen_from, world_point
from ptam_robot.kernels.arrays import Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.map.calibration import ASPECT

# Forward differences over this step serve all five lens models alike.
_DIFFERENCE_STEP = 1e-6
_RADTAN = MODELS.index("radtan")
# The columns are those of the calibration's first two blocks, and then the shake's.
LENS_COLUMNS = 18
_SHAKE_COLUMN = 12


def nearby_lenses(lens: Vector, radial_unit: float) -> Matrix:
    """Return a lens with a global shutter, and then its copies with a small step in focal length, k1 and k2."""
    lenses = np.tile(lens, (4, 1))
    lenses[:, 0], lenses[:, ROLLING] = max(lens[0], _RADTAN), 0  # A pinhole is a radtan lens without distortion.
    lenses[1, 1:3] *= 1 + _DIFFERENCE_STEP
    lenses[2, 6] += _DIFFERENCE_STEP * radial_unit
    lenses[3, 7] += _DIFFERENCE_STEP
    return lenses


@inner
def _fill(nearby: Matrix, own: Vector, x: float, y: float, J: Matrix) -> None:
    """Fill the two rows of `J` for the ray (x, y) of a keyframe whose lens is `own`."""
    u, v, a, b, c, d = to_pixel(nearby[0], x, y)
    if math.isnan(u):
        return
    scale = 1 / (a * d - b * c)
    for n, column in enumerate((0, 3, 4)):
        moved = to_pixel(nearby[n + 1], x, y)
        du, dv = (moved[0] - u) / _DIFFERENCE_STEP, (moved[1] - v) / _DIFFERENCE_STEP
        J[0, column], J[1, column] = scale * (d * du - b * dv), scale * (a * dv - c * du)
    fx, fy = scale * nearby[0, 1], scale * nearby[0, 2]
    J[0, 1], J[1, 1], J[0, 2], J[1, 2] = d * fx, -c * fx, -b * fy, a * fy
    below = scale * (v - nearby[0, 4])
    J[0, ASPECT], J[1, ASPECT] = -b * below, a * below
    rows = row_polynomials(own, v)
    dx, dy = rotational_flow(x, y, own[TURN_RATE], own[TURN_RATE + 1], own[TURN_RATE + 2])
    J[0, 5], J[1, 5] = dx * rows[0] / 2, dy * rows[0] / 2
    for n in range(3):
        at = _SHAKE_COLUMN + 2 * n
        J[0, at], J[1, at] = rotational_flow(x, y, rows[n], 0.0, 0.0)
        J[0, at + 1], J[1, at + 1] = rotational_flow(x, y, 0.0, rows[n], 0.0)


@kernel
def lens_jacobians(problem: Problem, lenses: Matrix, nearby: Matrix) -> Matrices:
    """Return two rows for each observation: how its predicted pixel moves with each unknown, as a shift of its ray.

    `lenses` are the keyframes' own. The derivatives are taken at the predicted ray. At the measured one, the noise
    would enter both the residual and its derivative, and bias the focal length.
    """
    J = np.zeros((len(problem.ray), 2, LENS_COLUMNS))
    cameras, anchors = camera_poses(problem), inverses(problem.T_keyframe_world)
    for p in range(len(problem.xy_rho)):
        P = world_point(anchors[problem.anchor[p]], problem.xy_rho, p)
        for o in range(problem.first_observation[p], problem.first_observation[p + 1]):
            k = problem.keyframe[o]
            if lenses[k, ROWS] > 0 and not (problem.right[o] or problem.depth[o]):
                x, y = seen_from(problem, cameras[2 * k], P, o)[:2]
                _fill(nearby, lenses[k], x, y, J[o])
    return J
