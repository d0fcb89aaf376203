import os
import subprocess
import sys

CALLEE = "from ptam_robot.compiled import inner\n@inner\ndef value() -> int:\n    return {}\n"
CALLER = """
from callee import value
from ptam_robot.compiled import kernel, on_first_compile
@kernel
def caller() -> int:
    return value()
with on_first_compile(lambda: print("compiling")):
    print(caller())
"""


def test_the_cache_is_used_and_a_changed_callee_is_never_stale(tmp_path):
    def run(value):
        (tmp_path / "callee.py").write_text(CALLEE.format(value))
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(
            [sys.executable, "-B", tmp_path / "caller.py"], env=environment, text=True
        ).split()

    (tmp_path / "caller.py").write_text(CALLER)
    assert [run(1), run(1), run(2)] == [["compiling", "1"], ["1"], ["compiling", "2"]]
