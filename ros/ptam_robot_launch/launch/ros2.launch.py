"""Starts the node under ROS 2. Launch it by its path, since it needs no package."""

import shlex

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node

DEFAULTS = {"options": "", "namespace": "", "image": "camera/image_raw", "odom": "odom", "use_sim_time": "false"}


def nodes(context):
    given = context.launch_configurations
    return [
        Node(
            executable="ptam-robot",
            name="ptam_robot",
            namespace=given["namespace"],
            arguments=["ros", "--ros", "2", *shlex.split(given["options"])],
            remappings=[(DEFAULTS[name], given[name]) for name in ("image", "odom")],
            parameters=[{"use_sim_time": given["use_sim_time"].lower() == "true"}],
            output="screen",
            sigterm_timeout="120",  # A large map takes longer than the usual five seconds to finish and save.
        )
    ]


def generate_launch_description():
    arguments = [DeclareLaunchArgument(name, default_value=value) for name, value in DEFAULTS.items()]
    return LaunchDescription([*arguments, OpaqueFunction(function=nodes)])
