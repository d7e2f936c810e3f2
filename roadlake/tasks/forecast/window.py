"""The days that a model learns from, as many as the site's size allows."""

from dataclasses import dataclass
from datetime import date, timedelta
from itertools import chain

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.forecast.profiles import Calendar, Past, bridge, fold_days
from roadlake.tasks.forecast.causal import causal_traffic
from roadlake.tasks.forecast.timeline import (
    Timeline,
    horizons_of,
    interval_of,
    read_outcomes,
)
from roadlake.units import SECONDS_PER_DAY

MAX_VALUES = 11_000_000  # stations × intervals in the window, which sets the memory needed
MAX_STEPS = 150_000_000  # stations × steps in the window, which sets the time to read it
MAX_TRAILING_STEPS = 30_000_000  # the same for the days whose inputs are worked out again from the readings
MIN_DAYS = 2  # however large the site
MIN_INTERVALS = 12  # with outcomes at fewer times than this, a variable gets no model


@dataclass(frozen=True)
class Window:
    """Arrays are (station, time), by variable."""

    ids: list[str]
    calendar: Calendar
    inputs: dict[str, Floats]
    outcomes: dict[str, Floats]  # within the data-metric limit for training; only variables that have enough
    profile_gap_s: float  # the wider limit for profiles

    def pasts(self, without: Bools | None = None) -> dict[str, Past]:
        hidden, pasts = False if without is None else without, {}
        for name, values in self.outcomes.items():
            bridged = bridge(np.where(hidden, np.nan, values), self.calendar, self.profile_gap_s)
            pasts[name] = fold_days(np.where(hidden, np.nan, bridged), self.calendar)
        return pasts


def read_window(site: Site, day: date, output: Output) -> Window:
    settings = site.settings.forecast
    stations = max(1, site.lake.scan(OBSERVED, day).select(pl.col("station_id").n_unique()).collect().item())
    afforded = min(MAX_VALUES * interval_of(site.settings), MAX_STEPS * site.settings.step_s)
    length = min(settings.history_days + 1, max(MIN_DAYS, afforded // (stations * SECONDS_PER_DAY)))
    days = site.lake.days("prepare", day - timedelta(length - 1), day)
    if len(days) < len(site.lake.days("prepare", day - timedelta(settings.history_days), day)):
        output.note(f"At this site's size, models learn from the last {length} days only.")
    timeline = Timeline.of(site, days[0], day, int(horizons_of(site.settings)[-1]))
    frames = [read_outcomes(site, one) for one in days]
    ids = sorted({station for frame in frames for station in frame["station_id"].unique()})
    outcomes = timeline.arrays(frames, ids)
    outcomes = {
        name: values for name, values in outcomes.items() if np.count_nonzero(known_count(values)) >= MIN_INTERVALS
    }
    # On a large site the older days' outcomes stand in for their inputs. No forecast is made from those days.
    older = days[: -max(MIN_DAYS, MAX_TRAILING_STEPS * site.settings.step_s // (stations * SECONDS_PER_DAY))]
    trailing = (causal_traffic(site, one, timeline.calendar.interval_s) for one in days[len(older) :])
    inputs = timeline.arrays(chain(frames[: len(older)], trailing), ids)
    return Window(
        ids, timeline.calendar, {name: inputs[name] for name in outcomes}, outcomes, site.settings.prepare.profile_gap_s
    )


def known_count(values: Floats) -> Ints:
    """(time,): how many stations have a value."""
    return np.isfinite(values).sum(axis=0)
