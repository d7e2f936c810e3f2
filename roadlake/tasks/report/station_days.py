"""The day's stations as arrays, and the earlier days that say what is usual."""

from calendar import SATURDAY, SUNDAY
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.estimation import TRAFFIC
from roadlake.data_lake.tables.table import TableSpec
from roadlake.models.arrays import Bools, Floats, mean_of_known
from roadlake.tasks.shared.calendar import weekday_of
from roadlake.tasks.shared.grid import MICROSECONDS, Grid
from roadlake.tasks.steps import REPORT_WINDOW_DAYS

BATCH_ROWS = 1_000_000
MAX_USUAL_DAYS = 10
MAX_USUAL_ROWS = 60_000_000  # four days of a metro area
_OBSERVED = ["measured", "estimated", "interpolated"]


@dataclass(frozen=True)
class StationDay:
    """(station, time) arrays from midnight to midnight, NaN where there is no value."""

    grid: Grid
    rows: dict[str, int]
    speed_mph: Floats
    flow_vph: Floats
    speed_observed: Bools
    flow_observed: Bools

    @classmethod
    def read(cls, site: Site, table: TableSpec, day: date, ids: Sequence[str]) -> "StationDay":
        """From `traffic`, or from `observed` where nothing was filled."""
        grid = Grid.whole_day(site, day)
        shape = (len(ids), grid.size)
        arrays: dict[str, np.ndarray] = {name: np.full(shape, np.nan, np.float32) for name in ("speed_mph", "flow_vph")}
        arrays |= {name: np.zeros(shape, bool) for name in ("speed_observed", "flow_observed")}
        step = (pl.col("ts").dt.epoch("us") - round(grid.start_s * MICROSECONDS)) // round(grid.step_s * MICROSECONDS)
        cells = site.lake.scan(table, day).select(
            "speed_mph",
            "flow_vph",
            speed_observed=pl.col("speed_origin").is_in(_OBSERVED).fill_null(False),
            flow_observed=pl.col("flow_origin").is_in(_OBSERVED).fill_null(False),
            row=pl.col("station_id").cast(pl.Enum(ids), strict=False).to_physical(),
            step=step,
        )
        record = site.lake.record(table.step, day)
        for start in range(0, record.rows(table.name) if record else 0, BATCH_ROWS):
            batch = cells.slice(start, BATCH_ROWS).collect()
            batch = batch.filter(pl.col("row").is_not_null(), pl.col("step").is_between(0, grid.size - 1))
            for name, array in arrays.items():
                array[batch["row"].to_numpy(), batch["step"].to_numpy()] = batch[name].to_numpy()
        return cls(grid, {name: row for row, name in enumerate(ids)}, **arrays)

    def of(self, ids: Sequence[str]) -> "StationDay":
        at = [self.rows[name] for name in ids]
        arrays = (self.speed_mph[at], self.flow_vph[at], self.speed_observed[at], self.flow_observed[at])
        return StationDay(self.grid, {name: row for row, name in enumerate(ids)}, *arrays)

    def observed(self) -> "StationDay":
        """Without the filled values."""
        speed = np.where(self.speed_observed, self.speed_mph, np.nan)
        flow = np.where(self.flow_observed, self.flow_vph, np.nan)
        return StationDay(self.grid, self.rows, speed, flow, self.speed_observed, self.flow_observed)

    @property
    def span(self) -> slice:
        """From the first step with a value to the last."""
        steps = np.flatnonzero((np.isfinite(self.speed_mph) | np.isfinite(self.flow_vph)).any(axis=0))
        return slice(int(steps[0]), int(steps[-1]) + 1) if len(steps) else slice(0, 0)


def kind_of(site: Site, day: date) -> str:
    return {SATURDAY: "Saturday", SUNDAY: "Sunday"}.get(weekday_of(site, day), "weekday")


def usual_days(site: Site, day: date) -> list[date]:
    """The latest filled days of the same kind; fewer on a large site."""
    earlier = site.lake.days(TRAFFIC.step, day - timedelta(REPORT_WINDOW_DAYS), day - timedelta(1))
    alike = [other for other in reversed(earlier) if kind_of(site, other) == kind_of(site, day)][:MAX_USUAL_DAYS]
    rows = np.cumsum(
        [record.rows(TRAFFIC.name) for other in alike if (record := site.lake.record(TRAFFIC.step, other))]
    )
    return alike[: max(int((rows <= MAX_USUAL_ROWS).sum()), 1)]


def mean_speed(speed_mph: Floats, flow_vph: Floats, axis: int) -> Floats:
    """The harmonic mean, weighted by flow where there is any, as in `traffic_5min`."""
    with np.errstate(invalid="ignore", divide="ignore"):
        pace = np.where(speed_mph > 0, 1 / speed_mph, np.nan)
        weighted = np.nansum(np.where(speed_mph > 0, flow_vph, 0), axis, float) / np.nansum(flow_vph * pace, axis)
        plain = 1 / mean_of_known(pace, axis)
    return np.where(
        np.isfinite(weighted), weighted, np.where(np.isfinite(plain), plain, mean_of_known(speed_mph, axis))
    )
