"""The images that a board is looked for in: files, folders, patterns, videos and bags."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ptam_robot.experiments.calibration.boards import Board, Sighting
from ptam_robot.io.images import is_image_name
from ptam_robot.io.recordings.footage import Footage, ImageFiles, LazyImage
from ptam_robot.io.recordings.recording import open_contents
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

_MOST_TRIED = 120  # spread over the whole source


class View(NamedTuple):
    """One moment: the board as each camera saw it, if it did."""

    name: str
    sightings: list[Sighting | None]


class Survey(NamedTuple):
    views: list[View]
    sizes: list[tuple[int, int]]  # of each camera's images
    examples: list[tuple[Array, Sighting]]  # for each camera
    tried: int


def survey(board: Board, left: Sequence[str], right: Sequence[str] | None, topics: Mapping[str, str] | None) -> Survey:
    """With `right` empty, a second camera is taken only if the left's source has one; with None, never."""
    views, tried = [], 0
    sizes: dict[int, Any] = {}
    examples: dict[int, Any] = {}
    for pictures in _moments(left, right, topics):
        tried, sightings = tried + 1, []
        for side, picture in enumerate(pictures):
            image = picture.read() if picture else None
            if picture and image is not None and sizes.setdefault(side, image.shape[::-1]) != image.shape[::-1]:
                raise InputError(f"{picture.name}: its size differs from the first image's; give images of one size")
            sightings.append(found := None if image is None else board.find(image))
            if found:
                examples.setdefault(side, (image, found))
        if len(sightings) == 2 and sightings[0] and sightings[1]:
            sightings[1] = board.matched(sightings[0], sightings[1])
        if any(sightings) and pictures[0]:
            views.append(View(Path(pictures[0].name).name, sightings))
    if not views or len(examples) < len(views[0].sightings):
        raise InputError(
            f"{(right if examples and right else left)[0]}: no {board.description} shows in its {tried} images; "
            "check --board, and keep the whole board in view"
        )
    return Survey(views, [sizes[side] for side in sorted(sizes)], [examples[side] for side in sorted(examples)], tried)


def _moments(
    left: Sequence[str], right: Sequence[str] | None, topics: Mapping[str, str] | None
) -> Iterator[list[LazyImage | None]]:
    footage, other = _footage(left, topics), _footage(right, None) if right else None
    if isinstance(footage, ImageFiles) and not other:  # one folder may hold left01 and right01
        twins = {
            file: file.with_name(file.name.replace("left", "right")) for file in footage.files if "left" in file.name
        }
        if twins and set(twins.values()) & set(footage.files):
            footage = ImageFiles(list(twins), [0.0] * len(twins), list(twins.values()))
    if isinstance(other, ImageFiles) and other.frames != footage.frames:
        raise InputError(
            f"{(right or left)[0]}: {other.frames} right images for {footage.frames} left ones; give them in pairs"
        )
    step, rights = max(-(-footage.frames // _MOST_TRIED), 1), other.lazy_frames() if other else None
    for index, shot in enumerate(footage.lazy_frames()):
        twin = next((own.left for own in rights), None) if rights else shot.right
        if index % step == 0:
            yield [shot.left, twin] if other or (footage.has_right and right is not None) else [shot.left]


def _footage(sources: Sequence[str], topics: Mapping[str, str] | None) -> Footage:
    paths = [path for source in sources for path in _expanded(Path(source))]
    if len(paths) == 1 and not (is_image_name(paths[0].name) and paths[0].is_file()):
        return open_contents(paths[0], topics).footage
    for path in paths:
        if not (is_image_name(path.name) and path.is_file()):
            raise InputError(f"{path}: no such image; give image files, or one folder, video or bag")
    return ImageFiles(paths, [0.0] * len(paths))


def _expanded(pattern: Path) -> list[Path]:
    """Not every shell expands a pattern, and an option takes only one word."""
    return [pattern] if pattern.exists() else sorted(pattern.parent.glob(pattern.name)) or [pattern]
