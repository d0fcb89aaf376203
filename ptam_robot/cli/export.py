"""`ptam-robot export`, which writes a run's results in other tools' formats."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from ptam_robot.cli.console import note
from ptam_robot.cli.pieces import Piece, chosen_segment
from ptam_robot.floor_plan.plan import RESOLUTION_M, draw_plan
from ptam_robot.geometry.poses import invert
from ptam_robot.io.export.clouds import cleaned_cloud
from ptam_robot.io.export.dense import dense_file
from ptam_robot.io.export.grid import grid_files
from ptam_robot.io.export.trajectories import TRAJECTORY_FORMATS
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.map.storage import StoredMap, read_map
from ptam_robot.support.errors import InputError
from ptam_robot.support.files import replacing

_FORMAT_BY_SUFFIX = {".ply": "ply", ".pcd": "pcd", ".pgm": "grid", ".yaml": "grid", ".csv": "euroc", ".txt": "tum"}
_FORMAT_BY_SUFFIX |= {".obj": "mesh", ".stl": "mesh"}
_FORMATS = ("ply", "pcd", "grid", "dense", "mesh", *TRAJECTORY_FORMATS)
_DENSE_SUFFIXES = {"dense": ("ply", "pcd"), "mesh": ("ply", "obj", "stl")}
# A missing frame doubles a time step, so a step of nearly twice the median counts as a gap.
_MAX_TIME_STEP_RATIO = 1.9


def export(
    run: Annotated[Path, Argument(help="A run's folder, or its map.npz.")],
    out: Annotated[Path, Option(metavar="FILE", help="The file to write. A grid is a .pgm and a .yaml of this name.")],
    format: Annotated[str | None, Option(help=f"{', '.join(_FORMATS)}. [default: from the file's extension]")] = None,
    frame: Annotated[str, Option(help="Whose trajectory: the camera's, or the robot base's.")] = "camera",
    resolution: Annotated[float, Option(metavar="M", help="The side of a grid's cell or of a voxel.")] = RESOLUTION_M,
    robot_height: Annotated[
        float | None, Option(metavar="M", help="What is higher is no obstacle. [default: twice the camera's height]")
    ] = None,
    piece: Piece = 0,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a file that is there.")] = False,
) -> None:
    """Write a run's map or trajectory for other tools."""
    format = format or _FORMAT_BY_SUFFIX.get(out.suffix.lower())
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
    if format not in TRAJECTORY_FORMATS:
        contents = _map_files(read_map(map_file), piece, format, resolution, robot_height, targets[0])
    elif piece:
        raise InputError("--piece chooses a piece of the map; the other pieces' poses are in trajectory_segment_*.txt")
    else:
        contents = [[_trajectory_text(map_file, format, frame).encode()]]
    out.parent.mkdir(parents=True, exist_ok=True)
    for target, data in zip(targets, contents, strict=True):
        with replacing(target) as stream:
            stream.writelines(data)
        print(f"Saved {target}")


def _trajectory_text(map_file: Path, format: str, frame: str) -> str:
    """Return the trajectory that lies beside the map, as the poses of the camera or of the robot's base."""
    file = map_file.with_name("trajectory.txt")
    if not file.exists() and file.with_name("trajectory_live.txt").exists():
        raise InputError(f"{file}: the run has not ended, or was cut off; its poses so far are in trajectory_live.txt")
    trajectory = read_trajectory(file, in_time_order=False)
    if frame == "base":
        mount = read_map(map_file).rig.mount
        if mount is None:
            raise InputError(f"{map_file}: the run had no mount, so its base is unknown; use --frame camera")
        trajectory = trajectory._replace(T_world_camera=trajectory.T_world_camera @ invert(mount.T_robot_camera))
    steps = np.diff(trajectory.timestamps)
    if format == "kitti" and len(steps) and steps.max() > _MAX_TIME_STEP_RATIO * np.median(steps):
        note("warning: the poses are not evenly spaced in time, and KITTI's form has no timestamps to say so")
    return TRAJECTORY_FORMATS[format](trajectory)


def _map_files(
    stored: StoredMap, piece: int, format: str, resolution_m: float, robot_height_m: float | None, out: Path
) -> list[Iterable[bytes]]:
    """Return the contents of the files that hold one piece of the map. `out` is the first of them."""
    if not stored.world.keyframes:
        raise InputError(f"{stored.file}: the map has no points with a depth; export a run that drove some way")
    segment = chosen_segment(stored, piece)
    if format == "grid":
        return _grid_files(stored, segment, resolution_m, robot_height_m, out.name)
    if format in _DENSE_SUFFIXES:
        return [[_dense_file(stored, segment, format, resolution_m, out)]]
    return [[_cloud_file(stored, segment, format)]]


def _cloud_file(stored: StoredMap, segment: int, format: str) -> bytes:
    cloud = stored.world.cloud(segment)
    if len(cloud) == 0:
        raise InputError(f"{stored.file}: the map has no points with a depth; export a run that drove some way")
    data, count = cleaned_cloud(cloud, format)
    note(f"Kept {count} of {len(cloud)} points. Blank walls and glass have none, so do not steer by them alone.")
    return data


def _dense_file(stored: StoredMap, segment: int, format: str, voxel_m: float, out: Path) -> bytes:
    world, suffix = stored.world, out.suffix.lower()[1:]
    if suffix not in _DENSE_SUFFIXES[format]:
        raise InputError(
            f"{out}: the format {format} is written as .{' or .'.join(_DENSE_SUFFIXES[format])}; rename it"
        )
    views = [view for view in stored.survey.depth_views if world.segment[view.pose.keyframe] == segment]
    if not views:
        raise InputError(f"{stored.file}: the map holds no depth images; run again with depth or stereo")
    return dense_file(world, views, voxel_m, suffix, mesh=format == "mesh")


def _grid_files(
    stored: StoredMap, segment: int, resolution_m: float, robot_height_m: float | None, image_name: str
) -> list[Iterable[bytes]]:
    plan = draw_plan(stored.world, stored.survey, segment, resolution_m, robot_height_m)
    if plan is None:
        raise InputError(
            f"{stored.file}: a grid needs a map in metres that knows the floor; run again with a mount in the rig"
        )
    if stored.survey.unscanned_keyframes:
        note(
            "An earlier release began this map, so blank walls may be missing. Do not steer by it alone, or map again."
        )
    else:
        note("Glass, steps down and thin or overhanging things may be missing. Keep the robot's own sensors on.")
    return grid_files(plan, image_name)
