"""`ptam-robot demo`."""

from itertools import count
from pathlib import Path
from typing import Annotated

from typer import Option

from ptam_robot.cli.console import note
from ptam_robot.cli.options import Overwrite, Seed
from ptam_robot.cli.run import run_and_report
from ptam_robot.cli.simulate import record
from ptam_robot.evaluation.metrics import score
from ptam_robot.pipeline.config import resolve_config
from ptam_robot.pipeline.inputs import open_inputs
from ptam_robot.pipeline.run_folder import RUN_FILES, check_folder
from ptam_robot.sources.trajectory_file import read_trajectory


def demo(
    out: Annotated[Path | None, Option(metavar="DIR", help="[default: a new folder in runs/]")] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Drive a simulated robot around a room, map it, and print the error."""
    if out is None:
        names = (Path("runs", "demo" if number == 1 else f"demo-{number}") for number in count(1))
        out = next(folder for folder in names if overwrite or not folder.exists())
    check_folder(out, RUN_FILES, overwrite)
    config = resolve_config(None, [], {})
    note("Rendering a lap of a simulated room, then mapping it from the camera alone.")
    record("room", out / "recording", seed, ("camera",), None, overwrite)
    reference = read_trajectory(out / "recording" / "reference.txt")
    run_and_report(open_inputs(out / "recording", config), out, reference.T_world_camera[:, :3, 3])
    result = score(reference, read_trajectory(out / "trajectory.txt"))
    print(
        f"Error   ate_se3 {result.ate_se3:.4f} m, {100 * result.ate_se3 / result.path_m:.3f} % of the "
        f"{result.path_m:.1f} m lap; scale {result.scale:.4f}\n"
        f"Picture {out / 'overview.png'}"
    )
