"""The files of a run. docs/formats.md describes them."""

import json
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self, TextIO

import numpy as np

from ptam_robot.estimate import NO_POSES, Estimate, Trajectory
from ptam_robot.estimation.system import System
from ptam_robot.io.export.overview import draw_overview
from ptam_robot.io.trajectory_file import trajectory_text, write_trajectory
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.storage import save_ply
from ptam_robot.support.errors import InputError

RUN_FILES = (
    "trajectory.txt",
    "trajectory_live.txt",
    "covariance_live.txt",
    "frames.csv",
    "summary.json",
    "map.npz",
    "map.ply",
    "config.yaml",
    "overview.png",
)


_UPPER, _COVARIANCE_ROW = np.triu_indices(6), "%.6f" + 21 * " %.9g" + "\n"


def check_folder(folder: Path, names: tuple[str, ...], overwrite: bool) -> None:
    """Refuse a folder in which writing these `names` would lose something."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file; give a folder to --out")
    earlier = [name for name in names if (folder / name).exists()]
    if earlier and not overwrite:
        raise InputError(f"{folder}: it holds an earlier run ({earlier[0]}); choose another --out, or pass --overwrite")


class RunFolder:
    """Opening it removes an earlier run's files, and no others. Per-frame files are written as the run goes."""

    def __init__(self, folder: Path, config_text: str) -> None:
        self._folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        pieces = [file for file in folder.iterdir() if re.fullmatch(r"trajectory_(live|segment)_\d+\.txt", file.name)]
        for file in (*pieces, *(folder / name for name in RUN_FILES if name != "map.npz")):
            # The map stays until a new one replaces it: it may be the very one that this run continues.
            file.unlink(missing_ok=True)
        (folder / "config.yaml").write_text(config_text, encoding="utf-8")
        self._files = ExitStack()
        self._live, self._frames = {0: self._open("trajectory_live.txt")}, self._open("frames.csv")
        self._covariances = self._open("covariance_live.txt")
        self._frames.write("timestamp,state,track_ms,matches,keyframe\n")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def add(self, e: Estimate) -> None:
        self._frames.write(f"{e.timestamp:.6f},{e.state},{e.track_ms:.3f},{e.matches},{int(e.keyframe)}\n")
        if e.T_world_camera is not None:
            if e.segment not in self._live:  # another world frame must not pass for the same trajectory
                self._live[e.segment] = self._open(f"trajectory_live_{e.segment}.txt")
            self._live[e.segment].write(trajectory_text(Trajectory(np.array([e.timestamp]), e.T_world_camera[None])))
        if e.covariance is not None:
            self._covariances.write(_COVARIANCE_ROW % (e.timestamp, *e.covariance[_UPPER].tolist()))

    def save_results(
        self, system: System, segments: list[Trajectory], cloud: Array, name: str, truth: Array | None
    ) -> None:
        trajectory, *others = segments or [NO_POSES]
        write_trajectory(self._folder / "trajectory.txt", trajectory)
        for number, piece in enumerate(others, 1):
            write_trajectory(self._folder / f"trajectory_segment_{number}.txt", piece)
        system.save_map(self._folder / "map.npz")
        path = trajectory.T_world_camera[:, :3, 3]
        save_ply(self._folder / "map.ply", cloud)
        title = f"{name}: {len(path)} poses, {len(system.snapshot().keyframes)} keyframes, {len(cloud)} points"
        z_up, metric = system.rig.mount is not None, system.scale_source is not None
        draw_overview(self._folder / "overview.png", title, path, cloud, z_up=z_up, metric=metric, truth=truth)

    def save_summary(self, summary: dict[str, Any]) -> None:
        (self._folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")

    def _open(self, name: str) -> TextIO:
        return self._files.enter_context((self._folder / name).open("w", buffering=1, newline="\n"))
