"""Sound readings, to which the tests of `prepare`, of its gate and of its causal form add faults."""

from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.tables.ingest import DETECTORS_SEEN, READINGS
from roadlake.tasks.shared.grid import Grid
from tests.support import put

DAY = date(2024, 5, 14)
HOUR = pl.col("ts").dt.convert_time_zone("America/Chicago").dt.hour()


def readings(site, day=DAY, stations="AB"):
    """Three lanes a station at 30 s, with vehicles of 26 ft, at 64 mph but for a queue from 17:00 to 18:00."""
    grid = Grid.whole_day(site, day)
    rng = np.random.default_rng(day.toordinal())
    ids = [f"{station}:{lane}" for station in stations for lane in (1, 2, 3)]
    hour = np.arange(grid.size) / 120
    volume = rng.poisson(0.5 + 7 * np.exp(-(((hour - 13) / 6) ** 4)), (len(ids), grid.size)).astype(float)
    speed = (np.where(hour // 1 == 17, 20, 64) + rng.normal(0, 2, volume.shape)).round()
    occupancy = (volume * rng.normal(26, 1, volume.shape) / (44 * speed)).round(4)
    values = {"volume": volume, "occupancy": occupancy, "speed_mph": np.where(volume > 0, speed, np.nan)}
    name = pl.col("detector_id").str
    return grid.frame(ids, values, "detector_id").with_columns(
        station_id=name.head(-2), lane=name.tail(1).cast(pl.Int32), interval_s=30.0
    )


def change(frame, where, **values):
    return frame.with_columns(pl.when(where).then(new).otherwise(name).alias(name) for name, new in values.items())


def put_readings(site, frame, day=DAY):
    put(site, day, {READINGS: frame, DETECTORS_SEEN: frame.unique("detector_id")})
