"""Recognises the kind of a recording from its path, and opens it with its rig."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ptam_robot.io.images import check_file_size, is_image_name
from ptam_robot.io.recordings.euroc import list_euroc
from ptam_robot.io.recordings.folder import list_folder
from ptam_robot.io.recordings.footage import DepthNotes, Footage, ImageFiles, first_image
from ptam_robot.io.recordings.kitti import list_kitti
from ptam_robot.io.recordings.kitti_raw import list_kitti_raw
from ptam_robot.io.recordings.listing import MotionSource
from ptam_robot.io.recordings.ros.bag import Bag
from ptam_robot.io.recordings.ros.bag_file import bag_kind
from ptam_robot.io.recordings.tum import list_tum
from ptam_robot.io.recordings.video import Video
from ptam_robot.io.rigs.calibration import Calibration
from ptam_robot.io.rigs.resolved_rig import ResolvedRig
from ptam_robot.io.rigs.rig_request import RigRequest
from ptam_robot.rig import Depth, Imu, Rig
from ptam_robot.sensors.clock import ClockLog
from ptam_robot.support.errors import InputError

_log = logging.getLogger("ptam_robot")

_SOURCE_HINT = "give a bag, a video, a folder of images, or a recording in the TUM, KITTI or EuRoC layout"


@dataclass(frozen=True)
class Recording:
    """A recording that is ready to run. It holds no reference poses, so that no estimator can reach them."""

    path: Path
    rig: Rig
    footage: Footage
    motion: Mapping[str, MotionSource] = field(default_factory=dict)  # the dataset's own sampled sensors, by name
    depth_notes: DepthNotes = field(default_factory=DepthNotes)
    unused_imu: Imu | None = None  # the IMU that was taken out of the rig, for a run that goes without it
    origins: Mapping[str, str] = field(default_factory=dict)  # where each section of the rig comes from
    left_out: Mapping[str, str] = field(default_factory=dict)  # why a run goes without each sensor that is there
    clocks: ClockLog = field(default_factory=ClockLog)  # what reading its streams has shown of their clocks

    def with_depth(self, depth: Depth | None) -> "Recording":
        """Return the recording with this depth camera in its rig. With None, its depth is not even read."""
        footage = self.footage
        if isinstance(footage, Bag):
            footage = footage.with_depth(depth)
        elif isinstance(footage, ImageFiles) and footage.depth:
            files = footage.depth._replace(time_offset_s=depth.time_offset_s) if depth else None
            footage = footage._replace(depth=files)
        return replace(self, rig=replace(self.rig, depth=depth), footage=footage)


@dataclass(frozen=True)
class Contents:
    """What a source holds by itself, before it is combined with a rig."""

    kind: str  # in words, for the user
    footage: Footage
    has_timestamps: bool = True  # false if the footage's timestamps have yet to come from a frame rate
    calibrations: Sequence[Calibration] = ()  # the rig's parts, each with its own origin
    motion: Mapping[str, MotionSource] = field(default_factory=dict)
    depth_notes: DepthNotes = field(default_factory=DepthNotes)


def open_contents(path: Path, topics: Mapping[str, str] | None = None, max_bag_mb: float = math.inf) -> Contents:
    """Open a bag, a video or a folder without a rig. `topics` names a bag's topics by their roles.

    Of a bag that is larger than `max_bag_mb`, only about that much will be read.
    """
    if not path.exists():
        raise InputError(f"{path}: no such folder or file; {_SOURCE_HINT}")
    if (suffix := bag_kind(path)) is not None:
        bag = Bag(path, topics or {}, max_bag_mb)
        kind = f"a ROS {1 if suffix == '.bag' else 2} bag"
        return Contents(kind, bag, True, bag.calibrations(), bag.motion(), bag.depth_notes)
    if topics:
        raise InputError(f"{path}: it is no bag, so it has no topics; leave --topic out")
    if not path.is_dir():
        if is_image_name(path.name):
            check_file_size(path)
        if not (video := Video(path)).is_video:
            raise InputError(f"{path}: not a folder, a bag or a video that can be read; {_SOURCE_HINT}")
        return Contents("a video" if video.has_clock else "a raw video stream", video, video.has_clock)
    layout, files, times, calibration, right, motion, depth, depth_notes = (
        list_tum(path) or list_kitti_raw(path) or list_kitti(path) or list_euroc(path) or list_folder(path)
    )
    if not files:
        bags = [file for file in sorted(path.iterdir()) if file.is_file() and bag_kind(file)]
        raise InputError(
            f"{path}: no images found; " + (f"for the bag in it, give {bags[0]}" if bags else _SOURCE_HINT)
        )
    footage = ImageFiles(files, times or list(range(len(files))), right, depth)
    return Contents(layout, footage, bool(times), [calibration], motion, depth_notes)


def timestamps_of(path: Path) -> list[float] | None:
    """Return the frames' timestamps for a dataset's folder that has them, and otherwise None. It needs no rig."""
    contents = open_contents(path) if path.is_dir() and bag_kind(path) is None else None
    return [shot.timestamp for shot in contents.footage.lazy_frames()] if contents and contents.has_timestamps else None


def open_recording(
    path: Path, rig: RigRequest | Rig | None = None, fps: float | None = None, topics: Mapping[str, str] | None = None
) -> Recording:
    """Open a source, resolve its rig, and check that the rig's image size is that of the first readable image.

    A `Rig` is used as it is. A request without a file takes the `rig.yaml` in the source or beside it. `fps` times the
    frames of a source that has no timestamps, and `topics` names a bag's topics by their roles.
    """
    return recording_of(path, open_contents(path, topics), rig, fps)


def recording_of(path: Path, contents: Contents, rig: RigRequest | Rig | None, fps: float | None) -> Recording:
    """Do what `open_recording` does, with contents that are open already."""
    footage = contents.footage
    request = rig if isinstance(rig, RigRequest) else RigRequest()
    if request.file is None and (default_file := (path if path.is_dir() else path.parent) / "rig.yaml").exists():
        request = request._replace(file=default_file)
    if isinstance(footage, ImageFiles) and not contents.has_timestamps:
        footage = _without_masks(footage, request.masks())
    if (first := first_image(footage)) is None:
        example = next((f"; check {shot.left.name}" for shot in footage.lazy_frames()), f"; {_SOURCE_HINT}")
        raise InputError(f"{path}: none of its {footage.frames} images can be read{example}")
    name, image = first
    height, width = image.shape
    rig, origins = (
        ResolvedRig(rig) if isinstance(rig, Rig) else request.resolve(contents.calibrations, (width, height), path)
    )
    if (width, height) != rig.camera.size:
        origin = f", from {origins['camera']}" if origins else ""
        raise InputError(
            f"{name}: the image is {width}x{height} but the calibration is for "
            f"{rig.camera.size[0]}x{rig.camera.size[1]}{origin}; pass --rig with a calibration made at this size"
        )
    if not contents.has_timestamps:
        footage = at_rate(footage, rig.fps if fps is None else fps, path)
    elif fps is not None:
        _log.warning("%s has timestamps of its own, so --fps is ignored", path)
    if isinstance(footage, ImageFiles) and footage.depth and not (rig.depth and rig.depth.units_per_metre):
        # Such a rig would take the layout's integers for millimetres.
        unit = contents.calibrations[0].values["depth"]["units_per_metre"]
        footage = footage._replace(depth=footage.depth._replace(units_per_metre=unit))
    recording = Recording(path, rig, footage, contents.motion, contents.depth_notes, origins=origins)
    return recording.with_depth(rig.depth) if rig.depth else recording


def at_rate(footage: Footage, fps: float | None, path: Path) -> Footage:
    """Give timestamps to footage that has none."""
    remedy = "pass --fps, or set camera.fps in the rig file"
    if isinstance(footage, Video) and fps is None:
        _log.warning(
            "%s has no clock, so its frames are taken to come at %g fps; if not, %s", path, footage.fps, remedy
        )
        return footage
    if fps is None or not 0 < fps < math.inf:
        raise InputError(f"{path}: its images have no timestamps; {remedy}")
    if isinstance(footage, Video):
        return footage.at_rate(fps)
    assert isinstance(footage, ImageFiles)
    return footage._replace(timestamps=[index / fps for index in range(footage.frames)])


def _without_masks(footage: ImageFiles, masks: set[Path]) -> ImageFiles:
    """Drop the rig's masks from the images of a single camera that has no timestamps."""
    if not masks or footage.right:
        return footage
    files = [file for file in footage.files if file.resolve() not in masks]
    return footage._replace(files=files, timestamps=footage.timestamps[: len(files)])
