"""Finds late feeds. A feed is the files whose paths differ only in their digits, and it is judged by its detectors,
so that renaming its files raises no alarm."""

import re
from datetime import date, datetime, timedelta

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import PROBES, READINGS
from roadlake.tasks.report.render import Alert
from roadlake.tasks.shared.text import format_count

MISSED_FOR_DAYS = 7  # after that a silent feed counts as ended
EARLY_BY = timedelta(minutes=30)
_DIGITS = re.compile(r"\d+([-_.]\d+)*")


def late_feeds(site: Site, day: date) -> list[Alert]:
    earlier = site.lake.days("ingest", day - timedelta(MISSED_FOR_DAYS), day - timedelta(1))
    if not earlier:
        return []
    alerts = []
    if skipped := (day - earlier[-1]).days - 1:
        alerts.append(Alert("late", f"There are no readings for the {format_count(skipped, 'day')} before this one."))
    today = _last_heard(site, day, list(_feeds(site, day)))
    judged: set[str] = set()
    for before in reversed(earlier):
        feeds = {name: feed for name, feed in _feeds(site, before).items() if feed not in judged}
        judged.update(feeds.values())
        if feeds:
            then = _last_heard(site, before, list(feeds)).with_columns(feed=pl.col("source_file").replace(feeds))
            alerts += _compared(site, day, today, before, then)
    if site.lake.read(PROBES, day, ["ts"]).is_empty() and not site.lake.read(PROBES, earlier[-1], ["ts"]).is_empty():
        alerts.append(Alert("late", f"No probes came. They last did on {earlier[-1]}."))
    return alerts


def _compared(site: Site, day: date, today: pl.DataFrame, before: date, then: pl.DataFrame) -> list[Alert]:
    both = then.join(today.select("detector_id", now="end"), "detector_id", "left").group_by("feed")
    feeds = both.agg(pl.col("end", "now").max(), detectors=pl.len(), silent=pl.col("now").null_count())
    alerts = []
    for feed, end, now, detectors, silent in feeds.sort("feed").iter_rows():
        if now is None:
            text = f"Nothing came from {feed} ({format_count(detectors, 'detector')}). It last reported on {before}."
        elif 2 * silent > detectors:
            text = f"Only {detectors - silent:,} of the {detectors:,} detectors of {feed} reported."
        elif _clock(site, now, day) + EARLY_BY < _clock(site, end, before):
            text = f"{feed} stops at {_hours(site, now, day)}. On {before} it ran to {_hours(site, end, before)}."
        else:
            continue
        alerts.append(Alert("late", text))
    return alerts


def _feeds(site: Site, day: date) -> dict[str, str]:
    """The feed of each of the day's files."""
    record = site.lake.record("ingest", day)
    return {name: _DIGITS.sub("*", name) for name in (record.facts.get("files", ()) if record else ())}


def _last_heard(site: Site, day: date, files: list[str]) -> pl.DataFrame:
    """When each detector's last reading from these files ends, and one of its files."""
    readings = site.lake.scan(READINGS, day).filter(pl.col("source_file").is_in(files))
    end = pl.col("ts").max() + pl.duration(seconds=pl.col("interval_s").max().fill_null(0))
    last = readings.group_by("detector_id", "source_file").agg(end=end).collect(engine="streaming")
    return last.sort("end", "source_file").unique("detector_id", keep="last")


def _clock(site: Site, moment: datetime, day: date) -> timedelta:
    """By the wall clock, after the day's midnight; 24 hours at the most."""
    return min(moment.astimezone(site.zone) - site.midnight(day), timedelta(1))


def _hours(site: Site, moment: datetime, day: date) -> str:
    return "{:02}:{:02}".format(*divmod(_clock(site, moment, day) // timedelta(minutes=1), 60))
