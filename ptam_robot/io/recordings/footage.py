"""A source's frames, given one at a time and decoded only on request."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from ptam_robot.io.images import BitDepth, read_grey, read_unchanged
from ptam_robot.io.recordings.steady_time import steady_span
from ptam_robot.io.timeline import nearest_times
from ptam_robot.kernels.arrays import Array
from ptam_robot.sensors.depth_camera import MAX_DEPTH_LAG_S


class LazyImage(NamedTuple):
    """One image that has not been decoded yet."""

    name: str  # its file or its place in the source, for messages
    read: Callable[[], Array | None]  # the decoder, which gives 8-bit grey or raw depth, or None for a damaged image


class LazyFrame(NamedTuple):
    """The images of one frame: the left camera's, and the right and the depth camera's if it has them."""

    timestamp: float
    left: LazyImage
    right: LazyImage | None = None
    depth: LazyImage | None = None
    depth_timestamp: float | None = None  # on the depth camera's own clock


class Footage(Protocol):
    """The frames of an image list, a video or a bag. `frames` is their number as the source states it."""

    @property
    def frames(self) -> int: ...

    @property
    def has_right(self) -> bool: ...

    @property
    def has_depth(self) -> bool: ...

    def span(self) -> tuple[float, float]:
        """Return the approximate first and last timestamps, in seconds."""

    def lazy_frames(self) -> Iterator[LazyFrame]:
        """Yield the frames in the source's order. Each call begins again at the first."""


class DepthNotes(NamedTuple):
    """What a source says of its depth, by which a run decides whether to use it."""

    problem: str = ""  # why it cannot be read, with the remedy
    doubt: str = ""  # why it may not be registered to the image
    first_timestamp: float = 0.0


def pair_depth(timestamps: Sequence[float], depth_timestamps: Sequence[float]) -> dict[int, int]:
    """Return the depth image for each image that has one: the two are each other's nearest, and near enough."""
    if not depth_timestamps:
        return {}
    ours, theirs = np.array(depth_timestamps), np.array(timestamps)
    (depth, gap_s), image = nearest_times(ours, theirs), nearest_times(theirs, ours)[0]
    mutual = np.flatnonzero((image[depth] == np.arange(len(theirs))) & (gap_s <= MAX_DEPTH_LAG_S))
    return dict(zip(mutual.tolist(), depth[mutual].tolist(), strict=True))


class DepthFiles(NamedTuple):
    """A depth camera's images, which come at their own rate."""

    files: list[Path]
    timestamps: list[float]
    time_offset_s: float = 0.0  # as in `Depth`
    units_per_metre: float | None = None  # if given, the images are read as metres, for a rig that states no unit

    def paired(self, timestamps: list[float]) -> dict[int, int]:
        """Return `pair_depth` for images with these timestamps."""
        return pair_depth(timestamps, [stamped - self.time_offset_s for stamped in self.timestamps])

    def read(self, file: Path) -> Array | None:
        """Return one of the images, or None if it is missing or damaged."""
        image = read_unchanged(file)
        if image is None or self.units_per_metre is None or image.dtype == np.uint8:  # Eight bits are refused later.
            return image
        return np.multiply(image, 1 / self.units_per_metre, dtype=np.float32)


class ImageFiles(NamedTuple):
    """Footage in which every image is a file."""

    files: list[Path]
    timestamps: list[float]
    right: list[Path | None] | None = None  # the right image of each file, where it has one
    depth: DepthFiles | None = None

    @property
    def frames(self) -> int:
        return len(self.files)

    @property
    def has_right(self) -> bool:
        return any(self.right or ())

    @property
    def has_depth(self) -> bool:
        return bool(self.depth and self.depth.files)

    def span(self) -> tuple[float, float]:
        return steady_span(self.timestamps)

    def lazy_frames(self) -> Iterator[LazyFrame]:
        def picture(file: Path) -> LazyImage:
            return LazyImage(str(file), partial(read_grey, file, bit_depth))

        bit_depth, pairs = BitDepth(), self.depth.paired(self.timestamps) if self.depth else {}
        rights = self.right or [None] * self.frames
        for index, (timestamp, left, right) in enumerate(zip(self.timestamps, self.files, rights, strict=True)):
            frame = LazyFrame(timestamp, picture(left), picture(right) if right else None)
            if self.depth and index in pairs:
                file, stamped = self.depth.files[pairs[index]], self.depth.timestamps[pairs[index]]
                frame = frame._replace(
                    depth=LazyImage(str(file), partial(self.depth.read, file)), depth_timestamp=stamped
                )
            yield frame


def first_image(footage: Footage) -> tuple[str, Array] | None:
    """Return the name and the pixels of the first left image that can be decoded, or None if none can."""
    lefts = (frame.left for frame in footage.lazy_frames())
    return next(((left.name, image) for left in lefts if (image := left.read()) is not None), None)
