"""Publishes the rows of events.csv, with the digests from which the planner finds the days that a change touches."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from datetime import date, timedelta
from itertools import accumulate
from typing import Any

import polars as pl

from roadlake.data_lake.events import CAUSES, CLOSURE, EventEpochs
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import digest
from roadlake.data_lake.tables.events import LISTED_EVENTS
from roadlake.data_lake.tables.ingest import DETECTORS_LISTED, DETECTORS_SEEN
from roadlake.tasks.ingest.manifest import site_table
from roadlake.tasks.ingest.publish import EPOCHS_FACT, FILES_FACT, VersionWriter, publish_if_changed
from roadlake.tasks.shared.events import covered_places, describe_places, places_on
from roadlake.tasks.shared.network import listed_on
from roadlake.tasks.shared.text import format_list

MAX_NAMED_PLACES = 20  # in the note on rows that match nothing

_ORIGIN_COLUMNS = ("event_id", "source_file", "line")  # moving a row in its file changes nothing
_TIME_COLUMNS = ("started_at", "ended_at", "first_day", "last_day")
_ONE_DAY = timedelta(days=1)


def update_events(site: Site, run_id: str, replaced_files: Collection[str], new_rows: list[pl.DataFrame]) -> None:
    """Replace the events of `replaced_files` by the rows that were just read, and publish the result."""
    if not any(site_table(name) == "events" for name in replaced_files):
        return
    kept_rows = site.lake.read(LISTED_EVENTS).filter(~pl.col("source_file").is_in(list(replaced_files)))
    events = LISTED_EVENTS.conform(pl.concat([kept_rows, *new_rows], how="diagonal_relaxed"))
    ids = [f"listed-{digest(row)[:12]}" for row in events.drop(_ORIGIN_COLUMNS).iter_rows()]
    events = events.with_columns(event_id=pl.Series(ids, dtype=pl.String)).sort("source_file", "line")
    version = VersionWriter(site.lake.output(LISTED_EVENTS.step, None))
    version.add(LISTED_EVENTS, events)
    facts = {FILES_FACT: sorted(version.source_files), EPOCHS_FACT: _digest_epochs(site, events.unique("event_id"))}
    publish_if_changed(site, version, facts, run_id)


def _digest_epochs(site: Site, events: pl.DataFrame) -> EventEpochs:
    """A day's digest is the sum of those of its events, so it depends neither on their order nor on other days."""
    changes_by_kind: dict[str, dict[date, int]] = defaultdict(lambda: defaultdict(int))
    for event in events.drop(_ORIGIN_COLUMNS).iter_rows(named=True):
        previous = 0
        for day, content in _daily_contents(site, event):
            current = int(digest(content), 16) if content else 0
            changes_by_kind[event["kind"]][day] += current - previous
            previous = current
    epochs = {}
    for kind, changes in changes_by_kind.items():
        days = sorted(changes)
        totals = accumulate(changes[day] for day in days)
        epochs[kind] = [[str(day), f"{total:x}" if total else ""] for day, total in zip(days, totals, strict=True)]
    return epochs


def _daily_contents(site: Site, event: dict[str, Any]) -> Iterator[tuple[date, dict[str, Any] | None]]:
    """Yield each day on which the event differs from the day before, with what that day sees of it.

    A day does not see a start before it or an end after it. So ending a long event leaves its earlier days alone.
    Only the end of a closure is seen a day ahead, since forecasts reach past midnight.
    """
    first_day = event["first_day"]
    last_day = event["last_day"]
    foresight = _ONE_DAY if event["kind"] == CLOSURE else timedelta(0)
    days = {first_day, first_day + _ONE_DAY}
    if last_day:
        days |= {max(first_day, last_day - foresight), last_day, last_day + _ONE_DAY}
    for day in sorted(days):
        if last_day and day > last_day:
            yield day, None
            continue
        content = {name: value for name, value in event.items() if name not in _TIME_COLUMNS}
        if event["started_at"] > site.midnight(day):
            content["started_at"] = event["started_at"].timestamp()
        if last_day and event["ended_at"] < site.midnight(day + _ONE_DAY + foresight):
            content["ended_at"] = event["ended_at"].timestamp()
        yield day, content


def unmatched_event_notes(site: Site) -> list[str]:
    """Name the rows whose place exists neither on the newest day nor on the event's own first day with data.

    A cause may lie between two stations, or in a lane without a detector, so only its ID or corridor has to match.
    """
    is_cause = pl.col("kind").is_in(CAUSES)
    events = site.lake.read(LISTED_EVENTS).with_columns(
        pl.when(~is_cause).then(pl.col("from_milepost", "to_milepost", "lane"))
    )
    days = site.lake.days("ingest")
    if events.is_empty() or not days:
        return []
    events = _without_place_on(site, days[-1], events)
    own_day = pl.Series(days).gather(pl.Series(days).search_sorted(events["first_day"]).clip(0, len(days) - 1))
    by_day = events.with_columns(own_day=own_day).group_by("own_day")
    unmatched_ids = [name for (day,), rows in by_day for name in _without_place_on(site, day, rows)["event_id"]]
    if not unmatched_ids:
        return []
    unmatched = events.filter(pl.col("event_id").is_in(unmatched_ids))
    first_lines = unmatched.with_columns(place=describe_places(site, unmatched)).group_by("place").agg(pl.min("line"))
    places = [f"{place} (line {line})" for place, line in first_lines.sort("line").iter_rows()]
    return [f"events.csv: no station or detector matches {format_list(places, MAX_NAMED_PLACES)}"]


def _without_place_on(site: Site, day: date, events: pl.DataFrame) -> pl.DataFrame:
    detectors = pl.concat([site.lake.read(DETECTORS_SEEN, day), listed_on(site, DETECTORS_LISTED, day)], how="diagonal")
    return events.join(covered_places(events, places_on(site, day, detectors)), on="event_id", how="anti")
