"""The time axis that all charts of a day's page share, and the conversion of arrays into chart lines.

A chart has far fewer pixels than a day has steps. So consecutive steps are averaged into columns of a round duration.
"""

import math
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.models.arrays import Floats, mean_of_known, split_last_axis
from roadlake.tasks.shared.grid import Grid
from roadlake.units import SECONDS_PER_DAY

MAX_COLUMNS = 480  # about one for each pixel
MAX_COLUMNS_ON_A_LARGE_SITE = 288  # 5 minutes each, which keeps the page small
LARGE_SITE_STATIONS = 500
MIN_WHOLE_DAY_SHARE = 0.99  # a page says so if its data cover less of the day
ROUND_DURATIONS_S = (1, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1800, 3600)
LINE_DECIMALS = 2

Line = list[float | None]  # a value for each column, ready for JSON


@dataclass(frozen=True)
class ChartAxis:
    """Columns of equal duration, over the part of the day that has data.

    Attributes:
        grid: The steps of the whole day.
        first_step: The step at which the first column begins.
        steps_per_column: How many steps are averaged into a column.
        columns: How many columns there are.
        noon: Local noon. Its offset from UTC holds for the whole axis, which therefore has no gap or overlap when the
            clocks change.
    """

    grid: Grid
    first_step: int
    steps_per_column: int
    columns: int
    noon: datetime

    @classmethod
    def covering(cls, site: Site, day: date, span: slice, station_count: int) -> "ChartAxis":
        """Make the finest axis that covers the steps in `span` with no more columns than are allowed."""
        grid = Grid.whole_day(site, day)
        max_columns = MAX_COLUMNS if station_count < LARGE_SITE_STATIONS else MAX_COLUMNS_ON_A_LARGE_SITE
        span_s = min((span.stop - span.start) * grid.step_s, SECONDS_PER_DAY)
        min_column_s = span_s / max_columns
        suitable_s = [
            seconds for seconds in ROUND_DURATIONS_S if seconds >= min_column_s and seconds % grid.step_s == 0
        ]
        column_s = suitable_s[0] if suitable_s else min_column_s
        steps_per_column = max(math.ceil(column_s / grid.step_s), 1)
        first_step = span.start // steps_per_column * steps_per_column
        columns = math.ceil((span.stop - first_step) / steps_per_column)
        return cls(grid, first_step, steps_per_column, columns, site.midnight(day) + timedelta(hours=12))

    @property
    def start_s(self) -> float:
        """The start of the first column, in epoch seconds."""
        return self.grid.start_s + self.first_step * self.grid.step_s

    @property
    def column_s(self) -> float:
        return self.steps_per_column * self.grid.step_s

    def split_into_columns(self, values: Floats) -> Floats:
        """Reshape (..., step of the day) to (..., column, step of the column)."""
        end_step = self.first_step + self.columns * self.steps_per_column
        return split_last_axis(values[..., self.first_step : end_step], self.steps_per_column)

    def column_means(self, values: Floats) -> Floats:
        """Average (..., step of the day) to (..., column)."""
        return mean_of_known(self.split_into_columns(values), -1)

    def compare_with_usual(self, today: Floats, earlier: list[Floats]) -> dict[str, Line]:
        """Return the line `today` and, if earlier days have values, their median `usual` and range `low` to `high`."""
        lines = {"today": self.column_means(today)}
        days = np.array([self.column_means(values) for values in earlier]).reshape(len(earlier), self.columns)
        has_value = np.isfinite(days).any(axis=0)
        if has_value.any():
            usual = np.full(self.columns, np.nan)
            usual[has_value] = np.nanmedian(days[:, has_value], axis=0)
            lines |= {"low": np.fmin.reduce(days), "usual": usual, "high": np.fmax.reduce(days)}
        return {name: to_json_list(values, LINE_DECIMALS) for name, values in lines.items()}

    def align_by_clock(self, values: Floats, other_grid: Grid) -> Floats:
        """Return another day's values at this day's steps, matched by the wall clock."""
        zone = str(self.noon.tzinfo)
        step_s = int(other_grid.step_s)
        profile = np.full(SECONDS_PER_DAY // step_s, np.nan)
        profile[other_grid.clock_s(zone) // step_s] = values
        return profile[self.grid.clock_s(zone) // step_s]

    def to_chart_ms(self, epoch_s: float) -> int:
        """Convert a moment for the charts, which take the site's clock time as if it were UTC."""
        offset = self.noon.utcoffset() or timedelta()
        return round(1000 * (epoch_s + offset.total_seconds()))

    def format_time(self, epoch_s: float) -> str:
        """Write a moment as the axis labels it, such as `07:30`."""
        return f"{datetime.fromtimestamp(self.to_chart_ms(epoch_s) / 1000, UTC):%H:%M}"

    def format_steps(self, steps: slice) -> str:
        """Write some of the day's steps by the site's clock, such as `07:30 to 24:00`."""
        start, end = (
            datetime.fromtimestamp(self.grid.start_s + step * self.grid.step_s, self.noon.tzinfo)
            for step in (steps.start, steps.stop)
        )
        return f"{start:%H:%M} to {'24:00' if steps.stop >= self.grid.size else format(end, '%H:%M')}"

    def describe_partial_day(self) -> str | None:
        """Return the hours that have data, such as `04:00 to 12:00`. None for a whole day, or one without data."""
        if not 0 < self.columns * self.steps_per_column < MIN_WHOLE_DAY_SHARE * self.grid.size:
            return None
        end_s = self.start_s + self.columns * self.column_s
        return f"{self.format_time(self.start_s)} to {self.format_time(end_s)}"

    def to_json(self) -> dict[str, object]:
        """Describe the axis for the page's script, in milliseconds."""
        return {
            "start": self.to_chart_ms(self.start_s),
            "step": 1000 * self.column_s,
            "columns": self.columns,
            "zone": self.noon.tzname(),
        }


def to_json_list(values: Floats, decimals: int) -> Line:
    """Round the values, and replace NaN, which JSON lacks, with None."""
    rounded = pl.Series(values, dtype=pl.Float64, nan_to_null=True).round(decimals)
    return (rounded if decimals else rounded.cast(pl.Int64)).to_list()
