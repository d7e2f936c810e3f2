"""One part of a day's readings: a copy of each is chosen, placed at its station, and written."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import READING_COPIES, READINGS
from roadlake.tasks.ingest.copies import Flag, as_received, choose, flagged, has
from roadlake.tasks.ingest.pieces import Piece, by_detector
from roadlake.tasks.ingest.placing import OWN, Placing
from roadlake.tasks.ingest.publish import Version, Written
from roadlake.tasks.ingest.summary import Remarks

DIFFERING = "some readings differ from a later copy, which wins: the last line of the file whose name sorts last"
CONFUSED = "one detector_id stands for several stations at once, and only one is kept; make the IDs unique"


@dataclass(frozen=True)
class Part:
    day: date
    pieces: list[Piece]
    placing: Placing
    intervals: dict[str, float]  # of the detectors whose files state none
    fresh: Collection[str]  # the files that have just been read


@dataclass(frozen=True)
class Assembled:
    written: Written
    detectors: list[pl.DataFrame]  # their `OWN` columns
    duplicates: int
    remarks: Remarks


def assemble(site: Site, part: Part) -> Assembled:
    version, remarks = Version(site.lake.output("ingest", part.day)), Remarks()
    detectors, duplicates = [], 0
    for rows in by_detector(part.pieces):
        verdict = choose(_with_intervals(rows, part.intervals), part.fresh)
        duplicates += verdict.duplicates
        remarks.add(DIFFERING, verdict.differing)
        remarks.add(CONFUSED, verdict.confused)
        readings, own = _placed(verdict.readings, part.placing)
        detectors.append(own)
        copies = verdict.copies.filter(~has(Flag.POLLED)).with_columns(as_received())
        version.add(READING_COPIES, copies, visible=False)
        version.add(READINGS, readings)
        version.files.update(verdict.copies["source_file"].unique())
    return Assembled(version.close_part(), detectors, duplicates, remarks)


def _placed(readings: pl.DataFrame, placing: Placing) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The readings with their station and lane, and the `OWN` columns of their detectors."""
    lengths = readings["detector_id"].rle().struct.field("len")
    last = readings[lengths.cum_sum() - 1].select(
        "detector_id", "interval_s", own_station_id="station_id", own_lane="lane"
    )
    own = last.with_columns(readings=lengths).select(OWN)
    for name, flag in (("station_id", Flag.STATION_FILLED), ("lane", Flag.LANE_FILLED)):
        if (column := readings[name]).has_nulls():
            listed = placing.place(own)[name].gather(np.arange(own.height, dtype=np.uint32).repeat(lengths))
            filled = column.fill_null(listed) if column.count() else listed
            readings = readings.with_columns(filled, flags=flagged(flag, pl.col(name).is_null()))
    return readings, own


def _with_intervals(rows: pl.DataFrame, intervals: dict[str, float]) -> pl.DataFrame:
    if not rows["interval_s"].has_nulls():
        return rows
    inferred = pl.col("detector_id").replace_strict(intervals, default=None, return_dtype=pl.Float64)
    unstated = pl.col("interval_s").is_null()
    return rows.with_columns(pl.col("interval_s").fill_null(inferred), flags=flagged(Flag.INTERVAL_FILLED, unstated))
