"""`ptam-robot emulate`, which stands in for a Pioneer and its camera."""

import threading
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ptam_robot.cli import options
from ptam_robot.cli.scenes import LEVEL_SCENES, EmulatedRobot
from ptam_robot.cli.signals import stopping_on_signals
from ptam_robot.io.pipeline.run_folder import check_folder
from ptam_robot.io.rigs.rig_file import save_rig

# The command looks for a client this often, which only decides how late a lap can begin.
_POLL_PERIOD_S = 0.5
# A client that has connected gets this long to begin tracking before the robot moves.
_LAP_DELAY_S = 2


def emulate(
    out: Annotated[Path, Option(metavar="DIR", help="For its rig.yaml, and at the end its true poses.")],
    scene: Annotated[str, Argument(help=", ".join(LEVEL_SCENES))] = "room",
    port: Annotated[int, Option(min=0, max=65535, help="The robot's loopback socket; 0 takes a free one.")] = 8101,
    pty: Annotated[bool, Option("--pty", help="Be a serial port instead of a socket.")] = False,
    lap: Annotated[bool, Option("--lap", help="Drive the scene's route unasked, once both are connected.")] = False,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Be a Pioneer with a camera, for live or any other client, until Ctrl-C."""
    check_folder(out, ("rig.yaml", "reference.txt"), overwrite)
    emulated = EmulatedRobot(scene, seed)
    stop = threading.Event()
    out.mkdir(parents=True, exist_ok=True)
    save_rig(emulated.rig, out / "rig.yaml")
    with stopping_on_signals(stop), emulated.running(out, None if pty else port, scored=False) as (camera, pioneer):
        print(
            f"ptam-robot live --camera {camera} --pioneer {pioneer} --rig {out / 'rig.yaml'} --out runs/live",
            flush=True,
        )
        emulator = emulated.emulator
        while not stop.wait(_POLL_PERIOD_S):
            if (
                lap
                and emulator.controller.is_open
                and emulator.camera_connected.is_set()
                and not stop.wait(_LAP_DELAY_S)
            ):
                emulator.follow_route.set()
