"""`map.npz` and `map.ply`. docs/formats.md describes both."""

import json
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.errors import InputError
from ptam_robot.geometry.camera import Camera
from ptam_robot.map.tables import Constraints, Keyframe, Matches, Points, Snapshot, joined, rows
from ptam_robot.rig import Mount, Rig
from ptam_robot.vision.thumbnail import THUMBNAIL_SHAPE

FORMAT_VERSION = 1


def save_map(file: Path, world: Snapshot, rig: Rig) -> None:
    """Culled points are left out, so ids change. The camera goes along, since patches are in its pixels."""
    alive = world.points.views > 0
    matches = joined([Matches.blank(0), *(keyframe.matches for keyframe in world.keyframes)])
    tables: dict[str, Any] = {
        "point": rows(world.points, alive),
        "match": matches._replace(point=(np.cumsum(alive) - 1)[matches.point]),
        "constraint": world.constraints,
    }
    about = {
        "scale_sources": world.scale_sources,
        "camera": {name: getattr(rig.camera, name) for name in ("model", "size", "intrinsics", "distortion")},
        "mount": {"position": rig.mount.position, "rpy_deg": rig.mount.rpy_deg} if rig.mount else None,
    }
    arrays = {
        "format_version": np.array(FORMAT_VERSION),
        "about": np.array(json.dumps(about)),
        "keyframe_timestamp": np.array([keyframe.timestamp for keyframe in world.keyframes], float),
        "keyframe_segment": world.segment,
        "keyframe_T_keyframe_world": world.T_keyframe_world,
        "keyframe_thumbnail": np.reshape([keyframe.thumbnail for keyframe in world.keyframes], (-1, *THUMBNAIL_SHAPE)),
        "keyframe_matches": np.array([len(keyframe.matches.point) for keyframe in world.keyframes], np.int64),
    }
    for prefix, table in tables.items():
        arrays |= {f"{prefix}_{name}": column for name, column in zip(table._fields, table, strict=True)}
    _replace_whole(file, lambda stream: _write_arrays(stream, arrays))


def load_map(file: Path) -> tuple[Snapshot, Rig]:
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            version = int(stored["format_version"])
            if version <= FORMAT_VERSION:
                return _from_arrays(dict(stored))
    except (OSError, EOFError, KeyError, ValueError, TypeError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{file}: not a whole ptam-robot map; give the map.npz of a finished run") from None
    raise InputError(f"{file}: its format version is {version} and this release reads {FORMAT_VERSION}; upgrade")


def save_ply(file: Path, cloud: Array) -> None:
    properties = "".join(f"property float {axis}\n" for axis in "xyz")
    header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(cloud)}\n{properties}end_header\n"
    _replace_whole(file, lambda stream: stream.write(header.encode() + cloud.astype("<f4").tobytes()))


def _from_arrays(arrays: dict[str, Array]) -> tuple[Snapshot, Rig]:
    def table(kind: Any, prefix: str) -> Any:
        return kind(*(arrays[f"{prefix}_{name}"] for name in kind._fields))

    about, matches = json.loads(str(arrays["about"])), table(Matches, "match")
    times, counts = arrays["keyframe_timestamp"], arrays["keyframe_matches"]
    keyframes = tuple(
        Keyframe(float(time), thumbnail, rows(matches, slice(end - count, end)))
        for time, thumbnail, count, end in zip(
            times, arrays["keyframe_thumbnail"], counts, counts.cumsum(), strict=True
        )
    )
    world = Snapshot(
        keyframes,
        arrays["keyframe_T_keyframe_world"],
        np.ones(len(keyframes)),
        arrays["keyframe_segment"],
        table(Points, "point"),
        table(Constraints, "constraint"),
        tuple(about["scale_sources"]),
    )
    return world, Rig(Camera(**about["camera"]), Mount(**about["mount"]) if about["mount"] else None)


def _write_arrays(stream: BinaryIO, arrays: dict[str, Array]) -> None:
    """As `numpy.savez`, but with no time of day in the archive, so that a replay repeats byte for byte."""
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _replace_whole(file: Path, write: Callable[[BinaryIO], object]) -> None:
    partial = file.with_name(f".{file.name}.partial")
    try:
        with partial.open("wb") as stream:
            write(stream)
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)
