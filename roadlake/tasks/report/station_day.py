"""A day's speeds and flows as (station, time) arrays, and the earlier days that make its usual day."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.estimation import TRAFFIC
from roadlake.data_lake.tables.table import TableSpec
from roadlake.models.arrays import Bools, Floats
from roadlake.models.day_types import Likeness
from roadlake.tasks.shared.calendar import like_days
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.resampling import scan_on_grid
from roadlake.tasks.steps import REPORT_WINDOW_DAYS

MAX_USUAL_DAYS = 10  # two working weeks
MAX_USUAL_ROWS = 60_000_000  # rows of `traffic` that are read for a usual day: four days of a metro area
OBSERVED_ORIGINS = ("measured", "estimated", "interpolated")  # any other value was filled


@dataclass(frozen=True)
class StationDay:
    """Speed and flow from midnight to midnight. The arrays are (station, time), and NaN where there is no value."""

    grid: Grid
    row_by_id: dict[str, int]
    speed_mph: Floats
    flow_vph: Floats
    speed_observed: Bools
    flow_observed: Bools
    speed_seen: Bools  # observed in at least one lane

    @classmethod
    def read(cls, site: Site, table: TableSpec, day: date, ids: Sequence[str]) -> "StationDay":
        """Read the given stations from `traffic` or `observed`."""
        grid = Grid.whole_day(site, day)
        rows = scan_on_grid(site, table, day).with_columns(
            speed_observed=pl.col("speed_origin").is_in(OBSERVED_ORIGINS),
            speed_seen=pl.col("speed_origin").is_in([*OBSERVED_ORIGINS, "partial"]),
            flow_observed=pl.col("flow_origin").is_in(OBSERVED_ORIGINS),
        )
        columns = ("speed_mph", "flow_vph", "speed_observed", "flow_observed", "speed_seen")
        arrays = grid.arrays(rows, ids, columns, dtype=np.float32)
        return cls(
            grid=grid,
            row_by_id=_number_rows(ids),
            speed_mph=arrays["speed_mph"],
            flow_vph=arrays["flow_vph"],
            speed_observed=arrays.pop("speed_observed") == 1,
            flow_observed=arrays.pop("flow_observed") == 1,
            speed_seen=arrays.pop("speed_seen") == 1,
        )

    def select(self, ids: Sequence[str]) -> "StationDay":
        """Return a copy with only these stations, in this order."""
        rows = [self.row_by_id[station_id] for station_id in ids]
        return StationDay(
            grid=self.grid,
            row_by_id=_number_rows(ids),
            speed_mph=self.speed_mph[rows],
            flow_vph=self.flow_vph[rows],
            speed_observed=self.speed_observed[rows],
            flow_observed=self.flow_observed[rows],
            speed_seen=self.speed_seen[rows],
        )

    def drop_impassable(self, closures: pl.DataFrame, routes: Sequence[Sequence[str]]) -> "StationDay":
        """Return a copy without speeds on a route while it is closed, unless its traffic stands and waits."""
        periods = closures.filter(kind="closure").select("station_id", "started_at", "ended_at")
        if periods.is_empty():
            return self
        speed_mph = self.speed_mph.copy()
        ts = self.grid.ts
        for ids in routes:
            on_route = periods.filter(pl.col("station_id").is_in(ids))
            closed = np.zeros(self.grid.size, bool)
            starts = ts.search_sorted(on_route["started_at"])
            stops = ts.search_sorted(on_route["ended_at"])
            for start, stop in zip(starts, stops, strict=True):
                closed[start:stop] = True
            rows = [self.row_by_id[station_id] for station_id in ids]
            speed_mph[np.ix_(rows, closed & ~(speed_mph[rows] == 0).any(axis=0))] = np.nan
        return replace(self, speed_mph=speed_mph)

    def drop_filled(self) -> "StationDay":
        """Return a copy in which the filled values are NaN. A speed stays if only some of its lanes were filled."""
        return replace(
            self,
            speed_mph=np.where(self.speed_seen, self.speed_mph, np.nan),
            flow_vph=np.where(self.flow_observed, self.flow_vph, np.nan),
        )

    def find_span(self) -> slice:
        """Return the steps from the first that has a value to the last."""
        has_value = (np.isfinite(self.speed_mph) | np.isfinite(self.flow_vph)).any(axis=0)
        steps = np.flatnonzero(has_value)
        return slice(int(steps[0]), int(steps[-1]) + 1) if len(steps) else slice(0, 0)


def usual_days(site: Site, day: date) -> list[date]:
    """Return the latest filled days of the same type, the newest first. A large site gets fewer, but at least one."""
    earlier = site.lake.days(TRAFFIC.step, day - timedelta(REPORT_WINDOW_DAYS), day - timedelta(1))
    candidates = like_days(site, day, reversed(earlier), Likeness.SAME)[:MAX_USUAL_DAYS]
    selected: list[date] = []
    row_count = 0
    for candidate in candidates:
        record = site.lake.record(TRAFFIC.step, candidate)
        row_count += record.rows(TRAFFIC.name) if record else 0
        if selected and row_count > MAX_USUAL_ROWS:
            break
        selected.append(candidate)
    return selected


def _number_rows(ids: Sequence[str]) -> dict[str, int]:
    return {station_id: row for row, station_id in enumerate(ids)}
