"""Readings stamped at the end of their interval: kept as they came, and turned into readings a day at a time."""

from collections.abc import Collection, Iterator
from datetime import date, timedelta

import polars as pl

from roadlake.data_lake.readers.base import MEASURES
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import POLLS, READINGS
from roadlake.tasks.ingest.copies import Flag, flagged
from roadlake.tasks.ingest.intervals import inferred_intervals, snapped, typical_gaps
from roadlake.tasks.ingest.pieces import Piece, by_detector

LEAD_IN = timedelta(hours=6)  # of the day before, so that a day's first polls have something to be compared with
MESSAGE_NUMBERS = 256
_REPOLLED_SHARE = 0.1  # with more repeats than this the poller is faster than the sensor, and the stamps are its own
_SPAN = 6  # messages over which the period is then measured


def readings_from_polls(site: Site, day: date, fresh: Collection[str]) -> Iterator[tuple[pl.DataFrame, int]]:
    """Chunks of the readings that begin on `day`, each with the number of fresh repeated polls left out of it."""
    begins, ends = (site.midnight(day + timedelta(days)).timestamp() * 1e6 for days in (0, 1))
    stamp = pl.col("ts").to_physical()
    for stamp_day in (day, day + timedelta(1)):
        if not site.lake.files(POLLS, site.lake.record(POLLS.step, stamp_day)):
            continue
        first = site.midnight(stamp_day).timestamp() * 1e6
        lead_in = site.lake.scan(POLLS, stamp_day - timedelta(1)).filter(stamp >= first - LEAD_IN.total_seconds() * 1e6)
        for polls in by_detector([Piece(POLLS, lead_in), Piece(POLLS, site.lake.scan(POLLS, stamp_day))]):
            polls = _with_interval(polls, site.settings.step_s).filter(stamp >= first)
            start = pl.col("ts") - pl.duration(microseconds=(pl.col("interval_s") * 1e6).cast(pl.Int64))
            polls = polls.with_columns(ts=start, flags=flagged(Flag.POLLED))
            polls = polls.filter(stamp.is_between(begins, ends, closed="left"))
            repeats = polls.filter("repeat", pl.col("source_file").is_in(list(fresh))).height
            yield polls.filter(~pl.col("repeat")).select(READINGS.columns.keys()), repeats


def _with_interval(polls: pl.DataFrame, step_s: int) -> pl.DataFrame:
    """Fills `interval_s`, and marks as `repeat` each poll that brought the message before it again."""
    stamps = polls.unique(["detector_id", "ts"], keep="last", maintain_order=True)
    stamps = stamps.with_columns(repeat=_is_repeat(stamps, step_s))
    typical = typical_gaps(stamps.filter(~pl.col("repeat"))).join(_by_message_number(stamps), "detector_id", how="left")
    intervals = inferred_intervals(typical.with_columns(gap_s=pl.coalesce("period_s", "gap_s")), step_s)
    marked = polls.join(stamps.select("detector_id", "ts", "repeat"), ["detector_id", "ts"], maintain_order="left")
    return marked.with_columns(pl.col("interval_s").fill_null(pl.col("detector_id").replace_strict(intervals)))


def _is_repeat(stamps: pl.DataFrame, step_s: int) -> pl.Expr | bool:
    """The same number as the poll just before, unless an outage was long enough for the numbers to come round.

    Where a sensor's number never changes it says nothing.
    """
    if not stamps["message_number"].count():
        return False
    spacing = inferred_intervals(typical_gaps(stamps), step_s)
    gap_s = pl.col("ts").diff().dt.total_seconds()
    soon = gap_s < pl.col("detector_id").replace_strict(spacing) * MESSAGE_NUMBERS / 2
    same = pl.all_horizontal(pl.col(name) == pl.col(name).shift() for name in ("detector_id", "message_number"))
    same_values = pl.all_horizontal(pl.col(name).eq_missing(pl.col(name).shift()) for name in MEASURES)
    counting = pl.col("message_number").n_unique().over("detector_id") > 1
    return (same & soon & (counting | (same_values & (pl.len().over("detector_id") < _SPAN)))).fill_null(False)


def _by_message_number(stamps: pl.DataFrame) -> pl.DataFrame:
    """`period_s` of the detectors that are polled more often than they measure: time passed per message sent."""
    new = ~pl.col("repeat")
    messages = pl.col("message_number").filter(new).diff(_SPAN) % MESSAGE_NUMBERS
    period_s = (pl.col("ts").filter(new).diff(_SPAN).dt.total_milliseconds() / 1000 / messages).median()
    found = stamps.group_by("detector_id").agg(period_s=period_s, share=pl.col("repeat").mean())
    usable = (pl.col("share") > _REPOLLED_SHARE) & pl.col("period_s").is_finite()
    return found.filter(usable).select("detector_id", period_s=snapped(pl.col("period_s")))
