"""Puts back the zeros of a feed that writes no row for an interval without vehicles.

In such a feed an outage looks like an empty road, except for its length. Vehicles arrive at random, so a hole in which
n were to be expected stays empty with a probability of about e^-n. A hole that is too long for that is an outage, and
gets no zeros. The rate comes from the readings on either side, and the lower of the two is used.
"""

from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.counting.periods import STANDARD_INTERVALS_S

MAX_MISSED_VEHICLES = 15.0  # high enough for platoons, and for the error of the rate
RATE_STAMPS = 10  # the rate on one side of a hole is taken over this many time stamps
_ON_GRID_TOLERANCE = 0.1  # in intervals
_MIN_ON_GRID_SHARE = 0.9


class OmittedZeros(NamedTuple):
    """Readings that count no vehicle, as (zero,) arrays."""

    beside: Ints  # the position of a reading of the same detector and interval
    start_s: Floats


def find_omitted_zeros(
    detector: Ints, start_s: Floats, interval_s: Floats, volume: Floats, day_s: float, causal: bool = False
) -> OmittedZeros:
    """Find the intervals without a vehicle, for detectors that share one line, such as the lanes of a station.

    While one of them reports, the others' holes are zeros. If those are false, the health rules find them.

    Args:
        detector: (reading,) each one's detector. Readings are sorted by detector and time, and there is at least one.
        start_s: (reading,) seconds after midnight.
        interval_s: (reading,)
        volume: (reading,)
        day_s: The length of the day.
        causal: Use no later reading. A hole then has zeros until it has become too long, and none before a
            detector's first reading.
    """
    is_last = np.append(detector[1:] != detector[:-1], True)
    next_start_s = np.where(is_last, day_s, np.roll(start_s, -1))
    count_after = np.rint((next_start_s - start_s) / interval_s - 1).clip(0).astype(int)
    count_before = np.where(np.roll(is_last, 1) & (not causal), start_s // interval_s, 0).clip(0).astype(int)

    positions = np.arange(len(start_s))
    beside = np.concatenate([positions.repeat(count_after), positions.repeat(count_before)])
    offset = np.concatenate([_count_from_one(count_after), -_count_from_one(count_before)])
    zero_start_s = start_s[beside] + offset * interval_s[beside]
    missed = _expected_vehicles(zero_start_s, start_s, interval_s, volume, day_s, causal)
    is_empty = missed <= MAX_MISSED_VEHICLES
    return OmittedZeros(beside[is_empty], zero_start_s[is_empty])


def _count_from_one(lengths: Ints) -> Ints:
    """1, 2, ... up to each length, end to end."""
    return np.arange(1, lengths.sum() + 1) - (np.cumsum(lengths) - lengths).repeat(lengths)


def _expected_vehicles(
    at_s: Floats, start_s: Floats, interval_s: Floats, volume: Floats, day_s: float, causal: bool
) -> Floats:
    """How many vehicles were to be expected in the silence of all the detectors around each of these times."""
    stamp_s, first, stamp_of_reading = np.unique(start_s, return_index=True, return_inverse=True)
    end_s = stamp_s + interval_s[first]
    vehicles = np.append(0, np.cumsum(np.bincount(stamp_of_reading, np.fmax(volume, 0))))
    stamp = np.arange(len(stamp_s))
    earliest = np.maximum(stamp - RATE_STAMPS + 1, 0)
    latest = np.minimum(stamp + RATE_STAMPS, len(stamp)) - 1

    # Silence k lies before stamp k. The last one lasts until midnight.
    rate_before = np.append(np.inf, (vehicles[stamp + 1] - vehicles[earliest]) / (end_s - stamp_s[earliest]))
    rate_after = np.append((vehicles[latest + 1] - vehicles[stamp]) / (end_s[latest] - stamp_s), np.inf)
    silence = np.searchsorted(stamp_s, at_s, side="right")
    if causal:
        return rate_before[silence] * (at_s - stamp_s[silence - 1])
    silent_s = np.append(stamp_s, day_s) - np.append(0, end_s)
    is_in_silence = at_s >= np.append(0, (stamp_s + end_s) / 2)[silence]
    return np.where(is_in_silence, (np.minimum(rate_before, rate_after) * silent_s)[silence], 0)


def interval_of_sparse_stamps(gap_s: Floats, typical_s: float) -> float:
    """The interval of a detector so quiet that even its short gaps span several: the longest that divides them."""
    for interval_s in (typical_s, *(standard_s for standard_s in STANDARD_INTERVALS_S[::-1] if standard_s < typical_s)):
        intervals = gap_s / interval_s
        is_on_grid = (np.abs(intervals - np.rint(intervals)) <= _ON_GRID_TOLERANCE) & (intervals > 0.5)
        if is_on_grid.mean() >= _MIN_ON_GRID_SHARE:
            return float(interval_s)
    return typical_s
