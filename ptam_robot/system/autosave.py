"""The file that `Slam(..., autosave=FILE)` keeps its map in."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import count
from pathlib import Path

from ptam_robot.support.errors import InputError
from ptam_robot.support.files import claiming
from ptam_robot.system.map_keeper import MapKeeper


@contextmanager
def autosaving(keeper: MapKeeper, file: Path, continued: Path | None, localize_only: bool) -> Iterator[None]:
    """Keep checkpoints in the file during the block, and the last map after it.

    A program that starts again after a flat battery finds its own checkpoint there. So a file that is not the one
    being `continued` is set aside, and never replaced.
    """
    is_continued = continued is not None and continued.resolve() == file.resolve()

    @cache
    def set_aside() -> None:
        if file.exists() and not is_continued:
            names = (file.with_name(f"{file.stem}.{number}{file.suffix}") for number in count(1))
            earlier = file.rename(next(name for name in names if not name.exists()))
            logging.getLogger("ptam_robot").warning("%s held another map, which is now %s", file, earlier)

    if is_continued and localize_only:
        yield  # The file has this map already, and must stay as it is.
        return
    if file.is_dir():
        raise InputError(f"{file}: this is a folder; give autosave a file, such as {file / 'map.npz'}")
    # The map's own file is replaced at each checkpoint, so the claim is on one beside it.
    claim = file.with_name(f".{file.name}.lock")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        claim.touch()
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}; give autosave a file in a folder that can be written") from None
    with claiming(claim, f"{file}: another Slam is saving its map there; give each a file of its own"):
        keeper.autosave(file, set_aside)
        try:
            yield
        finally:
            keeper.stop()
            claim.unlink(missing_ok=True)
            if keeper.has_map:
                set_aside()
                keeper.save(file)
