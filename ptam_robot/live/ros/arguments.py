"""Separates the arguments that a launch file adds for ROS from the command's own."""

import re
from collections.abc import Sequence
from typing import NamedTuple

ROS_ARGS = "--ros-args"
_END_OF_ROS_ARGS = "--"
_ASSIGNMENT = re.compile(r"[~/\w]+:=.*", re.DOTALL)


class Arguments(NamedTuple):
    """A command line in its three parts."""

    own: list[str]
    assignments: list[str]  # ROS 1's, such as `image:=/camera/image` and `__name:=slam`
    ros2: list[str]  # what stood after `--ros-args`

    def for_rclpy(self) -> list[str]:
        """Return ROS's arguments as ROS 2 takes them. It has no log file's name."""
        words = [ROS_ARGS, *self.ros2]
        for assignment in self.assignments:
            if not assignment.startswith("__log:="):
                is_parameter = re.match("_[^_]", assignment)
                words += ["-p", assignment[1:]] if is_parameter else ["-r", assignment]
        return words


def split_arguments(words: Sequence[str]) -> Arguments:
    """Split a command line. roslaunch puts its assignments before and after the node's own arguments."""
    arguments, in_ros_args = Arguments([], [], []), False
    for word in words:
        if word == ROS_ARGS or (in_ros_args and word == _END_OF_ROS_ARGS):
            in_ros_args = word == ROS_ARGS
        elif in_ros_args:
            arguments.ros2.append(word)
        else:
            (arguments.assignments if _ASSIGNMENT.fullmatch(word) else arguments.own).append(word)
    return arguments
