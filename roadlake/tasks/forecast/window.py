"""The window of days that a model learns from, as arrays."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.forecast.profiles import Calendar, Past, bridge_gaps, fold_days, prefer_undisturbed
from roadlake.tasks.forecast.day_cache import DayCache
from roadlake.tasks.forecast.timeline import Timeline, forecast_horizons, forecast_interval_s, station_ids
from roadlake.tasks.shared.disturbances import as_periods, found_closures, listed_disturbances, mark_periods
from roadlake.units import MICROSECONDS, SECONDS_PER_DAY

MAX_WINDOW_VALUES = 11_000_000  # stations × intervals in the window, which bounds the memory
MAX_WINDOW_STEPS = 150_000_000  # stations × steps in the window, which bounds the time to read it
MIN_WINDOW_DAYS = 2  # however large the site is
MIN_INTERVALS = 12  # a variable with outcomes at fewer times gets no model


@dataclass(frozen=True)
class TrainingWindow:
    """The days that a model learns from. The dicts are by variable, and hold those that have enough outcomes."""

    ids: list[str]
    calendar: Calendar
    inputs: dict[str, Floats]  # (station, time), causal
    outcomes: dict[str, Floats]  # (station, time), within the data-metric limit for training
    profile_gap_s: float  # the wider data-metric limit for profiles
    is_disturbed: Bools | None = None  # (station, time) by a listed event or a closure; None if there are none

    def pasts(self, holdout: Bools | None = None) -> dict[str, Past]:
        """The days that the profiles come from, without the times `holdout` (time,) and the hours of events."""
        hidden = False if holdout is None else holdout
        pasts = {}
        for variable, values in self.outcomes.items():
            # Hide the times before bridging, so that they do not leak, and again after it, in case they were filled.
            bridged = bridge_gaps(np.where(hidden, np.nan, values), self.calendar, self.profile_gap_s)
            visible = np.where(hidden, np.nan, bridged)
            pasts[variable] = fold_days(visible, self.calendar)
            if self.is_disturbed is not None:
                undisturbed = fold_days(np.where(self.is_disturbed, np.nan, visible), self.calendar)
                pasts[variable] = prefer_undisturbed(pasts[variable], undisturbed)
        return pasts


def read_window(site: Site, day: date, output: Output) -> TrainingWindow:
    """Read `day` and the `forecast.history_days` before it, or fewer days on a large site."""
    settings = site.settings
    history_days = settings.forecast.history_days
    cache = DayCache(site, day - timedelta(history_days), day)
    stations = max(1, len(cache.outcomes(day).ids))

    def affordable_days(max_values: int, interval_s: int) -> int:
        return max(MIN_WINDOW_DAYS, max_values * interval_s // (stations * SECONDS_PER_DAY))

    window_days = min(
        history_days + 1,
        affordable_days(MAX_WINDOW_VALUES, forecast_interval_s(settings)),
        affordable_days(MAX_WINDOW_STEPS, settings.step_s),
    )
    days = site.lake.days("prepare", day - timedelta(window_days - 1), day)
    if len(days) < len(site.lake.days("prepare", day - timedelta(history_days), day)):
        output.note(f"At this site's size, models learn from the last {window_days} days only.")

    timeline = Timeline.spanning(site, days[0], day, int(forecast_horizons(settings)[-1]))
    outcome_days = {window_day: cache.outcomes(window_day) for window_day in days}
    ids = sorted(station_ids(outcome_days.values()))
    outcomes = {
        variable: values
        for variable, values in timeline.arrays(outcome_days.items(), ids).items()
        if np.count_nonzero(count_known(values)) >= MIN_INTERVALS
    }
    del outcome_days
    inputs = timeline.arrays(((window_day, cache.inputs(window_day)) for window_day in days), ids)
    inputs = {variable: inputs[variable] for variable in outcomes}
    is_disturbed = _find_disturbed(site, days, ids, timeline)
    return TrainingWindow(ids, timeline.calendar, inputs, outcomes, settings.prepare.profile_gap_s, is_disturbed)


def _find_disturbed(site: Site, days: list[date], ids: list[str], timeline: Timeline) -> Bools | None:
    closures = as_periods(found_closures(site, days[0], days[-1]))
    periods = pl.concat([listed_disturbances(site, days[-1], days), closures])
    if periods.is_empty():
        return None
    return mark_periods(periods, ids, timeline.start_us / MICROSECONDS, timeline.calendar.interval_s)


def count_known(values: Floats) -> Ints:
    """(time,) the number of stations that have a value."""
    return np.isfinite(values).sum(axis=0)
