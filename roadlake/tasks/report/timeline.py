"""The time axis that all of a page's charts share, and how values are written for them."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.models.arrays import Floats, mean_of_known
from roadlake.tasks.shared.grid import Grid
from roadlake.units import SECONDS_PER_DAY

MAX_COLUMNS = 480  # about a pixel each
MAX_COLUMNS_ON_A_LARGE_SITE = 288
LARGE_SITE_STATIONS = 500
NEARLY_ALL_DAY = 0.99
_ROUND_WIDTHS_S = (1, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1800, 3600)


@dataclass(frozen=True)
class ChartAxis:
    """Columns of `width` steps each, over the part of the day that has data."""

    grid: Grid  # the whole day
    first: int  # step
    width: int
    columns: int
    noon: datetime  # its offset from UTC holds for the whole axis, which so has no gap or overlap on any day

    @classmethod
    def over(cls, site: Site, day: date, span: slice, stations: int) -> "ChartAxis":
        grid = Grid.whole_day(site, day)
        most = MAX_COLUMNS if stations < LARGE_SITE_STATIONS else MAX_COLUMNS_ON_A_LARGE_SITE
        least_s = min((span.stop - span.start) * grid.step_s, SECONDS_PER_DAY) / most
        fitting = (s for s in _ROUND_WIDTHS_S if s >= least_s and s % grid.step_s == 0)
        width = max(int(np.ceil(next(fitting, least_s) / grid.step_s)), 1)
        first = span.start // width * width
        return cls(grid, first, width, -((first - span.stop) // width), site.midnight(day) + timedelta(hours=12))

    @property
    def start_s(self) -> float:
        return self.grid.start_s + self.first * self.grid.step_s

    @property
    def column_s(self) -> float:
        return self.width * self.grid.step_s

    def folded(self, values: Floats) -> Floats:
        """(..., step of the day) as (..., column, step of the column)."""
        return fold(values[..., self.first : self.first + self.columns * self.width], self.width)

    def line(self, values: Floats, decimals: int) -> list[Any]:
        return plain(mean_of_known(self.folded(values), -1), decimals)

    def against_usual(self, today: Floats, earlier: list[Floats], decimals: int) -> dict[str, list[Any]]:
        """Today's line, with the median and range of the earlier days where there are any."""
        lines = {"today": self.line(today, decimals)}
        days = np.array([mean_of_known(self.folded(values), -1) for values in earlier]).reshape(
            len(earlier), self.columns
        )
        if (known := np.isfinite(days).any(axis=0)).any():
            usual = np.full(self.columns, np.nan)
            usual[known] = np.nanmedian(days[:, known], axis=0)
            spread = {"low": np.fmin.reduce(days), "usual": usual, "high": np.fmax.reduce(days)}
            lines |= {name: plain(row, decimals) for name, row in spread.items()}
        return lines

    def by_the_clock(self, values: Floats, grid: Grid) -> Floats:
        """Another day's values at this day's steps, matched by the wall clock."""
        zone, step_s = str(self.noon.tzinfo), int(grid.step_s)
        profile = np.full(SECONDS_PER_DAY // step_s, np.nan)
        profile[grid.clock_s(zone) // step_s] = values
        return profile[self.grid.clock_s(zone) // step_s]

    def axis_ms(self, epoch_s: float) -> int:
        """A moment as the charts take it: the site's clock, read as if it were UTC."""
        return round(1000 * (epoch_s + (self.noon.utcoffset() or timedelta()).total_seconds()))

    def clock(self, epoch_s: float) -> str:
        return f"{datetime.fromtimestamp(self.axis_ms(epoch_s) / 1000, UTC):%H:%M}"

    def part_of_day(self) -> str | None:
        """The hours that have data, if they are far from all."""
        if not 0 < self.columns * self.width < NEARLY_ALL_DAY * self.grid.size:
            return None
        return f"{self.clock(self.start_s)} to {self.clock(self.start_s + self.columns * self.column_s)}"

    def for_charts(self) -> dict[str, object]:
        return {
            "start": self.axis_ms(self.start_s),
            "step": 1000 * self.column_s,
            "columns": self.columns,
            "zone": self.noon.tzname(),
        }


def fold(values: Floats, width: int) -> Floats:
    """The last axis in groups of `width`, the last of them padded with NaN."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % width)]
    padded = np.pad(values, padding, constant_values=np.nan)
    return padded.reshape(*values.shape[:-1], padded.shape[-1] // width, width)


def plain(values: Floats, decimals: int) -> list[Any]:
    """Rounded, and with None for NaN, which JSON lacks."""
    rounded = pl.Series(values, dtype=pl.Float64, nan_to_null=True).round(decimals)
    return (rounded if decimals else rounded.cast(pl.Int64)).to_list()
