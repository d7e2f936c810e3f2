"""Each station's and lane's usable values by the hour. `prepare` stores them, so that `impute` can look back a year."""

from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import LANE_TRAFFIC, OBSERVED, OBSERVED_HOURS
from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.tasks.shared.hourly import HOUR_US
from roadlake.tasks.shared.resampling import scan_on_grid
from roadlake.units import MICROSECONDS, SECONDS_PER_HOUR

MIN_COVERED_SHARE = 0.6  # of an hour; a smaller part is biased while traffic rises or falls

# By the key of the rows: the table that is summarised, and its columns that are.
_SOURCES = {
    "station_id": (OBSERVED, ("flow_vph", "occupancy", "speed_mph", "saturation")),
    "detector_id": (LANE_TRAFFIC, ("flow_vph", "speed_mph")),
}


def hourly_means(site: Site, day: date, rows: pl.LazyFrame, key: str) -> pl.DataFrame:
    """Rows of `observed_hours`, from rows of `observed` by `station_id` or of `lane_traffic` by `detector_id`.

    Speeds get a plain mean too, because the linear regressions that use them are then applied to single steps.
    """
    midnight_us = round(site.midnight(day).timestamp() * MICROSECONDS)
    columns = _SOURCES[key][1]
    frame = rows.select(key, "ts", *columns).collect()
    if frame.is_empty():
        return OBSERVED_HOURS.empty()

    # Rows come in runs of one key and hour. Adding those up first is several times as fast as grouping the rows.
    hour = (frame["ts"].to_physical().to_numpy() - midnight_us) // HOUR_US
    is_first = np.append(True, hour[1:] != hour[:-1])
    is_first[frame[key].rle().struct.field("len").cum_sum().to_numpy()[:-1]] = True
    starts = np.flatnonzero(is_first)
    runs: dict[str, Any] = {key: frame[key].gather(starts), "ts": midnight_us + hour[starts] * HOUR_US}
    for column in columns:
        if not frame[column].count():
            runs[column] = runs[f"{column}_steps"] = np.zeros(len(starts))
            continue
        values = frame[column].cast(pl.Float64).to_numpy()
        runs[column] = np.add.reduceat(np.fmax(values, 0), starts)
        runs[f"{column}_steps"] = np.add.reduceat(values >= 0, starts, dtype=np.int32)

    min_steps = MIN_COVERED_SHARE * SECONDS_PER_HOUR / site.settings.step_s
    steps = {column: pl.col(f"{column}_steps") for column in columns}
    means = (
        pl.LazyFrame(runs)
        .group_by(key, "ts", maintain_order=True)
        .sum()
        .select(
            pl.col(key).cast(pl.String),
            pl.col("ts").cast(TIMESTAMP),
            *(pl.when(steps[column] >= min_steps).then(pl.col(column) / steps[column]) for column in columns),
        )
    )
    return pl.concat([OBSERVED_HOURS.empty(), means.collect()], how="diagonal")


def read_observed_hours(site: Site, day: date, key: str, ids: Sequence[str]) -> pl.DataFrame:
    """A day's rows for these stations or detectors. For a day that was prepared in format 1, they are computed."""
    is_wanted = pl.col(key).is_in(ids)
    record = site.lake.record("prepare", day)
    if record is None or record.rows(OBSERVED_HOURS.name):
        return site.lake.scan(OBSERVED_HOURS, day).filter(is_wanted).collect()
    return hourly_means(site, day, scan_on_grid(site, _SOURCES[key][0], day).filter(is_wanted), key)
