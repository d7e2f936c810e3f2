"""The native inventory tables: stations.csv and edges.csv."""

from collections.abc import Iterator

import polars as pl

from roadlake.data_lake.readers.base import USERS_TABLE, Batch
from roadlake.data_lake.readers.rows import Rows, Table
from roadlake.data_lake.readers.sheets import Header
from roadlake.data_lake.settings.source import MAX_LANE, MEASURE_COLUMNS
from roadlake.units import KM_PER_MILE

KINDS = ("mainline", "on_ramp", "off_ramp", "junction", "other")
DIRECTIONS = ("increasing", "decreasing")
MAX_MILES = 100_000
MAX_LIMIT_MPH = 200
_TOTALS = r"(?i)^((grand )?totals?|sum):?$"
_DESCRIBING = ("corridor", "milepost", "direction", "lanes", "kind", "lat", "lon", "speed_limit_mph")
_LIKELY_MEANT = {
    "latitude": "lat",
    "longitude": "lon",
    "lng": "lon",
    "mile_marker": "milepost",
    "speed_limit": "speed_limit_mph",
    "num_lanes": "lanes",
}


def recognises_stations(header: Header) -> bool:
    """Not a table of readings with misnamed columns, whose rows would all be taken for stations."""
    measured = header.first("timestamp", "time", "date", "datetime", "ts", "speed", "count", *MEASURE_COLUMNS)
    return header.has("station_id") and not measured and bool(header.first(*_DESCRIBING))


def recognises_edges(header: Header) -> bool:
    return header.has("from_id", "to_id")


def read_stations(table: Table) -> Iterator[Batch]:
    header = table.header
    misnamed = {theirs: ours for theirs, ours in _LIKELY_MEANT.items() if header.has(theirs) and not header.has(ours)}
    yield Batch(warnings=[f"the column {theirs} is ignored; call it {ours}" for theirs, ours in misnamed.items()])
    for rows in table.all_rows():
        limit_kmh = rows.number("speed_limit_kmh", 1, MAX_LIMIT_MPH * KM_PER_MILE)
        stations = rows.frame(
            station_id=rows.text("station_id", required=True),
            name=rows.text("name"),
            corridor=rows.text("corridor"),
            milepost=milepost(rows, "milepost"),
            direction=rows.choice("direction", DIRECTIONS),
            lanes=lane_number(rows, "lanes"),
            kind=rows.choice("kind", KINDS),
            **position(rows, "lat", "lon"),
            speed_limit_mph=rows.number("speed_limit_mph", 1, MAX_LIMIT_MPH).fill_null(limit_kmh / KM_PER_MILE),
            valid_from=rows.dates("valid_from"),
            valid_to=rows.dates("valid_to"),
        )
        rows.refuse(stations["station_id"].str.contains(_TOTALS), "station_id", "marks a row of totals")
        rows.refuse(stations["valid_to"] < stations["valid_from"], "valid_to", "is before valid_from")
        stations, duplicates = listed_once(rows, stations, "station_id", "valid_from")
        yield rows.batch(stations=stations.with_columns(trust=USERS_TABLE), duplicates=duplicates)


def read_edges(table: Table) -> Iterator[Batch]:
    for rows in table.all_rows():
        edges = rows.frame(
            from_id=rows.text("from_id", required=True),
            to_id=rows.text("to_id", required=True),
            length_mi=rows.number("length_mi", 0, MAX_MILES),
        ).filter(rows.good)
        yield rows.batch(edges=edges.unique(maintain_order=True), duplicates=edges.height - edges.n_unique())


def position(rows: Rows, lat: str, lon: str) -> dict[str, pl.Series]:
    """`lat` and `lon` in degrees."""
    return known_position(rows.number(lat, -90, 90), rows.number(lon, -180, 180))


def known_position(north: pl.Series, east: pl.Series) -> dict[str, pl.Series]:
    """Agencies write an unknown position as 0, 0."""
    unknown = ((north == 0) & (east == 0)).fill_null(False)
    return {"lat": north.set(unknown, None), "lon": east.set(unknown, None)}


def milepost(rows: Rows, column: str) -> pl.Series:
    return rows.number(column, -MAX_MILES, MAX_MILES)


def lane_number(rows: Rows, column: str) -> pl.Series:
    """A lane, or how many there are. In an inventory, 0 is unknown."""
    return rows.whole(column, 0, MAX_LANE).replace(0, None)


def listed_once(rows: Rows, listing: pl.DataFrame, column: str, *also: str) -> tuple[pl.DataFrame, int]:
    """The good rows, and how many only repeat one. A row that contradicts an earlier one is rejected.

    The listing's first column is its ID, read from the table's `column`.
    """
    marked = listing.with_columns(good=rows.good)
    repeated = ~marked.select(pl.struct(pl.all()).is_first_distinct()).to_series() & rows.good
    again = ~marked.select(pl.struct(listing.columns[0], *also, "good").is_first_distinct()).to_series()
    rows.refuse(again & ~repeated, column, "is listed again, with other values")
    return listing.filter(rows.good & ~repeated), int(repeated.sum())
