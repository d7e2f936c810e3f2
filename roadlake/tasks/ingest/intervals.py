"""Infers how long a reading's interval is, and when it began, where the file does not say.

The length comes from the typical gap between a detector's timestamps: `typical_gaps`, then `infer_intervals`. Where the
gaps vary, `without_resent_rows` and `stamps.IntervalChecker` then correct it.

A poll is a reading that is stamped at the end of its interval. Its start, and so its day, is known only once its
length is. Polls are therefore stored as received, in `polls`, and `readings_from_polls` converts them a day at a time.
"""

import math
from collections.abc import Iterator
from datetime import date, timedelta
from statistics import multimode

import polars as pl

from roadlake.data_lake.readers.base import MEASURES
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import POLLS, READINGS
from roadlake.models.counting.periods import CLOCK_TOLERANCE, STANDARD_INTERVALS_S
from roadlake.tasks.ingest.deduplicate import READING_KEY, ReadingFlag, has_flag, set_flag
from roadlake.tasks.ingest.fragments import Fragment, chunks_by_detector
from roadlake.tasks.ingest.publish import PendingDay
from roadlake.tasks.ingest.stamps import MAX_INFERRED_INTERVAL_S, IntervalChecker, Stamps, find_resent_rows

MIN_GAPS = 5  # with fewer gaps, a detector's timestamps alone do not settle its interval
_SHORT_GAP_QUANTILE = 0.2  # even if most polls are lost, the short gaps still show the period
_MAX_SINGLE_GAP_RATIO = 1.75  # up to this multiple of a short gap is one period with jitter; more means a lost poll

POLL_LEAD_IN = timedelta(hours=6)  # read from the day before, so that a day's first polls have predecessors
MESSAGE_NUMBERS = 256  # a sensor's message counter wraps around after this many messages
# With a larger share of repeats, the poller is faster than the sensor, so the gaps show the poller's period.
_MAX_REPEAT_SHARE = 0.1
_PERIOD_SPAN_MESSAGES = 6  # the sensor's period is then measured over this many messages

_MICROSECONDS_PER_S = 1e6
_ONE_DAY = timedelta(days=1)


def typical_gaps(rows: pl.DataFrame) -> pl.DataFrame:
    """Return each `detector_id` with its number of `gaps` and its typical `gap_s`.

    The rows must be sorted by detector and time.
    """
    gap_s = pl.col("ts").to_physical().diff() / _MICROSECONDS_PER_S
    same_detector = pl.col("detector_id") == pl.col("detector_id").shift()
    gaps = rows.select("detector_id", gap_s=pl.when(same_detector & (gap_s > 0)).then(gap_s))
    short_gap_s = pl.col("gap_s").quantile(_SHORT_GAP_QUANTILE, "lower")
    single_gaps_s = pl.col("gap_s").filter(pl.col("gap_s") < _MAX_SINGLE_GAP_RATIO * short_gap_s)
    typical = gaps.group_by("detector_id").agg(gaps=pl.col("gap_s").count(), gap_s=single_gaps_s.median())
    return typical.with_columns(gap_s=_round_to_standard(pl.col("gap_s")))


def _round_to_standard(gap_s: pl.Expr) -> pl.Expr:
    """Round to a standard interval if one is near, and otherwise to a whole number of seconds, at least 1."""
    matches = [
        pl.when((gap_s / standard_s - 1).abs() <= CLOCK_TOLERANCE).then(float(standard_s))
        for standard_s in STANDARD_INTERVALS_S
    ]
    return pl.coalesce(*matches, gap_s.round().clip(1))


def has_uncertain_gaps(typical: pl.DataFrame) -> bool:
    """Return whether any detector's `typical_gaps` are too few or too long to settle its interval."""
    return bool(((typical["gaps"] < MIN_GAPS) | (typical["gap_s"] > MAX_INFERRED_INTERVAL_S)).any())


def infer_intervals(typical: pl.DataFrame, step_s: int, previous_day: pl.DataFrame | None = None) -> dict[str, float]:
    """Return each detector's interval, in seconds.

    A detector with enough gaps takes its typical gap. Any other takes its interval of the previous day, or else the
    most common interval of this day, unless its typical gap is shorter. The last resort is the site's step.

    Args:
        typical: The result of `typical_gaps`.
        step_s: The site's step.
        previous_day: The previous day's rows of `detectors_seen`.
    """
    plausible_gap_s = pl.when(pl.col("gap_s") <= max(MAX_INFERRED_INTERVAL_S, step_s)).then("gap_s")
    typical = typical.with_columns(
        gap_s=plausible_gap_s, is_certain=(pl.col("gaps") >= MIN_GAPS) & plausible_gap_s.is_not_null()
    )
    most_common_s = min(typical.filter("is_certain")["gap_s"].mode(), default=None)
    previous_s = {} if previous_day is None else dict(previous_day.select("detector_id", "interval_s").iter_rows())
    intervals_s = {}
    for detector, gap_s, is_certain in typical.select("detector_id", "gap_s", "is_certain").iter_rows():
        candidates_s = [gap_s] if is_certain else [gap_s, previous_s.get(detector) or most_common_s]
        intervals_s[detector] = float(min(filter(None, candidates_s), default=step_s))
    return intervals_s


def most_common_interval_s(intervals_s: dict[str, float]) -> float:
    """Return the interval of most detectors, the longest on a tie, or infinity if there are none."""
    return max(multimode(intervals_s.values()), default=math.inf)


def fill_intervals(rows: pl.DataFrame, intervals_s: dict[str, float]) -> pl.DataFrame:
    """Give the rows that state no interval that of their detector."""
    if not rows["interval_s"].has_nulls():
        return rows
    inferred_s = pl.col("detector_id").replace_strict(intervals_s, default=None, return_dtype=pl.Float64)
    flags = set_flag(ReadingFlag.INTERVAL_FILLED, where=pl.col("interval_s").is_null())
    return rows.with_columns(pl.col("interval_s").fill_null(inferred_s), flags=flags)


def without_resent_rows(stamps: Stamps, step_s: int) -> tuple[Stamps, pl.DataFrame]:
    """Return the rows that stay, and those that were logged again. Typical intervals are inferred anew without them."""
    is_resent = find_resent_rows(stamps)
    if not is_resent.any():
        return stamps, stamps.rows.clear()
    resent = stamps.rows.filter(is_resent)
    rows = stamps.rows.filter(~is_resent)
    is_affected = has_flag(ReadingFlag.INTERVAL_FILLED) & pl.col("detector_id").is_in(resent["detector_id"].implode())
    intervals_s = infer_intervals(typical_gaps(rows.filter(is_affected)), step_s)
    rows = fill_intervals(rows.with_columns(pl.when(~is_affected).then("interval_s")), intervals_s)
    return Stamps(rows, stamps.midnight_s), resent


def readings_from_polls(pending: PendingDay) -> Iterator[tuple[pl.DataFrame, int]]:
    """Convert the stored polls whose intervals begin on the pending day.

    Yields:
        A chunk of readings, and the number of repeated polls from the new files that were left out of it.
    """
    site = pending.site
    day = pending.day
    checker = IntervalChecker(site, day, notes=pending.notes)
    ts_us = pl.col("ts").to_physical()
    is_in_day = ts_us.is_between(_midnight_us(site, day), _midnight_us(site, day + _ONE_DAY), closed="left")
    interval = pl.duration(microseconds=(pl.col("interval_s") * _MICROSECONDS_PER_S).cast(pl.Int64))
    for poll_day in (day, day + _ONE_DAY):  # an interval that begins before midnight may end after it
        if not site.lake.files(POLLS, site.lake.record(POLLS.step, poll_day)):
            continue
        midnight_us = _midnight_us(site, poll_day)
        lead_in_start_us = midnight_us - POLL_LEAD_IN.total_seconds() * _MICROSECONDS_PER_S
        lead_in = site.lake.scan(POLLS, poll_day - _ONE_DAY).filter(ts_us >= lead_in_start_us)
        fragments = [Fragment(POLLS, lead_in), Fragment(POLLS, site.lake.scan(POLLS, poll_day))]
        for polls in chunks_by_detector(fragments):
            polls = _add_intervals_and_repeats(polls, checker, midnight_us / _MICROSECONDS_PER_S)
            pending.uses_previous_day |= checker.uses_previous_day
            polls = polls.filter(ts_us >= midnight_us)
            polls = polls.with_columns(ts=pl.col("ts") - interval, flags=set_flag(ReadingFlag.POLLED))
            polls = polls.filter(is_in_day)
            new_repeats = polls.filter("is_repeat", pl.col("source_file").is_in(list(pending.new_files))).height
            yield polls.filter(~pl.col("is_repeat")).select(READINGS.columns.keys()), new_repeats


def _midnight_us(site: Site, day: date) -> float:
    return site.midnight(day).timestamp() * _MICROSECONDS_PER_S


def _add_intervals_and_repeats(polls: pl.DataFrame, checker: IntervalChecker, midnight_s: float) -> pl.DataFrame:
    """Fill in `interval_s`, and add `is_repeat` for each poll that fetched or logged the previous message again."""
    step_s = checker.site.settings.step_s
    distinct = polls.unique(READING_KEY, keep="last", maintain_order=True)
    distinct = distinct.with_columns(is_repeat=_is_repeat(distinct, step_s))
    typical = typical_gaps(distinct.filter(~pl.col("is_repeat")))
    typical = typical.join(_sensor_periods(distinct), "detector_id", how="left")
    intervals_s = infer_intervals(typical.with_columns(gap_s=pl.coalesce("period_s", "gap_s")), step_s)
    messages = Stamps(fill_intervals(distinct.filter(~pl.col("is_repeat")), intervals_s), midnight_s)
    messages, _ = without_resent_rows(messages, step_s)
    checked = messages.rows.select(*READING_KEY, checked_s=checker.intervals(messages, stamped_at_end=True))
    checked_s = pl.col("checked_s")
    # A repeat takes the interval of its original, so that both begin on the same day.
    return polls.join(checked, READING_KEY, "left", maintain_order="left").with_columns(
        pl.col("interval_s").fill_null(checked_s.forward_fill()), is_repeat=checked_s.is_null()
    )


def _is_repeat(polls: pl.DataFrame, step_s: int) -> pl.Expr | bool:
    """Return whether a poll has the same message number as the poll just before it.

    There are two exceptions. After a long outage, the counter may have wrapped around to the same number. And a
    counter that never changes says nothing, unless there are only a few polls and their values are equal too.
    """
    if not polls["message_number"].count():
        return False
    poll_interval_s = pl.col("detector_id").replace_strict(infer_intervals(typical_gaps(polls), step_s))
    too_soon_to_wrap = pl.col("ts").diff().dt.total_seconds() < poll_interval_s * MESSAGE_NUMBERS / 2
    same_number = pl.all_horizontal(pl.col(name) == pl.col(name).shift() for name in ("detector_id", "message_number"))
    same_values = pl.all_horizontal(pl.col(name).eq_missing(pl.col(name).shift()) for name in MEASURES)
    counter_moves = pl.col("message_number").n_unique().over("detector_id") > 1
    has_few_polls = pl.len().over("detector_id") < _PERIOD_SPAN_MESSAGES
    return (same_number & too_soon_to_wrap & (counter_moves | (same_values & has_few_polls))).fill_null(False)


def _sensor_periods(polls: pl.DataFrame) -> pl.DataFrame:
    """Return `period_s`, the time per message, of each detector that is polled more often than it measures."""
    is_new_message = ~pl.col("is_repeat")
    messages = pl.col("message_number").filter(is_new_message).diff(_PERIOD_SPAN_MESSAGES) % MESSAGE_NUMBERS
    elapsed_s = pl.col("ts").filter(is_new_message).diff(_PERIOD_SPAN_MESSAGES).dt.total_milliseconds() / 1000
    periods = polls.group_by("detector_id").agg(
        period_s=(elapsed_s / messages).median(), repeat_share=pl.col("is_repeat").mean()
    )
    is_usable = (pl.col("repeat_share") > _MAX_REPEAT_SHARE) & pl.col("period_s").is_finite()
    return periods.filter(is_usable).select("detector_id", period_s=_round_to_standard(pl.col("period_s")))
