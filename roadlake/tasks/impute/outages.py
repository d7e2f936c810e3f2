"""Long outages, in which no station of a group reports: they are filled from the like days of the last weeks."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.ndimage import grey_opening

from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.models.arrays import Bools, Floats
from roadlake.models.day_types import Likeness
from roadlake.models.kriging.baselines import linear
from roadlake.models.kriging.gaps import ASSUMED_RELATIVE_SD, Estimate, Gaps
from roadlake.models.kriging.like_days import like_days
from roadlake.models.kriging.selection import NO_METHOD, FilledValues
from roadlake.models.kriging.validation import NETWORK_OUTAGE_S
from roadlake.models.threads import in_threads
from roadlake.tasks.impute.cleaning import forget_faulty_days, forget_stoppages
from roadlake.tasks.impute.days import HistoryWindow
from roadlake.tasks.impute.filling import LIKE_DAYS, METHOD_NAMES, GroupedReadings, nothing_filled
from roadlake.tasks.shared import calendar

HALF_LIFE_DAYS = 7.0  # of a like day's weight, since congestion changes from week to week
SAME_WEEKDAY_WEIGHT = 2.0  # Fridays are more like each other than like Mondays
SIMILAR_DAY_WEIGHT = 0.3  # of a Saturday for a Sunday, and the reverse
MIN_UNCOVERED_S = 7200.0  # a shorter time that the feed never covers is bridged like any other gap


def fill_outages(readings: GroupedReadings, ids: list[str], wanted: Mapping[str, Bools]) -> dict[str, FilledValues]:
    """Fill the outages that are longer than those of the cross-validation. A variable without any is left out."""
    today = readings.window
    outages: dict[int, dict[str, Bools]] = {}  # by the number of the group, and by variable
    for number, group in enumerate(readings.groups):
        for variable, values in readings.values.items():
            silent = _long_runs(np.isnan(values[-1, group.rows]).all(axis=0), NETWORK_OUTAGE_S, today.grid.step_s)
            cells = wanted[variable][group.rows] & silent
            if cells.any() and np.isfinite(values[:, group.rows]).any():
                outages.setdefault(number, {})[variable] = cells
    if not outages:
        return {}

    window = HistoryWindow.of_like_days(today.site, today.today, today.grid, len(ids))
    has_like_days = bool(window.earlier_days)
    window = window if has_like_days else today
    rows = np.sort(np.concatenate([readings.groups[number].rows for number in outages]))
    days = _read_clean_days(window, [ids[row] for row in rows], list(readings.values))
    weight = _day_weights(window)
    filled = {variable: nothing_filled(wanted[variable].shape) for variable in set().union(*outages.values())}

    def fill_group(number: int) -> None:
        group = readings.groups[number]
        for variable, cells in outages[number].items():
            history = days[variable][:-1, np.searchsorted(rows, group.rows)]
            values = readings.values[variable][-1, group.rows]
            gaps = Gaps(values, today.grid.step_s, group.layout, history, history_weight=weight, wanted=cells)
            result = _fill_outage(gaps, variable, has_like_days)
            for array, part in zip(filled[variable], result, strict=True):
                array[group.rows] = part

    in_threads(fill_group, outages)
    return filled


def uncovered_steps(readings: GroupedReadings) -> Bools:
    """(station, time) the hours in which a group's feed sends nothing on any day. They are no gap, and stay empty."""
    day_count, station_count, step_count = next(iter(readings.values.values())).shape
    uncovered = np.zeros((station_count, step_count), bool)
    for group in readings.groups:
        reports = np.zeros((day_count, step_count), bool)
        for values in readings.values.values():
            reports |= np.isfinite(values[:, group.rows]).any(axis=1)
        if reports[:-1].any():
            uncovered[group.rows] = _long_runs(reports.sum(axis=0) == 0, MIN_UNCOVERED_S, readings.window.grid.step_s)
    return uncovered


def _long_runs(selected: Bools, over_s: float, step_s: float) -> Bools:
    """(time,) the runs of selected steps that are longer than `over_s`."""
    return np.asarray(grey_opening(selected, int(over_s // step_s) + 1, mode="constant"))


def _read_clean_days(window: HistoryWindow, ids: list[str], variables: list[str]) -> dict[str, Floats]:
    days = window.read(OBSERVED, "station_id", ids, variables, keep_empty=True)
    forget_stoppages(window, days, np.arange(len(ids)))
    forget_faulty_days(window, days, "station_id", ids)
    return days


def _day_weights(window: HistoryWindow) -> Floats:
    """(earlier day,) how well each day stands for today."""
    site = window.site
    same_type = calendar.like_days(site, window.today, window.earlier_days, Likeness.SAME)
    weights = []
    for day in window.earlier_days:
        weight = 0.5 ** ((window.today - day).days / HALF_LIFE_DAYS)
        if calendar.weekday_of(site, day) == calendar.weekday_of(site, window.today):
            weight *= SAME_WEEKDAY_WEIGHT
        weights.append(weight if day in same_type else weight * SIMILAR_DAY_WEIGHT)
    return np.array(weights)


def _fill_outage(gaps: Gaps, variable: str, has_like_days: bool) -> FilledValues:
    """Fill one group's outage. A station without history of its own lies between those that have one."""
    mean, sd = like_days(gaps, is_speed=variable == "speed_mph")
    if not has_like_days:
        sd = np.hypot(sd, ASSUMED_RELATIVE_SD * mean)
    method = np.where(gaps.to_fill & np.isfinite(mean), METHOD_NAMES.index(LIKE_DAYS), NO_METHOD)
    unanswered = gaps.to_fill & np.isnan(mean) & np.isfinite(mean).any(axis=0)
    if unanswered.any() and gaps.layout.has_neighbours:
        between = _interpolate(gaps, Estimate(mean, sd))
        mean = np.where(unanswered, between.mean, mean)
        sd = np.where(unanswered, between.sd, sd)
        method[unanswered] = METHOD_NAMES.index("linear")
    return FilledValues(mean, sd, method)


def _interpolate(gaps: Gaps, estimate: Estimate) -> Estimate:
    """Interpolate an estimate between the stations, adding its own sd to that of the interpolation."""
    mean, sd = linear(replace(gaps, values=estimate.mean))
    return Estimate(mean, np.hypot(sd, linear(replace(gaps, values=estimate.sd)).mean))
