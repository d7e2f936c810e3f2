"""The forecasts' time axis, and the outcomes that models learn from and are scored on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from math import lcm
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.data_lake.settings import Settings
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.profiles import Calendar
from roadlake.tasks.shared.calendar import weekday_of
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.resampling import mean_speed_expression, scan_on_grid
from roadlake.units import MICROSECONDS, SECONDS_PER_DAY

SPEED = "speed_mph"
FLOW = "flow_vph"
SATURATION = "saturation"
VARIABLES = (SPEED, FLOW, SATURATION)

MIN_EXTENSION_S = 3 * 3600  # the axis runs on at least this far past the last day, for the profiles that are features
MIN_OBSERVED_SHARE = 0.5  # an interval has an outcome only if this share of its steps has a value


def forecast_interval_s(settings: Settings) -> int:
    """The setting `forecast.interval_s`, rounded up to whole minutes and whole steps that divide a day."""
    unit_s = lcm(settings.step_s, 60)
    divisors_s = (length for length in range(unit_s, SECONDS_PER_DAY + 1, unit_s) if SECONDS_PER_DAY % length == 0)
    return next(length for length in divisors_s if length >= settings.forecast.interval_s)


def forecast_horizons(settings: Settings) -> Ints:
    """The setting `forecast.horizons_min`, rounded up to whole intervals, in ascending order."""
    horizons_s = 60 * np.array(settings.forecast.horizons_min)
    return np.unique(-(-horizons_s // forecast_interval_s(settings)))


class ForecastDay(NamedTuple):
    """One day of the stations that have rows on it."""

    ids: list[str]
    values: Floats  # (variable, station, interval) in the order of `VARIABLES`, NaN where missing

    @classmethod
    def from_rows(cls, site: Site, day: date, rows: pl.DataFrame) -> "ForecastDay":
        """From the columns station_id, ts and the variables."""
        ids = sorted(rows["station_id"].unique())
        grid = Grid.whole_day(site, day, forecast_interval_s(site.settings))
        return cls(ids, np.stack(list(grid.arrays(rows, ids, VARIABLES, dtype=np.float32).values())))


@dataclass(frozen=True)
class Timeline:
    """Whole local days, end to end, and then as much of the next day as the last forecasts need."""

    start_us: Ints  # (time,) each interval's start, in microseconds since the epoch
    calendar: Calendar
    grids: dict[date, Grid]  # each day has a separate grid, because a clock change may cut its last interval short

    @classmethod
    def spanning(cls, site: Site, first: date, last: date, max_horizon: int) -> "Timeline":
        """The days from `first` to `last`, and at least `max_horizon` intervals more."""
        interval_s = forecast_interval_s(site.settings)
        days = [first + timedelta(offset) for offset in range((last - first).days + 2)]
        grids = [Grid.whole_day(site, day, interval_s) for day in days]
        sizes = [grid.size for grid in grids]
        length = sum(sizes[:-1]) + max(max_horizon, MIN_EXTENSION_S // interval_s)

        start_us = np.concatenate([np.rint(grid.seconds * MICROSECONDS).astype(np.int64) for grid in grids])
        day_number = np.repeat([day.toordinal() for day in days], sizes)
        weekday = np.repeat([weekday_of(site, day) for day in days], sizes)
        slot = np.concatenate([grid.clock_s(site.settings.timezone) // interval_s for grid in grids])
        calendar = Calendar(day_number[:length], weekday[:length], slot[:length], interval_s)
        return cls(start_us[:length], calendar, dict(zip(days, grids, strict=True)))

    @property
    def interval_us(self) -> int:
        return self.calendar.interval_s * MICROSECONDS

    def times_of(self, day: date) -> Ints:
        """The indices of a day's intervals."""
        return np.flatnonzero(self.calendar.day == day.toordinal())

    def arrays(self, days: Iterable[tuple[date, ForecastDay]], ids: Sequence[str]) -> dict[str, Floats]:
        """Each variable as (station, time), NaN where missing. Stations that are not in `ids` are left out."""
        arrays = {variable: np.full((len(ids), len(self.start_us)), np.nan, np.float32) for variable in VARIABLES}
        row_of = {station: row for row, station in enumerate(ids)}
        for day, (day_ids, day_values) in days:
            rows = np.array([row_of.get(station, -1) for station in day_ids], int)
            cells = np.ix_(rows[rows >= 0], self.times_of(day))
            for array, values in zip(arrays.values(), day_values, strict=True):
                array[cells] = values[rows >= 0]
        return arrays


def station_ids(days: Iterable[ForecastDay]) -> set[str]:
    """The stations that have a row on any of the days."""
    return {station for day in days for station in day.ids}


def read_outcomes(site: Site, day: date) -> pl.DataFrame:
    """What happened on a day: station_id, ts and the variables, for each forecast interval.

    The values come from `observed`, which keeps to Junger's data-metric limit, `prepare.max_gap_s`.
    """
    interval_s = forecast_interval_s(site.settings)
    interval_us = interval_s * MICROSECONDS
    midnight_us = int(site.midnight(day).timestamp()) * MICROSECONDS
    start_us = (pl.col("ts").dt.epoch("us") - midnight_us) // interval_us * interval_us + midnight_us
    min_steps = MIN_OBSERVED_SHARE * interval_s / site.settings.step_s
    means = {
        SPEED: mean_speed_expression(pl.col(SPEED), pl.col(FLOW)),
        FLOW: pl.col(FLOW).mean(),
        SATURATION: pl.col(SATURATION).mean(),
    }
    return (
        scan_on_grid(site, OBSERVED, day)
        .group_by("station_id", start_us.cast(TIMESTAMP).alias("ts"))
        .agg(pl.when(pl.col(name).count() >= min_steps).then(mean).alias(name) for name, mean in means.items())
        # Threads sum in any order, which changes the last bits. Rounding hides that, and the offset avoids ties.
        .with_columns((pl.col(VARIABLES) + 1e-7).round(4).cast(pl.Float32))
        .collect()
    )
