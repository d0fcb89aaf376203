"""Writing the files of a run's folder. docs/formats.md describes them."""

import json
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from typing_extensions import Self

from ptam_robot.estimate import NO_POSES, Estimate, Trajectory
from ptam_robot.estimation.system import System
from ptam_robot.io.export.overview import draw_overview
from ptam_robot.io.rigs.rig_file import save_rig
from ptam_robot.io.trajectory_file import pose_line, write_trajectory
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.storage import save_ply
from ptam_robot.rig import Imu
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
    "rig_refined.yaml",
    "overview.png",
)
# These may be the very files that this run was started from.
_KEPT_UNTIL_REPLACED = ("map.npz", "rig_refined.yaml")

# A row of covariance_live.txt holds a timestamp and the 21 entries of a 6x6 matrix's upper triangle.
_UPPER_TRIANGLE = np.triu_indices(6)
_COVARIANCE_ROW = "%.6f" + 21 * " %.9g" + "\n"


def check_folder(folder: Path, names: tuple[str, ...], overwrite: bool) -> None:
    """Refuse an output folder that is a file or, unless `overwrite` is set, that already holds one of these `names`."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file; give a folder to --out")
    earlier = [name for name in names if (folder / name).exists()]
    if earlier and not overwrite:
        raise InputError(f"{folder}: it holds an earlier run ({earlier[0]}); choose another --out, or pass --overwrite")


class RunFolder:
    """Writes a run's folder. The per-frame files are written line by line as the run goes.

    Opening it removes the files of an earlier run, and no others.
    """

    def __init__(self, folder: Path, config_text: str) -> None:
        self._folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        segment_files = [
            file for file in folder.iterdir() if re.fullmatch(r"trajectory_(live|segment)_\d+\.txt", file.name)
        ]
        for file in (*segment_files, *(folder / name for name in RUN_FILES if name not in _KEPT_UNTIL_REPLACED)):
            file.unlink(missing_ok=True)
        (folder / "config.yaml").write_text(config_text, encoding="utf-8")
        self._files = ExitStack()
        self._live = {0: self._open("trajectory_live.txt")}  # the live trajectory's file for each segment
        self._frames = self._open("frames.csv")
        self._covariances = self._open("covariance_live.txt")
        self._frames.write("timestamp,state,track_ms,matches,keyframe\n")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def add(self, estimate: Estimate) -> None:
        """Append one frame to frames.csv, and its pose and covariance, if it has them, to the live files."""
        timestamp, segment = estimate.timestamp, estimate.segment
        self._frames.write(
            f"{timestamp:.6f},{estimate.state},{estimate.track_ms:.3f},{estimate.matches},{int(estimate.keyframe)}\n"
        )
        if estimate.T_world_camera is not None:
            if segment not in self._live:  # Each segment has its own world frame, so it needs its own file.
                self._live[segment] = self._open(f"trajectory_live_{segment}.txt")
            self._live[segment].write(pose_line(timestamp, estimate.T_world_camera))
        if estimate.covariance is not None:
            self._covariances.write(_COVARIANCE_ROW % (timestamp, *estimate.covariance[_UPPER_TRIANGLE].tolist()))

    def save_results(
        self,
        system: System,
        segments: list[Trajectory],
        cloud: Array,
        name: str,
        truth: Array | None,
        unused_imu: Imu | None = None,
    ) -> None:
        """Write the final trajectories, the map, its point cloud, the refined rig and the overview picture.

        The main segment comes first in `segments`. `name` titles the picture, and `truth` holds positions to draw.
        The refined rig keeps an `unused_imu`, so that a later run on it still knows the IMU's axes.
        """
        trajectory, *others = segments or [NO_POSES]
        write_trajectory(self._folder / "trajectory.txt", trajectory)
        for number, segment in enumerate(others, 1):
            write_trajectory(self._folder / f"trajectory_segment_{number}.txt", segment)
        system.save_map(self._folder / "map.npz")
        rig = system.refined_rig()
        save_rig(replace(rig, imu=rig.imu or unused_imu), self._folder / "rig_refined.yaml")
        path = trajectory.T_world_camera[:, :3, 3]
        save_ply(self._folder / "map.ply", cloud)
        title = f"{name}: {len(path)} poses, {len(system.snapshot().keyframes)} keyframes, {len(cloud)} points"
        file, z_up, metric = self._folder / "overview.png", system.z_up, system.scale_source is not None
        draw_overview(file, title, path, cloud, z_up=z_up, metric=metric, truth=truth, plan=system.floor_plan())

    def save_summary(self, summary: dict[str, Any]) -> None:
        """Write summary.json."""
        (self._folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")

    def _open(self, name: str) -> TextIO:
        """Open a line-buffered file that stays open until the folder is closed."""
        return self._files.enter_context((self._folder / name).open("w", buffering=1, newline="\n"))
