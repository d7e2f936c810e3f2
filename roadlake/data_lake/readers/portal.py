"""Portland's PORTAL archive: 20-second loop data, and its tables of detectors and stations."""

from collections.abc import Iterator

import polars as pl

from roadlake.data_lake.readers.base import TRUST_AGENCY, TRUST_FEED, Batch
from roadlake.data_lake.readers.inventory import (
    deduplicate_listing,
    mask_zero_coordinates,
    read_coordinates,
    read_lane_number,
    read_milepost,
)
from roadlake.data_lake.readers.measures import Columns, measure, readings
from roadlake.data_lake.readers.numbers import parse_numbers
from roadlake.data_lake.readers.rows import Rows, Table
from roadlake.data_lake.readers.sheets import Header

_MEASUREMENTS = {"volume": "volume", "occupancy_pct": "occupancy", "speed_mph": "speed"}


def recognises_loops(header: Header) -> bool:
    return header.has("detectorid", "starttime", "volume")


def recognises_detectors(header: Header) -> bool:
    return header.has("detectorid", "stationid", "lanenumber")


def recognises_stations(header: Header) -> bool:
    return header.has("stationid", "highwayid", "milepost") and not header.has("detectorid")


def read_loops(table: Table) -> Iterator[Batch]:
    """The interval is inferred, because the archive also exports longer ones. Flagged values are kept as received."""
    for rows in table.rows():
        times = rows.times("starttime", usual_order="month_first")
        detector = {"detector_id": rows.numeric_id("detectorid", required=True)}
        for native_name, file_name in _MEASUREMENTS.items():
            if table.header.has(file_name):
                detector |= measure(rows, native_name, file_name)
        yield readings(rows, times, [detector])


def read_detectors(table: Table) -> Iterator[Batch]:
    """Read the detectors. They also imply their stations, for a site that lacks the table of stations."""
    for rows in table.all_rows():
        detectors = rows.frame(
            detector_id=rows.numeric_id("detectorid", required=True),
            station_id=rows.numeric_id("stationid", required=True),
            lane=read_lane_number(rows, "lanenumber"),
            **_read_location(rows),
        )
        detectors, duplicates = deduplicate_listing(rows, detectors, "detectorid")
        yield rows.batch(
            detectors=detectors.with_columns(in_station_total=True, expected=True, trust=TRUST_AGENCY),
            stations=detectors.unique("station_id", maintain_order=True).with_columns(trust=TRUST_FEED),
            duplicates=duplicates,
        )


def read_stations(table: Table) -> Iterator[Batch]:
    """Read the stations, and derive each highway's direction from their links to their neighbours."""
    for rows in table.all_rows():
        coordinates = read_coordinates(rows, "lat", "lon")
        if table.header.has("latlon"):
            coordinates = _read_latlon(rows)
        stations = rows.frame(
            station_id=rows.numeric_id("stationid", required=True),
            **_read_location(rows),
            lanes=read_lane_number(rows, "numberlanes"),
            **coordinates,
            upstream=rows.numeric_id("upstream"),
            downstream=rows.numeric_id("downstream"),
        )
        stations, duplicates = deduplicate_listing(rows, stations, "stationid")
        yield rows.batch(stations=_add_direction(stations).with_columns(trust=TRUST_AGENCY), duplicates=duplicates)


def _read_location(rows: Rows) -> Columns:
    return {
        "name": rows.text("locationtext"),
        "corridor": "highway " + rows.numeric_id("highwayid"),  # an ID stands for one direction of a highway
        "milepost": read_milepost(rows, "milepost"),
    }


def _read_latlon(rows: Rows) -> Columns:
    """Read both coordinates from one column, written like "45.4,-122.5"."""
    lat_text, lon_text = rows.text("latlon").str.split_exact(",", 1).struct.unnest()
    lat = parse_numbers(lat_text)
    lon = parse_numbers(lon_text)
    in_range = ((lat.abs() <= 90) & (lon.abs() <= 180)).fill_null(False)
    rows.reject(lat_text.is_not_null() & ~in_range, "latlon", "is not lat,lon")
    return mask_zero_coordinates(lat, lon)


def _add_direction(stations: pl.DataFrame) -> pl.DataFrame:
    """Add `direction`, by a vote of each highway's stations on whether mileposts increase downstream."""

    def sign_towards(neighbour: str) -> pl.Expr:
        """1 if the neighbour's milepost is higher, -1 if it is lower, and 0 if it is equal or unknown."""
        milepost = pl.col(neighbour).replace_strict(stations["station_id"], stations["milepost"], default=None)
        return (milepost.cast(pl.Float64) - pl.col("milepost")).sign().fill_null(0)

    stations = stations.with_columns(vote=sign_towards("downstream") - sign_towards("upstream"))
    votes = pl.col("vote").sum().over("corridor")
    direction = pl.when(votes > 0).then(pl.lit("increasing")).when(votes < 0).then(pl.lit("decreasing"))
    return stations.with_columns(direction=direction)
