"""Reads earlier days into (station, day, slot) arrays. A slot is an interval of the day by the wall clock."""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.data_lake.calendar import holidays
from roadlake.data_lake.site import Site
from roadlake.data_lake.time_zones import wall_time
from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.outlook.history import DayHistory, DayKinds
from roadlake.tasks.shared.grid import SLICE_ROWS
from roadlake.tasks.shared.quarter_hours import interval_of, scan_quarter_hours
from roadlake.units import MICROSECONDS, SECONDS_PER_DAY

VARIABLES = ("speed_mph", "flow_vph")
_EPOCH = date(1970, 1, 1)


class Slots(NamedTuple):
    """The slots of the days from `first` to `last`, numbered through."""

    site: Site
    first: date
    last: date

    @property
    def shape(self) -> tuple[int, int]:
        """(day, slot)."""
        return (self.last - self.first).days + 1, SECONDS_PER_DAY // interval_of(self.site)

    def numbers(self, ts: pl.Series) -> Ints:
        """The slot in which each moment lies. Moments outside these days get numbers outside the range."""
        clock_s = wall_time(ts, self.site.settings.timezone).dt.epoch("us").to_numpy() // MICROSECONDS
        return (clock_s - (self.first - _EPOCH).days * SECONDS_PER_DAY) // interval_of(self.site)

    def mark(self, ids: list[str], spans: pl.DataFrame) -> Bools:
        """(station, day, slot) which slots the `spans` touch. Those have `station_id`, `started_at` and `ended_at`."""
        slot_count = self.shape[0] * self.shape[1]
        marks = np.zeros((len(ids), slot_count), bool)
        if spans.height:
            rows = spans["station_id"].cast(pl.Enum(ids), strict=False).to_physical()
            starts = self.numbers(spans["started_at"]).clip(0, slot_count)
            stops = (self.numbers(spans["ended_at"] - timedelta(microseconds=1)) + 1).clip(0, slot_count)
            for row, start, stop in zip(rows, starts, stops, strict=True):
                if row is not None:
                    marks[row, start:stop] = True
        return marks.reshape(len(ids), *self.shape)


class DayValues(NamedTuple):
    """Each of `VARIABLES` as a (station, day, slot) array, for the stations in `ids`."""

    slots: Slots
    ids: list[str]
    values: dict[str, Floats]

    def history(self, values: Floats, is_disturbed: Bools) -> DayHistory:
        """The history of a variable on these days."""
        return DayHistory(
            values, is_disturbed, DayKinds.of(self.slots.first, values.shape[1], holidays(self.slots.site))
        )


def read_days(site: Site, first: date, last: date, ids: list[str]) -> DayValues:
    """The usable values of these stations. Of an hour that the clocks repeat, the later one is kept."""
    slots = Slots(site, first, last)
    slot_count = slots.shape[0] * slots.shape[1]
    values = {name: np.full((len(ids), *slots.shape), np.nan, np.float32) for name in VARIABLES}
    station = pl.col("station_id").cast(pl.Enum(ids), strict=False).to_physical().cast(pl.Int64)
    for frame in scan_quarter_hours(site, first, last, SLICE_ROWS) if ids else ():
        rows = frame.select("ts", pl.col(VARIABLES).cast(pl.Float32), station=station).drop_nulls("station").collect()
        cells = rows["station"].to_numpy() * slot_count + slots.numbers(rows["ts"]).clip(0, slot_count - 1)
        for name, array in values.items():
            array.ravel()[cells] = rows[name].to_numpy()
    return DayValues(slots, ids, values)
