"""The timing of each stream that a recording has: its rate, its gaps and its clock."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timezone
from itertools import islice
from typing import Any

import numpy as np

from ptam_robot.io.recordings.footage import Footage
from ptam_robot.io.recordings.ros.bag import Bag
from ptam_robot.io.recordings.video import Video
from ptam_robot.kernels.arrays import Array

# A step counts as a gap if it is this many times as long as the usual one, so that a sample is missing.
_MIN_GAP_RATIO = 1.8
# A video must be decoded to be timed, so only this many of its frames are.
_MAX_VIDEO_FRAMES = 600
# A clock between these times, the years 1989 and 2103, is taken to count from 1970.
_DATES_S = (6e8, 4.2e9)


def timing(times: Sequence[float] | Array) -> dict[str, Any]:
    """Describe a stream by its timestamps, which must not be empty."""
    times = np.asarray(times, float)
    steps = np.diff(times)
    forward = steps[steps > 0]
    usual_s = float(np.median(forward)) if len(forward) else None
    gaps = np.flatnonzero(steps > _MIN_GAP_RATIO * usual_s) if usual_s else np.zeros(0, int)
    longest = gaps[steps[gaps].argmax()] if len(gaps) else None
    is_dated = _DATES_S[0] < times[0] < _DATES_S[1]
    return {
        "count": len(times),
        "rate_hz": round((len(times) - 1) / float(np.ptp(times)), 2) if usual_s else None,
        "start_s": float(times[0]),
        "duration_s": round(float(times.max() - times[0]), 6),
        "date": f"{datetime.fromtimestamp(times[0], timezone.utc):%Y-%m-%d %H:%M:%S} UTC" if is_dated else None,
        "gaps": len(gaps),
        "longest_gap_s": None if longest is None else round(float(steps[longest]), 6),
        "longest_gap_after_s": None if longest is None else round(float(times[longest] - times[0]), 6),
        "out_of_order": int((steps <= 0).sum()),
    }


def image_streams(footage: Footage, path: object, clock: str) -> dict[str, dict[str, Any]]:
    """Return the timing of the camera, and of the right images and the depth that go with its frames."""
    times: dict[str, list[float]] = {"camera": [], "stereo": [], "depth": []}
    for frame in islice(footage.lazy_frames(), _MAX_VIDEO_FRAMES if isinstance(footage, Video) else None):
        times["camera"].append(frame.timestamp)
        if frame.right:
            times["stereo"].append(frame.timestamp)
        if frame.depth_timestamp is not None:
            times["depth"].append(frame.depth_timestamp)
    topics: Mapping[str, str] = footage.topics if isinstance(footage, Bag) else {}
    roles = {"camera": "image", "stereo": "right", "depth": "depth"}
    return {
        sensor: {"origin": topics.get(roles[sensor], str(path)), "clock": clock} | timing(stamps)
        for sensor, stamps in times.items()
        if stamps
    }
