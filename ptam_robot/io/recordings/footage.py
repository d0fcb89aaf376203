"""A source's frames, given one at a time and decoded only on request."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

from ptam_robot.io.images import BitDepth, read_grey
from ptam_robot.kernels.arrays import Array


class LazyImage(NamedTuple):
    """One image that has not been decoded yet."""

    name: str  # its file or its place in the source, for messages
    read: Callable[[], Array | None]  # the decoder, which gives 8-bit grey, or None for a damaged image


class LazyFrame(NamedTuple):
    """The images of one frame: the left camera's, and the right camera's if there is one."""

    timestamp: float
    left: LazyImage
    right: LazyImage | None = None


class Footage(Protocol):
    """The frames of an image list, a video or a bag. `frames` is their number as the source states it."""

    @property
    def frames(self) -> int: ...

    @property
    def has_right(self) -> bool: ...

    def span(self) -> tuple[float, float]:
        """Return the approximate first and last timestamps, in seconds."""

    def lazy_frames(self) -> Iterator[LazyFrame]:
        """Yield the frames in the source's order. Each call begins again at the first."""


class ImageFiles(NamedTuple):
    """Footage in which every image is a file."""

    files: list[Path]
    timestamps: list[float]
    right: list[Path | None] | None = None  # the right image of each file, where it has one

    @property
    def frames(self) -> int:
        return len(self.files)

    @property
    def has_right(self) -> bool:
        return any(self.right or ())

    def span(self) -> tuple[float, float]:
        return min(self.timestamps), max(self.timestamps)

    def lazy_frames(self) -> Iterator[LazyFrame]:
        def picture(file: Path) -> LazyImage:
            return LazyImage(str(file), partial(read_grey, file, depth))

        depth = BitDepth()
        for timestamp, left, right in zip(self.timestamps, self.files, self.right or [None] * self.frames, strict=True):
            yield LazyFrame(timestamp, picture(left), picture(right) if right else None)


def first_image(footage: Footage) -> tuple[str, Array] | None:
    """Return the name and the pixels of the first left image that can be decoded, or None if none can."""
    return next(
        ((left.name, image) for _, left, _ in footage.lazy_frames() if (image := left.read()) is not None), None
    )
