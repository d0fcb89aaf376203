"""Write and read `map.npz`, which docs/formats.md describes."""

import json
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from itertools import chain, compress
from operator import attrgetter, index
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ptam_robot.geometry.camera import Camera, lens_values
from ptam_robot.geometry.shutter import LENS_LENGTH
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.map.scans import Survey
from ptam_robot.map.stored_world import first_drives_segment, with_world_first
from ptam_robot.map.survey_arrays import survey_from_arrays, survey_to_arrays
from ptam_robot.map.tables import Constraints, Keyframe, Links, Matches, Points, Snapshot, rows
from ptam_robot.rig import Mount, Rig
from ptam_robot.support import limits
from ptam_robot.support.errors import InputError
from ptam_robot.support.files import replacing
from ptam_robot.support.streamed_npz import StreamedArray, whole, write_npz
from ptam_robot.vision.floor_view import VIEW_PX, FloorView
from ptam_robot.vision.pyramid import LEVELS
from ptam_robot.vision.thumbnail import THUMBNAIL_SHAPE

FORMAT_VERSION = 5
# Points are written this many at a time, so that saving neither doubles the map in memory nor holds up a frame.
_POINTS_AT_ONCE = 1000
# The patches are in the pixels of the camera that made the map, so another camera must have about its focal length.
_MAX_FOCAL_DIFFERENCE_SHARE = 0.1
# The map's right-camera observations hold only for its own stereo transform, which may differ by rounding alone.
_MAX_STEREO_DIFFERENCE = 1e-4
# A stored pose is a rigid transform to within this.
_MAX_POSE_ROUNDING = 1e-3
# The file format is a promise, so these columns keep the names that they were first stored under.
_STORED_NAMES = {"point_xy_rho": "point_psi", "link_dead_reckoned": "link_blind"}
# These are the type and the shape of each field of a floor's view.
_FLOOR_FIELDS = {
    "T_camera_centre": (np.float64, (4, 4)),
    "pixel_m": (np.float64, ()),
    "pixels": (np.int8, (VIEW_PX, VIEW_PX)),
}
# Reading a damaged archive raises any of these.
_DAMAGE = (
    EOFError,
    OverflowError,
    NotImplementedError,
    KeyError,
    ValueError,
    TypeError,
    OSError,
    zipfile.BadZipFile,
    zlib.error,
)


class _TooLarge(Exception):
    """The file would unpack to more than the limit."""


class StoredMap(NamedTuple):
    """The contents of a map file, with the camera that made the map as it was given, and its mount as refined.

    Segment 0 is the map's world.
    """

    file: Path
    world: Snapshot
    rig: Rig
    survey: Survey

    def for_rig(self, rig: Rig) -> Snapshot:
        """Return the map for a run with this rig, or raise `InputError` if the two do not go together."""
        ours, theirs = rig.camera, self.rig.camera
        if not self.world.keyframes:
            raise InputError(f"{self.file}: the map is empty; give the map of a run that tracked")
        if not np.allclose(ours.intrinsics[:2], theirs.intrinsics[:2], rtol=_MAX_FOCAL_DIFFERENCE_SHARE):
            raise InputError(
                f"{self.file}: it was made at a focal length of {theirs.intrinsics[0]:.0f} pixels, and this camera's "
                f"is {ours.intrinsics[0]:.0f}; use the same lens and image size"
            )
        if rig.stereo and any(len(keyframe.right.point) for keyframe in self.world.keyframes):
            difference = self.world.T_right_left @ rig.stereo.T_left_right
            if not np.allclose(difference, np.eye(4), atol=_MAX_STEREO_DIFFERENCE):
                raise InputError(
                    f"{self.file}: it was made with another stereo calibration; use that, or --sensors camera"
                )
        # What was refined belongs to the very rig that it was refined from, and not to one half of a stereo pair.
        calibration = self.world.calibration
        assert calibration is not None
        refined, lenses = rig, np.zeros_like(self.world.lenses)
        if lens_values(ours) == lens_values(theirs) and not rig.stereo:
            readout_s = calibration.rig.readout_s if rig.readout_s is None else rig.readout_s
            if calibration.rig.camera is not theirs:
                refined = replace(refined, camera=replace(calibration.rig.camera, mask=ours.mask))
            refined = replace(refined, readout_s=readout_s)
            lenses[:] = Calibration(rig, refined).lens
        if rig.mount == calibration.given.mount:
            refined = replace(refined, mount=calibration.rig.mount)
        if (rig.mount, rig.odometry_scale) == (calibration.given.mount, calibration.given.odometry_scale):
            refined = replace(refined, odometry_scale=calibration.rig.odometry_scale)
        return replace(self.world, calibration=Calibration(rig, refined), lenses=lenses, saved_keyframes=len(lenses))


def save_map(
    file: Path,
    world: Snapshot,
    rig: Rig,
    survey: Survey | None = None,
    segment: int = 0,
    give_way: Callable[[], object] = lambda: None,
) -> None:
    """Write a map with its camera, in whose pixels the patches are. Culled points are left out, so ids change.

    Of its factors, only those that have been frozen into `constraints` are kept.
    `segment` is the one that is the map's world. `give_way` is called between the small pieces that are written.
    """
    refined = world.calibration.rig if world.calibration else rig
    about = {
        "scale_sources": world.scale_sources,
        "world_segment": segment,
        "loops": world.loops,
        "camera": lens_values(rig.camera),
        "refined_camera": refined_lens(refined, rig),
        "readout_s": refined.readout_s,
        "mount": refined.mount and asdict(refined.mount),
        "given_mount": rig.mount and asdict(rig.mount),
        "odometry_scale": refined.odometry_scale,
        "given_odometry_scale": rig.odometry_scale,
    }
    header = whole("format_version", np.array(FORMAT_VERSION)), whole("about", np.array(json.dumps(about)))
    survey = survey or Survey(unscanned_keyframes=len(world.keyframes))
    arrays = chain(header, _keyframe_arrays(world), survey_to_arrays(survey, world), _table_arrays(world))
    with replacing(file) as stream:
        write_npz(stream, arrays, give_way)


def _keyframe_arrays(world: Snapshot) -> Iterator[StreamedArray]:
    keyframes = world.keyframes
    yield whole("T_right_left", world.T_right_left)
    yield whole("keyframe_timestamp", np.array([keyframe.timestamp for keyframe in keyframes], float))
    yield whole("keyframe_segment", world.segment)
    yield whole("keyframe_T_keyframe_world", world.T_keyframe_world)
    yield whole("keyframe_scale_sigma", world.scale_sigma)
    thumbnails = (keyframe.thumbnail for keyframe in keyframes)
    yield StreamedArray("keyframe_thumbnail", np.float32, (len(keyframes), *THUMBNAIL_SHAPE), thumbnails)
    floors = {k: keyframe.floor for k, keyframe in enumerate(keyframes) if keyframe.floor}
    yield whole("floor_keyframe", np.array(list(floors), np.int64))
    for name, (kind, shape) in _FLOOR_FIELDS.items():
        yield StreamedArray(f"floor_{name}", kind, (len(floors), *shape), map(attrgetter(name), floors.values()))


def _table_arrays(world: Snapshot) -> Iterator[StreamedArray]:
    """Yield the points, the constraints, the links and the observations. Each must be written before the next."""
    alive, points = world.points.views > 0, world.points
    pieces = [slice(start, start + _POINTS_AT_ONCE) for start in range(0, len(alive), _POINTS_AT_ONCE)]
    for name, column in zip(points._fields, points, strict=True):
        shape = (int(alive.sum()), *column.shape[1:])
        yield StreamedArray(_array_name("point", name), column.dtype, shape, (column[p][alive[p]] for p in pieces))
    for prefix, table in (("constraint", world.constraints), ("link", world.links)):
        for name, column in zip(table._fields, table, strict=True):
            yield whole(_array_name(prefix, name), column)
    new_ids = np.cumsum(alive) - 1
    for prefix, side in (("match", "matches"), ("right", "right"), ("depth", "depth")):
        views = [getattr(keyframe, side) for keyframe in world.keyframes]
        counts = np.array([len(view.point) for view in views], np.int64)
        yield whole(f"keyframe_{prefix}_count", counts)
        views = list(compress(views, counts.tolist()))
        for name, like in zip(Matches._fields, Matches.blank(0), strict=True):
            columns = (new_ids[view.point] if name == "point" else getattr(view, name) for view in views)
            yield StreamedArray(f"{prefix}_{name}", like.dtype, (int(counts.sum()), *like.shape[1:]), columns)


def refined_lens(refined: Rig, given: Rig) -> dict[str, Any] | None:
    """Return the values of a refined lens, or None if it is the one that was given."""
    values = lens_values(refined.camera)
    return None if values == lens_values(given.camera) else values


def read_map(file: Path) -> StoredMap:
    """Read a map of any released format, or raise `InputError` if it is missing, damaged or newer."""
    if not file.is_file():
        raise InputError(f"{file}: no such file; give the map.npz of a run")
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            if sum(member.file_size for member in stored.zip.infolist()) > limits.MAX_MAP_MB * 2**20:
                raise _TooLarge
            version = int(stored["format_version"])
            if version <= FORMAT_VERSION:
                return StoredMap(file, *_from_arrays(dict(stored)))
    except (_TooLarge, MemoryError):
        raise InputError(
            f"{file}: unpacked it passes the limit of {limits.MAX_MAP_MB} MB, or this machine's memory; restore a copy"
        ) from None
    except _DAMAGE:
        raise InputError(f"{file}: not a whole ptam-robot map; it is truncated or damaged, so restore a copy") from None
    raise InputError(f"{file}: its format version {version} is newer than this release's {FORMAT_VERSION}; upgrade")


def holds_a_map(file: Path) -> bool:
    """Return whether a file is there and is no empty map. It reads very little, and a damaged map counts as one."""
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            return len(stored["keyframe_timestamp"]) > 0
    except _DAMAGE:
        return file.exists()


def _from_arrays(arrays: dict[str, Array]) -> tuple[Snapshot, Rig, Survey]:
    """Rebuild a map from its file's arrays. Kernels check no index and no shape, so all are checked here."""

    def table(kind: Any, prefix: str) -> Any:
        columns = [np.ascontiguousarray(arrays[_array_name(prefix, name)]) for name in kind._fields]
        for column, blank in zip(columns, kind.blank(0), strict=True):
            _check(column.dtype == blank.dtype and column.shape == (len(columns[0]), *blank.shape[1:]))
        return kind(*columns)

    def views(prefix: str) -> list[Matches]:
        matches, counts = table(Matches, prefix), arrays[f"keyframe_{prefix}_count"]
        _check(_within(matches.point, len(points.xy_rho)) and counts.sum() == len(matches.point))
        return [rows(matches, slice(end - count, end)) for count, end in zip(counts, counts.cumsum(), strict=True)]

    _check(all(np.isfinite(array).all() for array in arrays.values() if array.dtype.kind == "f"))
    if arrays["format_version"] < 4:
        arrays["link_slide_m"] = np.zeros(len(arrays["link_a"]))
    about, points = json.loads(str(arrays["about"])), table(Points, "point")
    columns = arrays["keyframe_timestamp"].tolist(), arrays["keyframe_thumbnail"], views("match"), views("right")
    calibration, count = _stored_calibration(about), len(columns[0])
    depths = views("depth") if arrays["format_version"] >= 4 else [Matches.blank(0)] * count
    world = Snapshot(
        keyframes=tuple(Keyframe(*row) for row in zip(*columns, _floor_views(arrays, count), depths, strict=True)),
        T_keyframe_world=np.ascontiguousarray(arrays["keyframe_T_keyframe_world"], float).reshape(count, 4, 4),
        local_scale=np.ones(count),
        segment=arrays["keyframe_segment"].reshape(count),
        points=points,
        constraints=table(Constraints, "constraint"),
        scale_sources=tuple(about["scale_sources"]),
        links=table(Links, "link"),
        T_right_left=np.ascontiguousarray(arrays["T_right_left"], float).reshape(4, 4),
        loops=int(about["loops"]),
        calibration=calibration,
        lenses=np.zeros((count, LENS_LENGTH)),
        plane=np.full(count, -1),
        scale_sigma=np.array(arrays.get("keyframe_scale_sigma", np.zeros(count)), float).reshape(count),
    )
    keyframe_ids = np.concatenate([points.anchor, *world.constraints[:2], *world.links[:2]])
    _check(_within(keyframe_ids, len(world.keyframes)) and _within(points.level, LEVELS))
    _check(_within(world.segment, len(world.scale_sources)) and columns[1].shape[1:] == THUMBNAIL_SHAPE)
    _check(_are_rigid(world.T_keyframe_world) and _are_rigid(world.T_right_left))
    segment = index(about["world_segment"]) if "world_segment" in about else first_drives_segment(world)
    _check(count == 0 or segment in world.segment)
    world = with_world_first(world, segment) if count else world
    survey = survey_from_arrays(arrays, count) if arrays["format_version"] >= 5 else Survey(unscanned_keyframes=count)
    return world, Rig(calibration.given.camera, calibration.rig.mount), survey


def _floor_views(arrays: dict[str, Array], count: int) -> list[FloorView | None]:
    """Return each keyframe's view of the floor. Formats 1 and 2 have none."""
    views: list[FloorView | None] = [None] * count
    if arrays["format_version"] < 3:
        return views
    ids, pixels, poses, sizes = (arrays[f"floor_{name}"] for name in ("keyframe", *FloorView._fields))
    _check(_within(ids, count) and pixels.dtype == np.int8 and pixels.shape[1:] == (VIEW_PX, VIEW_PX))
    _check(poses.shape[1:] == (4, 4) and (sizes > 0).all())
    for k, image, pose, size in zip(ids.tolist(), pixels, poses.astype(float), sizes, strict=True):
        views[k] = FloorView(image, pose, float(size))
    return views


def _stored_calibration(about: dict[str, Any]) -> Calibration:
    """Return the rig that a map was made with, as given and as refined. Older maps lack some of these keys."""
    camera, mount, given_mount = Camera(**about["camera"]), about["mount"], about.get("given_mount", about["mount"])
    given = Rig(camera, given_mount and Mount(**given_mount), odometry_scale=about.get("given_odometry_scale", 1.0))
    refined = Rig(
        Camera(**about["refined_camera"]) if about.get("refined_camera") else camera,
        mount and Mount(**mount),
        readout_s=about.get("readout_s"),
        odometry_scale=about.get("odometry_scale", 1.0),
    )
    return Calibration(given, refined)


def _array_name(table: str, column: str) -> str:
    name = f"{table}_{column}"
    return _STORED_NAMES.get(name, name)


def _within(ids: Array, count: int) -> bool:
    return bool(((ids >= 0) & (ids < count)).all())


def _are_rigid(T: Array) -> bool:
    R = T[..., :3, :3]
    return bool(np.allclose(R @ R.mT, np.eye(3), atol=_MAX_POSE_ROUNDING) and np.allclose(T[..., 3, :], [0, 0, 0, 1]))


def _check(holds: object) -> None:
    if not holds:
        raise ValueError("inconsistent arrays")
