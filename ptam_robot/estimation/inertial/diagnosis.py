"""Name the mistake that makes a gyro's turns differ from the camera's: its unit, its axes or its clock."""

from collections.abc import Iterator
from itertools import permutations, product

import numpy as np

from ptam_robot.kernels.arrays import Array

# These offsets of the clock are tried.
_OFFSETS_S = np.arange(-1.5, 1.5, 0.01)
# A mistake explains the difference if undoing it leaves no more than this share of it.
_MAX_REMAINING_SHARE = 0.35


def sensed_turns(samples: Array, spans: Array) -> Array:
    """Return the sum of the turn rates over each of the (N, 2) spans of time."""
    times, rates = samples[:, 0], samples[:, 1:4]
    totals = np.vstack([np.zeros(3), np.cumsum((rates[1:] + rates[:-1]) / 2 * np.diff(times)[:, None], axis=0)])
    return np.column_stack([np.diff(np.interp(spans, times, total))[:, 0] for total in totals.T])


def diagnose(samples: Array, spans: Array, seen: Array, R_camera_imu: Array, given_offset_s: float) -> str:
    """Return the cause and the remedy, given the camera's turns over these spans."""
    samples = samples[np.searchsorted(samples[:, 0], spans[0, 0] + _OFFSETS_S[0]) :]
    sensed = sensed_turns(samples, spans)
    difference = np.linalg.norm(sensed - seen)
    # A bias is no mistake, and some cannot be told from another until the robot has turned about a second axis. So the
    # simplest that is about as good as the best is named.
    tried = [
        (np.linalg.norm(turns - seen), remedy)
        for turns, remedy in _mistakes(samples, spans, seen, R_camera_imu, given_offset_s)
    ]
    best = min(error for error, _ in tried)
    if best > _MAX_REMAINING_SHARE * difference:
        return "check imu.rotation_deg and imu.time_offset_s in the rig, and that its rates are in rad/s"
    return next(remedy for error, remedy in tried if error < 1.2 * best + 0.02 * difference)


def _mistakes(
    samples: Array, spans: Array, seen: Array, R_camera_imu: Array, given_offset_s: float
) -> Iterator[tuple[Array, str]]:
    """Yield the turns as they are with each mistake undone, and the words for it."""
    sensed = sensed_turns(samples, spans)
    yield np.radians(sensed), "its gyro is in degrees, so give rad/s"
    offset_s = min(_OFFSETS_S, key=lambda offset: float(np.linalg.norm(sensed_turns(samples, spans + offset) - seen)))
    yield (
        sensed_turns(samples, spans + offset_s),
        f"its clock differs from the camera's, so set imu.time_offset_s to about {given_offset_s + offset_s:.2f}",
    )
    orders = [np.diag(signs)[list(order)] for order in permutations(range(3)) for signs in product((1, -1), repeat=3)]
    for M in sorted(orders, key=lambda M: np.abs(M - np.eye(3)).sum())[1:]:
        names = ", ".join("-" * int(row.sum() < 0) + "xyz"[np.abs(row).argmax()] for row in M)
        yield (
            sensed @ R_camera_imu @ M.T @ R_camera_imu.T,
            f"its axes are swapped or mirrored, as the turns so far fit with {names} in place of x, y, z, so correct "
            "the driver or imu.rotation_deg",
        )
