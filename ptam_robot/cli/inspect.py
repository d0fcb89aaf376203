"""`ptam-robot inspect`, which shows what a run would use of a recording or a calibration file."""

import json
import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ptam_robot.cli.options import (
    ConfigFile,
    Fps,
    GyroFile,
    Height,
    ImuFile,
    Mode,
    OdometryFile,
    Overwrite,
    Pitch,
    RecordingOptions,
    RigFile,
    Sensors,
    Topics,
    run_folders,
)
from ptam_robot.inspection.survey import Survey, survey
from ptam_robot.inspection.text import format_report
from ptam_robot.io.images import is_image_name, list_images
from ptam_robot.support.errors import InputError

# These of `RecordingOptions` have a flag of their own name that takes one value.
_PLAIN_FLAGS = ("mode", "rig", "height", "pitch", "sensors", "fps", "odometry", "gyro", "imu", "config")


def inspect(
    source: Annotated[Path, Argument(help="Whatever run takes, or a rig or calibration file.")],
    out: Annotated[
        Path | None, Option(metavar="FILE|DIR", help="For the picture. [default: runs/NAME-inspect.png]")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one line of JSON.")] = False,
    mode: Mode = None,
    rig: RigFile = None,
    height: Height = None,
    pitch: Pitch = None,
    sensors: Sensors = None,
    topics: Topics = None,
    fps: Fps = None,
    odometry: OdometryFile = None,
    gyro: GyroFile = None,
    imu: ImuFile = None,
    config: ConfigFile = None,
    overwrite: Overwrite = False,
) -> None:
    """Show what a run would use, and draw the horizon and the floor into the first frame."""
    files: dict[str, Any] = {"rig": rig, "odometry": odometry, "gyro": gyro, "imu": imu, "config": config}
    options = RecordingOptions(mode=mode, height=height, pitch=pitch, sensors=sensors, topics=topics, fps=fps, **files)
    result = survey(source, options.run_config())
    report = result.report
    report["picture"] = _save_picture(result, source, out, overwrite)
    report["command"] = None if report["error"] else _run_command(source, options, is_recording=bool(report["streams"]))
    if text := json.dumps(report) if as_json else format_report(report):
        print(text, flush=True)
    if report["error"]:
        raise InputError(report["error"])


def _save_picture(result: Survey, source: Path, out: Path | None, overwrite: bool) -> str | None:
    """Save the picture if there is a frame and a lens, and return its path. A failure is only a warning."""
    if result.image is None or result.rig is None:
        return None
    from ptam_robot.inspection.picture import is_our_picture, save_picture  # matplotlib is slow to import.

    name = f"{_name_of(source)}-inspect.png"
    file = out if out and is_image_name(out.name) else (out or Path("runs")) / name
    if file.suffix.lower() != ".png":
        raise InputError(f"{file}: the picture is a PNG; give --out a name that ends in .png, or a folder")
    if file.resolve().is_relative_to(source.resolve()) and any(other != file for other in list_images(file.parent)):
        raise InputError(f"{file}: it could be taken for one of the recording's images; give --out another folder")
    if file.exists() and not overwrite and not is_our_picture(file):
        raise InputError(f"{file}: another file is there; choose another --out, or pass --overwrite")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        save_picture(result.image, result.rig, file)
    except OSError as error:
        result.report["warnings"].append(f"the picture could not be saved as {file} ({error.strerror}); give --out")
        return None
    return str(file)


def _run_command(source: Path, options: RecordingOptions, is_recording: bool) -> str:
    """Return the command that runs what was inspected."""
    words = ["ptam-robot", "run", *([str(source)] if is_recording else ["RECORDING", "--rig", str(source)])]
    for name in _PLAIN_FLAGS:
        if (value := getattr(options, name)) is not None:
            words += [f"--{name}", str(value)]
    words += [word for topic in options.topics or () for word in ("--topic", topic)]
    folders = run_folders(_name_of(source) if is_recording else "first")
    return shlex.join([*words, "--out", str(next(folder for folder in folders if not folder.exists()))])


def _name_of(source: Path) -> str:
    return source.resolve().name if source.is_dir() else source.stem
