"""What a wheeled robot usually does from one keyframe to the next. The images overrule it on a ramp or in a slide."""

from dataclasses import dataclass

from ptam_robot.graph.factors.steps import RobotSteps
from ptam_robot.graph.losses import Cauchy


@dataclass(frozen=True, eq=False)
class FlatSteps(RobotSteps):
    """The robot does not rise, roll or pitch."""


@dataclass(frozen=True, eq=False)
class NoSideSlip(RobotSteps):
    """The middle of the axle does not move sideways. In a turn on the spot, that ties the scale to the lever arm."""

    loss = Cauchy(2.0)
