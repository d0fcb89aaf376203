"""Workers compile what the cache lacks, and a program goes on whatever becomes of them."""

import os
import signal
import subprocess
import sys

import pytest

MODULE = """
import os, sys, time
from ptam_robot.kernels.compiled import kernel
if sys.argv[0] == "-c":
    {in_worker}
@kernel
def value(x: int) -> int:
    return {expression}
"""
# The script has no guard against being imported, as users' scripts often have none.
SCRIPT = """
import sys
from ptam_robot.kernels import compiled, loading
compiled.entry_points.clear()
import first, second
{before}
loading.load_kernels(lambda done, total: print(f"{{done}}/{{total}}"))
print(first.value(1), second.value(1), sum(kernel.stats.cache_hits.total() for kernel in compiled.entry_points))
"""


def start(folder, in_worker="pass", before="", expression="x + 2", cache="cache"):
    (folder / "first.py").write_text(MODULE.format(in_worker=in_worker, expression="x + 1"))
    (folder / "second.py").write_text(MODULE.format(in_worker=in_worker, expression=expression))
    (folder / "script.py").write_text(SCRIPT.format(before=before))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / cache), "TMPDIR": str(folder)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-Bu", folder / "script.py"], env=environment, text=True, **pipes)


def output(folder, **changes):
    return start(folder, **changes).communicate()[0].splitlines()


def test_workers_compile_what_is_missing_and_the_program_reads_it_from_the_cache(tmp_path):
    assert output(tmp_path) == ["0/2", "1/2", "2/2", "2 3 2"]
    assert output(tmp_path, expression="x + 3") == ["0/1", "1/1", "2 4 2"]
    assert output(tmp_path, expression="x + 3") == ["2 4 2"]


def test_without_a_cache_to_write_one_temporary_folder_serves_every_run(tmp_path):
    assert output(tmp_path, cache="script.py/cache") == ["0/2", "1/2", "2/2", "2 3 2"]
    assert output(tmp_path, cache="script.py/cache") == ["2 3 2"]
    assert len(list(tmp_path.glob("ptam-robot*"))) == 1


def test_a_temporary_cache_that_others_can_write_is_not_run(tmp_path):
    output(tmp_path, cache="script.py/cache")
    next(tmp_path.glob("ptam-robot*")).chmod(0o777)
    assert output(tmp_path, cache="script.py/cache")[-1] == "2 3 0"


# The tests may run as root, whom no permission stops. So the script refuses its own writes.
READ_ONLY = """
def refuse(event, arguments):
    if event == "os.mkdir" or (event == "open" and "w" in str(arguments[1])):
        if "cache" in str(arguments[0]).split("/"):
            raise OSError(30, "Read-only file system")
sys.addaudithook(refuse)
"""


def test_a_warm_cache_serves_although_it_is_read_only(tmp_path):
    output(tmp_path)
    assert output(tmp_path, before=READ_ONLY) == ["2 3 2"] and not list(tmp_path.glob("ptam-robot*"))


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-100], lambda data: data[:2000] + bytes(512) + data[2512:]],
    ids=["emptied", "cut", "zeroed"],
)
def test_a_damaged_file_is_compiled_again_and_replaced(tmp_path, damage):
    output(tmp_path)
    (file,) = (tmp_path / "cache").rglob("second*")
    file.write_bytes(damage(file.read_bytes()))
    assert [output(tmp_path), output(tmp_path)] == [["0/1", "1/1", "2 3 2"], ["2 3 2"]]


@pytest.mark.parametrize(
    "fault",
    [{"in_worker": "os._exit(1)"}, {"before": "sys.executable = 'python-is-gone'"}, {"before": "sys.executable = ''"}],
    ids=["dies", "cannot start", "embedded"],
)
def test_the_program_compiles_by_itself_if_workers_fail(tmp_path, fault):
    assert output(tmp_path, **fault) == ["0/2", "2 3 0"]


def test_an_error_in_a_kernel_reaches_the_caller(tmp_path):
    assert "undefined_name" in start(tmp_path, expression="undefined_name").communicate()[1]


def test_an_interrupt_ends_the_workers_without_waiting_for_them(tmp_path):
    os.mkfifo(started := tmp_path / "started")
    # A program that a shell starts in the background inherits an interrupt that is ignored.
    heed = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    script = start(tmp_path, f"print(os.getpid(), file=open('{started}', 'w'), flush=True); time.sleep(600)", heed)
    worker = int(started.read_text().split()[0])
    script.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in script.communicate(timeout=120)[1]
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)
