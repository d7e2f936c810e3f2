"""Berlin's open traffic detection data: hourly counts and speeds per cross-section, and the workbook of positions.

The column names are German. MQ (Messquerschnitt) is a cross-section, which becomes a station. `tag` is the day and
`stunde` the hour. `q_kfz` and `v_kfz` are the count and the speed of all motor vehicles.
"""

from collections.abc import Iterator

import polars as pl

from roadlake.data_lake.readers.base import TRUST_AGENCY, Batch
from roadlake.data_lake.readers.inventory import read_coordinates
from roadlake.data_lake.readers.measures import measure, of_lane, readings
from roadlake.data_lake.readers.rows import Table
from roadlake.data_lake.readers.sheets import Header
from roadlake.data_lake.readers.timestamps import WALL_TIME

INTERVAL_S = 3600
_SPEED_CODES = (-0.5, float("inf"))  # -1 means no speed
_LAT_COLUMN = "BREITE (WGS84)"
_LON_COLUMN = "LÄNGE (WGS84)"


def recognises_hours(header: Header) -> bool:
    return header.has("mq_name", "tag", "stunde", "q_kfz_mq_hr")


def recognises_positions(header: Header) -> bool:
    return header.has("MQ_KURZNAME", _LAT_COLUMN, _LON_COLUMN)


def read_hours(table: Table) -> Iterator[Batch]:
    """Read the hourly values. Each row is a whole station."""
    for rows in table.rows():
        day = rows.dates("tag", "day_first", required=True)
        hour = rows.integer("stunde", 0, 23, required=True).clip(0, 23)  # a rejected hour must not overflow below
        wall = pl.select(pl.lit(day).cast(WALL_TIME) + pl.duration(hours=pl.lit(hour))).to_series()
        section = of_lane(rows, rows.text("mq_name", required=True), 0)
        section |= measure(rows, "volume", "q_kfz_mq_hr")
        section |= measure(rows, "speed_kmh", "v_kfz_mq_hr", _SPEED_CODES)
        yield readings(rows, rows.localise(wall, "stunde"), [section], INTERVAL_S)


def read_positions(table: Table) -> Iterator[Batch]:
    """Read the workbook, which has a row per lane and no mileposts. A corridor is a street and a direction."""
    for rows in table.all_rows():
        street = rows.text("STRASSE")
        lanes = rows.frame(
            station_id=rows.text("MQ_KURZNAME", required=True),
            name=rows.text("POSITION"),
            corridor=(street + " " + rows.text("RICHTUNG")).fill_null(street),
            **read_coordinates(rows, _LAT_COLUMN, _LON_COLUMN),
            in_use=rows.text("DEINSTALLIERT").is_null() & rows.text("ABBAUDATUM").is_null(),  # not removed
        ).filter(rows.valid)
        stations = lanes.group_by("station_id", maintain_order=True).agg(
            pl.col("name", "corridor", "lat", "lon").drop_nulls().first(),
            lanes=pl.col("in_use").sum(),
        )
        yield rows.batch(stations=stations.with_columns(pl.col("lanes").replace(0, None), trust=TRUST_AGENCY))
