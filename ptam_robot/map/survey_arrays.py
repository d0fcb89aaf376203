"""Turn a map's scans and depth views into the arrays of its file, and back."""

from collections.abc import Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from ptam_robot.geometry.poses import scaled
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.scans import COLUMNS, DEPTH_VIEW_SHAPE, HEIGHT, DepthView, Scan, Survey
from ptam_robot.map.tables import Snapshot
from ptam_robot.support.streamed_npz import StreamedArray, whole

# These are the stored fields after the pose, each with its type and its shape.
_Fields = Mapping[str, tuple[type, tuple[int, ...]]]
_SCAN_FIELDS: _Fields = {
    "ranges": (np.float16, (HEIGHT.stop, COLUMNS)),
    "half_width": (np.float64, ()),
    "half_height": (np.float64, ()),
    "sigma_per_m": (np.float64, ()),
    "detection": (np.float64, ()),
    "driven": (np.float64, (2, 2)),
}
_DEPTH_VIEW_FIELDS: _Fields = {
    "metres": (np.float16, DEPTH_VIEW_SHAPE),
    "grey": (np.uint8, DEPTH_VIEW_SHAPE),
    "focal_px": (np.float64, ()),
}


def survey_to_arrays(survey: Survey, world: Snapshot) -> Iterator[StreamedArray]:
    """Yield the arrays of a survey whose scans are final."""
    yield whole("unscanned_keyframes", np.array(survey.unscanned_keyframes))
    yield from _to_arrays("scan", survey.scans, _SCAN_FIELDS, world)
    yield from _to_arrays("view", survey.depth_views, _DEPTH_VIEW_FIELDS, world)


def survey_from_arrays(arrays: Mapping[str, Array], keyframes: int) -> Survey:
    """Return the survey of a map with so many keyframes. Raise `ValueError` if the arrays are inconsistent."""
    scans = tuple(Scan(*row) for row in _from_arrays("scan", arrays, _SCAN_FIELDS, keyframes))
    views = tuple(DepthView(*row) for row in _from_arrays("view", arrays, _DEPTH_VIEW_FIELDS, keyframes))
    positive = [arrays[name] for name in ("scan_half_width", "scan_sigma_per_m", "view_focal_px")]
    if not (np.concatenate([*positive, 1 - arrays["scan_detection"]]) > 0).all():
        raise ValueError("impossible sensor model")
    return Survey(scans, views, int(arrays["unscanned_keyframes"]))


def _to_arrays(
    prefix: str, views: Sequence[Scan | DepthView], fields: _Fields, world: Snapshot
) -> Iterator[StreamedArray]:
    yield whole(f"{prefix}_keyframe", np.array([view.pose.keyframe for view in views], np.int64))
    poses = (scaled(view.pose.T_camera_keyframe, view.pose.scale_change(world)) for view in views)
    yield StreamedArray(f"{prefix}_T_camera_keyframe", np.float64, (len(views), 4, 4), poses)
    for name, (kind, shape) in fields.items():
        yield StreamedArray(f"{prefix}_{name}", kind, (len(views), *shape), map(attrgetter(name), views))


def _from_arrays(prefix: str, arrays: Mapping[str, Array], fields: _Fields, keyframes: int) -> list[tuple[Any, ...]]:
    fields = {"keyframe": (np.int64, ()), "T_camera_keyframe": (np.float64, (4, 4)), **fields}
    ids, poses, *others = columns = [arrays[f"{prefix}_{name}"] for name in fields]
    for column, (kind, shape) in zip(columns, fields.values(), strict=True):
        if column.dtype != kind or column.shape != (len(ids), *shape):
            raise ValueError("inconsistent arrays")
    if not ((ids >= 0) & (ids < keyframes)).all():
        raise ValueError("unknown keyframe")
    return list(zip((RelativePose(k, T, 1.0) for k, T in zip(ids.tolist(), poses, strict=True)), *others, strict=True))
