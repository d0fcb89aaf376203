"""Writes an inspection's report in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

_LABEL_WIDTH = 10
# A robot's bag may have hundreds of topics, so only this many are named. The JSON has them all.
_MAX_LISTED_TOPICS = 12


def format_report(report: Mapping[str, Any]) -> str:
    """Return the report as lines that each begin with a label, or go on under one."""
    return "\n".join(
        f"{'' if index else label:<{_LABEL_WIDTH}}{line}"
        for label, lines in _sections(report)
        for index, line in enumerate(lines)
    )


def _sections(report: Mapping[str, Any]) -> Iterator[tuple[str, Sequence[str]]]:
    frames = f" with {report['frames']} frames" if report["frames"] else ""
    yield "Source", [f"{report['source']}: {report['kind']}{frames}"] if report["kind"] else []
    if report["examined_s"] is not None:
        yield "", [f"Only its first {report['examined_s']:.1f} s were examined."]
    streams = report["streams"]
    for sensor, stream in streams.items():
        yield (
            "IMU" if sensor == "imu" else sensor.title(),
            _stream(stream, None if sensor == "camera" else streams["camera"]),
        )
    if report["lens"]:
        yield from _rig(report)
    left_out = [f"{name}: {why}" for name, why in report["left_out"].items()]
    more = len(left_out) - _MAX_LISTED_TOPICS
    yield "Left out", left_out[:_MAX_LISTED_TOPICS] + [f"and {more} more topics, which --json lists"] * (more > 0)
    yield "Warnings", report["warnings"]
    yield "Sensors", [", ".join(report["sensors"])] if report["sensors"] else []
    yield "Picture", [report["picture"]] if report["picture"] else []
    yield "Run", [report["command"]] if report["command"] else []


def _stream(stream: Mapping[str, Any], camera: Mapping[str, Any] | None) -> list[str]:
    rate = f" at {stream['rate_hz']:.4g} Hz over {stream['duration_s']:.1f} s" if stream["rate_hz"] else ""
    gaps = "no gaps"
    if stream["gaps"]:
        longest = f"{stream['longest_gap_s']:.3g} s at {stream['longest_gap_after_s']:.1f} s"
        gaps = f"1 gap, of {longest}" if stream["gaps"] == 1 else f"{stream['gaps']} gaps, the longest of {longest}"
    disorder = f", {stream['out_of_order']} out of order" if stream["out_of_order"] else ""
    start = stream["date"] or f"{stream['start_s']:.3f} s"
    if camera:
        lag_s = stream["start_s"] - camera["start_s"]
        start = f"{abs(lag_s):.3f} s {'after' if lag_s >= 0 else 'before'} the camera"
        start = start if round(lag_s, 3) else "the camera's first frame"
    return [
        f"{stream['origin']}: {stream['count']}{rate}, {gaps}{disorder}",
        f"timed by {stream['clock']}, from {start}",
    ]


def _rig(report: Mapping[str, Any]) -> Iterator[tuple[str, Sequence[str]]]:
    lens, mount, stereo, depth, imu = (report[name] for name in ("lens", "mount", "stereo", "depth", "imu"))
    numbers = ", ".join(
        f"{name} {value:.6g}" for name, value in zip(("fx", "fy", "cx", "cy"), lens["intrinsics"], strict=True)
    )
    distortion = f"; distortion {_listed(lens['distortion'], '.4g')}" if lens["distortion"] else ""
    masked = f", {lens['masked_share']:.0%} of it masked" if lens["masked_share"] else ""
    (width, height), (across, up) = lens["size"], lens["field_of_view_deg"]
    view = f"{lens['model']}, {width}x{height}, with a field of view of {across:.1f}° by {up:.1f}°{masked}"
    yield "Lens", [view, numbers + distortion, f"from {lens['origin']}"]
    if mount:
        (x, y, z), (roll, pitch, yaw) = mount["position"], (round(angle, 1) + 0 for angle in mount["rpy_deg"])
        place = f"{z:.3f} m high, {x:.3f} m ahead and {y:.3f} m to the left"
        yield "Mount", [f"{place}; pitch {pitch}° down, roll {roll}°, yaw {yaw}°", f"from {mount['origin']}"]
    else:
        yield "Mount", ["none; for the floor's scale, the wheels and the floor plan, give --height and --pitch"]
    if stereo:
        yield "Baseline", [f"{stereo['baseline_m']:.4f} m, from {stereo['origin']}"]
    if depth:
        unit = (
            f"{depth['units_per_metre']:g} a metre" if depth["units_per_metre"] else "millimetres, or metres if floats"
        )
        yield "Depth in", [f"{unit}; {'registered to the image' if depth['registered'] else 'with a lens of its own'}"]
    if imu and imu["rotation_deg"]:
        pose = f"({_listed(imu['position'], '.3f')}) m, turned by ({_listed(imu['rotation_deg'], '.1f')})°"
        yield "IMU at", [f"{pose} in the camera's axes", f"from {imu['origin']}"]


def _listed(values: Sequence[float], form: str) -> str:
    return ", ".join(format(value, form) for value in values)
