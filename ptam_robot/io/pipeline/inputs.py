"""Everything that a run reads, opened and checked before anything is written."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ptam_robot.io.pipeline.config import Options, RunConfig
from ptam_robot.io.pipeline.imu_input import open_imu
from ptam_robot.io.recordings.depth_check import depth_problem
from ptam_robot.io.recordings.listing import MotionSource
from ptam_robot.io.recordings.motion_files import motion_file, read_motion
from ptam_robot.io.recordings.recording import Recording, open_recording
from ptam_robot.io.recordings.ros.bag import Bag
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.storage import StoredMap, read_map
from ptam_robot.measure.registry import sampled_sensors
from ptam_robot.rig import Depth, Rig
from ptam_robot.support.errors import InputError
from ptam_robot.system.frontend import find_frontend

_log = logging.getLogger("ptam_robot")
_NO_MOUNT = "the rig has no mount; add one to the rig file, or give --height"


class Inputs(NamedTuple):
    """The opened inputs of a run."""

    recording: Recording
    config: RunConfig  # the configuration, with the sensors in use filled in
    motion: dict[str, Array]  # the samples of each sampled sensor in use
    map: StoredMap | None


def open_inputs(source: Path, config: RunConfig, odometry_from_robot: bool = False) -> Inputs:
    """Open a recording, the samples of its sensors, and the saved map if the options name one.

    Unless the options name the sensors, all are used that the source has and that the rig and the mode allow.
    With `odometry_from_robot`, a connected robot supplies the odometry instead of the recording.
    """
    options = config.options
    recording = open_recording(source, options.rig_request, options.fps, options.topics)
    return inputs_of(recording, config, odometry_from_robot)


def inputs_of(recording: Recording, config: RunConfig, odometry_from_robot: bool = False) -> Inputs:
    """Do what `open_inputs` does, with a recording that is open already."""
    options, source = config.options, recording.path
    usable = find_frontend(options.mode).sensors
    rig = recording.rig
    given_files = {"odometry": options.odometry, "gyro": options.gyro, "imu": options.imu}
    files = motion_sources(recording, given_files)

    why_not = {name: _why_unavailable(name, recording, files) for name in ("stereo", "depth", *sampled_sensors())}
    if odometry_from_robot:
        if options.odometry:
            raise InputError(f"{options.odometry}: the robot supplies the odometry; drop --odometry or --pioneer")
        del files["odometry"]
        why_not["odometry"] = "" if rig.mount else _NO_MOUNT
    if not (options.sensors or why_not["gyro"] or files["gyro"].axes_known or rig.gyro_rotation_deg):
        why_not["gyro"] = "neither TF nor the rig gives its axes; if they are the robot's, name it in --sensors"
        _log.warning("the gyro is left out, because %s", why_not["gyro"])
    if "depth" in usable and "depth" in (options.sensors or ("depth",)):
        why_not["depth"] = _why_not_depth(recording, options) or why_not["depth"]
    imu, motion = None, {}
    if "imu" in usable and "imu" in (options.sensors or ("imu",)) and not why_not["imu"]:
        try:
            imu, motion["imu"] = open_imu(recording, files, options)
        except InputError as error:
            if options.sensors or options.imu or "imu" in (options.topics or ()):
                raise
            why_not["imu"] = str(error)
            _log.warning("the IMU is left out: %s", error)

    # A sensor whose file was given is always taken, so that a problem with it is reported below.
    sensors = options.sensors or (
        "camera",
        *(name for name in why_not if given_files.get(name) or (name in usable and not why_not[name])),
    )
    for name in sensors:
        if name not in usable:
            raise InputError(f"{options.mode} mode cannot use the sensor {name}; pass --sensors {','.join(usable)}")
        if why_not.get(name):
            raise InputError(f"{source}: it cannot use {name}, because {why_not[name]}")
    for name, file in given_files.items():
        if file and name not in sensors:
            raise InputError(f"{file}: --sensors leaves {name} out; add it there, or drop --{name}")

    remarks = recording.footage.remarks if isinstance(recording.footage, Bag) else {}
    for name, remark in remarks.items():
        if name in (options.sensors or usable) and not (
            given_files[name] or (name == "odometry" and odometry_from_robot)
        ):
            _log.warning("the %s%s: %s", name, "" if name in sensors else " is left out", remark)
    unwanted = "--sensors does not name it" if options.sensors else f"{options.mode} mode cannot use it"
    present = [name for name in why_not if name in remarks or _is_present(name, recording, files)]
    left_out = {name: why_not[name] or unwanted for name in present if name not in sensors}

    stereo = rig.stereo if "stereo" in sensors else None
    depth = (rig.depth or Depth()) if "depth" in sensors else None
    recording = replace(
        recording, rig=replace(rig, stereo=stereo, imu=imu), unused_imu=None if imu else rig.imu, left_out=left_out
    ).with_depth(depth)
    height_m = rig.mount.position[2] if rig.mount else 0.0
    unread = [name for name in files if name in sensors and name not in motion]
    motion = {
        name: read_motion(files[name], name, recording.footage, recording.clocks, height_m) for name in unread
    } | motion
    config = config._replace(options=options.model_copy(update={"sensors": sensors}))
    return Inputs(recording, config, motion, read_map(options.map) if options.map else None)


def motion_sources(recording: Recording, chosen: Mapping[str, Path | None]) -> dict[str, MotionSource]:
    """Return the source of each sampled sensor. Its path may not exist.

    The `chosen` file comes first, then the sensor's CSV file in the recording, and then the dataset's own samples.
    """
    files = {name: motion_file(chosen.get(name) or recording.path / f"{name}.csv", name) for name in sampled_sensors()}
    return files | {
        name: own for name, own in recording.motion.items() if not (chosen.get(name) or files[name].path.exists())
    }


def _why_not_depth(recording: Recording, options: Options) -> str:
    """Return why the run goes without the depth that the recording has, or "" if nothing speaks against it.

    That is a warning, unless the options ask for the depth.
    """
    if problem := depth_problem(recording):
        if options.sensors or "depth" in (options.topics or ()):
            raise InputError(f"{recording.path}: it cannot use depth, because {problem}")
        _log.warning("the depth is left out, because %s", problem)
        return problem
    doubt = recording.depth_notes.doubt
    return "" if accepts_depth(doubt, recording.rig, bool(options.sensors)) else doubt


def accepts_depth(doubt: str, rig: Rig, is_named: bool) -> bool:
    """Return whether to use depth whose registration is in `doubt`, and warn unless the rig settles that.

    Depth that `is_named` in --sensors is taken as registered.
    """
    if not doubt or (rig.depth and rig.depth.camera):
        return True
    remedy = "give its lens and position in the rig file's depth section"
    if is_named:
        _log.warning("%s; it is taken as registered, and if it is not, %s", doubt, remedy)
    else:
        _log.warning(
            "the depth is left out, because %s; %s, or if it is registered, name it in --sensors", doubt, remedy
        )
    return is_named


def _is_present(sensor: str, recording: Recording, files: Mapping[str, MotionSource]) -> bool:
    """Return whether there is any data of the sensor, usable or not."""
    if sensor == "depth":
        return recording.footage.has_depth or bool(recording.depth_notes.problem)
    return recording.footage.has_right if sensor == "stereo" else sensor in files and files[sensor].path.exists()


def _why_unavailable(sensor: str, recording: Recording, files: dict[str, MotionSource]) -> str:
    """Return why a run on this recording cannot use the sensor, with the remedy, or "" if it can."""
    if sensor == "stereo":
        if not recording.footage.has_right:
            return "it has no right images taken with the left ones; leave stereo out of --sensors"
        if not recording.rig.stereo:
            return "the right camera is not calibrated; add a stereo section to the rig file"
        return ""
    if sensor == "depth":
        or_topic = ", or give --topic depth=NAME" if isinstance(recording.footage, Bag) else ""
        return "" if recording.footage.has_depth else f"it has no depth images; leave depth out of --sensors{or_topic}"
    if not files[sensor].path.exists():
        if isinstance(recording.footage, Bag) and sensor in recording.footage.remarks:
            return recording.footage.remarks[sensor]
        cause = f"there is no {files[sensor].path}" if recording.path.is_dir() else "none was found in it"
        or_topic = f", or --topic {sensor}=NAME" if isinstance(recording.footage, Bag) else ""
        return f"{cause}; give the file with --{sensor}{or_topic}"
    if sensor == "imu":
        return ""  # `open_imu` looks at its axes, since those may be the gyro's.
    return "" if sampled_sensors()[sensor].is_placed(recording.rig) else _NO_MOUNT
