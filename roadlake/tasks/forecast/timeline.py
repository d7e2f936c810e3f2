"""The forecasts' time axis, and the lake's values laid out along it."""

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
from roadlake.units import SECONDS_PER_DAY

SPEED, FLOW, SATURATION = VARIABLES = ("speed_mph", "flow_vph", "saturation")
LOOK_AHEAD_S = 3 * 3600
MIN_OBSERVED_SHARE = 0.5  # of an interval's steps, for it to count as an outcome
SLOWEST_MPH = 0.1  # keeps a harmonic mean finite


def interval_of(settings: Settings) -> int:
    """Seconds: the setting, rounded up to whole minutes and whole steps that divide a day."""
    unit = lcm(settings.step_s, 60)
    lengths = range(unit, SECONDS_PER_DAY + 1, unit)
    return next(s for s in lengths if s >= settings.forecast.interval_s and SECONDS_PER_DAY % s == 0)


def horizons_of(settings: Settings) -> Ints:
    """In intervals, ascending."""
    return np.unique(-(-60 * np.array(settings.forecast.horizons_min) // interval_of(settings)))


@dataclass(frozen=True)
class Timeline:
    """Whole local days, end to end, and then enough of the next for the last forecasts and the profiles they see."""

    start_us: Ints  # (time,) each interval's start, since the epoch
    calendar: Calendar

    @classmethod
    def of(cls, site: Site, first: date, last: date, ahead: int) -> "Timeline":
        interval_s = interval_of(site.settings)
        days = [first + timedelta(n) for n in range((last - first).days + 2)]
        grids = [Grid.whole_day(site, day, interval_s) for day in days]
        ahead = max(ahead, LOOK_AHEAD_S // interval_s)
        sizes = [grid.size for grid in grids]
        weekdays = [weekday_of(site, day) for day in days]
        start_us, day_number, weekday, slot = (
            whole[: sum(sizes[:-1]) + ahead]
            for whole in (
                np.concatenate([grid.ts.dt.epoch("us").to_numpy() for grid in grids]),
                np.repeat([day.toordinal() for day in days], sizes),
                np.repeat(weekdays, sizes),
                np.concatenate([grid.clock_s(site.settings.timezone) // interval_s for grid in grids]),
            )
        )
        return cls(start_us, Calendar(day_number, weekday, slot, interval_s))

    @property
    def interval_us(self) -> int:
        return self.calendar.interval_s * MICROSECONDS

    def times_of(self, day: date) -> Ints:
        return np.flatnonzero(self.calendar.day == day.toordinal())

    def arrays(self, frames: Iterable[pl.DataFrame], ids: Sequence[str]) -> dict[str, Floats]:
        """Each variable as (station, time), NaN where missing. Rows of other stations are left out."""
        arrays = {name: np.full((len(ids), len(self.start_us)), np.nan, np.float32) for name in VARIABLES}
        for frame in frames:
            number = pl.col("station_id").cast(pl.String).cast(pl.Enum(ids), strict=False).to_physical()
            frame = frame.with_columns(row=number).drop_nulls("row")
            time = np.searchsorted(self.start_us, frame["ts"].dt.epoch("us").to_numpy(), side="right") - 1
            for name, array in arrays.items():
                array[frame["row"].to_numpy(), time] = frame[name].cast(pl.Float32).to_numpy()
        return arrays


def read_outcomes(site: Site, day: date) -> pl.DataFrame:
    """What happened on a day, station by interval, from `observed`, which keeps to the data-metric limit."""
    interval_s, step_s = interval_of(site.settings), site.settings.step_s
    midnight_us, interval_us = int(site.midnight(day).timestamp()) * MICROSECONDS, interval_s * MICROSECONDS
    start = (pl.col("ts").dt.epoch("us") - midnight_us) // interval_us * interval_us + midnight_us
    speed, flow, saturation = (pl.col(name) for name in VARIABLES)
    # A step with no count weighs as one vehicle an hour, so that a feed of speeds alone gets a plain harmonic mean.
    vehicles = pl.when(speed.is_not_null()).then(flow.fill_null(1).clip(1e-3))
    least = MIN_OBSERVED_SHARE * interval_s / step_s
    return (
        site.lake.scan(OBSERVED, day)
        .group_by("station_id", start.cast(TIMESTAMP).alias("ts"))
        .agg(
            pl.when(speed.count() >= least)
            .then(vehicles.sum() / (vehicles / speed.clip(SLOWEST_MPH)).sum())
            .alias(SPEED),
            pl.when(flow.count() >= least).then(flow.mean()).alias(FLOW),
            pl.when(saturation.count() >= least).then(saturation.mean()).alias(SATURATION),
        )
        # Threads sum in any order. Rounding, after a nudge away from ties, hides the last bits that this changes.
        .with_columns((pl.col(VARIABLES) + 1e-7).round(4).cast(pl.Float32))
        .collect()
    )
