"""`ptam-robot run`, which tracks a recording."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ptam_robot.cli.options import RecordingOptions, RunOut, spread_options, viewer_address
from ptam_robot.cli.runner import open_runner
from ptam_robot.cli.tracking import claiming_out, replay
from ptam_robot.io.pipeline.inputs import open_inputs
from ptam_robot.system.unused_kernels import unused_modules


@spread_options
def run(
    *,
    source: Annotated[Path, Argument(help="A bag, a video, a folder of images, or a TUM, KITTI or EuRoC recording.")],
    out: RunOut,
    options: RecordingOptions,
    realtime: Annotated[bool, Option("--realtime", help="Pace the frames, and never wait for the mapper.")] = False,
) -> None:
    """Track a recording, and write its trajectory and map."""
    inputs = open_inputs(source, options.run_config(realtime))
    unused = unused_modules(inputs.recording.rig, inputs.config.options.sensors, inputs.map is not None)
    address = viewer_address(options.view, options.view_address)
    with claiming_out(out, inputs, options.overwrite), open_runner(address, unused) as runner:
        replay(runner, inputs, out)
