"""The native probes table. Only time, place, heading and speed are read: no other cell is stored or quoted."""

from collections.abc import Iterator

import polars as pl

from roadlake.data_lake.readers.base import Batch
from roadlake.data_lake.readers.inventory import MAX_MILES
from roadlake.data_lake.readers.measures import measure
from roadlake.data_lake.readers.native import ColumnMap, row_times
from roadlake.data_lake.readers.rows import Table
from roadlake.data_lake.readers.sheets import Header
from roadlake.data_lake.settings.source import PLACE_COLUMNS

_RANGES = {"milepost": (-MAX_MILES, MAX_MILES), "lat": (-90, 90), "lon": (-180, 180), "heading": (-360, 360)}
# Rows of many vehicles come in any order, which so cannot tell the two passes apart as it does for a detector.
_REPEATED_HOUR = "probes in the hour that clocks repeat are all taken as its first pass; give their stamps an offset"


def recognises(header: Header) -> bool:
    located = header.has("corridor", "milepost") or header.has("lat", "lon")
    return bool(located and header.has("timestamp") and header.first("speed_mph", "speed_kmh"))


def read(table: Table) -> Iterator[Batch]:
    names = ("timestamp", table.header.first("speed_mph", "speed_kmh") or "", *PLACE_COLUMNS)
    return read_mapped(table, {name: name for name in names if table.header.has(name)})


def read_mapped(table: Table, columns: ColumnMap) -> Iterator[Batch]:
    speed = "speed_mph" if "speed_mph" in columns else "speed_kmh"
    for rows in table.rows(private=True):
        times = row_times(rows, columns["timestamp"])
        points = times.select("ts", **measure(rows, speed, str(columns[speed])))
        for name, bounds in _RANGES.items():
            values = rows.number(str(columns[name]), *bounds) if name in columns else pl.lit(None, pl.Float64)
            points = points.with_columns(values.alias(name))
        corridor = rows.text(str(columns["corridor"])) if "corridor" in columns else pl.lit(None, pl.String)
        points = points.with_columns(corridor=corridor)
        on_corridor = points["corridor"].is_not_null() & points["milepost"].is_not_null()
        on_map = points["lat"].is_not_null() & points["lon"].is_not_null()
        place = "milepost" if "milepost" in columns else "lat"
        rows.refuse(~on_corridor & ~on_map, str(columns[place]), "or the other half of the position is empty")
        # A position on the road needs no coordinates, so none are kept.
        points = points.with_columns(pl.when(~on_corridor).then(pl.col("lat", "lon", "heading")))
        filled = points["speed_mph"].is_not_null()
        yield rows.batch(
            filled,
            probes=points.filter(rows.good & filled),
            warnings=[_REPEATED_HOUR] if times["ts_late"].count() else [],
        )
