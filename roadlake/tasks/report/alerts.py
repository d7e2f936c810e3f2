"""What needs an operator's attention: failed steps, late feeds, broken detectors and warnings of the quality gate.

A feed is a set of files whose paths differ only in their digits, such as `loops/*.csv`. Whether it is late is decided
by the detectors that it last carried, so renaming its files raises no alert.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Literal, NamedTuple

import polars as pl

from roadlake.data_lake.events import CORRECTIONS
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Failure, Record
from roadlake.data_lake.tables.ingest import PROBES, READINGS
from roadlake.data_lake.tables.prepare import DETECTOR_HEALTH, GATE_RESULTS
from roadlake.tasks.shared.events import covered_places, describe_places, events_on, places_on
from roadlake.tasks.shared.text import format_count, format_list
from roadlake.tasks.steps import REPORT_WINDOW_DAYS, STEPS

BROKEN_STATUSES = ("bad", "no_data")
FEED_MEMORY_DAYS = 7  # a feed that has been silent for longer counts as ended
MAX_EARLY_STOP = timedelta(minutes=30)  # a feed may end this much earlier in the day than it did before
MAX_NAMES = 4  # steps or days that an alert writes out

_REPORTED_STEPS = STEPS["report"].also_reads
_TRAINING_STEPS = {step.model_from for step in STEPS.values()}  # a model need not be trained every day
_DIGITS = re.compile(r"\d+([-_.]\d+)*")


class Alert(NamedTuple):
    """One entry under "Needs attention". A report's record stores `kind` and `text`, for the index."""

    kind: Literal["failed", "late", "broken", "check"]
    text: str
    details: Sequence[str] = ()


def day_alerts(site: Site, day: date) -> list[Alert]:
    """Return the alerts of a day's page, the most urgent first."""
    failures = [failure for failure in site.lake.failures() if failure.day == day]
    return [
        *_failed_steps(site, day, failures),
        *late_feeds(site, day),
        *_newly_broken_detectors(site, day),
        *_gate_warnings(site, day),
        *_unapplied_events(site, day),
        *_missing_results(site, day, failures),
    ]


def index_alerts(failures: list[Failure], unreadable: dict[str, str], newest: Record | None) -> list[Alert]:
    """Return the alerts of the index: all failures, all unreadable files, and the other alerts of the newest day.

    Args:
        failures: The failed attempts of all days.
        unreadable: The reason for each file that could not be read.
        newest: The record of the newest report, if there is one.
    """
    alerts = _failures_by_step(failures)
    if unreadable:
        reasons = [reason if name in reason else f"{name}: {reason}" for name, reason in unreadable.items()]
        alerts.append(Alert("failed", f"{format_count(len(unreadable), 'file')} could not be read.", reasons))
    if newest:
        for kind, text in newest.facts.get("alerts", ()):
            if kind != "failed":
                alerts.append(Alert(kind, f"{newest.day}: {text}"))
    return alerts


# Steps and detectors


def _failed_steps(site: Site, day: date, failures: list[Failure]) -> list[Alert]:
    alerts = []
    for failure in failures:
        if failure.step not in _REPORTED_STEPS:
            continue
        text = f"The step {failure.step} {'refused the day' if failure.refused else 'failed'}."
        if site.lake.days(failure.step, day, day):
            text += " Its earlier result is shown."
        alerts.append(Alert("failed", text, [failure.message]))
    return alerts


def _failures_by_step(failures: list[Failure]) -> list[Alert]:
    by_step = defaultdict(list)
    for failure in reversed(failures):
        by_step[failure.step].append(failure)
    alerts = []
    for step, step_failures in by_step.items():
        days = [str(failure.day) for failure in step_failures if failure.day]
        when = f" for {format_list(days, MAX_NAMES)}" if days else ""
        distinct_messages = list(dict.fromkeys(failure.message for failure in step_failures))
        alerts.append(Alert("failed", f"The step {step} failed{when}.", distinct_messages))
    return alerts


def _missing_results(site: Site, day: date, failures: list[Failure]) -> list[Alert]:
    explained = _TRAINING_STEPS | {failure.step for failure in failures}
    missing = [step for step in _REPORTED_STEPS if step not in explained and not site.lake.days(step, day, day)]
    return [Alert("check", f"No result yet from {format_list(missing, MAX_NAMES)}.")] if missing else []


def _unapplied_events(site: Site, day: date) -> list[Alert]:
    events = events_on(site, day, CORRECTIONS)
    if events.is_empty():
        return []
    covered = covered_places(events, places_on(site, day, site.lake.read(DETECTOR_HEALTH, day)))
    unapplied = events.join(covered, on="event_id", how="anti", maintain_order="left")
    if unapplied.is_empty():
        return []
    details = unapplied["kind"] + " for " + describe_places(site, unapplied)
    return [
        Alert("check", f"No detector matches {format_count(unapplied.height, 'row')} of events.csv.", details.to_list())
    ]


def _newly_broken_detectors(site: Site, day: date) -> list[Alert]:
    is_broken = pl.col("status").is_in(BROKEN_STATUSES)
    broken = site.lake.read(DETECTOR_HEALTH, day).filter(is_broken)
    earlier_days = site.lake.days("prepare", day - timedelta(REPORT_WINDOW_DAYS), day - timedelta(1))
    if earlier_days:
        broken_before = site.lake.read(DETECTOR_HEALTH, earlier_days[-1]).filter(is_broken)
        broken = broken.join(broken_before, "detector_id", "anti")
    if broken.is_empty():
        return []
    reasons = broken.sort("detector_id").select("detector_id", "reason").rows()
    details = [f"{detector_id}: {reason}" for detector_id, reason in reasons]
    state = f"broke after {earlier_days[-1]}" if earlier_days else "cannot be used"
    return [Alert("broken", f"{format_count(broken.height, 'detector')} {state}.", details)]


def _gate_warnings(site: Site, day: date) -> list[Alert]:
    unmet = site.lake.read(GATE_RESULTS, day).filter(~pl.col("success"), pl.col("severity") != "info")
    if unmet.is_empty():
        return []
    details = [f"{expectation} Found: {found}" for expectation, found in unmet.select("expectation", "found").rows()]
    return [Alert("check", f"The quality gate has {format_count(unmet.height, 'warning')}.", details)]


# Late feeds


def late_feeds(site: Site, day: date) -> list[Alert]:
    """Compare each feed with the last day on which it delivered, and name those that are missing, thin or short."""
    earlier_days = site.lake.days("ingest", day - timedelta(FEED_MEMORY_DAYS), day - timedelta(1))
    if not earlier_days:
        return []
    previous_day = earlier_days[-1]
    alerts = []
    if gap_days := (day - previous_day).days - 1:
        alerts.append(Alert("late", f"There are no readings for the {format_count(gap_days, 'day')} before this one."))

    current = _last_readings(site, day, list(_feed_by_file(site, day)))
    compared_feeds: set[str] = set()
    for earlier_day in reversed(earlier_days):
        feeds = {file: feed for file, feed in _feed_by_file(site, earlier_day).items() if feed not in compared_feeds}
        compared_feeds.update(feeds.values())
        if feeds:
            earlier = _last_readings(site, earlier_day, list(feeds))
            earlier = earlier.with_columns(feed=pl.col("source_file").replace(feeds))
            alerts += _compare_feeds(site, day, current, earlier_day, earlier)

    if not _has_probes(site, day) and _has_probes(site, previous_day):
        alerts.append(Alert("late", f"No probes came. They last did on {previous_day}."))
    return alerts


def _compare_feeds(
    site: Site, day: date, current: pl.DataFrame, earlier_day: date, earlier: pl.DataFrame
) -> list[Alert]:
    """Compare two days' results of `_last_readings`. The earlier one also names each detector's feed."""
    detectors = earlier.join(current.select("detector_id", current_end="end"), "detector_id", "left")
    feeds = detectors.group_by("feed").agg(
        pl.col("end", "current_end").max(),
        expected=pl.len(),
        reporting=pl.col("current_end").count(),
    )
    alerts = []
    for feed, earlier_end, current_end, expected, reporting in feeds.sort("feed").iter_rows():
        if current_end is None:
            size = format_count(expected, "detector")
            alerts.append(Alert("late", f"Nothing came from {feed} ({size}). It last reported on {earlier_day}."))
            continue
        stop = _time_of_day(site, current_end, day)
        earlier_stop = _time_of_day(site, earlier_end, earlier_day)
        if reporting < expected / 2:
            alerts.append(Alert("late", f"Only {reporting:,} of the {expected:,} detectors of {feed} reported."))
        elif stop + MAX_EARLY_STOP < earlier_stop:
            text = f"{feed} stops at {_format_time(stop)}. On {earlier_day} it ran to {_format_time(earlier_stop)}."
            alerts.append(Alert("late", text))
    return alerts


def _feed_by_file(site: Site, day: date) -> dict[str, str]:
    record = site.lake.record("ingest", day)
    files = record.facts.get("files", ()) if record else ()
    return {file: _DIGITS.sub("*", file) for file in files}


def _last_readings(site: Site, day: date, files: list[str]) -> pl.DataFrame:
    """Return, for each detector in these files, the `end` of its last reading and the `source_file` of that."""
    readings = site.lake.scan(READINGS, day).filter(pl.col("source_file").is_in(files))
    end = pl.col("ts").max() + pl.duration(seconds=pl.col("interval_s").max().fill_null(0))
    by_file = readings.group_by("detector_id", "source_file").agg(end=end).collect(engine="streaming")
    return by_file.sort("end", "source_file").unique("detector_id", keep="last")


def _has_probes(site: Site, day: date) -> bool:
    return not site.lake.read(PROBES, day, ["ts"]).is_empty()


def _time_of_day(site: Site, moment: datetime, day: date) -> timedelta:
    """Return the time since the day's midnight by the wall clock, and at most 24 hours."""
    return min(moment.astimezone(site.zone) - site.midnight(day), timedelta(days=1))


def _format_time(time_of_day: timedelta) -> str:
    hours, minutes = divmod(time_of_day // timedelta(minutes=1), 60)
    return f"{hours:02}:{minutes:02}"
