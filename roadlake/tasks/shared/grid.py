"""A day's regular time grid, and conversions between long tables and (row, time) arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.data_lake.time_zones import zone_rules
from roadlake.models.arrays import Floats, Ints
from roadlake.units import MICROSECONDS, SECONDS_PER_DAY

SLICE_ROWS = 1_500_000  # `Grid.arrays` has this many rows in memory at once


@dataclass(frozen=True)
class Grid:
    """`size` intervals of `step_s` seconds, the first of which starts at `start_s` (epoch seconds)."""

    start_s: float
    step_s: float
    size: int

    @classmethod
    def whole_day(cls, site: Site, day: date, step_s: float | None = None) -> "Grid":
        """The grid from one local midnight to the next. It spans 23 or 25 hours when the clocks change."""
        step_s = step_s or site.settings.step_s
        start_s = site.midnight(day).timestamp()
        end_s = site.midnight(day + timedelta(1)).timestamp()
        return cls(start_s, step_s, int(np.ceil((end_s - start_s) / step_s)))

    @classmethod
    def spanning(cls, ts: pl.Series, step_s: float) -> "Grid":
        """The grid from the first to the last of these time stamps, which lie on it. Without any, its size is 0."""
        if ts.is_empty():
            return cls(0, step_s, 0)
        seconds = ts.dt.epoch("us").to_numpy() / MICROSECONDS
        return cls(float(seconds.min()), step_s, round((seconds.max() - seconds.min()) / step_s) + 1)

    @property
    def seconds(self) -> Floats:
        """Each interval's start, in epoch seconds."""
        return self.start_s + self.step_s * np.arange(self.size, dtype=float)

    @property
    def ts(self) -> pl.Series:
        """Each interval's start, as a time stamp."""
        return pl.Series("ts", np.rint(self.seconds * MICROSECONDS).astype(np.int64)).cast(TIMESTAMP)

    def clock_s(self, timezone: str) -> Ints:
        """Each interval's start by the wall clock, in seconds after midnight. Daily profiles use this axis."""
        rules = zone_rules(timezone).between(self.start_s, self.start_s + self.size * self.step_s)
        offsets_s = np.array(rules.offsets_s)[np.searchsorted(rules.changes_s, self.seconds, side="right")]
        return (np.floor(self.seconds).astype(np.int64) + offsets_s) % SECONDS_PER_DAY

    def arrays(
        self,
        rows: pl.DataFrame | pl.LazyFrame,
        ids: Sequence[str],
        columns: Sequence[str],
        key: str = "station_id",
        dtype: type[np.floating] = np.float64,
    ) -> dict[str, Floats]:
        """Each column as an (id, time) array, NaN where missing. Rows of other IDs or times are left out.

        The rows are read in slices, since a large day as one frame takes several times the memory of its arrays.
        """
        arrays = {column: np.full((len(ids), self.size), np.nan, dtype) for column in columns}
        since_start_s = pl.col("ts").dt.epoch("us") / MICROSECONDS - self.start_s
        step = (since_start_s / self.step_s).round().cast(pl.Int64)
        row = pl.col(key).cast(pl.String).cast(pl.Enum(ids), strict=False).to_physical().cast(pl.Int64)
        cell = pl.when(step.is_between(0, self.size - 1)).then(row * self.size + step)
        row_count = rows.height if isinstance(rows, pl.DataFrame) else rows.select(pl.len()).collect().item()
        for start in range(0, row_count, SLICE_ROWS):
            part = rows.lazy().slice(start, SLICE_ROWS).select(*columns, cell=cell).collect().drop_nulls("cell")
            cells = part["cell"].to_numpy()
            for column, array in arrays.items():
                array.ravel()[cells] = part[column].cast(pl.Float64).to_numpy()
        return arrays

    def frame(
        self, ids: Sequence[str] | Floats, columns: Mapping[str, np.ndarray], key: str = "station_id"
    ) -> pl.DataFrame:
        """Turn (id, time) arrays into a long table with the columns `key` and `ts`. NaN becomes NULL."""
        return pl.DataFrame(
            {
                key: pl.Series(ids).gather(np.repeat(np.arange(len(ids)), self.size)),
                "ts": self.ts.gather(np.tile(np.arange(self.size), len(ids))),
                **{name: array.ravel() for name, array in columns.items()},
            },
            nan_to_null=True,
        )
