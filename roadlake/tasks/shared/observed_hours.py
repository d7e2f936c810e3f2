"""Each station's and lane's usable values by the hour. `prepare` stores them, so that `impute` can look back a year."""

from collections.abc import Sequence
from datetime import date

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import LANE_TRAFFIC, OBSERVED, OBSERVED_HOURS
from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.tasks.shared.grid import MICROSECONDS
from roadlake.tasks.shared.hourly import HOUR_US
from roadlake.tasks.shared.resampling import scan_on_grid
from roadlake.units import SECONDS_PER_HOUR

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
    hour_us = (pl.col("ts").to_physical() - midnight_us) // HOUR_US * HOUR_US + midnight_us
    columns = _SOURCES[key][1]
    min_steps = MIN_COVERED_SHARE * SECONDS_PER_HOUR / site.settings.step_s
    means = (
        rows.select(key, pl.col(columns).cast(pl.Float64).fill_nan(None), ts=hour_us)
        .group_by(key, "ts", maintain_order=True)
        .agg(pl.col(columns).mean(), pl.col(columns).count().name.suffix("_steps"))
        .select(
            pl.col(key).cast(pl.String),
            pl.col("ts").cast(TIMESTAMP),
            *(pl.when(pl.col(f"{column}_steps") >= min_steps).then(column) for column in columns),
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
