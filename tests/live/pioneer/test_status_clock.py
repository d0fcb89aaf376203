"""The stamps of packets whose true times are known."""

from itertools import groupby

import numpy as np
import pytest

from ptam_robot.live.pioneer.status_clock import StatusClock

PACKETS = 400


def flushed(sent, flushes):
    return flushes[np.searchsorted(flushes, sent)]


def draining(arrivals):
    """A serial line at 9600 baud takes 42 ms for each packet."""
    steps = 0.042 * np.arange(len(arrivals))
    return np.maximum.accumulate(arrivals - steps) + steps


def stalling(sent, rng):
    arrivals = sent + rng.exponential(0.002, len(sent))
    for start in rng.uniform(sent[10], sent[-1], 15):
        arrivals[(arrivals > start) & (arrivals < start + 0.45)] = start + 0.45
    return arrivals


LINES = {
    "prompt": lambda sent, rng: sent + rng.exponential(0.003, len(sent)),
    "even lumps": lambda sent, rng: flushed(sent, rng.uniform(0, 0.3) + 0.3 * np.arange(999)),
    "odd lumps": lambda sent, rng: flushed(sent, rng.uniform(0, 0.3) + 0.23 * np.arange(999)),
    "any lumps": lambda sent, rng: flushed(sent, np.cumsum(rng.uniform(0.02, 0.5, 999))),
    "stalls": stalling,
    "backlogs": lambda sent, rng: draining(stalling(sent, rng)),
}


def stamped(arrivals, numbers):
    clock, result = StatusClock(), []
    for _, batch in groupby(zip(np.maximum.accumulate(arrivals).tolist(), numbers, strict=True), lambda pair: pair[0]):
        result += clock.stamp(list(batch))
    stamps, kept = np.array(result).T
    assert kept.tolist() == list(numbers[: len(kept)]) and len(kept) > len(numbers) - 12
    return stamps, kept.astype(int)


@pytest.mark.parametrize("period_s", [0.1, 0.0995, 0.102])
@pytest.mark.parametrize("line", LINES)
def test_the_speed_is_right_however_the_packets_come(line, period_s):
    sent = 1 + period_s * np.arange(PACKETS)
    for seed in (0, 1, 2, 19):  # In the last, stalls follow each other within one backlog.
        arrivals = np.maximum.accumulate(LINES[line](sent, np.random.default_rng(seed)))
        stamps, kept = stamped(arrivals, range(PACKETS))
        errors = np.abs(period_s / np.diff(stamps) - 1)
        assert np.percentile(errors, 97) < 0.08 and errors.max() < 0.2 and (stamps - arrivals[kept]).max() < 0.1
        # No clock can tell a delay that every packet has from a later start.
        assert np.median(np.abs(stamps - sent[kept] - (arrivals - sent).min())) < (0.06 if "even" in line else 0.01)


@pytest.mark.parametrize("period_s", [0.05, 0.1, 0.11])
def test_lost_packets_and_another_period_leave_the_stamps_true(period_s):
    rng, sent = np.random.default_rng(0), 1 + period_s * np.arange(PACKETS)
    numbers = np.flatnonzero((rng.random(PACKETS) < 0.75) | (np.arange(PACKETS) < 5))
    stamps, kept = stamped(LINES["prompt"](sent, rng)[numbers], numbers)
    assert np.abs(stamps - sent[kept])[50:].max() < 0.01
