"""Everything that a run reads, opened and checked before anything is written."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ptam_robot.arrays import Array
from ptam_robot.errors import InputError
from ptam_robot.frontend import find_frontend
from ptam_robot.map.storage import SavedMap, load_map
from ptam_robot.pipeline.config import RunConfig
from ptam_robot.sources.listing import MotionSource
from ptam_robot.sources.motion_files import COLUMNS, motion_file, read_motion
from ptam_robot.sources.recording import Recording, open_recording


class Inputs(NamedTuple):
    recording: Recording
    config: RunConfig  # with the sensors in use named
    motion: dict[str, Array]  # by sensor
    map: SavedMap | None


def open_inputs(source: Path, config: RunConfig) -> Inputs:
    """Unless the sensors are named, it takes all that the source has and that the rig and the mode allow."""
    options, usable = config.options, find_frontend(config.options.mode).sensors
    recording = open_recording(source, options.rig, options.fps)
    rig, chosen = recording.rig, {"odometry": options.odometry, "gyro": options.gyro}
    files = {name: motion_file(chosen[name] or source / f"{name}.csv", name) for name in COLUMNS}
    files |= {name: own for name, own in recording.motion.items() if not (chosen[name] or files[name].path.exists())}
    lacks = {name: _lack(name, recording, files) for name in ("stereo", *COLUMNS)}
    sensors = options.sensors or (
        "camera",
        *(name for name in lacks if chosen.get(name) or (name in usable and not lacks[name])),
    )
    for name in sensors:
        if name not in usable:
            raise InputError(f"{options.mode} mode cannot use the sensor {name}; pass --sensors {','.join(usable)}")
        if lacks.get(name):
            raise InputError(f"{source}: it cannot use {name}, because {lacks[name]}")
    for name, file in chosen.items():
        if file and name not in sensors:
            raise InputError(f"{file}: --sensors leaves {name} out; add it there, or drop --{name}")
    if "stereo" not in sensors:
        recording = replace(recording, rig=replace(rig, stereo=None), right=None)
    height_m = rig.mount.position[2] if rig.mount else 0.0
    motion = {
        name: read_motion(files[name], name, recording.timestamps, height_m) for name in COLUMNS if name in sensors
    }
    config = config._replace(options=options.model_copy(update={"sensors": sensors}))
    return Inputs(recording, config, motion, load_map(options.map) if options.map else None)


def _lack(sensor: str, recording: Recording, files: dict[str, MotionSource]) -> str:
    if sensor == "stereo":
        if not any(recording.right or ()):
            return "it has no right images taken with the left ones; leave stereo out of --sensors"
        return (
            "" if recording.rig.stereo else "the right camera is not calibrated; add a stereo section to the rig file"
        )
    if not files[sensor].path.exists():
        return f"there is no {files[sensor].path}; give the file with --{sensor}"
    placed = recording.rig.mount or (sensor == "gyro" and recording.rig.gyro_rotation_deg is not None)
    return "" if placed else "the rig has no mount; add one to the rig file"
