"""Two days of real readings as a native table in local time, with its step: for tests to put changes into."""

from datetime import timedelta

import polars as pl

from tests.support import real_data

STATION = pl.col("station_id")
TIME = pl.col("timestamp")
VOLUME = pl.col("volume")
MEASURES = ("volume", "occupancy", "speed_mph")


def i24():
    wide = pl.concat(pl.read_csv(real_data(f"i24/2024-07-{day}.csv"), infer_schema_length=None) for day in ("09", "10"))
    lanes = [
        wide.select(
            station_id=pl.col("tdot_milemarker").cast(pl.String),
            lane=lane,
            timestamp=pl.from_epoch("time_unix_fix") - timedelta(hours=5, seconds=30),
            volume=pl.col(f"lane{lane}_volume"),
            occupancy=pl.col(f"lane{lane}_occ") / 100,
            speed_mph=pl.col(f"lane{lane}_speed"),
        )
        for lane in (1, 2, 3, 4)
    ]
    return pl.concat(lanes).drop_nulls("volume"), 30


def orange():
    rows = pl.read_csv(real_data("orange/readings.csv.gz"), try_parse_dates=True).cast({"station_id": pl.String})
    return rows.filter(TIME.dt.day().is_in([18, 19])).with_columns(lane=0), 300


def whole_stations(rows, count, skip=0):
    """The stations with the most readings, and `step`, the number of each time stamp within its day."""
    ids = rows.group_by(STATION).len().sort("len", STATION, descending=True)["station_id"][skip : skip + count]
    step = TIME.rank("dense").over(TIME.dt.date()) - 1
    return rows.filter(STATION.is_in(ids.implode())).with_columns(VOLUME.cast(float), step=step), ids.to_list()
