"""Runs a session as the commands do: with progress and messages, a viewer if asked, and the exit code."""

import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple, TextIO

import typer

from ptam_robot.cli.console import fail, note, prepare_kernels, progress_bar
from ptam_robot.cli.messages import StatusMessages, format_summary
from ptam_robot.cli.signals import exit_code, stopping_on_signals
from ptam_robot.estimate import Estimate
from ptam_robot.io.pipeline.feed import InputFrame
from ptam_robot.io.pipeline.session import FrameCounts, Session, Watcher
from ptam_robot.system.system import System


class Runner(NamedTuple):
    """Tracks a session in front of the user. `open_runner` makes one."""

    stop: threading.Event  # the request to end the run, which the source of the frames must obey
    signals: list[int]  # the signals received so far
    viewers: list[Watcher]

    def track(
        self,
        session: Session,
        frames: Iterable[InputFrame],
        counts: FrameCounts,
        total: int | None,
        watchers: Sequence[Watcher] = (),
        results: TextIO | None = None,
    ) -> None:
        """Track the frames, save the run, and print its summary to `results`, or else to standard output.

        `total` is the expected number of frames. Raises `typer.Exit` if the run was interrupted or tracked nothing.
        """
        messages = StatusMessages(session.rig.mount is not None)
        with progress_bar() as bar:
            task = bar.add_task("", total=total)

            def show_progress(system: System, _: InputFrame, estimate: Estimate) -> None:
                has_pose = estimate.T_world_camera is not None
                messages.update(estimate, system.snapshot().scale_source(estimate.segment) if has_pose else None)
                bar.update(
                    task, completed=counts.done, description=f"{estimate.state} {estimate.reason.partition(':')[0]}"
                )

            summary, is_saved = session.track(frames, counts, [*watchers, *self.viewers, show_progress])
        if is_saved:
            print(format_summary(summary, session.out), file=results or sys.stdout, flush=True)
        else:
            note(f"The earlier run in {session.out} is left as it was.")
        if self.signals:
            note("Interrupted. Everything so far is saved." if is_saved else "Interrupted.")
            raise typer.Exit(exit_code(self.signals))
        if summary["tracked"] == summary["segments"] == 0:
            fail(f"{session.name}: no frame was tracked; {next(iter(summary['reasons']), 'no frame could be used')}")
            raise typer.Exit(1)


@contextmanager
def open_runner(viewer_address: str | None, unused: tuple[str, ...] = ()) -> Iterator[Runner]:
    """Start the viewer if it has an address, load the kernels, catch signals, and yield a `Runner`.

    Import every module that has kernels before this. Those that are `unused` are not loaded. At a terminal, the viewer
    stays up after the block until Ctrl-C.
    """
    with ExitStack() as stack:
        viewers: list[Watcher] = []
        if viewer_address:
            from ptam_robot.live.viewer.browser import BrowserView

            view = stack.enter_context(BrowserView(viewer_address))
            viewers.append(view)
            note(f"Watch at {view.url}")
        prepare_kernels(unused)
        stop = threading.Event()
        signals = stack.enter_context(stopping_on_signals(stop))
        yield Runner(stop, signals, viewers)
        if viewers and sys.stdin and sys.stdin.isatty():
            note("The viewer stays up until Ctrl-C.")
            closed = threading.Event()
            with stopping_on_signals(closed):
                closed.wait()
