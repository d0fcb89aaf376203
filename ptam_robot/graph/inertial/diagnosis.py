"""Name the mistake that makes a gyro's turns differ from the camera's: its unit, its axes or its clock."""

from collections.abc import Iterator
from itertools import permutations, product

import numpy as np

from ptam_robot.kernels.arrays import Array

# These offsets of the clock are tried.
_OFFSETS_S = np.arange(-1.5, 1.5, 0.02)
# A mistake explains the difference if undoing it leaves no more than this share of it.
_MAX_REMAINING_SHARE = 0.35
# Two mistakes fit alike if what they leave differs by less than this share.
_ALIKE_SHARE = 0.02
# A bias adds no more than this to one span.
_MAX_BIAS_RAD = 0.025


def sensed_turns(samples: Array, spans: Array) -> Array:
    """Return the sum of the turn rates over each of the (N, 2) spans of time."""
    times, rates = samples[:, 0], samples[:, 1:4]
    totals = np.vstack([np.zeros(3), np.cumsum((rates[1:] + rates[:-1]) / 2 * np.diff(times)[:, None], axis=0)])
    return np.column_stack([np.diff(np.interp(spans, times, total))[:, 0] for total in totals.T])


def diagnose(samples: Array, spans: Array, seen: Array, R_camera_imu: Array, given_offset_s: float) -> str:
    """Return the cause and the remedy, given the camera's turns over these spans, or "" if no mistake fits."""
    samples = samples[np.searchsorted(samples[:, 0], spans[0, 0] + _OFFSETS_S[0]) :]
    difference = _misfit(sensed_turns(samples, spans), seen)
    mistakes = _mistakes(samples, spans, seen, R_camera_imu, given_offset_s)
    tried = [(_misfit(turns, seen), remedy) for turns, remedy in mistakes]
    best = min(error for error, _ in tried)
    if best > _MAX_REMAINING_SHARE * difference:
        return ""
    # Some look alike until the robot has turned about a second axis, so the simplest that fits is named.
    return next(remedy for error, remedy in tried if error <= best + _ALIKE_SHARE * difference)


def _misfit(sensed: Array, seen: Array) -> float:
    """Return the sum of the turns' differences, less what a bias explains. One wrong span counts only linearly."""
    bias = np.median(sensed - seen, axis=0).clip(-_MAX_BIAS_RAD, _MAX_BIAS_RAD)
    return float(np.linalg.norm(sensed - seen - bias, axis=1).sum())


def _mistakes(
    samples: Array, spans: Array, seen: Array, R_camera_imu: Array, given_offset_s: float
) -> Iterator[tuple[Array, str]]:
    """Yield the turns as they are with each mistake undone, and the words for it."""
    sensed = sensed_turns(samples, spans)
    yield np.radians(sensed), "its gyro is in degrees, so give rad/s"
    offset_s = min(_OFFSETS_S, key=lambda offset: _misfit(sensed_turns(samples, spans + offset), seen))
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
