"""Opens a source as a run would, and gathers what was understood of it. docs/inspect.md describes the result."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ptam_robot.geometry.camera import lens_values
from ptam_robot.inspection.lens_view import LensView
from ptam_robot.inspection.streams import image_streams, timing
from ptam_robot.io.pipeline.config import RunConfig
from ptam_robot.io.pipeline.inputs import Inputs, inputs_of, motion_sources
from ptam_robot.io.recordings.footage import first_image
from ptam_robot.io.recordings.recording import Contents, open_contents, recording_of
from ptam_robot.io.recordings.ros.bag import Bag
from ptam_robot.io.recordings.ros.bag_file import bag_kind
from ptam_robot.io.recordings.ros.topics import info_beside
from ptam_robot.io.recordings.video import Video
from ptam_robot.io.rigs.binary_formats import is_array_file
from ptam_robot.io.rigs.resolved_rig import ResolvedRig
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError

# Of a larger bag only about this much is read, so that the answer comes in seconds.
_MAX_BAG_MB = 500
# A file is tried as text if this many of its first bytes hold hardly any control characters.
_SNIFFED_BYTES = 512


@dataclass
class Survey:
    """What was understood. The `report` holds only what JSON can."""

    report: dict[str, Any] = field(default_factory=dict)
    rig: Rig | None = None
    image: Array | None = None  # the first frame


def survey(source: Path, config: RunConfig) -> Survey:
    """Inspect a recording or a calibration file. What would stop a run is the report's `error`, and is not raised."""
    result = Survey({"source": str(source), "kind": None, "frames": None, "examined_s": None, "streams": {}})
    report = result.report
    report |= dict.fromkeys(("lens", "mount", "stereo", "depth", "imu", "sensors", "error")) | {"left_out": {}}
    with _collecting_warnings() as report["warnings"]:
        try:
            (_survey_calibration if _is_calibration(source) else _survey_recording)(source, config, result)
        except InputError as error:
            report["error"] = str(error)
    return result


def _is_calibration(source: Path) -> bool:
    """Return whether the source is a file that can only be a calibration, since it is no bag and no video."""
    if not source.is_file() or bag_kind(source) is not None:
        return False
    with source.open("rb") as stream:
        head = stream.read(_SNIFFED_BYTES)
    is_text = not any(0 < byte < ord("\t") for byte in head) and not head.lstrip().startswith((b"--", b"YUV4MPEG"))
    return is_array_file(source) or (is_text and not Video(source).is_video) or head.lstrip().startswith(b"---")


def _survey_calibration(file: Path, config: RunConfig, result: Survey) -> None:
    result.report["kind"] = "a calibration file"
    if config.options.rig:
        raise InputError(f"{file}: it is a calibration itself; leave --rig out, or give a recording")
    request = config.options.rig_request._replace(file=file)
    size = request.likely_size()
    _describe_rig(request.resolve((), size, file), result)
    if size:
        logging.getLogger("ptam_robot").warning(
            "%s states no image size, so it takes that of the images; here it is shown for %dx%d", file, *size
        )


def _survey_recording(source: Path, config: RunConfig, result: Survey) -> None:
    """Fill in the report step by step, so that it shows all that comes before an error."""
    options, report = config.options, result.report
    contents = open_contents(source, options.topics, _MAX_BAG_MB)
    report |= {"kind": contents.kind, "frames": contents.footage.frames}
    try:
        recording = recording_of(source, contents, options.rig_request, options.fps)
    except InputError:
        if contents.has_timestamps:
            report["streams"] = image_streams(contents.footage, source, _clock(contents))
        raise
    _describe_rig(ResolvedRig(recording.rig, recording.origins), result)
    result.image = first[1] if (first := first_image(recording.footage)) else None
    report["streams"] = image_streams(recording.footage, source, _clock(contents))
    if (camera := report["streams"].get("camera")) and camera["count"] < contents.footage.frames:
        report["examined_s"] = camera["duration_s"]
    _describe_sensors(inputs_of(recording, config), report)
    recording.clocks.findings.announce()  # The sensors' streams are shown as mended.


def _clock(contents: Contents) -> str:
    if isinstance(contents.footage, Bag):
        return "the headers' stamps"
    return "its own timestamps" if contents.has_timestamps else "the frame rate"


def _describe_rig(resolved: ResolvedRig, result: Survey) -> None:
    rig, origins = resolved
    result.rig, report = rig, result.report
    view = LensView(rig.camera).field_of_view()
    report["lens"] = lens_values(rig.camera) | {
        "field_of_view_deg": view[:2],
        "masked_share": 0.0 if rig.camera.mask is None else round(float(np.mean(rig.camera.mask == 0)), 3),
        "origin": origins["camera"],
    }
    if not view.fills_image:
        logging.getLogger("ptam_robot").warning(
            "the lens model ends inside the image, at 80° off the axis or where it folds back, so the rest is not "
            "used; unless the lens is a wide fisheye, calibrate again with the board in the image's corners"
        )
    if rig.mount:
        report["mount"] = asdict(rig.mount) | {"origin": origins["mount"]}
    if stereo := rig.stereo:
        pose = {"position": stereo.position, "rotation_deg": stereo.rotation_deg}
        report["stereo"] = {"baseline_m": math.hypot(*stereo.position), **pose, "origin": origins["stereo"]}
    if depth := rig.depth:
        unit = {"units_per_metre": depth.units_per_metre, "registered": depth.camera is None}
        report["depth"] = unit | {"origin": origins["depth"]}
    if rig.imu:
        report["imu"] = asdict(rig.imu) | {"origin": origins["imu"]}


def _describe_sensors(inputs: Inputs, report: dict[str, Any]) -> None:
    """Add the sensors in use, the streams of those that are sampled, and what is left out."""
    recording, options = inputs.recording, inputs.config.options
    report["sensors"] = options.sensors
    sources = motion_sources(recording, {"odometry": options.odometry, "gyro": options.gyro, "imu": options.imu})
    for sensor, samples in inputs.motion.items():
        source = sources[sensor]
        clock = "the headers' stamps" if source.topic else "its own timestamps"
        report["streams"][sensor] = {"origin": source.topic or str(source.path), "clock": clock} | timing(samples[:, 0])
    report["left_out"] = dict(recording.left_out)
    if isinstance(bag := recording.footage, Bag):
        report["left_out"] |= _unread_topics(bag)


def _unread_topics(bag: Bag) -> dict[str, str]:
    """Return why each of a bag's other topics is not read. Those that only serve the calibration are not listed."""
    roles = {"Image": "image", "CompressedImage": "image", "Imu": "gyro", "Odometry": "odometry"}
    read = {*bag.topics.values(), *(info_beside(bag.file, topic) for topic in bag.topics.values())}
    return {
        topic: f"it is not chosen for a role, as with --topic {roles[kind]}=NAME"
        if kind in roles
        else f"a run has no use for this {kind}"
        for topic, kind in bag.file.types.items()
        if topic not in read and kind not in ("TFMessage", "tfMessage", "Transform")
    }


@contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    """Yield a list that takes the product's warnings during the block, each once, instead of their being shown."""
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.getMessage() not in messages:
            messages.append(record.getMessage())
        return False

    logger = logging.getLogger("ptam_robot")
    logger.addFilter(collect)
    try:
        yield messages
    finally:
        logger.removeFilter(collect)
