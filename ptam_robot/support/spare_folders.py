"""Saving a result elsewhere when its own folder is full, gone or read-only."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path


class SpareFolders:
    """Keeps one private spare folder for each folder that has failed."""

    def __init__(self) -> None:
        self._spares: dict[Path, Path] = {}

    def save(self, file: Path, what: str, write: Callable[[Path], object]) -> None:
        """Have `write` save the file, which holds `what`. It must leave an earlier file as it is if it fails.

        If it fails, it gets a spare folder, and the `OSError` that is raised says what has become of the contents.
        """
        try:
            write(file)
        except OSError as error:
            outcome = self._rescue(file, what, write)
            raise OSError(error.errno, f"{error.strerror or error}, {outcome}", str(file)) from None
        if spare := self._spares.get(file.parent):
            _remove(spare / file.name)

    def _rescue(self, file: Path, what: str, write: Callable[[Path], object]) -> str:
        before = self._spares.get(file.parent)
        for folder in _folders(before):
            try:
                write(folder / file.name)
            except OSError:
                with suppress(OSError):
                    folder.rmdir()  # It stays if it holds anything.
                continue
            if before and before != folder:
                _remove(before / file.name)
            self._spares[file.parent] = folder
            return f"so {what} is saved as {folder / file.name} instead"
        earlier = [str(copy) for copy in ((before / file.name,) if before else ()) + (file,) if copy.is_file()]
        kept = f"; an earlier version is whole in {' and '.join(earlier)}" if earlier else ""
        return f"and no other folder had room, so {what} is not saved{kept}"


def _folders(in_use: Path | None) -> Iterator[Path]:
    """Yield the spare folder that is in use, and then a new one in each place that may be on another disk."""
    if in_use:
        yield in_use
    # The home comes first, since a temporary folder may not outlast a restart.
    with suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state", "ptam-robot")
        home.mkdir(parents=True, exist_ok=True)
        yield Path(tempfile.mkdtemp(prefix="rescued-", dir=home))
    with suppress(OSError):
        yield Path(tempfile.mkdtemp(prefix="ptam-robot-rescued-"))


def _remove(copy: Path) -> None:
    """Remove a spare copy that a newer one has overtaken, and its folder if that is then empty."""
    with suppress(OSError):
        copy.unlink()
        copy.parent.rmdir()
