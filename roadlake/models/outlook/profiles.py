"""The usual day of each weekday, from which an outlook starts, and the two plain profiles that it must beat.

The plain profiles are Junger's day and week profiles, as medians. The usual day lies between them: it takes all like
days, and weighs the same weekday and the newer days more. Its value is the mean of the middle of the weighted values,
which ignores an incident as a median does, with less noise.
"""

from calendar import FRIDAY, MONDAY, SATURDAY, SUNDAY, WEDNESDAY
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.day_types import Likeness, likeness
from roadlake.models.forecast.profiles import quantiles
from roadlake.models.outlook.history import DISTURBED_WEIGHT, DayHistory, any_known, first_known, smooth

BASELINES = ("day_profile", "week_profile")
BASELINE_DAYS = 10
WORKING_DAYS = 25  # the usual day looks at this many of a station's newest working days,
DAYS_OFF = 16  # or days off
TAG_MASK = np.uint32(2 ** (2 * max(WORKING_DAYS, DAYS_OFF)).bit_length() - 1)  # takes under 0.001% of a value
HALF_LIFE_DAYS = 20.0
MIDDLE = (0.3, 0.7)  # shares of the total weight
LOW_TAIL = (0.0, 0.3)
HIGH_TAIL = (0.7, 1.0)
POOLED_SMOOTHING_H = 0.25
MIN_POOLED_SUM = 1e-3  # keeps a ratio finite where all stations measure 0

# What a day weighs in the profile of another weekday, beside 1 for the same weekday.
MIDWEEK_WEIGHT = 0.4
MONDAY_WEIGHT = 0.2
FRIDAY_WEIGHT = 0.12
WEEKEND_WEIGHT = 0.05
PLAIN_WEEKS = 3.0  # those weights hold with this many weeks of history; with fewer they rise, and with more they fall
WEEKS_FACTOR_RANGE = (0.7, 2.0)

# The night belongs to the day before, and the end of a day depends on whether the next is off. Each pair has the hours
# between which one weekday's profile gives way to the other's.
NIGHT_ENDS_H = (5.0, 7.0)
WORKING_DAY_ENDS_H = (9.0, 13.0)
DAY_OFF_ENDS_H = (17.0, 21.0)
EVENING_SHARE = 0.55  # the other weekday's evening is taken only in part


class UsualDay(NamedTuple):
    """A weekday's profiles. All arrays are (station, slot), and NaN where the station never had a value.

    Attributes:
        value: The usual value.
        of_type: The same without regard to the weekday, but for Saturdays and Sundays.
        low: The mean of the lowest values of those days.
        high: The mean of the highest.
        day_count: How many like days had a value. With 0, the profiles come from days of the other kind.
    """

    value: Floats
    of_type: Floats
    low: Floats
    high: Floats
    day_count: Floats


class _SortedDays:
    """Each station's newest days of one kind, sorted by value in each slot."""

    def __init__(self, history: DayHistory, days: Ints, has_data: Bools) -> None:
        stations = np.arange(len(days))[:, None]
        newest = np.max(days, axis=1, where=has_data[stations, days], initial=0, keepdims=True)
        day_weights = history.kinds.ordinary_weight[days] * 0.5 ** (np.abs(newest - days) / HALF_LIFE_DAYS)
        # Sorting is several times as fast as an argsort. So a value's last bits are given to a tag, which says which
        # day it is from and whether it was disturbed. Floats that are not negative sort like their bits.
        tags = 2 * np.arange(days.shape[1], dtype=np.uint32)[:, None] + history.is_disturbed[stations, days]
        bits = np.abs(history.values[stations, days], dtype=np.float32).view(np.uint32)
        # From here on the days are the first axis, along which NumPy adds up whole rows at once.
        ordered = np.sort((bits & ~TAG_MASK | tags).transpose(0, 2, 1).copy()).transpose(2, 0, 1).copy()
        values = (ordered & ~TAG_MASK).view(np.float32)
        cells = (ordered & TAG_MASK) + 2 * days.shape[1] * stations  # into (station, day, whether disturbed)
        weight_by_cell = (day_weights[..., None] * [1, DISTURBED_WEIGHT]).astype(np.float32)
        self.weekday = history.kinds.weekday.astype(np.int8)[days].repeat(2).take(cells)
        self.weights = weight_by_cell.take(cells) * np.isfinite(values)
        self.values = np.fmax(values, 0)
        self.day_count = (self.weights > 0).sum(axis=0, dtype=np.float32)

    def means(self, weekday_weights: Floats, *spans: tuple[float, float]) -> list[Floats]:
        """For each span of the total weight, the (station, slot) mean of the values in it."""
        share = self.weights * weekday_weights.astype(np.float32)[self.weekday]
        for rank in range(1, len(share)):  # several times as fast as np.cumsum
            share[rank] += share[rank - 1]
        share /= np.where(self.day_count > 0, share[-1], np.nan)
        means = []
        for start, end in spans:
            within = np.diff(share.clip(start, end), axis=0, prepend=np.float32(start))
            means.append(np.einsum("dst,dst->st", within, self.values) / np.float32(end - start))
        return means


def newest_days(has_data: Bools, is_wanted: Bools, count: int) -> Ints:
    """(station, count or fewer): each station's newest wanted days with data, and then wanted days without."""
    wanted = np.flatnonzero(is_wanted[: has_data.shape[1]])[::-1]
    return wanted[np.argsort(~has_data[:, wanted], axis=1, kind="stable")[:, :count]]


def plain_profiles(history: DayHistory, weekday: int) -> dict[str, Floats]:
    """The (station, slot) medians of the last ten days of a weekday's type, and of that weekday, by `BASELINES`.

    Where there are no such days, the next coarser choice of days is used.
    """
    has_data = any_known(history.values, axis=2)
    stations = np.arange(len(has_data))[:, None]

    def median(is_wanted: Bools) -> Floats:
        values = history.values[stations, newest_days(has_data, is_wanted, BASELINE_DAYS)]
        return quantiles(values.transpose(0, 2, 1), (0.5,))[0]

    day_likeness = likeness(weekday, history.kinds.weekday)
    day_profile = median(day_likeness == Likeness.SAME)
    for at_least in (Likeness.SIMILAR, Likeness.UNLIKE):
        if np.isnan(day_profile).any():
            day_profile = first_known(day_profile, median(day_likeness >= at_least))
    week_profile = first_known(median(history.kinds.weekday == weekday), day_profile)
    return dict(zip(BASELINES, (day_profile, week_profile), strict=True))


def usual_days(history: DayHistory) -> Floats:
    """(weekday, field of `UsualDay`, station, slot)."""
    has_data = any_known(history.values, axis=2)
    station_count, _, slot_count = history.values.shape
    usual = np.full((SUNDAY + 1, len(UsualDay._fields), station_count, slot_count), np.nan, np.float32)
    usual[:, -1] = 0
    is_off = history.kinds.is_off[: has_data.shape[1]]
    is_real_day = has_data.any(axis=0)
    week_count = (is_real_day & ~is_off).sum() / (FRIDAY + 1)

    working_days = newest_days(has_data, is_real_day & ~is_off, WORKING_DAYS)
    if working_days.size:
        like_days = _SortedDays(history, working_days, has_data)
        of_type = like_days.means(np.ones(SUNDAY + 1), MIDDLE, LOW_TAIL, HIGH_TAIL)
        for weekday in range(SATURDAY):
            (value,) = like_days.means(_weekday_weights(weekday, week_count), MIDDLE)
            usual[weekday] = value, *of_type, like_days.day_count
    days_off = newest_days(has_data, is_real_day & is_off, DAYS_OFF)
    if days_off.size:
        like_days = _SortedDays(history, days_off, has_data)
        for weekday in (SATURDAY, SUNDAY):
            of_type = like_days.means(_weekday_weights(weekday, week_count), MIDDLE, LOW_TAIL, HIGH_TAIL)
            usual[weekday] = of_type[0], *of_type, like_days.day_count
    _borrow_from_other_kind(usual)
    return usual


def _weekday_weights(weekday: int, week_count: float) -> Floats:
    """(weekday,) what a like day weighs in this weekday's profile."""
    by_weekday = np.array([MONDAY_WEIGHT, *[MIDWEEK_WEIGHT] * 3, FRIDAY_WEIGHT, WEEKEND_WEIGHT, WEEKEND_WEIGHT])
    weights = np.minimum(by_weekday, by_weekday[weekday])
    weights *= np.clip(PLAIN_WEEKS / max(week_count, 1), *WEEKS_FACTOR_RANGE)
    weights[weekday] = 1
    return weights


def _borrow_from_other_kind(usual: Floats) -> None:
    """Where a station has no like day, scale its other days as the stations that have both kinds show."""
    own = usual[:, :-1].copy()
    for weekday in range(SUNDAY + 1):
        other = own[WEDNESDAY if weekday > FRIDAY else SATURDAY]
        is_lacking = np.isnan(own[weekday, 0]) & np.isfinite(other[0])
        if is_lacking.any():
            has_both = np.isfinite(own[weekday, 0] + other[0])
            sums = [np.sum(profile, axis=0, where=has_both) for profile in (own[weekday, 0], other[0])]
            like_sum, other_sum = smooth(np.array(sums), POOLED_SMOOTHING_H) + MIN_POOLED_SUM
            usual[weekday, :-1] = np.where(is_lacking, other * (like_sum / other_sum), own[weekday])


def weekday_shares(history: DayHistory, day: int) -> dict[int, Floats]:
    """The weekdays whose profiles make up a day, each with its (slot,) share.

    So the eve of a holiday ends like a Friday, and a Sunday before one like a Saturday.
    """
    weekday = int(history.kinds.weekday[day])
    follows_day_off, is_off, precedes_day_off = history.kinds.is_off[day - 1 : day + 2]
    if is_off:
        night = SUNDAY if follows_day_off else SATURDAY
        evening = SATURDAY if precedes_day_off else SUNDAY
    else:
        night = MONDAY if follows_day_off else weekday
        evening = FRIDAY if precedes_day_off else weekday
    night_share = np.interp(history.hours, NIGHT_ENDS_H, (1, 0))
    evening_share = np.interp(history.hours, DAY_OFF_ENDS_H if is_off else WORKING_DAY_ENDS_H, (0, EVENING_SHARE))
    shares: dict[int, Floats] = {}
    for part, share in ((night, night_share), (weekday, 1 - night_share - evening_share), (evening, evening_share)):
        shares[part] = (shares.get(part, 0) + share).astype(np.float32)
    return shares


def usual_day(history: DayHistory, by_weekday: Floats, day: int) -> Floats:
    """The (..., slot) profiles of a day of the calendar, from the (weekday, ..., slot) ones of `usual_days`."""
    shares = weekday_shares(history, day) if day else {}
    if len(shares) <= 1:
        return np.asarray(by_weekday[history.kinds.weekday[day]])
    return np.sum([by_weekday[weekday] * share for weekday, share in shares.items()], axis=0)
