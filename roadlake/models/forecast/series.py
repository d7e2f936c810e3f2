"""One variable as the methods see it: without gaps, and causal, so that no value depends on a later reading."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.day_types import Likeness, likeness
from roadlake.models.forecast.profiles import Calendar, Past, Profiles, compute_profiles, quantiles

MEMORY_S = 3 * 3600  # an older reading says nothing about the present
FADE_S = 3600.0  # time constant with which a missing value drifts from the last reading to the profile
ROUGHNESS_S = 1800  # time constant of the mean of recent changes
SCALE_QUANTILE = 0.85  # about the free-flow speed, or the flow of a busy hour
MAX_FULL_PRECISION_VALUES = 8_000_000  # in a larger series, the features are most of the night's memory
MIN_SCALE = 1e-3  # keeps a division by the scale finite

# Analogues are the earlier days that were most similar to today.
ANALOGUE_LEADS_S = (900, 1800, 2700, 3600)  # how far ahead their values are features
ANALOGUE_COMPARISON_S = 1200  # time constant over which a day is compared with today
ANALOGUE_STATION_SHARE = 0.25  # the station's share of the distance between two days; its neighbours have the rest
UNLIKE_DAY_FACTOR = 1.5  # on the distance between a working day and a day off; small, so that a holiday finds a match


class Companion(NamedTuple):
    """The parts of another variable's `Series` that the methods use."""

    now: Floats
    deviation: Floats
    scale: Floats


@dataclass(frozen=True)
class Series:
    """The inputs of the methods for one variable. `make_series` builds it.

    Attributes:
        calendar: The time axis. It must reach the last time that is forecast.
        last: (station, time) the latest reading, or NaN if there is none within `MEMORY_S`.
        age: (station, time) intervals since that reading, at most the length of the memory.
        now: (station, time) the reading, or an estimate where it is missing.
        past: The days that the profiles come from.
        profiles: The usual values.
        feature_profiles: The profiles that learning methods use as features. They equal `profiles`, but are flat if
            the past is a single day, from which no method can learn how far to trust a profile.
        scale: (station,) a typical high value. Dividing by it makes stations comparable.
        neighbours: (station, k) rows of the series, starting with the station itself.
        companion: Flow when the variable is speed, and speed when it is flow.
        is_congested: (station, time) whether the traffic is congested now. None if that is not known.
    """

    calendar: Calendar
    last: Floats
    age: Floats
    now: Floats
    past: Past
    profiles: Profiles
    feature_profiles: Profiles
    scale: Floats
    neighbours: Ints
    companion: "Series | Companion | None" = None
    is_congested: Bools | None = None

    @cached_property
    def deviation(self) -> Floats:
        """(station, time) the present value minus the usual one."""
        return self.now - self.feature_profiles.recent

    @cached_property
    def roughness(self) -> Floats:
        """(station, time) the mean size of the recent changes of `deviation`."""
        return self.moving_average(absolute_changes(self.deviation), ROUGHNESS_S)

    @cached_property
    def neighbour_roughness(self) -> Floats:
        """(station, time) the neighbours' mean roughness, converted to the station's scale."""
        relative = self.roughness / self.scale[:, None]
        total = sum(relative[neighbour] for neighbour in self.neighbours.T)
        return total * self.scale[:, None] / self.neighbours.shape[1]

    @cached_property
    def analogues(self) -> list[Floats]:
        """What came next on the most similar earlier days: see `analogue_features`."""
        return [self.compact(values) for values in analogue_features(self)]

    def compact(self, feature: Floats) -> Floats:
        """A (station, time) feature in units of the scale, in half precision if the series is large."""
        return feature.astype(np.float16) if self.now.size > MAX_FULL_PRECISION_VALUES else feature

    def moving_average(self, values: Floats, time_constant_s: float) -> Floats:
        """The exponentially weighted mean of `values` (..., time) up to each time."""
        decay = np.float32(np.exp(-1 / max(time_constant_s / self.calendar.interval_s, 1.5)))
        numerator = np.array([1 - decay], np.float32)
        denominator = np.array([1, -decay], np.float32)
        return lfilter(numerator, denominator, values, axis=-1, zi=decay * values[..., :1])[0]


def make_series(
    readings: Floats, calendar: Calendar, past: Past, neighbours: Ints, companion: Series | Companion | None = None
) -> Series:
    """Build the methods' inputs from readings and from the profiles of earlier days.

    A missing reading is estimated as the profile plus the last known deviation from it, which fades with time.

    Args:
        readings: (station, time) in any unit, NaN where missing. No value may depend on a later reading.
        calendar: The time axis. It must reach the last time that is forecast.
        past: The days that the profiles come from, as `fold_days` returns them.
        neighbours: (station, k) rows, as `choose_neighbours` returns them.
        companion: The series of flow if `readings` are speeds, or that of speed if they are flows.
    """
    median, scale = _median_and_scale(past)
    profiles = compute_profiles(past, calendar, median, wanted_days=np.unique(calendar.day))
    feature_profiles = profiles
    if len(past.day) < 2:
        feature_profiles = compute_profiles(past, calendar, median, wanted_days=past.day[:0])

    last, age = latest_reading(readings, calendar)
    last_deviation, _ = latest_reading(readings - feature_profiles.recent, calendar)
    fade = np.exp(-age * np.float32(calendar.interval_s / FADE_S))
    now = np.where(age == 0, last, np.maximum(feature_profiles.recent + fade * np.nan_to_num(last_deviation), 0))
    return Series(calendar, last, age, now, past, profiles, feature_profiles, scale, neighbours, companion)


def _median_and_scale(past: Past) -> tuple[Floats, Floats]:
    """Each station's median and its `Series.scale`."""
    values = past.values.reshape(len(past.values), -1).astype(np.float32)
    median, high = np.nan_to_num(quantiles(values, (0.5, SCALE_QUANTILE)))
    # A station that is nearly always at zero still needs a scale in which its rare values are not huge.
    scale = np.maximum(high, np.nan_to_num(values).max(axis=1, initial=0) / 10)
    return median, np.maximum(scale, MIN_SCALE)


def memory_intervals(calendar: Calendar) -> int:
    """For how many intervals a reading is remembered."""
    return max(calendar.intervals_in(MEMORY_S), 3)


def latest_reading(readings: Floats, calendar: Calendar) -> tuple[Floats, Floats]:
    """`Series.last` and `Series.age` of `readings` (station, time)."""
    memory = memory_intervals(calendar)
    times = np.arange(readings.shape[1], dtype=np.int32)
    last_time = np.maximum.accumulate(np.where(np.isfinite(readings), times, -memory), axis=1)
    age = np.minimum(times - last_time, memory)
    last = np.where(age < memory, np.take_along_axis(readings, np.maximum(last_time, 0), 1), np.nan)
    return last.astype(np.float32), age.astype(np.float32)


def absolute_changes(values: Floats) -> Floats:
    """The size of each change of `values` (station, time) since the interval before. The first is 0."""
    return np.abs(np.diff(values, axis=1, prepend=values[:, :1]))


def analogue_features(series: Series) -> list[Floats]:
    """Features from the earlier days that were most similar to today, around each station.

    Returns:
        Arrays (station, time) in units of the scale, each of which uses only readings up to its time. The first is the
        distance to the most similar day. The rest are the other days' values minus today's present value: at the same
        time of day, and then `ANALOGUE_LEADS_S` later. Days are weighted by the inverse fourth power of their distance.
    """
    calendar = series.calendar
    past = series.past
    scale = series.scale[:, None]
    leads = [0, *sorted({calendar.intervals_in(seconds) for seconds in ANALOGUE_LEADS_S})]
    min_distance = np.zeros_like(series.now)
    changes = [np.zeros_like(series.now) for _ in leads]
    if len(past.day) < 2:
        return [min_distance, *changes]

    by_day = np.moveaxis(past.values, 2, 0).astype(np.float32, order="C") / scale  # (day, station, slot)
    for day in np.unique(calendar.day):
        times = np.flatnonzero(calendar.day == day)
        span = slice(times[0], times[-1] + 1)
        slots = calendar.slot[times]
        now = series.now[:, span] / scale

        # Fill the other days' gaps with today's profile.
        profile = np.repeat(series.feature_profiles.recent[:, times[-1:]], calendar.slots, axis=1)
        profile[:, slots] = series.feature_profiles.recent[:, span]
        is_other = past.day != day
        other_days = by_day[is_other]
        other_days = np.where(np.isnan(other_days), profile / scale, other_days)

        distance = _distance_to_days(series, now, other_days, slots)
        is_unlike = likeness(calendar.weekday[times[0]], past.weekday[is_other]) == Likeness.UNLIKE
        distance[is_unlike] *= UNLIKE_DAY_FACTOR
        min_distance[:, span] = distance.min(axis=0)

        weights = np.square(np.square(min_distance[:, span] / distance))
        weights /= weights.sum(axis=0)
        for change, lead in zip(changes, leads, strict=True):
            mean = np.einsum("dst,dst->st", weights, other_days.take(slots + lead, axis=2, mode="wrap"))
            change[:, span] = mean - now
    return [min_distance, *changes]


def _distance_to_days(series: Series, now: Floats, other_days: Floats, slots: Ints) -> Floats:
    """(day, station, time): how much each other day has lately differed from today, at a station and its neighbours."""
    difference = series.moving_average(np.abs(other_days.take(slots, axis=2) - now), ANALOGUE_COMPARISON_S)
    distance = ANALOGUE_STATION_SHARE * difference + np.float32(1e-3)
    difference *= (1 - ANALOGUE_STATION_SHARE) / series.neighbours.shape[1]
    for day_distance, day_difference in zip(distance, difference, strict=True):  # a single day stays in the CPU cache
        for neighbour in series.neighbours.T:
            day_distance += day_difference[neighbour]
    return distance
