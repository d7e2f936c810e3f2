"""Today's readings and those of the earlier days, as arrays on today's clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.table import TableSpec
from roadlake.models.arrays import Floats
from roadlake.tasks.shared.calendar import like_days
from roadlake.tasks.shared.grid import Grid

MAX_CELLS = 55_000_000  # stations × steps × earlier days held in memory, per variable
UNLIKE_WEIGHT = 0.02  # of a weekday in a weekend's profile and the reverse: it counts only for want of better


@dataclass(frozen=True)
class Days:
    site: Site
    today: date
    grid: Grid
    earlier: list[date]

    @classmethod
    def before(cls, site: Site, today: date, grid: Grid, stations: int) -> "Days":
        """As many days of the window as fit in memory: those of today's type first, and the latest of them."""
        window = timedelta(min(site.settings.impute.history_days, (today - date.min).days))
        prepared = site.lake.days("prepare", today - window, today - timedelta(1))
        alike = like_days(site, today, prepared)
        best = sorted(prepared, key=lambda day: (day in alike, day), reverse=True)
        return cls(site, today, grid, sorted(best[: max(1, MAX_CELLS // (stations * grid.size))]))

    @property
    def weights(self) -> Floats:
        alike = like_days(self.site, self.today, self.earlier)
        return np.array([1.0 if day in alike else UNLIKE_WEIGHT for day in self.earlier])

    def read(self, table: TableSpec, key: str, ids: Sequence[str], columns: Sequence[str]) -> dict[str, Floats]:
        """Each column as (day, id, time) with today last. A column that nobody measured today is left out."""
        today = self._read_day(table, self.today, self.grid, key, ids, columns)
        measured = [column for column in columns if np.isfinite(today[column]).any()]
        arrays = {
            column: np.empty((len(self.earlier) + 1, len(ids), self.grid.size), np.float32) for column in measured
        }
        for column in measured:
            arrays[column][-1] = today.pop(column)
        zone = self.site.settings.timezone
        for number, day in enumerate(self.earlier if measured else []):
            grid = Grid.whole_day(self.site, day)
            clock_s = grid.clock_s(zone)
            order = np.argsort(clock_s, kind="stable")  # the hour that repeats in autumn is out of order
            same_time = order[np.searchsorted(clock_s[order], self.grid.clock_s(zone)).clip(max=grid.size - 1)]
            for column, values in self._read_day(table, day, grid, key, ids, measured).items():
                arrays[column][number] = values[:, same_time]
        return arrays

    def _read_day(
        self, table: TableSpec, day: date, grid: Grid, key: str, ids: Sequence[str], columns: Sequence[str]
    ) -> dict[str, Floats]:
        return grid.arrays(self.site.lake.scan(table, day), ids, columns, key, np.float32)
