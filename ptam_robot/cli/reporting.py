"""A session as the commands run it: with commentary, a viewer if asked, and the exit code."""

import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple, TextIO

import typer

from ptam_robot.cli.commentary import Commentary, described
from ptam_robot.cli.console import fail, note, prepare_kernels, progress_bar
from ptam_robot.cli.signals import stopping_on_signals
from ptam_robot.estimate import Estimate
from ptam_robot.estimation.system import System
from ptam_robot.io.pipeline.feed import InputFrame
from ptam_robot.io.pipeline.session import Counts, Session, Watcher


class Stage(NamedTuple):
    stop: threading.Event
    signals: list[int]
    viewers: list[Watcher]

    def track(
        self,
        session: Session,
        frames: Iterable[InputFrame],
        counts: Counts,
        total: int | None,
        watchers: Sequence[Watcher] = (),
        results: TextIO | None = None,
    ) -> None:
        """Exits, after saving, if the run was interrupted or tracked nothing."""
        commentary = Commentary(session.rig.mount is not None)
        with progress_bar() as bar:
            task = bar.add_task("", total=total)

            def follow(system: System, _: InputFrame, estimate: Estimate) -> None:
                posed = estimate.T_world_camera is not None
                commentary.follow(estimate, system.snapshot().scale_sources[estimate.segment] if posed else None)
                bar.update(
                    task, completed=counts.done, description=f"{estimate.state} {estimate.reason.partition(':')[0]}"
                )

            summary = session.track(frames, counts, [*watchers, *self.viewers, follow])
        print(described(summary, session.out), file=results or sys.stdout, flush=True)
        if self.signals:
            note("Interrupted. Everything so far is saved.")
            raise typer.Exit(128 + self.signals[0])
        if summary["tracked"] == 0:
            fail(f"{session.name}: no frame was tracked; {next(iter(summary['reasons']), 'no frame could be used')}")
            raise typer.Exit(1)


@contextmanager
def staged(view_place: str | None) -> Iterator[Stage]:
    """Import whatever has kernels before this. At a terminal, the viewer stays up after the block."""
    with ExitStack() as stack:
        viewers: list[Watcher] = []
        if view_place:
            from ptam_robot.live.viewer.browser import BrowserView

            viewers.append(view := stack.enter_context(BrowserView(view_place)))
            note(f"Watch at {view.url}")
        prepare_kernels()
        stop = threading.Event()
        yield Stage(stop, stack.enter_context(stopping_on_signals(stop)), viewers)
        if viewers and sys.stdin and sys.stdin.isatty():
            note("The viewer stays up until Ctrl-C.")
            with stopping_on_signals(closed := threading.Event()):
                closed.wait()
