"""`ptam-robot emulate`, and the same emulator inside `live --emulate`."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ptam_robot.cli import options
from ptam_robot.cli.console import note, prepare_kernels
from ptam_robot.cli.signals import stopping_on_signals
from ptam_robot.experiments.evaluation.metrics import score
from ptam_robot.experiments.evaluation.reference import resampled
from ptam_robot.io.pipeline.run_folder import check_folder
from ptam_robot.io.pipeline.session import Watcher
from ptam_robot.io.rigs.rig_file import save_rig
from ptam_robot.io.trajectory_file import read_trajectory, write_trajectory
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.support.errors import InputError

_LEVEL_SCENES = ("room", "square", "corridor", "loop", "hazards")


class EmulatedRobot:
    def __init__(self, scene: str, seed: int = 0) -> None:
        # Imported here, so that other commands need not compile the renderer.
        from ptam_robot.experiments.simulation.simulator import Simulator

        if scene not in _LEVEL_SCENES:
            raise InputError(f"no Pioneer drives in the scene {scene!r}; use one of {', '.join(_LEVEL_SCENES)}")
        prepare_kernels()
        self._simulator = Simulator(scene, seed)
        self.rig = self._simulator.rig

    @contextmanager
    def running(self, out: Path, port: int | None = 0, scored: bool = True) -> Iterator[tuple[str, str]]:
        """Yields the camera's URL and the robot's port: a socket, or for None a pseudo-terminal."""
        from ptam_robot.experiments.simulation.emulator import Emulator
        from ptam_robot.experiments.simulation.wires import SocketWire, TerminalWire

        with Emulator(self._simulator, TerminalWire() if port is None else SocketWire(port)) as self.emulator:
            try:
                yield self.emulator.camera_url, self.emulator.wire.address
            finally:
                self._save_truth(out, scored)

    def guide(self, buffer: FrameBuffer) -> Watcher:
        """Starts the lap at the first frame, and ends the run with it."""

        def watch(*_: object) -> None:
            self.emulator.tour.set()
            if self.emulator.toured.is_set():
                buffer.end()

        return watch

    def _save_truth(self, out: Path, scored: bool) -> None:
        truth, found = self.emulator.truth(), out / "trajectory.txt"
        if not scored:
            write_trajectory(out / "reference.txt", truth)
        elif found.exists() and len((path := read_trajectory(found)).timestamps) >= 3:
            write_trajectory(out / "emulator_truth.txt", truth := resampled(truth, path.timestamps))
            result = score(truth, path)
            note(f"Error   ate_se3 {result.ate_se3:.4f} m over {result.path_m:.1f} m")


def emulate(
    out: Annotated[Path, Option(metavar="DIR", help="For its rig.yaml, and at the end its true poses.")],
    scene: Annotated[str, Argument(help=", ".join(_LEVEL_SCENES))] = "room",
    port: Annotated[int, Option(min=0, max=65535, help="The robot's loopback socket; 0 takes a free one.")] = 8101,
    pty: Annotated[bool, Option("--pty", help="Be a serial port instead of a socket.")] = False,
    lap: Annotated[bool, Option("--lap", help="Drive the scene's route unasked, once both are connected.")] = False,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Be a Pioneer with a camera, for live or any other client, until Ctrl-C."""
    check_folder(out, ("rig.yaml", "reference.txt"), overwrite)
    emulated, stop = EmulatedRobot(scene, seed), threading.Event()
    out.mkdir(parents=True, exist_ok=True)
    save_rig(emulated.rig, out / "rig.yaml")
    with stopping_on_signals(stop), emulated.running(out, None if pty else port, scored=False) as (camera, pioneer):
        print(
            f"ptam-robot live --camera {camera} --pioneer {pioneer} --rig {out / 'rig.yaml'} --out runs/live",
            flush=True,
        )
        emulator = emulated.emulator
        while not stop.wait(0.5):
            if lap and emulator.controller.is_open and emulator.watched.is_set() and not stop.wait(2):
                emulator.tour.set()
