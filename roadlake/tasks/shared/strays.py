"""The one rule for a detector that has too few readings to be more than a mistake in a row's lane or ID.

`ingest` uses it so that such a lane does not displace a detector of the whole station. `prepare` uses it to leave the
detector out of the station's total, and to forget it on the days after.

The share is of time and not of readings, so that a sound detector with long intervals is not taken for a stray one.
"""

import polars as pl

MAX_STRAY_SHARE = 0.02  # of the time that the best detector of its station covers
MAX_STRAY_READINGS = 3  # or no more than these,
MAX_STRAY_SHARE_OF_FEW = 0.125  # with no more than this share, which is three readings of an hourly feed


def has_few_readings() -> pl.Expr:
    """Whether a detector has very few readings beside the others of its station, or beside those of the whole site.

    The frame has a row for each detector of one day, with `station_id`, `readings` and `interval_s` as in
    `detectors_seen`. A detector without readings does not have few.
    """
    readings = pl.col("readings")
    covered_s = readings * pl.col("interval_s")
    station_covered_s = covered_s.max().over("station_id")
    is_little_at_station = covered_s <= MAX_STRAY_SHARE * station_covered_s

    # A station that consists of stray rows has only the site to be compared with.
    usual_covered_s = pl.max_horizontal(station_covered_s, covered_s.quantile(0.5, "higher"))
    is_little_at_site = (readings <= MAX_STRAY_READINGS) & (covered_s <= MAX_STRAY_SHARE_OF_FEW * usual_covered_s)

    return (is_little_at_station | is_little_at_site).fill_null(False)
