"""Portland's PORTAL archive: 20-second loop data, with its tables of detectors and stations."""

from collections.abc import Iterator

import polars as pl

from roadlake.data_lake.readers.base import AGENCY_INVENTORY, IMPLIED_BY_A_FEED, Batch
from roadlake.data_lake.readers.inventory import known_position, lane_number, listed_once, milepost, position
from roadlake.data_lake.readers.measures import measure, readings
from roadlake.data_lake.readers.numbers import parse_numbers
from roadlake.data_lake.readers.rows import Rows, Table
from roadlake.data_lake.readers.sheets import Header


def recognises_loops(header: Header) -> bool:
    return header.has("detectorid", "starttime", "volume")


def recognises_detectors(header: Header) -> bool:
    return header.has("detectorid", "stationid", "lanenumber")


def recognises_stations(header: Header) -> bool:
    return header.has("stationid", "highwayid", "milepost") and not header.has("detectorid")


def read_loops(table: Table) -> Iterator[Batch]:
    """The interval is inferred, since the archive also exports coarser ones. Flagged values are kept as received."""
    for rows in table.rows():
        times = rows.times("starttime", usual_order="month_first")
        detector = {"detector_id": rows.serial("detectorid", required=True)}
        for ours, theirs in (("volume", "volume"), ("occupancy_pct", "occupancy"), ("speed_mph", "speed")):
            if table.header.has(theirs):
                detector |= measure(rows, ours, theirs)
        yield readings(rows, times, [detector])


def read_detectors(table: Table) -> Iterator[Batch]:
    for rows in table.all_rows():
        listing = rows.frame(
            detector_id=rows.serial("detectorid", required=True),
            station_id=rows.serial("stationid", required=True),
            lane=lane_number(rows, "lanenumber"),
            **_place(rows),
        )
        listing, duplicates = listed_once(rows, listing, "detectorid")
        yield rows.batch(
            detectors=listing.with_columns(in_station_total=True, expected=True, trust=AGENCY_INVENTORY),
            stations=listing.unique("station_id", maintain_order=True).with_columns(trust=IMPLIED_BY_A_FEED),
            duplicates=duplicates,
        )


def read_stations(table: Table) -> Iterator[Batch]:
    for rows in table.all_rows():
        place = position(rows, "lat", "lon")
        if table.header.has("latlon"):
            halves = rows.text("latlon").str.split_exact(",", 1).struct.unnest()
            north, east = map(parse_numbers, halves)
            place, on_earth = known_position(north, east), (north.abs() <= 90) & (east.abs() <= 180)
            rows.refuse(halves.to_series().is_not_null() & ~on_earth.fill_null(False), "latlon", "is not lat,lon")
        stations = rows.frame(
            station_id=rows.serial("stationid", required=True),
            **_place(rows),
            lanes=lane_number(rows, "numberlanes"),
            **place,
            upstream=rows.serial("upstream"),
            downstream=rows.serial("downstream"),
        )
        stations, duplicates = listed_once(rows, stations, "stationid")
        yield rows.batch(stations=_with_direction(stations).with_columns(trust=AGENCY_INVENTORY), duplicates=duplicates)


def _place(rows: Rows) -> dict[str, pl.Series]:
    return {
        "name": rows.text("locationtext"),
        "corridor": "highway " + rows.serial("highwayid"),  # an ID stands for one direction of a highway
        "milepost": milepost(rows, "milepost"),
    }


def _with_direction(stations: pl.DataFrame) -> pl.DataFrame:
    """Mileposts increase along a highway if most stations' downstream neighbours have higher ones."""

    def gain_to(neighbour: str) -> pl.Expr:
        there = pl.col(neighbour).replace_strict(stations["station_id"], stations["milepost"], default=None)
        return (there.cast(pl.Float64) - pl.col("milepost")).sign().fill_null(0)

    votes = pl.col("vote").sum().over("corridor")
    return stations.with_columns(vote=gain_to("downstream") - gain_to("upstream")).with_columns(
        direction=pl.when(votes > 0).then(pl.lit("increasing")).when(votes < 0).then(pl.lit("decreasing"))
    )
