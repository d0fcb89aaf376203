"""`ptam-robot calibrate`, which measures the lens or the mount and writes a rig file.

Its methods are imported when they are used, since scipy's optimisers and matplotlib load slowly.
"""

import math
import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from ptam_robot.calibration.boards import Board
from ptam_robot.calibration.floor import fit_floor
from ptam_robot.calibration.photographs import find_views
from ptam_robot.cli import options
from ptam_robot.cli.console import note, prepare_kernels, progress_bar
from ptam_robot.cli.messages import FrameWarnings
from ptam_robot.io.pipeline.config import parse_topics
from ptam_robot.io.pipeline.feed import Feed, InputFrame
from ptam_robot.io.pipeline.inputs import motion_sources
from ptam_robot.io.recordings.motion_files import read_motion
from ptam_robot.io.recordings.recording import Recording, open_recording
from ptam_robot.io.rigs.rig_file import save_rig
from ptam_robot.io.rigs.rig_request import RigRequest
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError
from ptam_robot.support.files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ptam_robot.calibration.lens import LensFit
    from ptam_robot.calibration.mount import MountFit

# One lens does not depend on the size of the board, so any size serves when --square is not given.
_DEFAULT_SQUARE_M = 0.025
# A pair that fits this much worse than its lenses alone was probably not photographed at the same moments.
_MAX_STEREO_ERROR_RATIO = 3
# Views of a board on the floor that disagree by more than these get a warning, since it was too far or not flat.
_MAX_HEIGHT_SPREAD_SHARE = 0.02
_MAX_ANGLE_SPREAD_DEG = 0.7
# A mount with larger standard deviations than these gets a warning, since the drive had too few turns to fix it.
_MAX_POSITION_SIGMA_M = 0.02
_MAX_OFFSET_SIGMA_S = 0.01
# The odometry's units are checked against the camera's height. While that is unknown, a tall one keeps the check mild.
_ASSUMED_HEIGHT_M = 2.0

app = typer.Typer(
    help="Measure the lens or the mount, and write a rig file.", no_args_is_help=True, rich_markup_mode=None
)

Sources = Annotated[list[str], Argument(metavar="SOURCE...", help="Images, or a folder, a video or a bag.")]
Out = Annotated[Path, Option(metavar="FILE", help="The rig file. A picture is saved beside it, as .png.")]
Layout = Annotated[str, Option("--board", metavar="9x6", help="A chessboard's inner corners, or ChArUco's squares.")]
Square = Annotated[float | None, Option(metavar="M", help="The side of a square.")]
Charuco = Annotated[str | None, Option(metavar="DICTIONARY", help="For a ChArUco board, such as 5X5_100.")]
Marker = Annotated[float | None, Option(metavar="M", help="The side of a ChArUco marker. [default: 3/4 of a square]")]


@app.command()
def camera(
    sources: Sources,
    out: Out,
    layout: Layout = "9x6",
    square: Square = None,
    charuco: Charuco = None,
    marker: Marker = None,
    model: Annotated[str, Option(help="radtan, pinhole, fisheye, fov or davison.")] = "radtan",
    right: Annotated[
        list[str] | None, Option(metavar="SOURCE", help="The right camera's, or a quoted pattern.")
    ] = None,
    topics: options.Topics = None,
    overwrite: options.Overwrite = False,
) -> None:
    """The lens of one camera, or a stereo pair, from photographs or a video of a board."""
    from ptam_robot.calibration.lens import INITIAL_DISTORTION, fit_lens, fit_stereo
    from ptam_robot.calibration.pictures import lens_picture

    if model not in INITIAL_DISTORTION:
        raise InputError(f"unknown camera model {model!r}; use one of {', '.join(INITIAL_DISTORTION)}")
    if square is None and (right or marker):
        raise InputError("--right and --marker need the size of a square; give it in metres with --square")
    out = _checked_out(out, overwrite)
    board = Board(layout, _DEFAULT_SQUARE_M if square is None else square, charuco, marker)
    found = find_views(board, sources, right or [], parse_topics(topics))
    if len(found.sizes) > 1 and square is None:
        note("warning: there are right images too; give --square to calibrate the pair")
    fits = []
    for side, size in enumerate(found.sizes[: 2 if square else 1]):
        fit = fit_lens([detection for view in found.views if (detection := view.detections[side])], size, model)
        _report_lens(fit, "Right   " if side else "Camera  ", found.tried)
        fits.append(fit)
    rig = Rig(fits[0].camera)
    if len(fits) > 1:
        rig, rms_px = fit_stereo(found.views, fits[0].camera, fits[1].camera)
        assert rig.stereo is not None
        print(f"Stereo  baseline {math.hypot(*rig.stereo.position):.4f} m, {rms_px:.3f} pixels RMS")
        if rms_px > _MAX_STEREO_ERROR_RATIO * max(fit.rms_px for fit in fits) or rig.stereo.position[0] < 0:
            note(
                "warning: the pair fits badly or is swapped; check that its images were taken together, and their sides"
            )
    _save(rig, lens_picture(fits, [image for image, _ in found.examples[: len(fits)]]), out)


@app.command()
def floor(
    sources: Sources,
    rig: Annotated[Path, Option(metavar="FILE", help="The lens: a rig or calibration file.")],
    square: Annotated[float, Option(metavar="M", help="The side of a square.")],
    out: Out,
    layout: Layout = "9x6",
    charuco: Charuco = None,
    marker: Marker = None,
    thickness: Annotated[float, Option(min=0, max=1, metavar="M", help="Of the board.")] = 0.0,
    topics: options.Topics = None,
    overwrite: options.Overwrite = False,
) -> None:
    """The camera's height, pitch and roll, from a board lying on the floor."""
    from ptam_robot.calibration.pictures import floor_picture

    out = _checked_out(out, overwrite)
    found = find_views(Board(layout, square, charuco, marker), sources, None, parse_topics(topics))
    given_rig = RigRequest(rig).resolve((), found.sizes[0], rig).rig
    if given_rig.camera.size != found.sizes[0]:
        raise InputError(
            f"{rig}: it is for images of {given_rig.camera.size}, and these are {found.sizes[0]}; use one size"
        )
    fit = fit_floor(given_rig, [detection for view in found.views if (detection := view.detections[0])], thickness)
    height = fit.mount.position[2]
    roll, pitch, _ = fit.mount.rpy_deg
    print(f"Floor   height {height:.4f} m, pitch {pitch:.2f}°, roll {roll:.2f}°, from {len(found.views)} images")
    if fit.height_spread_m > _MAX_HEIGHT_SPREAD_SHARE * height or fit.angle_spread_deg > _MAX_ANGLE_SPREAD_DEG:
        note(
            f"warning: the images disagree by {fit.height_spread_m:.3f} m and {fit.angle_spread_deg:.1f}°; "
            "lay a larger board nearer, flat on the floor"
        )
    _save(replace(given_rig, mount=fit.mount), floor_picture(*found.examples[0], given_rig.camera, fit.mount), out)


@app.command()
def mount(
    source: Annotated[Path, Argument(help="A recording with odometry, of a drive with straights and turns.")],
    out: Out,
    rig: options.RigFile = None,
    odometry: options.OdometryFile = None,
    height: Annotated[float | None, Option(metavar="M", help="Take this height, and do not measure it.")] = None,
    topics: options.Topics = None,
    fps: options.Fps = None,
    max_frames: Annotated[int | None, Option(min=1, metavar="N", help="Take only the first N frames.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """The mount, and the time offset between camera and wheels, from a short drive."""
    from ptam_robot.calibration.mount import fit_mount
    from ptam_robot.calibration.pictures import mount_picture

    out = _checked_out(out, overwrite)
    recording = open_recording(source, RigRequest(rig, height), fps, parse_topics(topics))
    wheels = motion_sources(recording, {"odometry": odometry, "gyro": None})["odometry"]
    if not wheels.path.exists():
        raise InputError(f"{odometry or source}: there is no odometry; give its file with --odometry")
    samples = read_motion(wheels, "odometry", recording.footage, recording.clocks, height or _ASSUMED_HEIGHT_M)
    prepare_kernels()
    try:
        fit = fit_mount(recording.rig, partial(_left_frames, recording, max_frames), samples, height)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    _report_mount(fit)
    _save(fit.rig, mount_picture(fit), out)


def _left_frames(recording: Recording, max_frames: int | None) -> Iterator[InputFrame]:
    """Yield the left camera's frames with a progress bar. Their stamps are steady time, as the wheels' rows are."""
    monocular = replace(recording, rig=replace(recording.rig, stereo=None)).with_depth(None)
    feed = Feed(monocular, max_frames, False, threading.Event(), FrameWarnings())
    with progress_bar() as bar:
        for frame in bar.track(feed, max_frames or recording.footage.frames, description="tracking"):
            yield frame._replace(timestamp=frame.timestamp if frame.steady_s is None else frame.steady_s)
    recording.clocks.findings.announce()


def _report_lens(fit: "LensFit", label: str, images_tried: int) -> None:
    fx, fy, cx, cy = fit.camera.intrinsics
    print(f"{label}fx {fx:.1f} ± {fit.focal_sigma_px:.1f}, fy {fy:.1f}, cx {cx:.1f}, cy {cy:.1f}")
    print(f"Error   {fit.rms_px:.3f} pixels RMS, from {len(fit.poses)} of {images_tried} images")
    for warning in fit.warnings():
        note(f"warning: {warning}")


def _report_mount(fit: "MountFit") -> None:
    assert fit.rig.mount is not None
    motion = fit.motion
    x, y, height = fit.rig.mount.position
    roll, pitch, yaw = fit.rig.mount.rpy_deg
    print(f"Mount   x {x:.3f}, y {y:.3f} (± {motion.position_sigma_m:.3f}), height {height:.3f} m")
    print(f"        roll {roll:.2f}, pitch {pitch:.2f}, yaw {yaw:.2f}°")
    if motion.offset_s is None:
        print(f"Wheels  this drive does not show their time offset, so it stays {1e3 * fit.rig.odometry_offset_s:g} ms")
    else:
        print(f"Wheels  stamped {1e3 * motion.offset_s:.1f} ± {1e3 * motion.offset_sigma_s:.1f} ms after the camera")
    print(f"        the true turns are {motion.turn_gain:.3f} times theirs")
    if motion.position_sigma_m > _MAX_POSITION_SIGMA_M or motion.offset_sigma_s > _MAX_OFFSET_SIGMA_S:
        note("warning: this is rough; drive longer, with more turns that start and stop")


def _checked_out(out: Path, overwrite: bool) -> Path:
    """Return the rig file that --out names. Refuse it if it or its picture exists, unless `overwrite` is set."""
    out = out / "rig.yaml" if out.is_dir() or not out.suffix else out
    if out.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{out}: a rig file is YAML; give --out a name that ends in .yaml")
    for file in (out, out.with_suffix(".png")):
        if file.exists() and not overwrite:
            raise InputError(f"{file}: it exists; choose another --out, or pass --overwrite")
    return out


def _save(rig: Rig, picture: "Figure", out: Path) -> None:
    """Write the rig file, and the picture beside it."""
    out.parent.mkdir(parents=True, exist_ok=True)
    save_rig(rig, out)
    with replacing(out.with_suffix(".png")) as stream:
        picture.savefig(stream, format="png")
    print(f"Saved   {out}; check it by {out.with_suffix('.png')}")
