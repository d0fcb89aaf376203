"""A run leaves out the kernels that its sensors cannot need, and then never calls one of them."""

import subprocess
import sys

import pytest

SCRIPT = """
from ptam_robot.cli import main
from ptam_robot.system import system
from ptam_robot.kernels.compiled import entry_points

def unloaded():
    return sorted({kernel.py_func.__module__.rpartition(".")[2] for kernel in entry_points if not kernel.signatures})

def load(load_kernels=system.load_kernels, **options):
    load_kernels(**options)
    at_start.extend(unloaded())

at_start, system.load_kernels = [], load
try:
    main()
finally:
    print(at_start == unloaded(), *at_start)
"""


@pytest.mark.parametrize("mode", ["keyframe", "filter"])
@pytest.mark.parametrize(
    ("name", "left_out"),
    [("turtlebot_square", {"preintegration", "depth"}), ("monoslam_desk", {"parallax", "occupancy", "alignment"})],
)
def test_no_kernel_is_loaded_after_the_start(data, tmp_path, name, left_out, mode):
    arguments = ["run", data / name, "--out", tmp_path, "--mode", mode, "--max-frames", "120"]
    said = subprocess.run([sys.executable, "-c", SCRIPT, *arguments], capture_output=True, text=True, check=True)
    unchanged, *modules = said.stdout.splitlines()[-1].split()
    assert unchanged == "True"
    assert left_out <= set(modules)
