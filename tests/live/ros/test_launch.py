"""The node as a launch file starts it, against real peers on loopback."""

import json
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from ptam_robot.geometry.poses import planar_pose, to_tum
from ptam_robot.live.ros.arguments import split_arguments
from ptam_robot.simulation.drive import straight
from ptam_robot.simulation.scenes import Scene, shell
from ptam_robot.simulation.simulator import Simulator
from tests.support import SMALL, assert_refused, command, frames_of, program, run_slam, started, summary_of, until

PACKAGE = Path(__file__).parents[3] / "ros/ptam_robot_launch"


@pytest.fixture(scope="module")
def corridor(tmp_path_factory):
    """A folder with the map of a corridor that repeats every 4.096 m, and with what a robot sees in it."""
    folder = tmp_path_factory.mktemp("corridor")
    simulator = Simulator(Scene(np.array(shell(-1, -1, 20, 1)), [straight(7, 1.0)]), camera=SMALL)
    run_slam(simulator.rig, frames_of(simulator)).slam.save_map(folder / "map.npz")
    mount, (fx, fy, cx, cy) = simulator.rig.mount.T_robot_camera, SMALL.intrinsics
    np.savez(
        folder / "view.npz",
        image=simulator.view(planar_pose(5.1, 0.05, 0) @ mount, 0, 0),
        mount=to_tum(mount[None])[0],
        hint=to_tum(planar_pose(5.5, -0.2, 0.2)[None])[0],
        K=[fx, 0, cx, 0, fy, cy, 0, 0, 1.0],
        D=[*SMALL.distortion, 0.0],
    )
    return folder


def ros2_command(given, folder, monkeypatch):
    """The command line that launch_ros makes of the launch file's node. No wheel has `launch` itself."""
    actions = SimpleNamespace(
        DeclareLaunchArgument=lambda name, default_value: {name: default_value}, OpaqueFunction=dict
    )
    modules = {"launch": SimpleNamespace(LaunchDescription=list), "launch.actions": actions}
    for name, module in (modules | {"launch_ros.actions": SimpleNamespace(Node=SimpleNamespace)}).items():
        monkeypatch.setitem(sys.modules, name, module)
    *declared, opaque = runpy.run_path(str(PACKAGE / "launch/ros2.launch.py"))["generate_launch_description"]()
    values = {name: value for argument in declared for name, value in argument.items()} | given
    (node,) = opaque["function"](SimpleNamespace(launch_configurations=values))
    (folder / "parameters").write_text(yaml.safe_dump({"/**": {"ros__parameters": node.parameters[0]}}))
    rules = [("__node", node.name), ("__ns", node.namespace), *node.remappings]
    words = [word for rule in rules for word in ("-r", ":=".join(rule))]
    return [node.executable, *node.arguments, "--ros-args", *words, "--params-file", folder / "parameters"]


def test_a_launched_node_takes_its_names_its_clock_its_mount_and_a_hint(ros, corridor, tmp_path, monkeypatch):
    given = {"namespace": "/r1", "image": "eye/image", "odom": "/r1/wheels", "use_sim_time": "true"}
    given["options"] = f"--map {corridor / 'map.npz'} --localize-only --out {tmp_path / 'run'}"
    ros |= {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{ros['PATH']}", "ROS_PACKAGE_PATH": str(PACKAGE)}
    if ros["ROS_VERSION"] == "1":
        arguments = [program("roslaunch"), PACKAGE / "launch/ros1.launch", *map(":=".join, given.items())]
    else:
        arguments = ros2_command(given, tmp_path, monkeypatch)
    log = tmp_path / "said"
    with log.open("w") as said, started(*arguments, env=ros, stdout=said, stderr=said) as node:
        until(lambda: "/clock is silent" in log.read_text() or node.poll() is not None, 300)
        assert node.poll() is None, log.read_text()
        peer = [sys.executable, Path(__file__).with_name("robot_peer.py"), ros["ROS_VERSION"], corridor / "view.npz"]
        done = subprocess.run(peer, env=ros, capture_output=True, text=True, timeout=120)
        node.send_signal(signal.SIGINT)
        node.wait(60)
    assert done.returncode == 0, log.read_text() + done.stderr
    heard = json.loads(done.stdout.splitlines()[-1])
    assert heard["states_before"] == ["initializing"] and heard["position"] == pytest.approx([5.1, 0.05, 0], abs=0.05)
    assert heard["link"] == ["map", "odom", pytest.approx(5.1, abs=0.05)]
    assert 10 <= heard["seconds"] <= heard["clock"] + 1 and log.read_text().index("is silent") > log.read_text().index(
        "/clock"
    )
    assert summary_of(tmp_path / "run")["sensors"] == ["camera", "odometry"]


def test_wrong_ros_arguments_are_refused(ros, tmp_path):
    wrong = ["--ros", "1", "--ros-args", "-r", "a:=b"] if ros["ROS_VERSION"] == "1" else ["--ros-args", "-r", "nothing"]
    assert_refused(command("ros", "--out", tmp_path / "run", *wrong, env=ros), "--ros-args")


def test_ros_arguments_are_found_wherever_they_stand():
    words = (
        "a:=/b ros --set x=1 --ros-args -r c:=d -- --out o __name:=n _use_sim_time:=true __log:=/f --ros-args -p e:=1"
    )
    arguments = split_arguments(words.split())
    assert " ".join(arguments.own) == "ros --set x=1 --out o"
    assert " ".join(arguments.for_rclpy()) == "--ros-args -r c:=d -p e:=1 -r a:=/b -r __name:=n -p use_sim_time:=true"
