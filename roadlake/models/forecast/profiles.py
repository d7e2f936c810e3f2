"""Daily profiles: what a station usually measures at each time of day (Junger et al., section II).

`fold_days` lays earlier days out by time of day, and `compute_profiles` averages them in several ways. A day's profiles
always come from *other* days. *Like days* are those of the same kind: working days, or weekends and holidays.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.day_types import Likeness, likeness
from roadlake.models.regularise.akima import akima
from roadlake.units import SECONDS_PER_DAY

RECENT_HALF_LIFE_DAYS = 4.0  # in `Profiles.recent`, a day's weight halves over this time
RECENT_SMOOTHING_S = 480.0  # standard deviation of the kernel that smooths `Profiles.recent` over the time of day
WEEKDAY_SMOOTHING_S = 1200.0  # the same for `Profiles.weekday_effect`, which has fewer days and so more noise
QUANTILE_LEVELS = (0.15, 0.5, 0.85)  # of `Profiles.low`, `median` and `high`
BRIDGE_CHUNK_VALUES = 1_000_000  # values that are interpolated at once, which bounds the memory


class Calendar(NamedTuple):
    """Where each interval of a regular time axis lies on the local clock.

    Attributes:
        day: (time,) the day's number, which rises by one each day.
        weekday: (time,) Monday is 0. A holiday counts as a Sunday.
        slot: (time,) intervals since midnight by the clock. When clocks change, slots are skipped or repeated.
        interval_s: The length of an interval, in seconds.
    """

    day: Ints
    weekday: Ints
    slot: Ints
    interval_s: int

    @classmethod
    def regular(cls, intervals: int, interval_s: int, first_weekday: int = 0) -> "Calendar":
        """A time axis that starts at midnight, with no clock change and no holiday.

        Args:
            intervals: The length of the axis.
            interval_s: The length of an interval, in seconds. It must divide a day.
            first_weekday: The weekday of day 0. Monday is 0.
        """
        day, slot = np.divmod(np.arange(intervals), SECONDS_PER_DAY // interval_s)
        return cls(day, (day + first_weekday) % 7, slot, interval_s)

    @property
    def slots(self) -> int:
        """The number of intervals in a day of 24 hours."""
        return SECONDS_PER_DAY // self.interval_s

    def intervals_in(self, seconds: float) -> int:
        """The nearest whole number of intervals, at least one."""
        return max(1, round(seconds / self.interval_s))


class Past(NamedTuple):
    """Earlier days, laid out by time of day.

    Attributes:
        values: (station, slot, day), NaN where missing. Half precision, because a trained model stores them.
        day: (day,) each day's number in the `Calendar`.
        weekday: (day,) Monday is 0.
    """

    values: Floats
    day: Ints
    weekday: Ints

    @property
    def has_values(self) -> Bools:
        """(station,) whether the station has any value."""
        return np.asarray(np.isfinite(self.values).any(axis=(1, 2)))


class Profiles(NamedTuple):
    """The usual values. All arrays are (station, time)."""

    every_day: Floats  # the mean of all days
    day: Floats  # the mean of the like days
    week: Floats  # the mean of the same day of the week
    recent: Floats  # a smoothed mean of the like days, in which nearer days weigh more
    weekday_effect: Floats  # `week` minus `day`, smoothed
    low: Floats  # this and the next two are quantiles over the like days
    median: Floats
    high: Floats


def bridge_gaps(values: Floats, calendar: Calendar, gap_s: float) -> Floats:
    """Interpolate the gaps of `values` (station, time) that lie within `gap_s` of a value.

    `gap_s` is the paper's data-metric limit for profiles.
    """
    if gap_s < calendar.interval_s:
        return values
    time_s = np.arange(values.shape[1]) * float(calendar.interval_s)
    bridged = values.copy()
    chunks = -(-values.size // BRIDGE_CHUNK_VALUES)
    for rows in np.array_split(np.arange(len(values)), chunks):
        bridged[rows] = np.maximum(akima(time_s, values[rows].astype(float), time_s, max_gap=gap_s), 0)
    return bridged


def fold_days(values: Floats, calendar: Calendar) -> Past:
    """Lay values out by day and time of day, so that profiles can be computed from them.

    Args:
        values: (station, time) in any unit, NaN where missing or not to be used.
        calendar: The time axis.

    Returns:
        The `Past`. Days without any value are left out.
    """
    times = np.flatnonzero(np.isfinite(values).any(axis=0))
    days, first_time, day_index = np.unique(calendar.day[times], return_index=True, return_inverse=True)
    folded = np.full((len(values), calendar.slots, len(days)), np.nan, np.float16)
    folded[:, calendar.slot[times], day_index] = np.minimum(values[:, times], np.finfo(np.float16).max)
    return Past(folded, days, calendar.weekday[times[first_time]])


def prefer_undisturbed(past: Past, undisturbed: Past) -> Past:
    """Keep of `past` only the values that are `undisturbed`, wherever a like day is left at that time of day."""
    kept = np.full_like(past.values, np.nan)
    kept[:, :, np.searchsorted(past.day, undisturbed.day)] = undisturbed.values
    is_undisturbed = np.isfinite(kept)
    for weekday in np.unique(past.weekday):
        is_like = likeness(weekday, past.weekday) >= Likeness.SIMILAR
        has_none = ~is_undisturbed[:, :, is_like].any(axis=2, keepdims=True)
        np.copyto(kept, past.values, where=has_none & (past.weekday == weekday))
    return past._replace(values=kept)


def quantiles(values: Floats, levels: tuple[float, ...]) -> list[Floats]:
    """`np.nanquantile` over the last axis, without its slow Python loop over the others. NaN where nothing is known."""
    if values.shape[-1] == 0:
        return [np.full(values.shape[:-1], np.nan, np.float32) for _ in levels]
    ordered = values.copy()  # in C order, whatever that of the values
    ordered.sort()  # NaN sorts last
    last_rank = np.maximum(np.isfinite(values).sum(axis=-1, dtype=np.int32) - 1, 0)
    first_cell = np.arange(0, ordered.size, ordered.shape[-1]).reshape(last_rank.shape)
    result = []
    for level in levels:
        rank = level * np.arange(ordered.shape[-1])  # by the last rank, of which there are few
        below = ordered.take(first_cell + np.floor(rank).astype(int)[last_rank])
        above = ordered.take(first_cell + np.ceil(rank).astype(int)[last_rank])
        result.append(np.asarray(below + (above - below) * (rank % 1).astype(values.dtype)[last_rank], np.float32))
    return result


def compute_profiles(past: Past, calendar: Calendar, fallback: Floats, wanted_days: Ints) -> Profiles:
    """The profiles at each interval of `wanted_days`, each from the *other* days of `past`.

    Leaving a day out of its profiles makes a training day look like a future day. Where a profile has no day to
    average, the next coarser profile is used, and finally `fallback` (station,), which also fills the days not wanted.
    """
    values = past.values.astype(np.float32)
    known = np.isfinite(values).astype(np.float32)
    zero_filled = np.nan_to_num(values)

    def smooth(profile: Floats, sd_s: float) -> Floats:
        return gaussian_filter1d(profile, sd_s / calendar.interval_s, axis=1, mode="nearest")

    def mean(day_weights: Floats | Bools, otherwise: Floats) -> Floats:
        count = known @ day_weights.astype(np.float32)
        total = zero_filled @ day_weights.astype(np.float32)
        return np.where(count > 0, total / np.maximum(count, 1e-30), otherwise)

    def profiles_by_slot(day: int, weekday: int) -> Profiles:
        is_other = past.day != day
        is_like = is_other & (likeness(weekday, past.weekday) >= Likeness.SIMILAR)
        every_day = mean(is_other, fallback[:, None])
        like_days = mean(is_like, every_day)
        week = mean(is_other & (past.weekday == weekday), like_days)
        recent = smooth(mean(_recency_weights(past.day, day, is_like), like_days), RECENT_SMOOTHING_S)
        weekday_effect = smooth(week - like_days, WEEKDAY_SMOOTHING_S)
        percentiles = quantiles(values[:, :, is_like], QUANTILE_LEVELS)
        percentiles = [np.where(np.isnan(percentile), like_days, percentile) for percentile in percentiles]
        return Profiles(every_day, like_days, week, recent, weekday_effect, *percentiles)

    constant = fallback[:, None].astype(np.float32)
    profiles = Profiles(*(np.repeat(constant, len(calendar.day), axis=1) for _ in Profiles._fields))
    profiles.weekday_effect[:] = 0
    for day in wanted_days:
        times = np.flatnonzero(calendar.day == day)
        for by_time, by_slot in zip(profiles, profiles_by_slot(day, calendar.weekday[times[0]]), strict=True):
            by_time[:, times] = by_slot[:, calendar.slot[times]]
    return profiles


def _recency_weights(past_days: Ints, day: int, is_like: Bools) -> Floats:
    """(past day,): 1 for the nearest like day, falling exponentially for farther ones, and 0 for the other days."""
    days_apart = np.abs(past_days - day)
    nearest = days_apart[is_like].min(initial=np.iinfo(np.int32).max)
    return is_like * 0.5 ** (np.maximum(days_apart - nearest, 0) / RECENT_HALF_LIFE_DAYS)
