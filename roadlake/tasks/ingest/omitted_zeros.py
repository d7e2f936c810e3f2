"""What `ingest` does for a feed that writes no row for an interval without vehicles.

`readings` stays as received. The detectors of a source with `zeros_omitted` are listed in `detectors_omitting_zeros`,
and `prepare` puts their zeros back. Here they are put back only for `detector_hours`.
"""

import numpy as np
import polars as pl

from roadlake.models.counting.zeros import find_omitted_zeros
from roadlake.tasks.ingest.deduplicate import ReadingFlag, has_flag
from roadlake.tasks.ingest.fragments import sort_by_detector_and_time
from roadlake.tasks.ingest.stamps import Stamps
from roadlake.units import MICROSECONDS

MAX_QUIET_VEHICLES = 3  # after a record with no more than this, the next may well be a zero
MIN_QUIET_HOLES = 5

OMITTED_ZEROS_NOTE = (
    "some detectors never count 0 and have holes where traffic is light, which are taken for outages; "
    "if the feed writes no row for an interval without vehicles, set `zeros_omitted = true` in [[source]]"
)


def detectors_omitting_zeros(readings: pl.DataFrame) -> pl.DataFrame:
    """The rows of the table of that name."""
    flagged = readings.lazy().filter(has_flag(ReadingFlag.ZEROS_OMITTED), pl.col("volume").is_not_null())
    return flagged.select("detector_id").unique(maintain_order=True).collect()


def with_omitted_zeros(stamps: Stamps, omitting: pl.DataFrame, day_s: float) -> pl.DataFrame:
    """The rows, and the zeros of the detectors in `omitting`. Each is judged alone, as a chunk may cut a station."""
    readings = stamps.rows
    if omitting.is_empty():
        return readings
    is_omitting = readings["detector_id"].gather(stamps.first[:-1]).is_in(omitting["detector_id"].implode())
    interval_s = readings["interval_s"].to_numpy()
    volume = readings["volume"].to_numpy()
    beside = []
    start_s = []
    for detector in is_omitting.arg_true():
        own = stamps.of(detector)
        zeros = find_omitted_zeros(stamps.detector[own], stamps.start_s[own], interval_s[own], volume[own], day_s)
        beside.append(own.start + zeros.beside)
        start_s.append(zeros.start_s)
    row = np.concatenate(beside)
    shift_us = np.rint((np.concatenate(start_s) - stamps.start_s[row]) * MICROSECONDS).astype(np.int64)
    zero_rows = readings[row].with_columns(
        pl.col("ts") + pl.Series(shift_us).cast(pl.Duration("us")),
        pl.col("volume", "occupancy") * 0,
        speed_mph=pl.lit(None, pl.Float64),
    )
    return sort_by_detector_and_time(pl.concat([readings, zero_rows]))


def files_that_seem_to_omit_zeros(stamps: Stamps) -> list[str]:
    """The files of detectors that never count 0, and that often fall silent after a record of very few vehicles."""
    readings = stamps.rows
    before_hole = np.flatnonzero(stamps.gap_before_s > 1.5 * readings["interval_s"].to_numpy()) - 1
    if len(before_hole) < MIN_QUIET_HOLES:
        return []
    volume = readings["volume"].to_numpy()
    quiet = before_hole[(volume[before_hole] > 0) & (volume[before_hole] <= MAX_QUIET_VEHICLES)]
    seems_to_omit = np.diff(np.searchsorted(quiet, stamps.first)) >= MIN_QUIET_HOLES
    seems_to_omit &= stamps.count(volume == 0) == 0
    suspects = readings[stamps.first[:-1][seems_to_omit]].filter(~has_flag(ReadingFlag.ZEROS_OMITTED))
    return suspects["source_file"].unique().to_list()
