"""The IMU's factors: its preintegrated steps between keyframes, and the random walk of its biases."""

from dataclasses import dataclass

import numpy as np

from ptam_robot.graph.factors.base import Factors, Linearised
from ptam_robot.graph.losses import GAUSSIAN, Cauchy
from ptam_robot.graph.variables import BIAS, IMU, POSE, VELOCITY, Key, Values
from ptam_robot.kernels.arrays import Array


@dataclass(frozen=True, eq=False)
class ImuSteps(Factors):
    """One factor for each step of `Values.inertial`, which defines the residuals."""

    loss = Cauchy(4.0)  # A jolt spoils a step by any amount.

    a: Array
    b: Array
    end: Array  # the number of keyframe a among the ends of the steps
    weight: Array

    @property
    def keys(self) -> tuple[Key, ...]:
        velocities = Key(VELOCITY, self.end), Key(VELOCITY, self.end + 1)
        return Key(POSE, self.a), Key(POSE, self.b), *velocities, Key(BIAS, self.end), self.shared(IMU)

    def linearise(self, values: Values) -> Linearised:
        steps, poses = values.inertial, values.T_keyframe_world
        assert steps is not None
        T_end_world = np.empty((len(steps.rows), 4, 4))
        T_end_world[self.end], T_end_world[self.end + 1] = poses[self.a], poses[self.b]
        residuals = np.einsum("nij,nj->ni", self.weight, steps.residuals(T_end_world))
        return Linearised(residuals, tuple(np.split(self.weight @ steps.jacobians(T_end_world), 6, axis=2)))


@dataclass(frozen=True, eq=False)
class BiasWalks(Factors):
    """The residuals are the changes of the biases over a step."""

    loss = GAUSSIAN

    end: Array
    sigmas: Array

    @property
    def keys(self) -> tuple[Key, ...]:
        return Key(BIAS, self.end), Key(BIAS, self.end + 1)

    def linearise(self, values: Values) -> Linearised:
        before, after = map(values.vector, self.keys)
        J = np.eye(6) / self.sigmas[:, None]
        return Linearised((after - before) / self.sigmas, (-J, J))
