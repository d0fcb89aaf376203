import os
import subprocess
import sys
from pathlib import Path

import pytest

KERNEL_CALLEE = "from ptam_robot.kernels.compiled import inner\n@inner\ndef value() -> int:\n    return {}\n"
CONSTANT_CALLEE = "VALUE = {}\n"
CALLER = """
from callee import *
from ptam_robot.kernels.compiled import kernel
@kernel
def caller() -> int:
    return {}
print(caller(), "compiled" if caller.stats.cache_misses else "cached")
"""


@pytest.mark.parametrize(
    ("callee", "use"), [(KERNEL_CALLEE, "value()"), (CONSTANT_CALLEE, "VALUE")], ids=["kernel", "constant"]
)
def test_the_cache_is_used_and_nothing_that_a_kernel_imports_is_ever_stale(tmp_path, callee, use):
    def run(value):
        (tmp_path / "callee.py").write_text(callee.format(value))
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(
            [sys.executable, "-B", tmp_path / "caller.py"], env=environment, text=True
        ).split()

    (tmp_path / "caller.py").write_text(CALLER.format(use))
    assert [run(1), run(1), run(2)] == [["1", "compiled"], ["1", "cached"], ["2", "compiled"]]


RUN_ALL = """
import sys
from ptam_robot.kernels import compiled
from ptam_robot.simulation.simulator import Simulator
from tests.support import SMALL, frames_of, run_slam
simulator = Simulator("square", stereo=True, camera=SMALL)
frames = frames_of(simulator, 2, 170)
frames[60:64] = [(0 * left, time, 0 * right) for left, time, right in frames[60:64]]
for mode in ("keyframe", "hybrid"):
    run_slam(simulator.rig, [frame[:2] for frame in frames], mode=mode)
    run_slam(simulator.rig, frames, simulator.odometry(), simulator.gyro(), mode=mode)
print(*(kernel.__name__ for kernel in compiled.entry_points if len(kernel.signatures) > 1))
"""


def test_no_frame_waits_for_a_kernel_to_be_compiled_for_other_types():
    assert (
        subprocess.check_output([sys.executable, "-c", RUN_ALL], cwd=Path(__file__).parents[2], text=True).split() == []
    )
