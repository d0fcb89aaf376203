"""A source's frames, one at a time and not yet decoded."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

from ptam_robot.io.images import Depth, read_grey
from ptam_robot.kernels.arrays import Array


class Picture(NamedTuple):
    name: str
    read: Callable[[], Array | None]  # 8-bit grey, or None if it is damaged


class Shot(NamedTuple):
    timestamp: float
    left: Picture
    right: Picture | None = None


class Footage(Protocol):
    @property
    def frames(self) -> int: ...

    @property
    def has_right(self) -> bool: ...

    def span(self) -> tuple[float, float]:
        """About the first and the last timestamp."""

    def shots(self) -> Iterator[Shot]: ...


class ImageFiles(NamedTuple):
    files: list[Path]
    timestamps: list[float]
    right: list[Path | None] | None = None  # for each file

    @property
    def frames(self) -> int:
        return len(self.files)

    @property
    def has_right(self) -> bool:
        return any(self.right or ())

    def span(self) -> tuple[float, float]:
        return min(self.timestamps), max(self.timestamps)

    def shots(self) -> Iterator[Shot]:
        def picture(file: Path) -> Picture:
            return Picture(str(file), partial(read_grey, file, depth))

        depth = Depth()
        for timestamp, left, right in zip(self.timestamps, self.files, self.right or [None] * self.frames, strict=True):
            yield Shot(timestamp, picture(left), picture(right) if right else None)


def first_image(footage: Footage) -> tuple[str, Array] | None:
    return next(((left.name, image) for _, left, _ in footage.shots() if (image := left.read()) is not None), None)
