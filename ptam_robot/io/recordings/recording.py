"""A recording of any kind, with its rig."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ptam_robot.io.recordings.euroc import list_euroc
from ptam_robot.io.recordings.folder import list_folder
from ptam_robot.io.recordings.footage import Footage, ImageFiles, first_image
from ptam_robot.io.recordings.kitti import list_kitti
from ptam_robot.io.recordings.kitti_raw import list_kitti_raw
from ptam_robot.io.recordings.listing import MotionSource
from ptam_robot.io.recordings.ros.bag import Bag
from ptam_robot.io.recordings.ros.bag_file import bag_kind
from ptam_robot.io.recordings.tum import list_tum
from ptam_robot.io.recordings.video import Video
from ptam_robot.io.rigs.rig_request import RigRequest
from ptam_robot.io.rigs.terms import Values
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError

_KINDS = "give a bag, a video, a folder of images, or a recording in the TUM, KITTI or EuRoC layout"


@dataclass(frozen=True)
class Recording:
    """Holds no reference poses, so that no estimator can reach them."""

    path: Path
    rig: Rig
    footage: Footage
    motion: Mapping[str, MotionSource] = field(default_factory=dict)  # what the dataset itself carries


@dataclass(frozen=True)
class Contents:
    """A source before it has a rig."""

    footage: Footage
    timed: bool = True  # if not, its timestamps are the frames' numbers
    calibration: Values = field(default_factory=dict)
    motion: Mapping[str, MotionSource] = field(default_factory=dict)


def open_contents(path: Path, topics: Mapping[str, str] | None = None) -> Contents:
    if not path.exists():
        raise InputError(f"{path}: no such folder or file; {_KINDS}")
    if bag_kind(path) is not None:
        return Contents(bag := Bag(path, topics or {}), True, *bag.describe())
    if topics:
        raise InputError(f"{path}: it is no bag, so it has no topics; leave --topic out")
    if not path.is_dir():
        if not (video := Video(path)).is_video:
            raise InputError(f"{path}: not a folder, a bag or a video that can be read; {_KINDS}")
        return Contents(video)
    files, times, calibration, right, motion = (
        list_tum(path) or list_kitti_raw(path) or list_kitti(path) or list_euroc(path) or list_folder(path)
    )
    if not files:
        inner = [file for file in sorted(path.iterdir()) if file.is_file() and bag_kind(file)]
        raise InputError(f"{path}: no images found; " + (f"for the bag in it, give {inner[0]}" if inner else _KINDS))
    return Contents(ImageFiles(files, times or list(range(len(files))), right), bool(times), calibration, motion)


def timestamps_of(path: Path) -> list[float] | None:
    """Of a dataset's frames, if it has its own. This needs no rig."""
    contents = open_contents(path) if path.is_dir() and bag_kind(path) is None else None
    return [shot.timestamp for shot in contents.footage.shots()] if contents and contents.timed else None


def open_recording(
    path: Path, rig: RigRequest | Rig | None = None, fps: float | None = None, topics: Mapping[str, str] | None = None
) -> Recording:
    """`fps` times the frames of a source that has no timestamps."""
    contents = open_contents(path, topics)
    footage, request = contents.footage, rig if isinstance(rig, RigRequest) else RigRequest()
    if request.file is None and (own := (path if path.is_dir() else path.parent) / "rig.yaml").exists():
        request = request._replace(file=own)
    if isinstance(footage, ImageFiles) and not contents.timed:
        masks = request.masks()
        files = (
            [file for file in footage.files if file.resolve() not in masks]
            if masks and not footage.right
            else footage.files
        )
        footage = footage._replace(files=files, timestamps=footage.timestamps[: len(files)])
    if (first := first_image(footage)) is None:
        example = next((f"; check {shot.left.name}" for shot in footage.shots()), f"; {_KINDS}")
        raise InputError(f"{path}: none of its {footage.frames} images can be read{example}")
    name, (height, width) = first[0], first[1].shape
    rig = rig if isinstance(rig, Rig) else request.resolve(contents.calibration, (width, height), path)
    if (width, height) != rig.camera.size:
        raise InputError(
            f"{name}: the image is {width}x{height} but the calibration is for "
            f"{rig.camera.size[0]}x{rig.camera.size[1]}; pass --rig with a calibration made at this size"
        )
    if isinstance(footage, ImageFiles) and not contents.timed:
        fps = rig.fps if fps is None else fps
        if fps is None or not 0 < fps < math.inf:
            raise InputError(f"{path}: its images have no timestamps; pass --fps, or set camera.fps in the rig file")
        footage = footage._replace(timestamps=[index / fps for index in range(footage.frames)])
    return Recording(path, rig, footage, contents.motion)
