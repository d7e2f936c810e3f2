"""One variable as a forecaster sees it: gap-free, and at each time made only of that time and earlier ones."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.analogues import analogues
from roadlake.models.forecast.profiles import Calendar, Past, Profiles, profiles_along, quantiles

MEMORY_S = 3 * 3600  # an older reading says nothing about the present
FADE_S = 3600.0  # time constant with which a missing value drifts from the last reading to the profile
SCALE_QUANTILE = 0.85  # about the free-flow speed, or the flow of a busy hour
SMALLEST_SCALE = 1e-3


class Companion(NamedTuple):
    """All that one variable's methods see of another's `Series`."""

    now: Floats
    deviation: Floats
    scale: Floats


@dataclass(frozen=True)
class Series:
    """Arrays are (station, time) unless said otherwise. The axis must run on to the last time that is forecast."""

    calendar: Calendar
    last: Floats  # the latest reading, NaN if there is none in memory
    age: Floats  # intervals since that reading, at most the memory
    now: Floats  # the reading, or a stand-in where it is missing
    past: Past
    usual: Profiles
    learned: Profiles  # `usual`, or flat when the past is one day, which teaches nothing of a profile's worth
    scale: Floats  # (station,) a typical high value
    neighbours: Ints  # (station, k) rows, the station's own first
    companion: "Series | Companion | None" = None  # flow for speed, speed for flow

    @cached_property
    def deviation(self) -> Floats:
        """How far the present is from the usual."""
        return self.now - self.learned.recent

    @cached_property
    def roughness(self) -> Floats:
        """The mean size of the last half hour's changes."""
        return self.trailing_mean(np.abs(np.diff(self.deviation, axis=1, prepend=self.deviation[:, :1])), 1800)

    @cached_property
    def unrest_around(self) -> Floats:
        """The neighbours' mean roughness, in the station's own scale."""
        relative = self.roughness / self.scale[:, None]
        total = sum(relative[column] for column in self.neighbours.T)
        return total * self.scale[:, None] / self.neighbours.shape[1]

    @cached_property
    def analogues(self) -> list[Floats]:
        return analogues(self)

    def trailing_mean(self, values: Floats, seconds: float) -> Floats:
        """Exponentially weighted mean of `values` (..., time) up to each time, with the given time constant."""
        keep = np.float32(np.exp(-1 / max(seconds / self.calendar.interval_s, 1.5)))
        a, b = np.array([1, -keep], np.float32), np.array([1 - keep], np.float32)
        return lfilter(b, a, values, axis=-1, zi=keep * values[..., :1])[0]


def memory(calendar: Calendar) -> int:
    """For how many intervals a reading is remembered."""
    return max(calendar.intervals_in(MEMORY_S), 3)


def latest(readings: Floats, calendar: Calendar) -> tuple[Floats, Floats]:
    """`Series.last` and `Series.age` of (station, time) readings."""
    times = np.arange(readings.shape[1], dtype=np.int32)
    seen_at = np.maximum.accumulate(np.where(np.isfinite(readings), times, -memory(calendar)), axis=1)
    age = np.minimum(times - seen_at, memory(calendar))
    last = np.where(age < memory(calendar), np.take_along_axis(readings, np.maximum(seen_at, 0), 1), np.nan)
    return last.astype(np.float32), age.astype(np.float32)


def make_series(
    readings: Floats, calendar: Calendar, past: Past, neighbours: Ints, companion: Series | Companion | None = None
) -> Series:
    """Join causal `readings` (station, time; NaN where missing) with the profiles of `past`."""
    cube = past.values.reshape(len(readings), -1).astype(np.float32)
    level, scale = (np.nan_to_num(q) for q in quantiles(cube, (0.5, SCALE_QUANTILE)))
    # A station that is nearly always at zero still needs a unit in which its rare values are not huge.
    scale = np.maximum(np.maximum(scale, np.nan_to_num(cube).max(axis=1, initial=0) / 10), SMALLEST_SCALE)
    usual = learned = profiles_along(past, calendar, level, np.unique(calendar.day))
    if len(past.day) < 2:
        learned = profiles_along(past, calendar, level, past.day[:0])
    last, age = latest(readings, calendar)
    offset, _ = latest(readings - learned.recent, calendar)
    fade = np.exp(-age * np.float32(calendar.interval_s / FADE_S))
    now = np.where(age == 0, last, np.maximum(learned.recent + fade * np.nan_to_num(offset), 0))
    return Series(calendar, last, age, now, past, usual, learned, scale, neighbours, companion)
