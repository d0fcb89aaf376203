"""`ptam-robot export`."""

import math
from pathlib import Path
from typing import Annotated

import cv2
import numpy as np
from typer import Argument, Option

from ptam_robot.cli.console import note
from ptam_robot.geometry.poses import invert
from ptam_robot.io.export.clouds import cleaned_cloud
from ptam_robot.io.export.grid import occupancy_grid
from ptam_robot.io.export.trajectories import TRAJECTORY_FORMATS
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.map.storage import read_map
from ptam_robot.map.tables import Snapshot
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError
from ptam_robot.support.files import replacing

_BY_SUFFIX = {".ply": "ply", ".pcd": "pcd", ".pgm": "grid", ".yaml": "grid", ".csv": "euroc", ".txt": "tum"}
_FORMATS = ("ply", "pcd", "grid", *TRAJECTORY_FORMATS)


def export(
    run: Annotated[Path, Argument(help="A run's folder, or its map.npz.")],
    out: Annotated[Path, Option(metavar="FILE", help="The file to write. A grid is a .pgm and a .yaml of this name.")],
    format: Annotated[str | None, Option(help=f"{', '.join(_FORMATS)}. [default: from the file's extension]")] = None,
    frame: Annotated[str, Option(help="Whose trajectory: the camera's, or the robot base's.")] = "camera",
    resolution: Annotated[float, Option(metavar="M", help="The side of a grid cell.")] = 0.05,
    robot_height: Annotated[
        float | None, Option(metavar="M", help="Higher points are no obstacles. [default: twice the camera's height]")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a file that is there.")] = False,
) -> None:
    """Write a run's map or trajectory for other tools."""
    format = format or _BY_SUFFIX.get(out.suffix.lower())
    if format not in _FORMATS:
        raise InputError(f"{out}: no known format; pass --format with one of {', '.join(_FORMATS)}")
    if frame not in ("camera", "base"):
        raise InputError(f"unknown frame {frame!r}; use camera or base")
    if not all(0 < length < math.inf for length in (resolution, 1 if robot_height is None else robot_height)):
        raise InputError("--resolution and --robot-height are lengths; give metres above zero")
    map_file = run / "map.npz" if run.is_dir() else run
    targets = [out.with_suffix(".pgm"), out.with_suffix(".yaml")] if format == "grid" else [out]
    for target in targets:
        if target.exists() and not overwrite:
            raise InputError(f"{target}: it exists; choose another --out, or pass --overwrite")
    if format in TRAJECTORY_FORMATS:
        contents = [_trajectory(map_file, format, frame).encode()]
    else:
        _, world, rig = read_map(map_file)
        cloud = world.cloud(world.largest_segment)
        if len(cloud) == 0:
            raise InputError(f"{map_file}: the map has no points with a depth; export a run that drove some way")
        if format == "grid":
            contents = _grid(map_file, world, rig, resolution, robot_height, targets[0].name)
        else:
            data, count = cleaned_cloud(cloud, format)
            note(f"Kept {count} of {len(cloud)} points.")
            contents = [data]
        if len(np.unique(world.segment)) > 1:
            note("The map is in several pieces, and this is the largest.")
        note("Blank walls and glass have no points in a sparse map, so they are missing. Do not steer by it alone.")
    out.parent.mkdir(parents=True, exist_ok=True)
    for target, data in zip(targets, contents, strict=True):
        with replacing(target) as stream:
            stream.write(data)
        print(f"Saved {target}")


def _trajectory(map_file: Path, format: str, frame: str) -> str:
    trajectory = read_trajectory(map_file.with_name("trajectory.txt"))
    if frame == "base":
        mount = read_map(map_file).rig.mount
        if mount is None:
            raise InputError(f"{map_file}: the run had no mount, so its base is unknown; use --frame camera")
        trajectory = trajectory._replace(T_world_camera=trajectory.T_world_camera @ invert(mount.T_robot_camera))
    steps = np.diff(trajectory.timestamps)
    if format == "kitti" and len(steps) and steps.max() > 1.9 * np.median(steps):
        note("warning: the poses are not evenly spaced in time, and KITTI's form has no timestamps to say so")
    return TRAJECTORY_FORMATS[format](trajectory)


def _grid(file: Path, world: Snapshot, rig: Rig, resolution_m: float, top_m: float | None, name: str) -> list[bytes]:
    if rig.mount is None or world.scale_sources[world.largest_segment] is None:
        raise InputError(
            f"{file}: a grid needs a map in metres that knows the floor; run again with a mount in the rig"
        )
    grid = occupancy_grid(
        world, world.largest_segment, rig.mount.T_robot_camera, resolution_m, top_m or 2 * rig.mount.position[2]
    )
    return [cv2.imencode(".pgm", grid.cells)[1].tobytes(), grid.description(name).encode()]
