"""SCATS volume tables: one row per junction, approach and day, with 96 counts of 15 minutes in V00 to V95.

A junction becomes a station, and each of its approaches a detector.
"""

from collections.abc import Iterator

import polars as pl

from roadlake.data_lake.readers.base import TRUST_FEED, Batch
from roadlake.data_lake.readers.inventory import read_coordinates
from roadlake.data_lake.readers.measures import measure
from roadlake.data_lake.readers.rows import Rows, Table
from roadlake.data_lake.readers.sheets import Header
from roadlake.data_lake.readers.timestamps import WALL_TIME, localise

INTERVAL_S = 900
BINS = tuple(f"V{number:02}" for number in range(96))

# The names that each column has in different exports.
_JUNCTION_COLUMNS = ("SCATS Number", "NB_SCATS_SITE", "Site")
_APPROACH_COLUMNS = ("VR Internal Loc", "NB_DETECTOR", "Detector", "Location")
_DATE_COLUMNS = ("Date", "QT_INTERVAL_COUNT")

_ROW_COLUMNS = ("station_id", "detector_id", "lane", "interval_s")  # the same for all readings of a row


def recognises(header: Header) -> bool:
    return bool(header.has(*BINS) and header.first(*_JUNCTION_COLUMNS) and header.first(*_DATE_COLUMNS))


def read(table: Table) -> Iterator[Batch]:
    """Yield the readings, and then the junctions, each at the mean position of its approaches."""
    positions = []
    for rows in table.rows():
        days = _read_days(rows)
        has_count = days.select(pl.any_horizontal(pl.col(BINS) >= 0).fill_null(False)).to_series()
        days = days.filter(rows.valid)
        positions.append(days.select("station_id", "detector_id", "lat", "lon").unique())
        counts = _unpivot_bins(days, table.context.zone)
        warnings = []
        if counts["ts"].has_nulls():
            if moved := counts.filter(pl.col("ts").is_null())["volume"].sum():
                warnings.append(f"{moved:,.0f} vehicles in the hour that clocks skip are added to the interval before")
            counts = _move_skipped_hour(counts)
        yield rows.batch(has_count, readings=counts.select("ts", "volume", *_ROW_COLUMNS), warnings=warnings)
    if positions:
        approaches = pl.concat(positions).unique().sort(pl.all())
        junctions = approaches.group_by("station_id").agg(pl.col("lat", "lon").mean())
        yield Batch(stations=junctions.with_columns(kind=pl.lit("junction"), trust=TRUST_FEED))


def _read_days(rows: Rows) -> pl.DataFrame:
    """Parse the rows, which keep their 96 columns. In a table without approaches, a row is the whole junction."""
    header = rows.table.header
    junction = rows.numeric_id(header.first(*_JUNCTION_COLUMNS) or "", required=True)
    approach_column = header.first(*_APPROACH_COLUMNS)
    approach = rows.numeric_id(approach_column, required=True) if approach_column else "0"
    day = rows.dates(header.first(*_DATE_COLUMNS) or "", "day_first", required=True)
    return rows.frame(
        line=rows.lines,
        station_id=junction,
        detector_id=junction + ":" + approach,
        lane=pl.lit(None if approach_column else 0, pl.Int32),
        midnight=day.cast(WALL_TIME),
        **read_coordinates(rows, "NB_LATITUDE", "NB_LONGITUDE"),
        **{name: measure(rows, "volume", name)["volume"] for name in BINS},
    )


def _unpivot_bins(days: pl.DataFrame, zone: str) -> pl.DataFrame:
    """Return one row per count. `ts` is NULL in the hour that clocks skip."""
    index = ["line", "station_id", "detector_id", "lane", "midnight"]
    counts = days.unpivot(BINS, index=index, variable_name="bin", value_name="volume")
    counts = counts.filter(pl.col("volume") >= 0)  # a negative value is a fault code
    bin_number = pl.col("bin").str.slice(1).cast(pl.Int64)
    wall = counts.select(pl.col("midnight") + pl.duration(seconds=bin_number * INTERVAL_S)).to_series()
    # A day has 96 columns even when clocks change, so a repeated hour is taken as its first pass.
    return counts.with_columns(localise(wall, zone)["ts"], interval_s=INTERVAL_S)


def _move_skipped_hour(counts: pl.DataFrame) -> pl.DataFrame:
    """Add the counts of the skipped hour to the interval before it.

    Controllers record the last count before the change of clocks in a column whose time does not exist.
    """
    nearest_ts = pl.col("ts").forward_fill().backward_fill().over("line")
    intervals = counts.with_columns(nearest_ts).drop_nulls("ts").group_by("line", "ts", maintain_order=True)
    return intervals.agg(pl.col("volume").sum(), pl.col(_ROW_COLUMNS).first())
