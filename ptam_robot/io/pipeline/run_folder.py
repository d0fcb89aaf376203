"""Writing the files of a run's folder. docs/formats.md describes them."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from typing_extensions import Self

from ptam_robot.estimate import NO_POSES, Estimate, Trajectory
from ptam_robot.floor_plan.plan import PICTURE_SIZE, resolution_within
from ptam_robot.io.export.overview import draw_overview
from ptam_robot.io.pipeline.statistics import peak_rss_mb
from ptam_robot.io.rigs.rig_file import save_rig
from ptam_robot.io.trajectory_file import pose_line, write_trajectory
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.ply import save_ply
from ptam_robot.map.storage import holds_a_map
from ptam_robot.rig import Imu
from ptam_robot.support.errors import InputError
from ptam_robot.support.files import append_whole, claiming, write_whole
from ptam_robot.system.system import System

RUN_FILES = (
    "trajectory.txt",
    "trajectory_live.txt",
    "covariance_live.txt",
    "frames.csv",
    "summary.json",
    "map.npz",
    "map.ply",
    "config.yaml",
    "rig_refined.yaml",
    "overview.png",
)
# These may be the very files that this run was started from.
_KEPT_UNTIL_REPLACED = ("map.npz", "rig_refined.yaml")

# A row of covariance_live.txt holds a timestamp and the 21 entries of a 6x6 matrix's upper triangle.
_UPPER_TRIANGLE = np.triu_indices(6)
_COVARIANCE_ROW = "%.6f" + 21 * " %.9g" + "\n"


class Results(NamedTuple):
    """What a run has come to, besides its map."""

    name: str  # the title of the picture
    segments: list[Trajectory]  # the main one first
    cloud: Array
    truth: Array | None  # positions to draw
    unused_imu: Imu | None  # The refined rig keeps it, so that a later run on that still knows the IMU's axes.


def check_folder(folder: Path, names: tuple[str, ...], overwrite: bool) -> None:
    """Refuse an output folder that is a file or, unless `overwrite` is set, that already holds one of these `names`."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file; give a folder to --out")
    earlier = [name for name in names if (folder / name).exists()]
    if earlier and not overwrite:
        raise InputError(f"{folder}: it holds an earlier run ({earlier[0]}); choose another --out, or pass --overwrite")


@contextmanager
def claiming_folder(folder: Path, names: tuple[str, ...], overwrite: bool) -> Iterator[None]:
    """Check an output folder as `check_folder` does, and keep other runs out of it during the block.

    A folder that is made for the block is removed again if nothing has been written to it.
    """
    check_folder(folder, (), overwrite)
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    with claiming(folder, f"{folder}: another run is writing there; choose another --out"):
        try:
            check_folder(folder, names, overwrite)
            yield
        finally:
            with suppress(OSError):
                for path in missing:
                    path.rmdir()


class RunFolder:
    """Writes a run's folder. The per-frame files are written line by line, and the map is kept up to date.

    It takes the folder over by removing the files of an earlier run, and no others. If that run left a map, it waits
    until this one has tracked a frame, so a run that tracks nothing changes nothing.
    """

    def __init__(self, folder: Path, config_text: str, system: System) -> None:
        self._folder = folder
        self._config_text = config_text
        self._system = system
        self._waiting = [("frames.csv", "timestamp,state,track_ms,matches,keyframe\n")]  # lines, with their files
        self._waiting += [("trajectory_live.txt", ""), ("covariance_live.txt", "")]
        self._files = ExitStack()
        self._streams: dict[str, BinaryIO] = {}
        self.is_taken_over = False
        if not holds_a_map(folder / "map.npz"):
            self._take_over()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def add(self, estimate: Estimate) -> None:
        """Append one frame to frames.csv, and its pose and covariance, if it has them, to the live files."""
        timestamp, segment = estimate.timestamp, estimate.segment
        row = f"{timestamp:.6f},{estimate.state},{estimate.track_ms:.3f},{estimate.matches},{int(estimate.keyframe)}\n"
        self._waiting.append(("frames.csv", row))
        if estimate.T_world_camera is not None:  # Each segment has its own world frame, so it needs its own file.
            name = f"trajectory_live_{segment}.txt" if segment else "trajectory_live.txt"
            self._waiting.append((name, pose_line(timestamp, estimate.T_world_camera)))
        if estimate.covariance is not None:
            row = _COVARIANCE_ROW % (timestamp, *estimate.covariance[_UPPER_TRIANGLE].tolist())
            self._waiting.append(("covariance_live.txt", row))
        if not self.is_taken_over and (self._system.has_tracked or not estimate.reason):
            self._take_over()
        if self.is_taken_over:
            try:
                self._write_waiting()
            except OSError as error:  # The robot still needs its poses.
                message = f"the run's logs lack rows: {self._folder}: {error.strerror}; free some space"
                self._system.findings.report("disk", self._system.steady_s, message)

    def save_results(self, results: Results, summary: dict[str, Any]) -> None:
        """Write the map, and then the other final files. One that cannot be written goes to a spare folder.

        The first such failure is raised after all have been tried.
        """
        system, (trajectory, *others) = self._system, results.segments or [NO_POSES]
        rig = system.refined_rig()
        writers: dict[str, Callable[[Path], None]] = {
            "trajectory.txt": partial(write_trajectory, trajectory=trajectory),
            **{
                f"trajectory_segment_{number}.txt": partial(write_trajectory, trajectory=piece)
                for number, piece in enumerate(others, 1)
            },
            "rig_refined.yaml": partial(save_rig, replace(rig, imu=rig.imu or results.unused_imu)),
            "map.ply": partial(save_ply, cloud=results.cloud),
            "overview.png": partial(self._draw, results, trajectory.T_world_camera[:, :3, 3]),
            "summary.json": partial(_write_summary, summary),
        }
        map_file = self._folder / "map.npz"
        # A map that is empty or has diverged replaces no other.
        saves = [partial(system.keeper.save, map_file)] if system.keeper.has_map or not holds_a_map(map_file) else []
        saves += [
            partial(system.keeper.spare_folders.save, self._folder / name, "it", writers[name]) for name in writers
        ]
        failures = []
        for save in saves:
            try:
                save()
            except OSError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def _take_over(self) -> None:
        folder = self._folder
        folder.mkdir(parents=True, exist_ok=True)
        segment_files = [
            file for file in folder.iterdir() if re.fullmatch(r"trajectory_(live|segment)_\d+\.txt", file.name)
        ]
        for file in (*segment_files, *(folder / name for name in RUN_FILES if name not in _KEPT_UNTIL_REPLACED)):
            file.unlink(missing_ok=True)
        write_whole(folder / "config.yaml", self._config_text.encode())
        self._write_waiting()
        self._system.keeper.autosave(folder / "map.npz")
        self.is_taken_over = True

    def _write_waiting(self) -> None:
        lines, self._waiting = self._waiting, []
        for name, line in lines:
            if name not in self._streams:
                self._streams[name] = self._files.enter_context((self._folder / name).open("ab", buffering=0))
            append_whole(self._streams[name], line.encode())

    def _draw(self, results: Results, path: Array, file: Path) -> None:
        system, cloud = self._system, results.cloud
        world = system.snapshot()
        title = f"{results.name}: {len(path)} poses, {len(world.keyframes)} keyframes, {len(cloud)} points"
        plan = system.floor_plan(resolution_within(world, system.main_segment(), PICTURE_SIZE))
        metric = system.scale_source is not None
        draw_overview(file, title, path, cloud, z_up=system.z_up, metric=metric, truth=results.truth, plan=plan)


def _write_summary(summary: dict[str, Any], file: Path) -> None:
    """Write summary.json. The peak of memory is read last, since saving counts towards it."""
    write_whole(file, (json.dumps(summary | {"peak_rss_mb": peak_rss_mb()}, indent=2) + "\n").encode())
