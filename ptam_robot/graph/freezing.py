"""Turn factors into plain relative poses, which no longer depend on the lens or the mount.

A saved map keeps them in that form, since a later run has a rig of its own. So does a run whose mount has changed.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.geometry.poses import invert, scaled, skews
from ptam_robot.graph.factors.base import Factors
from ptam_robot.graph.factors.steps import CameraSteps
from ptam_robot.graph.variables import MOUNT, POSE, Values
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Constraints, Snapshot, joined


def as_constraints(tables: Iterable[Factors], values: Values) -> Constraints:
    """Return the factors that join two keyframes, as they are linearised at these estimates."""
    pairs = [table for table in tables if table.keyframes().shape[1] == 2]
    return joined([Constraints.blank(0), *(_as_constraints(table, values) for table in pairs)])


def frozen(world: Snapshot) -> Snapshot:
    """Return a map with all such factors among its constraints, and with no others."""
    constraints = joined([world.constraints, as_constraints(world.factors.values(), Values.of(world))])
    return replace(world, constraints=constraints, factors={})


def freeze_mount_before(draft: Draft, keyframe: int) -> None:
    """Free all factors of the mount. Those that end before the keyframe are frozen, and the others dropped.

    They still follow the wheels' scale, which a knock does not change and which may not have settled yet.
    """
    tables = [table for table in draft.factors.values() if any(key.variable is MOUNT for key in table.keys)]
    earlier = [table.rows((table.keyframes() < keyframe).all(axis=1)) for table in tables]
    a, b, T_a_b, weight = as_constraints(filter(len, earlier), Values.of(draft))
    draft.remove_factors(*map(type, tables))
    unit_m = draft.calibrated.wheel_scale
    draft.add_factors(CameraSteps(a, b, scaled(T_a_b, 1 / unit_m), weight * np.repeat([unit_m, 1], 3)))


def _as_constraints(table: Factors, values: Values) -> Constraints:
    (a, b), (residuals, jacobians) = table.keyframes().T, table.linearise(values)
    by_a = jacobians[[key.variable for key in table.keys].index(POSE)]
    T_a_b = values.T_keyframe_world[a] @ invert(values.T_keyframe_world[b])
    weight, rows = np.zeros((len(a), 6, 6)), residuals.shape[1]
    weight[:, :rows] = by_a
    weight[:, :, 3:] += weight[:, :, :3] @ skews(T_a_b[:, :3, 3])  # A twist's turn also moves the translation.
    error = (np.linalg.pinv(weight[:, :rows], rcond=1e-9) @ residuals[:, :, None])[:, :, 0]
    T_a_b[:, :3, 3] -= error[:, :3]
    T_a_b[:, :3, :3] = Rotation.from_rotvec(-error[:, 3:]).as_matrix() @ T_a_b[:, :3, :3]
    return Constraints(a.copy(), b.copy(), T_a_b, weight)
