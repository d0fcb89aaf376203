"""The graph's variables, and their estimates. Each is a block of six unknowns, so that the solver treats all alike.

Points are left out of this, because the solver eliminates them first.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import exp
from ptam_robot.graph.inertial.steps import InertialSteps
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Snapshot


class Variable(NamedTuple):
    """A kind of variable. One that this module does not name is a vector that starts at zero and stays with the map."""

    name: str
    sigmas: tuple[float, ...] = (np.inf,) * 6
    """The deviations of its prior about zero. An unknown with a deviation of zero is held, or is not in use."""
    of_keyframe: bool = False
    """Whether it is numbered like a keyframe and free when that is. Any other is free only with the whole map."""


POSE = Variable("pose", of_keyframe=True)  # a twist on the left of `T_keyframe_world`
SHAKE = Variable("shake", of_keyframe=True)
# This is a twist on the left of `T_plane_world`. The three parts that only slide a plane along itself are held.
PLANE = Variable("plane", (0, 0, np.inf, np.inf, np.inf, 0))
# These are the blocks of `Calibration.offsets`, in their order.
RIG = LENS, PIXELS, MOUNT = Variable("lens"), Variable("pixels"), Variable("mount")
# The first two are numbered like the ends of `InertialSteps`, and the third is what those share.
INERTIAL = VELOCITY, BIAS, IMU = Variable("velocity"), Variable("bias"), Variable("imu")


class Key(NamedTuple):
    """One variable for each row of a table."""

    variable: Variable
    ids: Array


@dataclass(frozen=True, eq=False)
class Values:
    """The estimates that factors are evaluated at. Keyframes and planes have the numbers that the map gives them."""

    T_keyframe_world: Array
    calibration: Calibration | None = None
    T_plane_world: Array = field(default_factory=lambda: np.zeros((0, 4, 4)))
    vectors: Mapping[str, Array] = field(default_factory=dict)
    """By a variable's name, a row for each of its kind. Rows that are missing are zero."""
    inertial: InertialSteps | None = None

    @staticmethod
    def of(world: Snapshot | Draft) -> "Values":
        """Return a map's estimates, without the IMU's."""
        return Values(world.T_keyframe_world, world.calibration, world.T_plane_world, world.vectors)

    @property
    def calibrated(self) -> Calibration:
        """The calibration, for a factor that cannot exist without one."""
        assert self.calibration is not None
        return self.calibration

    def vector(self, key: Key) -> Array:
        """Return how far each of these variables is from the centre of its prior."""
        variable, index = key
        if variable in RIG:
            return self.calibrated.offsets.reshape(-1, 6)[RIG.index(variable) + index]
        if self.inertial and variable in (BIAS, IMU):
            return self.inertial.bias[index] if variable is BIAS else self.inertial.shared[None]
        return self._rows(key)[index]

    def moved(self, steps: Mapping[Variable, tuple[Array, Array]]) -> "Values":
        """Return the estimates after a step, which gives for each kind of variable the indices and their changes."""
        values, vectors = self, dict(self.vectors)
        for variable, (index, step) in steps.items():
            if variable is POSE:
                values = replace(values, T_keyframe_world=_twisted(self.T_keyframe_world, index, step))
            elif variable is PLANE:
                values = replace(values, T_plane_world=_twisted(self.T_plane_world, index, step))
            elif variable not in RIG + INERTIAL:
                vectors[variable.name] = self._rows(Key(variable, index))
                vectors[variable.name][index] += step
        if any(variable in steps for variable in RIG):
            change = np.concatenate([_dense(steps, variable, 1)[0] for variable in RIG])
            values = replace(values, calibration=self.calibrated.moved(change))
        if self.inertial:
            velocity, bias, shared = (_dense(steps, variable, len(self.inertial.rows)) for variable in INERTIAL)
            values = replace(values, inertial=self.inertial.moved(velocity[:, :3], bias, shared[0]))
        return replace(values, vectors=vectors)

    def _rows(self, key: Key) -> Array:
        """Return a copy of a variable's vectors that is long enough for the key."""
        known = self.vectors.get(key.variable.name, np.zeros((0, 6)))
        rows = np.zeros((max(len(known), key.ids.max(initial=-1) + 1), 6))
        rows[: len(known)] = known
        return rows


def _twisted(poses: Array, index: Array, twists: Array) -> Array:
    poses = poses.copy()
    poses[index] = np.array([exp(twist) for twist in twists]) @ poses[index]
    return poses


def _dense(steps: Mapping[Variable, tuple[Array, Array]], variable: Variable, count: int) -> Array:
    change = np.zeros((count, 6))
    if variable in steps:
        change[steps[variable][0]] = steps[variable][1]
    return change
