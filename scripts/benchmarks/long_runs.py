"""An hour in a simulated building, replayed and in real time; and five minutes live, with the viewer open."""

import json
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from ptam_robot import Trajectory
from ptam_robot.evaluation.metrics import score
from ptam_robot.graph.bundle.adjustment import adjust_keyframes
from ptam_robot.graph.bundle.joint import minimise
from ptam_robot.io.recordings.recording_writer import remove_recording
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.kernels.loading import load_kernels
from ptam_robot.map.draft import Draft
from ptam_robot.map.storage import read_map
from ptam_robot.simulation.recorder import is_simulated, write_recording
from ptam_robot.simulation.simulator import Simulator
from scripts.benchmarks.building import building
from scripts.benchmarks.runs import COMMAND, results
from scripts.tables import Table

FRAMES, FPS = 36_000, 10
LIVE_FRAMES, LIVE_FPS = 9000, 30


def rendered(folder: Path, frames: int) -> Path:
    if not (folder / "rgb" / f"{frames - 1:06d}.png").exists():
        if (folder / "rgb.txt").exists() and not is_simulated(folder):
            raise SystemExit(f"{folder} holds a recording that was not simulated")
        remove_recording(folder)
        write_recording(Simulator(building(FRAMES / FPS), fps=FPS), folder, frames, ["camera"], lambda: None)
    return folder.resolve()


def hour(folder: Path) -> list[Table]:
    source = rendered(folder, FRAMES)
    header = ["Frames", "Path, m", "Poses", "ate_se3, m", "Loops", "Median ms: first tenth, last", "Peak MB"]
    runs = [_replayed(source, frames) for frames in (FRAMES // 10, FRAMES)]
    return [
        Table([*header, "One global step, s"], [row for row, _ in runs], "totals"),
        Table(["Minutes", *(str(6 * tenth) for tenth in range(1, 11))], runs[-1][1], "course"),
    ]


def _replayed(source: Path, frames: int) -> tuple[list[object], list[list[object]]]:
    """Its row, and the rows of its course by tenths."""
    with tempfile.TemporaryDirectory() as name:
        out, memory = Path(name), [(0, 0)]
        arguments = [*COMMAND, "run", source, "--out", out, "--max-frames", str(frames)]
        with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None:
                resident = re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
                if resident and (out / "frames.csv").exists():
                    memory.append(((out / "frames.csv").read_bytes().count(b"\n"), int(resident[1]) // 1024))
                time.sleep(0.5)
        result, truth = results(source, out), read_trajectory(source / "reference.txt").T_world_camera[:frames]
        track_ms, keyframe = np.loadtxt(out / "frames.csv", delimiter=",", skiprows=1, usecols=(2, 4)).T
        load_kernels()
        draft, began = Draft(read_map(out / "map.npz").world), time.perf_counter()
        adjust_keyframes(draft, np.arange(len(draft.keyframes)), minimise, 5, lambda: True, quick=True)
        step_s = time.perf_counter() - began
    medians, ends = np.median(track_ms.reshape(10, -1), axis=1), np.arange(1, 11) * frames // 10
    # A square metre seen from another heading is other ground to a forward camera.
    places = np.column_stack(
        [truth[:, :2, 3], np.arctan2(truth[:, 1, 2], truth[:, 0, 2]) / (np.pi / 2) % 4]
    ).round() % [99, 99, 4]
    course = [
        ["Square metres and headings visited", *(len(np.unique(places[:end], axis=0)) for end in ends)],
        ["Keyframes", *(int(keyframe[:end].sum()) for end in ends)],
        ["Memory, MB", *(next(mb for done, mb in reversed(memory) if done < end) for end in ends)],
        ["Median tracking, ms", *(f"{value:.2f}" for value in medians)],
    ]
    path_m = round(np.linalg.norm(np.diff(truth[:, :3, 3], axis=0), axis=1).sum())
    flat = f"{medians[0]:.2f}, {medians[-1]:.2f}"
    return [
        frames,
        path_m,
        result["poses"],
        result["ate_se3"],
        result["loops"],
        flat,
        round(result["peak_rss_mb"]),
        step_s,
    ], course


def hour_in_real_time(folder: Path) -> Table:
    """The same hour at the camera's rate, where the tracker does not wait for the mapper."""
    source = rendered(folder, FRAMES)
    with tempfile.TemporaryDirectory() as name:
        subprocess.run([*COMMAND, "run", source, "--out", name, "--realtime"], check=True, capture_output=True)
        result = results(source, Path(name))
        track_ms = np.loadtxt(Path(name, "frames.csv"), delimiter=",", skiprows=1, usecols=2)
    first, *_, last = (np.median(tenth) for tenth in np.array_split(track_ms, 10))
    row = {
        "Frames": FRAMES,
        "Dropped": result["dropped"],
        "Poses": result["poses"],
        "ate_se3, m": result["ate_se3"],
        "Loops": result["loops"],
        "Median ms: first tenth, last": f"{first:.2f}, {last:.2f}",
        "99th percentile, ms": float(np.percentile(track_ms, 99)),
        "Peak MB": round(result["peak_rss_mb"]),
    }
    return Table(list(row), [list(row.values())])


def live() -> Table:
    """Laps of the ring of corridors, which closes."""
    simulator = Simulator("corridor", fps=LIVE_FPS)
    with tempfile.TemporaryDirectory() as name:
        write_recording(simulator, Path(name), len(simulator.timestamps), ["camera"], lambda: None)
        return _live(Path(name), idle_browser=True)


def live_overload(folder: Path) -> Table:
    """The building's first quarter of an hour at three times its speed, which keeps the mapper from ever resting."""
    return _live(rendered(folder, LIVE_FRAMES), idle_browser=False)


def _live(source: Path, idle_browser: bool) -> Table:
    from playwright.sync_api import sync_playwright

    truth = read_trajectory(source / "reference.txt").T_world_camera
    shown = np.arange(LIVE_FRAMES) % len(truth)
    with tempfile.TemporaryDirectory() as name, sync_playwright() as playwright:
        camera, out, browser = Path(name), Path(name, "run"), Path(name, "browser")
        shutil.copy(source / "rig.yaml", camera)
        (camera / "rgb.txt").write_text(
            "".join(f"{n / LIVE_FPS:.6f} {source}/rgb/{frame:06d}.png\n" for n, frame in enumerate(shown))
        )
        # It draws in software on these same cores, where in use it would be on another machine.
        # Playwright gives it a session of its own, and Linux shares the cores between sessions first.
        start = "echo 19 >/proc/self/autogroup\nexec chrt --idle 0" if idle_browser else "exec"
        browser.write_text(f'#!/bin/sh\n{start} {shutil.which("chromium")} "$@"\n')
        browser.chmod(0o755)
        flags = [
            "--use-angle=swiftshader",
            "--enable-unsafe-swiftshader",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        page = playwright.chromium.launch(executable_path=browser, args=flags).new_page()
        arguments, quiet = [*COMMAND, "live", "--camera", camera, "--out", out, "--view"], subprocess.DEVNULL
        with subprocess.Popen(arguments, stdin=quiet, stdout=quiet, stderr=subprocess.PIPE, text=True) as process:
            page.goto(next(line for line in process.stderr if line.startswith("Watch at")).split()[-1], timeout=120_000)
            page.get_by_text("frames a second").wait_for(timeout=120_000)
            process.communicate()
        summary, path = json.loads((out / "summary.json").read_text()), read_trajectory(out / "trajectory.txt")
    result = score(Trajectory(np.arange(LIVE_FRAMES) / LIVE_FPS, truth[shown]), path)
    latency = f"{summary['latency_ms_median']:.1f}, {summary['latency_ms_p99']:.1f}"
    row = [
        LIVE_FRAMES,
        summary["dropped"],
        summary["segments"],
        summary["poses"],
        latency,
        summary["keyframes"],
        result.ate_se3,
    ]
    header = ["Frames", "Dropped", "Segments", "Poses in the longest", "Capture to pose, ms: median, 99th"]
    return Table([*header, "Keyframes", "ate_se3, m"], [row])
