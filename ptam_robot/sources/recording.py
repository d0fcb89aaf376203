"""A recording of any layout, with its rig."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ptam_robot.errors import InputError
from ptam_robot.rig import Rig
from ptam_robot.sources.euroc import list_euroc
from ptam_robot.sources.folder import list_folder
from ptam_robot.sources.images import read_grey
from ptam_robot.sources.kitti import list_kitti
from ptam_robot.sources.kitti_raw import list_kitti_raw
from ptam_robot.sources.listing import Listing, MotionSource
from ptam_robot.sources.rig_file import rig_from
from ptam_robot.sources.text import read_yaml
from ptam_robot.sources.tum import list_tum


@dataclass(frozen=True)
class Recording:
    """Holds no reference poses, so that no estimator can reach them."""

    path: Path
    rig: Rig
    files: list[Path]
    timestamps: list[float]
    right: list[Path | None] | None = None  # for each file
    motion: Mapping[str, MotionSource] = field(default_factory=dict)  # what the dataset itself carries


def _listing(path: Path) -> Listing:
    return list_tum(path) or list_kitti_raw(path) or list_kitti(path) or list_euroc(path) or list_folder(path)


def timestamps_of(path: Path) -> list[float] | None:
    """Of its frames, if it has its own. This needs no rig."""
    return _listing(path).timestamps


def open_recording(path: Path, rig_file: Path | None = None, fps: float | None = None) -> Recording:
    """`fps` times the frames of a source that has no timestamps."""
    layouts = "give a folder of images, or a recording in the TUM, KITTI or EuRoC layout"
    if not path.is_dir():
        raise InputError(f"{path}: {'not a folder' if path.exists() else 'no such folder'}; {layouts}")
    files, timestamps, calibration, right, motion = _listing(path)
    if not files:
        raise InputError(f"{path}: no images found; {layouts}")
    first = next(((file, image) for file in files if (image := read_grey(file)) is not None), None)
    if first is None:
        raise InputError(f"{path}: none of its {len(files)} images can be read; check {files[0]}")

    values = read_yaml(rig_file or path / "rig.yaml") if rig_file or (path / "rig.yaml").exists() else {}
    if "camera" not in values and not calibration and set(values) <= {"mount", "target", "stereo", "gyro"}:
        raise InputError(
            f"{rig_file or path}: no camera calibration; "
            "put a rig.yaml with a `camera` section in the recording, or pass --rig FILE"
        )
    rig_file = rig_file or path / "rig.yaml"
    rig = rig_from(values, calibration, rig_file)
    if first[1].shape[::-1] != rig.camera.size:
        raise InputError(
            f"{first[0]}: the image is {first[1].shape[1]}x{first[1].shape[0]} but the calibration is for "
            f"{rig.camera.size[0]}x{rig.camera.size[1]}; pass --rig with a calibration made at this size"
        )
    if timestamps is None:
        fps = rig.fps if fps is None else fps
        if fps is None or not 0 < fps < math.inf:
            raise InputError(f"{path}: its images have no timestamps; pass --fps, or set camera.fps in the rig file")
        mask = values.get("camera", {}).get("mask")
        files = [file for file in files if not mask or file.resolve() != (rig_file.parent / mask).resolve()]
        timestamps = [index / fps for index in range(len(files))]
    return Recording(path, rig, files, timestamps, right, motion)
