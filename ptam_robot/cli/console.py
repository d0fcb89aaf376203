"""Shows notes, errors and progress. They go to standard error, since standard output is kept for results."""

import logging

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from ptam_robot.kernels.loading import load_kernels

_console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def note(message: str) -> None:
    """Show a message that is no result."""
    _console.print(message)


def fail(message: str) -> None:
    """Show an error. Exiting is left to the caller."""
    _console.print(f"error: {message}", style="red")


class WarningHandler(logging.Handler):
    """Shows what the library logs as warnings on the console."""

    def emit(self, record: logging.LogRecord) -> None:
        note(f"warning: {record.getMessage()}")


def progress_bar() -> Progress:
    """Return a progress bar that shows only at a terminal, and disappears when it is done."""
    text = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), text)
    return Progress(*columns, console=_console, transient=True, refresh_per_second=4, disable=not _console.is_terminal)


def prepare_kernels(unused: tuple[str, ...] = ()) -> None:
    """Load the kernels that have been imported so far, and explain the wait if they must be compiled."""
    with progress_bar() as bar:
        task = bar.add_task("compiling", visible=False)

        def show_progress(done: int, total: int) -> None:
            if done == 0:
                note("Compiling for this machine. It takes a minute or so, and is kept for later runs.")
            bar.update(task, completed=done, total=total, visible=True)

        load_kernels(show_progress, unused)
