"""Looking for a board in the images of one or two cameras, given as files, folders, patterns, videos or bags."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ptam_robot.calibration.boards import Board, Detection
from ptam_robot.io.images import is_image_name
from ptam_robot.io.recordings.footage import Footage, ImageFiles, LazyImage
from ptam_robot.io.recordings.recording import open_contents
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

# The search is slow, so at most this many frames are tried, spread evenly over the source.
_MAX_TRIED_FRAMES = 120


class View(NamedTuple):
    """The board at one moment, as each camera saw it."""

    name: str  # the name of the left image
    detections: list[Detection | None]  # for each camera; None where the board was not found


class BoardViews(NamedTuple):
    """All the views of a board in a source."""

    views: list[View]
    sizes: list[tuple[int, int]]  # the width and height of each camera's images
    examples: list[tuple[Array, Detection]]  # each camera's first image that shows the board, with its corners
    tried: int  # the number of frames that were searched


def find_views(
    board: Board, left: Sequence[str], right: Sequence[str] | None, topics: Mapping[str, str] | None
) -> BoardViews:
    """Find the board in the `left` and `right` cameras' sources. Raise `InputError` if a camera never sees it.

    If `right` is empty, a second camera is used only if the left source has one. If it is None, none is used.
    """
    views = []
    tried = 0
    sizes: dict[int, Any] = {}
    examples: dict[int, Any] = {}
    for lazy_images in _frames_to_try(left, right, topics):
        tried += 1
        detections = []
        for side, lazy in enumerate(lazy_images):
            image = lazy.read() if lazy else None
            if lazy and image is not None and sizes.setdefault(side, image.shape[::-1]) != image.shape[::-1]:
                raise InputError(f"{lazy.name}: its size differs from the first image's; give images of one size")
            found = None if image is None else board.find(image)
            detections.append(found)
            if found:
                examples.setdefault(side, (image, found))
        if len(detections) == 2 and detections[0] and detections[1]:
            detections[1] = board.in_same_order(detections[0], detections[1])
        if any(detections) and lazy_images[0]:
            views.append(View(Path(lazy_images[0].name).name, detections))
    if not views or len(examples) < len(views[0].detections):
        raise InputError(
            f"{(right if examples and right else left)[0]}: no {board.description} shows in its {tried} images; "
            "check --board, and keep the whole board in view"
        )
    return BoardViews(
        views, [sizes[side] for side in sorted(sizes)], [examples[side] for side in sorted(examples)], tried
    )


def _frames_to_try(
    left: Sequence[str], right: Sequence[str] | None, topics: Mapping[str, str] | None
) -> Iterator[list[LazyImage | None]]:
    """Yield each chosen frame's left image, followed by its right image if a second camera is in use."""
    footage = _open_footage(left, topics)
    right_footage = _open_footage(right, None) if right else None
    if isinstance(footage, ImageFiles) and not right_footage:
        footage = _paired_by_name(footage)
    if isinstance(right_footage, ImageFiles) and right_footage.frames != footage.frames:
        raise InputError(
            f"{(right or left)[0]}: {right_footage.frames} right images for {footage.frames} left ones; "
            "give them in pairs"
        )
    step = max(-(-footage.frames // _MAX_TRIED_FRAMES), 1)  # The division rounds up.
    right_frames = right_footage.lazy_frames() if right_footage else None
    for index, frame in enumerate(footage.lazy_frames()):
        right_image = next((own.left for own in right_frames), None) if right_frames else frame.right
        if index % step == 0:
            yield (
                [frame.left, right_image]
                if right_footage or (footage.has_right and right is not None)
                else [frame.left]
            )


def _paired_by_name(images: ImageFiles) -> ImageFiles:
    """Split files with names such as left01 and right01 into stereo pairs. Without any pair, return them unchanged."""
    right_of = {
        file: file.with_name(file.name.replace("left", "right")) for file in images.files if "left" in file.name
    }
    if set(right_of.values()) & set(images.files):
        return ImageFiles(list(right_of), [0.0] * len(right_of), list(right_of.values()))
    return images


def _open_footage(sources: Sequence[str], topics: Mapping[str, str] | None) -> Footage:
    """Open a list of image files or patterns, or else a single folder, video or bag."""
    paths = [path for source in sources for path in _expanded(Path(source))]
    if len(paths) == 1 and not (is_image_name(paths[0].name) and paths[0].is_file()):
        return open_contents(paths[0], topics).footage
    for path in paths:
        if not (is_image_name(path.name) and path.is_file()):
            raise InputError(f"{path}: no such image; give image files, or one folder, video or bag")
    return ImageFiles(paths, [0.0] * len(paths))


def _expanded(pattern: Path) -> list[Path]:
    """Return the paths that match a pattern, or the pattern itself if it exists or matches nothing.

    This is needed because not every shell expands patterns, and because an option takes only one word.
    """
    return [pattern] if pattern.exists() else sorted(pattern.parent.glob(pattern.name)) or [pattern]
