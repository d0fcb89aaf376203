"""The `ptam-robot` command. Its flags are public; these modules are private."""

import atexit
import gc
import logging
import sys

import typer

from ptam_robot.cli import calibrate
from ptam_robot.cli.compare import compare
from ptam_robot.cli.console import WarningHandler, fail
from ptam_robot.cli.demo import demo
from ptam_robot.cli.emulate import emulate
from ptam_robot.cli.evaluate import evaluate
from ptam_robot.cli.export import export
from ptam_robot.cli.inspect import inspect
from ptam_robot.cli.live import live
from ptam_robot.cli.options import refuse_second_files
from ptam_robot.cli.ros import ros
from ptam_robot.cli.run import run
from ptam_robot.cli.simulate import simulate
from ptam_robot.cli.terminal import outlast_terminal
from ptam_robot.cli.view import view
from ptam_robot.live.ros.arguments import split_arguments
from ptam_robot.support.errors import InputError

app = typer.Typer(
    help="Visual SLAM for a wheeled robot with a forward camera.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, inspect, run, live, ros, compare, view, export, simulate, emulate):
    app.command()(command)
app.command("eval")(evaluate)
app.add_typer(calibrate.app, name="calibrate")


def main() -> None:
    """Run the command line. Bad input or a failed file operation gives one message and exit code 2."""
    atexit.register(gc.freeze)  # Python would otherwise end by collecting every object of numba and matplotlib.
    logger = logging.getLogger("ptam_robot")
    logger.addHandler(WarningHandler())
    logger.propagate = False  # rospy sends whatever reaches the root logger to a file.
    own = split_arguments(sys.argv[1:]).own
    outlast_terminal()
    try:
        refuse_second_files(own)
        app(own if own[:1] == ["ros"] else None, prog_name="ptam-robot")
    except InputError as error:
        fail(str(error))
        sys.exit(2)
    except MemoryError:
        fail("the memory has run out; take a smaller input or fewer frames, or allow the process more")
        sys.exit(2)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        fail(f"{where}{error.strerror or error}; check the path, its permissions and the free space")
        sys.exit(2)
