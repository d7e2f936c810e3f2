"""Finds the feeds that delivered less on a day than they did before.

A feed is a set of files whose paths differ only in their digits, such as `loops/*.csv`. Whether it is late is decided
by the detectors that it last carried, so renaming its files raises no alert.
"""

import re
from datetime import date, datetime, timedelta

import polars as pl

from roadlake.data_lake.newest_day import stray_days
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import PROBES, READINGS
from roadlake.tasks.report.alerts import Alert
from roadlake.tasks.shared.text import format_count
from roadlake.tasks.steps import REPORT_WINDOW_DAYS

FEED_MEMORY_DAYS = 7  # a feed that has been silent for longer counts as ended
MAX_EARLY_STOP = timedelta(minutes=30)  # a feed may end this much earlier in the day than it did before
MIN_USUAL_READINGS_SHARE = 0.7  # a feed that omits its zeros sends fewer readings on a quiet day, but not so few

_DIGITS = re.compile(r"\d+([-_.]\d+)*")


def recent_days(site: Site, day: date) -> list[date]:
    """Return the real days of data in the week before a day, oldest first."""
    yesterday = day - timedelta(1)
    strays = stray_days(site, day - timedelta(REPORT_WINDOW_DAYS), yesterday)
    days = site.lake.days("ingest", day - timedelta(FEED_MEMORY_DAYS), yesterday)
    return [earlier_day for earlier_day in days if earlier_day not in strays]


def thin_delivery(site: Site, day: date) -> list[Alert]:
    """Notice readings that are missing all over the day, which leave no feed silent and no long gap."""
    records = [site.lake.record("ingest", other) for other in (*recent_days(site, day), day)]
    *earlier_counts, count = (record.rows(READINGS.name) if record else 0 for record in records)
    if not earlier_counts or count >= MIN_USUAL_READINGS_SHARE * min(earlier_counts):
        return []
    return [Alert("missing", f"Only {count:,} readings came. Each recent day had {min(earlier_counts):,} or more.")]


def late_feeds(site: Site, day: date) -> list[Alert]:
    """Compare each feed with the last day on which it delivered, and name those that are missing, thin or short."""
    earlier_days = recent_days(site, day)
    if not earlier_days:
        return []
    previous_day = earlier_days[-1]
    alerts = []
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
