"""The forecasts' time axis, and the outcomes that models learn from and are scored on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from math import lcm

import numpy as np
import polars as pl

from roadlake.data_lake.settings import Settings
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.profiles import Calendar
from roadlake.tasks.shared.calendar import weekday_of
from roadlake.tasks.shared.grid import MICROSECONDS, Grid
from roadlake.tasks.shared.resampling import mean_speed_expression, scan_on_grid
from roadlake.units import SECONDS_PER_DAY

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

        start_us = np.concatenate([grid.ts.dt.epoch("us").to_numpy() for grid in grids])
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

    def arrays(self, frames: Iterable[tuple[date, pl.DataFrame]], ids: Sequence[str]) -> dict[str, Floats]:
        """Each variable as (station, time), NaN where missing, from pairs of a day and its rows.

        Rows of stations that are not in `ids` are left out.
        """
        arrays = {variable: np.full((len(ids), len(self.start_us)), np.nan, np.float32) for variable in VARIABLES}
        for day, frame in frames:
            for variable, values in self.grids[day].arrays(frame, ids, VARIABLES, dtype=np.float32).items():
                arrays[variable][:, self.times_of(day)] = values
        return arrays


def station_ids(frames: Iterable[pl.DataFrame]) -> set[str]:
    """The stations that have a row in any of the frames."""
    return {station for frame in frames for station in frame["station_id"].unique()}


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
