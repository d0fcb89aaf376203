"""The steps that the commands which track have in common: `run`, `demo`, `live` and `ros`."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from ptam_robot.cli.console import note
from ptam_robot.cli.messages import FrameWarnings
from ptam_robot.cli.options import run_folders
from ptam_robot.cli.runner import Runner
from ptam_robot.io.pipeline.config import RunConfig
from ptam_robot.io.pipeline.feed import Feed
from ptam_robot.io.pipeline.inputs import Inputs
from ptam_robot.io.pipeline.run_folder import RUN_FILES, claiming_folder
from ptam_robot.io.pipeline.session import Session
from ptam_robot.io.recordings.footage import ImageFiles
from ptam_robot.io.recordings.recording_writer import RECORDING_FILES, has_saved_depth
from ptam_robot.kernels.arrays import Array
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.writers import recorder
from ptam_robot.map.storage import StoredMap, read_map
from ptam_robot.measure.registry import sampled_sensors
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError


def claiming_out(out: Path, inputs: Inputs | None, overwrite: bool) -> AbstractContextManager[None]:
    """Hold the --out folder for a block. Refuse one with the recording's images or, without `overwrite`, a run."""
    footage = inputs.recording.footage if inputs else None
    if isinstance(footage, ImageFiles) and out.resolve() == footage.files[0].parent.resolve():
        raise InputError(f"{out}: the recording's images are here; give --out a folder of its own")
    return claiming_folder(out, RUN_FILES, overwrite)


@contextmanager
def claiming_named_out(out: Path | None, name: str, overwrite: bool) -> Iterator[Path]:
    """Hold and yield the --out folder. Its default is runs/NAME, or without `overwrite` the next unused one."""
    folders = run_folders(name)
    with ExitStack() as stack:
        if out or overwrite:
            folder = out or next(folders)
            stack.enter_context(claiming_folder(folder, RUN_FILES, overwrite))
        else:
            for folder in (folder for folder in folders if not folder.exists()):
                with suppress(InputError):  # Another run that starts at this moment may take a new folder first.
                    stack.enter_context(claiming_folder(folder, RUN_FILES, overwrite))
                    break
        yield folder


def check_record(record: Path | None) -> None:
    """Refuse a --record path that is a file or holds a recording. Not even --overwrite replaces one."""
    if record and (
        record.is_file() or any((record / name).exists() for name in RECORDING_FILES) or has_saved_depth(record)
    ):
        raise InputError(f"{record}: a recording or a file is there, and is never replaced; choose another --record")


def read_saved_map(config: RunConfig) -> StoredMap | None:
    """Read the map that --map names, if there is one."""
    return read_map(config.options.map) if config.options.map else None


def with_sensors(config: RunConfig, rig: Rig, offered: Mapping[str, bool]) -> RunConfig:
    """Return the configuration of a live source: in real time, and with the sensors in use named.

    `offered` lists the sensors that the command can read, and says whether each is on by default. Those in use are
    the ones in --sensors, or else all that are on by default and that the rig places.
    """
    placed = {name: name not in sampled_sensors() or sampled_sensors()[name].is_placed(rig) for name in offered}
    named = config.options.sensors
    for name in named[1:] if named else ():  # The first is always the camera.
        if name not in offered or (name == "odometry" and not offered[name]):
            alternative = ", or give --pioneer" if name == "odometry" else ""
            raise InputError(f"nothing here supplies {name}; leave it out of --sensors{alternative}")
        if not placed[name]:
            raise InputError(f"{name} needs the camera's mount; add it to the rig file, or give --height")
    if not named and any(offered[name] and not placed[name] for name in offered):
        note("warning: the rig has no mount, so only the camera is used; add one, or give --height")
    sensors = named or ("camera", *(name for name in offered if offered[name] and placed[name]))
    return config._replace(options=config.options.model_copy(update={"sensors": sensors, "realtime": True}))


def start_recording(stack: ExitStack, buffer: FrameBuffer, rig: Rig, record: Path | None, out: Path) -> None:
    """Save all that enters the buffer in the --record folder, if any, until the stack closes. The map goes to `out`."""
    if record:
        buffer.listeners.append(stack.enter_context(recorder(record, rig, out / "map.npz")))


def replay(runner: Runner, inputs: Inputs, out: Path, truth: Array | None = None) -> None:
    """Track a recording into the folder `out`. `truth` holds the true positions, which are only drawn."""
    recording, options = inputs.recording, inputs.config.options
    feed = Feed(
        recording, options.max_frames, options.realtime, runner.stop, FrameWarnings(), inputs.motion, options.seed
    )
    name = recording.path.resolve().name
    session = Session(name, recording.rig, inputs.config, inputs.map, out, truth, recording.unused_imu)
    total = min(recording.footage.frames, options.max_frames or recording.footage.frames)
    runner.track(session, feed, feed, total or None)
