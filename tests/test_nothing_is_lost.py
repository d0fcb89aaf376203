"""A kill, a full disk, a second run or a closed terminal leaves a map."""

import errno
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from ptam_robot import InputError, Slam, load_map
from ptam_robot.cli.tracking import claiming_named_out
from ptam_robot.io.pipeline.run_folder import RUN_FILES
from ptam_robot.map.storage import read_map
from ptam_robot.support.files import replacing, write_whole
from ptam_robot.system import map_keeper
from tests.support import COMMAND, assert_refused, command, run_slam, started, summary_of, until


def keyframes_in(file):
    return len(read_map(file).world.keyframes) if file.exists() else 0


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.fixture
def waiting(recording, tmp_path):
    """A recording in which a paced run, having mapped, waits for its last frame."""
    source = shutil.copytree(recording, tmp_path / "source")
    with (source / "rgb.txt").open("a") as index:
        index.write("32.9 rgb/000059.png\n")
    return source


@pytest.fixture
def spare(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return tmp_path / "state"


@pytest.mark.parametrize("mode", ["keyframe", "filter", "hybrid"])
def test_a_killed_run_leaves_a_map_that_serves(recording, waiting, tmp_path, mode):
    out = tmp_path / "run"
    with started(*COMMAND, "run", waiting, "--out", out, "--realtime", "--mode", mode) as process:
        until(lambda: keyframes_in(out / "map.npz") > 3, 300)
        assert_refused(command("run", recording, "--out", out, "--overwrite"), "another run")
        process.kill()
    assert process.returncode == -signal.SIGKILL and not (out / "summary.json").exists()
    assert command("export", out, "--out", tmp_path / "floor.yaml").returncode == 0
    assert_refused(command("export", out, "--out", tmp_path / "poses.txt"), "trajectory_live.txt")
    if mode == "keyframe":
        assert command("run", recording, "--map", out / "map.npz", "--out", out, "--overwrite").returncode == 0
        assert summary_of(out)["tracked"] == 60 and set(contents(out)) == set(RUN_FILES)


def test_autosave_follows_the_map_while_no_frame_comes_and_changes_no_result(
    room, drive, mapped, tmp_path, monkeypatch
):
    monkeypatch.setattr(map_keeper, "_CHECKPOINT_PERIOD_S", 0.2)
    file = tmp_path / "new" / "map.npz"
    with Slam(room.rig, autosave=file) as slam:
        with pytest.raises(InputError, match="another Slam"):
            Slam(room.rig, autosave=file)
        for frame in drive:
            slam.track(*frame)
        slam.save_map(tmp_path / "now.npz")
        until(lambda: file.exists() and file.read_bytes() == (tmp_path / "now.npz").read_bytes())
    mapped.slam.save_map(tmp_path / "plain.npz")
    assert contents(file.parent) == {"map.npz": (tmp_path / "plain.npz").read_bytes()}


def test_autosave_replaces_only_the_map_that_it_continues(room, drive, mapped, tmp_path):
    mapped.slam.save_map(file := tmp_path / "map.npz")
    first = file.read_bytes()
    run_slam(room.rig, drive[:1], autosave=file)
    run_slam(replace(room.rig, odometry_scale=2), drive[:3], autosave=file, map=load_map(file), localize_only=True)
    assert contents(tmp_path) == {"map.npz": first}
    with pytest.raises(KeyError), Slam(room.rig, autosave=file) as slam:
        for frame in drive[:30]:
            slam.track(*frame)
        raise KeyError
    before = keyframes_in(file)
    run_slam(room.rig, drive[20:70], autosave=file, map=load_map(file))
    assert 1 < before < keyframes_in(file) and set(contents(tmp_path)) == {"map.npz", "map.1.npz"}
    assert (tmp_path / "map.1.npz").read_bytes() == first


@pytest.mark.parametrize("name", [".", "file/map.npz"])
def test_an_autosave_that_cannot_work_is_refused_at_the_start(room, tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="autosave"):
        Slam(room.rig, autosave=tmp_path / name)


def test_a_file_is_on_the_disk_before_it_gets_its_name_and_then_its_name_is(tmp_path, monkeypatch):
    synced, file = [], tmp_path / "file"
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor).st_ino, file.exists())))
    write_whole(file, b"data")
    assert synced == [(file.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_writers_of_one_file_never_mix_their_contents(tmp_path):
    def write(letter):
        for _ in range(20):
            with replacing(tmp_path / "file") as stream:
                for _ in range(20):
                    stream.write(letter * 10_000)
            assert len(set(data := (tmp_path / "file").read_bytes())) == 1 and len(data) == 200_000

    with ThreadPoolExecutor() as threads:
        list(threads.map(write, (b"a", b"b", b"c")))
    assert set(contents(tmp_path)) == {"file"}


def fill(file):
    """From now on, saving this file meets a full disk."""
    file.with_name(f".{file.name}.partial").symlink_to("/dev/full")


def test_a_full_disk_keeps_the_last_map_and_the_new_one_goes_to_a_spare_folder(mapped, tmp_path, spare):
    (file := tmp_path / "map.npz").write_bytes(b"earlier")
    fill(file)
    with pytest.raises(OSError, match="the map is saved as") as raised:
        mapped.slam.save_map(file)
    (rescued,) = spare.rglob("map.npz")
    assert raised.value.errno == errno.ENOSPC and str(rescued) in str(raised.value) and file.read_bytes() == b"earlier"
    assert keyframes_in(rescued) == len(mapped.world.keyframes) and rescued.parent.stat().st_mode & 0o077 == 0
    mapped.slam.save_map(file)
    assert not list(spare.rglob("rescued*"))


def test_checkpoints_warn_early_and_go_to_a_spare_folder_too(room, drive, tmp_path, spare, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=150 * 2**20))
    fill(file := tmp_path / "map.npz")
    times = iter(np.arange(1.5, 1e4, 0.05))
    with Slam(room.rig, autosave=file) as slam:
        for frame in drive[:30]:
            slam.track(*frame)
        until(lambda: slam.track(drive[29][0], next(times)) and sum(w.kind == "disk" for w in slam.warnings) == 2)
    early, late = (warning.message for warning in slam.warnings if warning.kind == "disk")
    assert "150 MB left" in early and str(spare) in late and keyframes_in(file)


def test_a_run_on_a_full_disk_tracks_on_and_says_where_its_results_are(recording, tmp_path, spare):
    (out := tmp_path / "run").mkdir()
    fill(out / "trajectory.txt")
    assert_refused(command("run", recording, "--out", out), "No space left", spare)
    assert summary_of(out)["poses"] == len(np.loadtxt(next(spare.rglob("trajectory.txt")))) == 60


def test_with_no_room_anywhere_the_error_says_that_the_map_is_not_saved(recording, tmp_path, spare):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))

    done = command("run", recording, "--out", tmp_path / "run", preexec_fn=limit, env=os.environ | {"TMPDIR": tmp_path})
    assert_refused(done, "map.npz", "the map is not saved")
    assert summary_of(tmp_path / "run")["frames"] == 60 and "logs lack rows" in done.stderr
    assert np.loadtxt(tmp_path / "run/covariance_live.txt").shape[1] == 22 and not list(tmp_path.rglob("*rescued*"))


@pytest.mark.parametrize("how", ["run", "live --camera"])
def test_a_run_that_tracks_nothing_leaves_the_earlier_one_whole(recording, tmp_path, how):
    assert command("run", recording, "--out", tmp_path).returncode == 0
    before = contents(tmp_path)
    done = command(*how.split(), recording, "--out", tmp_path, "--overwrite", "--max-frames", 2)
    assert done.returncode == 1 and "left as it was" in done.stderr and contents(tmp_path) == before


def test_of_runs_that_start_together_one_gets_the_folder(recording, tmp_path):
    arguments = [*COMMAND, "run", recording, "--out", tmp_path / "run"]
    with started(*arguments) as first, started(*arguments) as second:
        assert sorted([first.wait(300), second.wait(300)]) == [0, 2]
    assert summary_of(tmp_path / "run")["keyframes"] == keyframes_in(tmp_path / "run/map.npz")


def test_runs_without_a_folder_get_one_each(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with claiming_named_out(None, "ros", False) as first, claiming_named_out(None, "ros", False) as second:
        assert (first, second) == (Path("runs/ros"), Path("runs/ros-2"))
    assert not list(tmp_path.iterdir())


TAKE_TERMINAL = "import fcntl, os, sys, termios; fcntl.ioctl(0, termios.TIOCSCTTY); os.execv(sys.argv[1], sys.argv[1:])"


@pytest.mark.parametrize("how", ["run --realtime", "live --emulate room --drive"])
def test_closing_the_terminal_saves_the_run_and_exits_129(waiting, tmp_path, how):
    (ours, theirs), out = os.openpty(), tmp_path / "run"
    arguments = [*COMMAND, *how.split(), *([waiting] if "run" in how else []), "--out", out]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    os.set_blocking(ours, False)

    def has_begun():
        with open(ours, "rb", buffering=0, closefd=False) as screen:
            screen.read()
        return (out / "frames.csv").exists() and len(re.findall("\n", (out / "frames.csv").read_text())) > 10

    with started(sys.executable, "-c", TAKE_TERMINAL, *arguments, start_new_session=True, **streams) as process:
        os.close(theirs)
        until(has_begun, 300)
        os.close(ours)
        assert process.wait(120) == 129
    assert set(contents(out)) >= set(RUN_FILES)


def test_a_reader_that_has_gone_does_not_change_the_exit_code(recording, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    assert subprocess.call([*COMMAND, "run", recording, "--out", tmp_path], stdout=writer, stderr=writer) == 0
    os.close(writer)


def test_a_log_on_a_full_disk_does_not_end_the_run(recording, tmp_path):
    with Path("/dev/full").open("w") as log:
        assert subprocess.call([*COMMAND, "run", recording, "--out", tmp_path], stderr=log) == 0
    assert summary_of(tmp_path)["complete"]
