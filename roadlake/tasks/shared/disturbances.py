"""Where and when events disturb traffic, so that those hours can be left out of the usual day."""

from datetime import UTC, date, timedelta

import numpy as np
import polars as pl

from roadlake.data_lake.events import CAUSES, CLOSURE
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.detect import CORRIDOR_EVENTS
from roadlake.data_lake.tables.events import LISTED_EVENTS
from roadlake.data_lake.tables.prepare import CLOSURES, DETECTOR_HEALTH
from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.models.arrays import Bools, Floats
from roadlake.tasks.shared.events import covered_places, places_on
from roadlake.tasks.shared.network import IS_RAMP, stations_on

DISTURBING_KINDS = (CLOSURE, *CAUSES)
REACH_MI = 3.0  # of an event's queue behind it, and of the emptier road ahead
RECOVERY = timedelta(minutes=30)  # a queue outlasts its cause
MAX_UNUSUAL = timedelta(days=7)  # what lasts longer becomes the usual, or there would be no usual day left

_PERIOD_SCHEMA = pl.Schema({"station_id": pl.String(), "start_s": pl.Float64(), "end_s": pl.Float64()})


def locate_events(site: Site, day: date, events: pl.DataFrame) -> pl.DataFrame:
    """A row for each listed event and each station of the corridors that it touches, by the inventory of `day`.

    The rows have the event's `event_id`, `kind`, `started_at` and `ended_at`; the station's `station_id` and
    `corridor`; the event's stretch, from `low_milepost` to `high_milepost`; and the station's `distance_mi` from that.
    A station without a milepost has a row only if the event covers it. The closure of a ramp has none.
    """
    stations = stations_on(site, day)
    on_corridor = pl.col("detector_id").is_null() & pl.col("station_id").is_null()
    posts = pl.when(on_corridor).then(pl.col("from_milepost", "to_milepost"))
    stretches = events.select("event_id", posts)
    anywhere = events.with_columns(
        lane=pl.lit(None, pl.Int32), from_milepost=pl.lit(None, pl.Float64), to_milepost=pl.lit(None, pl.Float64)
    )
    covered = covered_places(anywhere, places_on(site, day, site.lake.read(DETECTOR_HEALTH, day)))
    is_ramp = pl.col("station_id").is_in(stations.filter(IS_RAMP)["station_id"].implode())
    covered = covered.remove(is_ramp & (pl.col("kind") == CLOSURE))

    event_columns = ("event_id", "kind", "started_at", "ended_at")
    is_located = pl.col("corridor").is_not_null() & pl.col("milepost").is_not_null()
    ends = ("from_milepost", "to_milepost")
    located = (
        covered.filter(is_located)
        .group_by(*event_columns, "corridor")
        .agg(low_milepost=pl.min("milepost"), high_milepost=pl.max("milepost"))
        .join(stretches, "event_id")
        .with_columns(
            low_milepost=pl.coalesce(pl.min_horizontal(ends), "low_milepost"),
            high_milepost=pl.coalesce(pl.max_horizontal(ends), "high_milepost"),
        )
        .join(stations.filter(is_located).select("corridor", "station_id", "milepost"), "corridor")
        .with_columns(distance_mi=(pl.col("milepost") - pl.col("milepost").clip("low_milepost", "high_milepost")).abs())
        .drop(*ends, "milepost")
    )
    unlocated = covered.filter(~is_located).select(*event_columns, "station_id", distance_mi=0.0).unique()
    return pl.concat([located, unlocated], how="diagonal").sort("started_at", "event_id", "corridor", "station_id")


def listed_disturbances(site: Site, day: date, earlier_days: list[date]) -> pl.DataFrame:
    """The `station_id`, `start_s` and `end_s` (epoch seconds) of what listed events disturbed on the earlier days."""
    if not earlier_days or site.lake.record(LISTED_EVENTS.step) is None:
        return pl.DataFrame(schema=_PERIOD_SCHEMA)
    last_day = pl.col("last_day").fill_null(date.max)
    touches = pl.any_horizontal((pl.col("first_day") <= other) & (last_day >= other) for other in earlier_days)
    events = site.lake.read(LISTED_EVENTS).filter(touches, pl.col("kind").is_in(DISTURBING_KINDS))
    if events.is_empty():
        return pl.DataFrame(schema=_PERIOD_SCHEMA)
    # The recovery ends at midnight, since the next day's fingerprint does not include the event.
    midnight = pl.Series(
        [last and site.midnight(last + timedelta(1)).astimezone(UTC) for last in events["last_day"]], dtype=TIMESTAMP
    )
    recovered_at = pl.min_horizontal(pl.col("ended_at") + RECOVERY, midnight, pl.col("started_at") + MAX_UNUSUAL)
    events = events.with_columns(ended_at=recovered_at).unique("event_id")
    near = locate_events(site, day, events).filter(pl.col("distance_mi") <= REACH_MI)
    return as_periods(near)


def detected_disturbances(site: Site, days: list[date], stations: pl.DataFrame) -> pl.DataFrame:
    """Like `listed_disturbances`, for the events that the readings of these days showed, until their queues were gone.

    `stations` are the rows of `stations_on`.
    """
    records = [site.lake.record(CORRIDOR_EVENTS.step, day) for day in days]
    files = [file for record in records if record for file in record.parts.get(CORRIDOR_EVENTS.name, [])]
    if not files:
        return pl.DataFrame(schema=_PERIOD_SCHEMA)
    events = site.lake.scan_files(CORRIDOR_EVENTS, files).drop_nulls("detected_kind").collect()
    ends = ("from_milepost", "to_milepost")
    is_near = pl.col("milepost").is_between(pl.min_horizontal(ends) - REACH_MI, pl.max_horizontal(ends) + REACH_MI)
    near = (
        events.drop("station_id")
        .join(stations.select("corridor", "station_id", "milepost"), "corridor")
        .filter(is_near)
    )
    periods = pl.concat([near, events.filter(pl.col("corridor").is_null())], how="diagonal")
    return periods.select("station_id", start_s=_epoch_s("started_at"), end_s=_epoch_s("cleared_at"))


def found_closures(site: Site, first: date, last: date) -> pl.DataFrame:
    """The `station_id`, `started_at` and `ended_at` of the closures and standstills that `prepare` found."""
    return site.lake.scan_days(CLOSURES, first, last).select("station_id", "started_at", "ended_at").collect()


def as_periods(spans: pl.DataFrame) -> pl.DataFrame:
    """Turn rows of `station_id`, `started_at` and `ended_at` into those that `mark_periods` takes."""
    return spans.select("station_id", start_s=_epoch_s("started_at"), end_s=_epoch_s("ended_at"))


def _epoch_s(column: str) -> pl.Expr:
    return pl.col(column).dt.epoch("ms") / 1000


def mark_periods(periods: pl.DataFrame, ids: list[str], start_s: Floats, step_s: float) -> Bools:
    """(station, time) whether a row of `station_id`, `start_s` and `end_s` overlaps each step, given by its start."""
    marked = np.zeros((len(ids), len(start_s)), bool)
    if periods.is_empty():
        return marked
    row_of = {station_id: row for row, station_id in enumerate(ids)}
    nearby = periods.filter(pl.col("start_s") < start_s.max() + step_s, pl.col("end_s") > start_s.min())
    for station_id, first_s, end_s in nearby.select("station_id", "start_s", "end_s").iter_rows():
        if station_id in row_of:
            marked[row_of[station_id]] |= (start_s + step_s > first_s) & (start_s < end_s)
    return marked
