"""What a station usually measures at a time of day, from other days (Junger et al., section II)."""

from calendar import SATURDAY
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.regularise.akima import akima
from roadlake.units import SECONDS_PER_DAY

RECENT_HALF_LIFE_DAYS = 4.0
SMOOTHING_S = 480.0  # standard deviation, along the time of day, of the smoothing of `Profiles.recent`
WEEKDAY_SMOOTHING_S = 1200.0
BRIDGED_AT_ONCE = 1_000_000  # values
QUANTILES = (0.15, 0.5, 0.85)


class Calendar(NamedTuple):
    """Where each interval of a regular time axis lies on the local clock. Arrays are (time,)."""

    day: Ints  # a number that rises by one each day
    weekday: Ints  # Monday is 0; a holiday counts as Sunday
    slot: Ints  # intervals since midnight by the clock: when clocks change, slots are skipped or repeated
    interval_s: int

    @classmethod
    def regular(cls, intervals: int, interval_s: int, first_weekday: int = 0) -> "Calendar":
        """An axis that starts at midnight, with no clock change and no holiday."""
        day, slot = np.divmod(np.arange(intervals), SECONDS_PER_DAY // interval_s)
        return cls(day, (day + first_weekday) % 7, slot, interval_s)

    @property
    def slots(self) -> int:
        """Intervals in a day of 24 hours."""
        return SECONDS_PER_DAY // self.interval_s

    def intervals_in(self, seconds: float) -> int:
        """The nearest whole number of intervals, at least one."""
        return max(1, round(seconds / self.interval_s))


class Past(NamedTuple):
    """Earlier days by time of day. Half precision, since a trained model carries it."""

    values: Floats  # (station, slot, day), NaN where missing
    day: Ints  # (day,)
    weekday: Ints  # (day,)

    @property
    def has_values(self) -> Bools:
        """(station,)"""
        return np.asarray(np.isfinite(self.values).any(axis=(1, 2)))


class Profiles(NamedTuple):
    """Arrays are (station, time). Weekdays are one kind of day; weekends and holidays are the other."""

    every_day: Floats  # mean of all days
    day: Floats  # mean of the days of the same kind
    week: Floats  # mean of the same day of the week
    recent: Floats  # smoothed mean of the same kind, nearer days weighing more
    weekday_effect: Floats  # `week` less `day`, smoothed
    low: Floats  # QUANTILES over the days of the same kind
    median: Floats
    high: Floats


def bridge(values: Floats, calendar: Calendar, gap_s: float) -> Floats:
    """Fill holes of (station, time) that lie within `gap_s` of a value: the paper's data-metric limit for profiles."""
    if gap_s < calendar.interval_s:
        return values
    seconds, bridged = np.arange(values.shape[1]) * float(calendar.interval_s), values.copy()
    for rows in np.array_split(np.arange(len(values)), -(-values.size // BRIDGED_AT_ONCE)):
        bridged[rows] = np.maximum(akima(seconds, values[rows].astype(float), seconds, max_gap=gap_s), 0)
    return bridged


def fold_days(values: Floats, calendar: Calendar) -> Past:
    """Lay (station, time) out by time of day. Days without a value are left out."""
    seen = np.flatnonzero(np.isfinite(values).any(axis=0))
    days, first, column = np.unique(calendar.day[seen], return_index=True, return_inverse=True)
    cube = np.full((len(values), calendar.slots, len(days)), np.nan, np.float16)
    cube[:, calendar.slot[seen], column] = np.minimum(values[:, seen], np.finfo(np.float16).max)
    return Past(cube, days, calendar.weekday[seen[first]])


def quantiles(values: Floats, levels: tuple[float, ...]) -> list[Floats]:
    """`np.nanquantile` over the last axis, without its Python loop over the others. NaN where nothing is known."""
    if values.shape[-1] == 0:
        return [np.full(values.shape[:-1], np.nan, np.float32) for _ in levels]
    ordered = np.sort(values, axis=-1)
    last = np.maximum(np.isfinite(values).sum(axis=-1, keepdims=True) - 1, 0)
    found = []
    for level in levels:
        place = level * last
        below = np.take_along_axis(ordered, np.floor(place).astype(int), -1)
        above = np.take_along_axis(ordered, np.ceil(place).astype(int), -1)
        found.append((below + (above - below) * (place % 1))[..., 0].astype(np.float32))
    return found


def profiles_along(past: Past, calendar: Calendar, fallback: Floats, wanted_days: Ints) -> Profiles:
    """The profiles at each interval of `wanted_days`, each from the *other* days of `past`.

    Leaving a day out of its own profile makes a training day look like a day to come. Where a profile has no day to
    draw on, the next coarser one stands in, and last of all `fallback` (station,), which also fills unwanted days.
    """
    cube = past.values.astype(np.float32)
    known, zeroed = np.isfinite(cube).astype(np.float32), np.nan_to_num(cube)
    result = Profiles(
        *(np.repeat(fallback[:, None].astype(np.float32), len(calendar.day), 1) for _ in Profiles._fields)
    )
    result.weekday_effect[:] = 0

    def smooth(profile: Floats, sd_s: float) -> Floats:
        return gaussian_filter1d(profile, sd_s / calendar.interval_s, axis=1, mode="nearest")

    def mean(weights: Floats, otherwise: Floats) -> Floats:
        count, total = known @ weights.astype(np.float32), zeroed @ weights.astype(np.float32)
        return np.where(count > 0, total / np.maximum(count, 1e-30), otherwise)

    for day in wanted_days:
        times = np.flatnonzero(calendar.day == day)
        weekday = calendar.weekday[times[0]]
        other = past.day != day
        alike = other & ((past.weekday >= SATURDAY) == (weekday >= SATURDAY))
        nearest = np.abs(past.day - day)[alike].min(initial=np.iinfo(np.int32).max)
        recency = alike * 0.5 ** (np.maximum(np.abs(past.day - day) - nearest, 0) / RECENT_HALF_LIFE_DAYS)
        every_day = mean(other * 1.0, fallback[:, None])
        same_kind = mean(alike * 1.0, every_day)
        week = mean((other & (past.weekday == weekday)) * 1.0, same_kind)
        recent, effect = (
            smooth(mean(recency, same_kind), SMOOTHING_S),
            smooth(week - same_kind, WEEKDAY_SMOOTHING_S),
        )
        spread = [np.where(np.isnan(q), same_kind, q) for q in quantiles(cube[:, :, alike], QUANTILES)]
        for whole, part in zip(result, (every_day, same_kind, week, recent, effect, *spread), strict=True):
            whole[:, times] = part[:, calendar.slot[times]]
    return result
