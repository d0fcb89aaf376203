"""What the commands show. Results go to standard output, and all else to standard error."""

import logging

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from ptam_robot.kernels.compiled import load_kernels, on_first_compile

_console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def note(message: str) -> None:
    _console.print(message)


def fail(message: str) -> None:
    _console.print(f"error: {message}", style="red")


class Warnings(logging.Handler):
    """Shows the library's warnings."""

    def emit(self, record: logging.LogRecord) -> None:
        note(f"warning: {record.getMessage()}")


def progress_bar() -> Progress:
    text = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), text)
    return Progress(*columns, console=_console, transient=True, refresh_per_second=4, disable=not _console.is_terminal)


def prepare_kernels() -> None:
    with on_first_compile(
        lambda: note("Compiling for this machine. It takes a minute or two, and is kept for later runs.")
    ):
        load_kernels()
