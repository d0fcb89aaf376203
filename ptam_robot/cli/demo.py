"""`ptam-robot demo`, which simulates a lap and maps it."""

from pathlib import Path

from ptam_robot.cli.console import note
from ptam_robot.cli.options import NewRunOut, Overwrite, Seed, View, ViewAddress, viewer_address
from ptam_robot.cli.runner import open_runner
from ptam_robot.cli.scenes import record_scene
from ptam_robot.cli.tracking import claiming_named_out, replay
from ptam_robot.evaluation.metrics import score
from ptam_robot.io.pipeline.config import resolve_config
from ptam_robot.io.pipeline.inputs import open_inputs
from ptam_robot.io.trajectory_file import read_trajectory


def demo(
    out: NewRunOut = None,
    seed: Seed = 0,
    view: View = False,
    view_address: ViewAddress = None,
    overwrite: Overwrite = False,
) -> None:
    """Drive a simulated robot around a room, map it, and print the error."""
    with claiming_named_out(out, "demo", overwrite) as folder:
        _map_a_lap(folder, seed, viewer_address(view, view_address), overwrite)


def _map_a_lap(out: Path, seed: int, address: str | None, overwrite: bool) -> None:
    config = resolve_config(None, [], {"realtime": address is not None})  # A viewer needs a pace that one can watch.
    note("Rendering a lap of a simulated room, then mapping it from the camera alone.")
    record_scene("room", out / "recording", seed, ("camera",), None, overwrite)
    reference = read_trajectory(out / "recording" / "reference.txt")
    with open_runner(address) as runner:
        replay(runner, open_inputs(out / "recording", config), out, reference.T_world_camera[:, :3, 3])
        result = score(reference, read_trajectory(out / "trajectory.txt"))
        print(
            f"Error   ate_se3 {result.ate_se3:.4f} m, {100 * result.ate_se3 / result.path_m:.3f} % of the "
            f"{result.path_m:.1f} m lap; scale {result.scale:.4f}\n"
            f"Picture {out / 'overview.png'}"
        )
