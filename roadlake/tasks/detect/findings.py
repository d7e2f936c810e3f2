"""The events that the readings of a corridor show: closures, as `prepare` found them, slowdowns and incidents."""

from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Any

import numpy as np
import polars as pl

from roadlake.data_lake.events import CLOSURE, INCIDENT, LANE_CLOSURE, SLOWDOWN, WEATHER
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import digest
from roadlake.data_lake.tables.prepare import CLOSURES
from roadlake.models.arrays import Bools
from roadlake.models.queues.excess import DelayLedger
from roadlake.models.queues.incidents import SOME_FALL, HeadEvidence, find_incidents
from roadlake.models.queues.regions import grow, label_regions
from roadlake.models.queues.slowdowns import Slowdown
from roadlake.tasks.shared.disturbances import mark_periods
from roadlake.tasks.shared.grid import Grid
from roadlake.units import DisplayUnits

STANDSTILL = "standstill"  # the third kind in `closures`
MIN_UNCONFIRMED_S = 1800  # a shorter closure that nothing confirms is more likely a sensor that paused
UNCONFIRMED_NOTE = "This is not certain: failed sensors would look the same."
SAME_CAUSE_MI = 1.5  # a head so near a closure, and at its time, is that closure's


@dataclass(frozen=True)
class DetectedEvent:
    """An event on one corridor. Stations are indices in driving order, and times are in intervals.

    Attributes:
        kind: As in the view `events`.
        station: The last station before the cause, or the first that is closed. None for a whole road.
        stretch: The stations at the two ends of the stretch in which the cause lies.
        start: When the cause began.
        stop: When it ended.
        cells: (station, interval) the queue behind it.
        note: The evidence, in words.
        lane: The closed lane, if there is just one.
        area: (station, interval) where it slowed traffic without a queue, if anywhere.
    """

    kind: str
    station: int | None
    stretch: tuple[int, int]
    start: float
    stop: float
    cells: Bools
    note: str
    lane: int | None = None
    area: Bools | None = None


def detected_id(kind: str, station_id: str, lane: int | None, started_at: datetime) -> str:
    """An `event_id` that the next day gives the same event again."""
    return f"detected-{digest(kind, station_id, lane, started_at.timestamp())[:12]}"


def read_closures(site: Site, days: list[date]) -> pl.DataFrame:
    """The rows of `closures`, with `start_s` and `end_s` in epoch seconds."""
    closures = pl.concat([site.lake.read(CLOSURES, day) for day in days])
    return closures.with_columns(start_s=pl.col("started_at").dt.epoch("s"), end_s=pl.col("ended_at").dt.epoch("s"))


def lone_closure_rows(closures: pl.DataFrame, listed: pl.DataFrame) -> list[dict[str, Any]]:
    """Rows of `corridor_events` for the confirmed closures at stations of no corridor, unless they are listed."""
    if closures.is_empty():
        return []
    spells = closures.filter("is_confirmed").select(
        pl.col("kind").replace(STANDSTILL, CLOSURE),
        "station_id",
        "started_at",
        "ended_at",
        lane=pl.when(kind=LANE_CLOSURE).then("lane"),
    )
    rows = []
    for spell in spells.unique().iter_rows(named=True):
        if not _is_listed(spell, listed):
            event_id = detected_id(spell["kind"], spell["station_id"], spell["lane"], spell["started_at"])
            known = {"source": "detected", "detected_kind": spell["kind"], "note": "Nothing passed."}
            rows.append(spell | known | {"event_id": event_id, "cleared_at": spell["ended_at"]})
    return rows


def _is_listed(spell: dict[str, Any], listed: pl.DataFrame) -> bool:
    if listed.is_empty():
        return False
    at_station = listed.filter(pl.col("kind") != WEATHER, station_id=spell["station_id"], distance_mi=0)
    has_ended = (pl.col("ended_at") <= spell["started_at"]).fill_null(False)
    return not at_station.filter(pl.col("started_at") < spell["ended_at"], ~has_ended).is_empty()


def closure_events(closures: pl.DataFrame, ids: list[str], grid: Grid, ledger: DelayLedger) -> list[DetectedEvent]:
    """Join the closures of neighbouring detectors into events."""
    if closures.is_empty():
        return []

    def mark(rows: pl.DataFrame) -> Bools:
        return mark_periods(rows, ids, grid.seconds, grid.step_s)

    ends_road = ledger.road.ends_road
    closures = closures.filter(pl.col("is_confirmed") | (pl.col("end_s") - pl.col("start_s") >= MIN_UNCONFIRMED_S))
    standing = mark(closures.filter(kind=STANDSTILL))
    empty = mark(closures.filter(kind=CLOSURE))
    confirmed = mark(closures.filter("is_confirmed"))
    lanes = closures.filter(kind=LANE_CLOSURE)
    events = []
    # A station that is not observed may lie between the standing queue and the empty road.
    region = label_regions(grow(standing | empty, ends_road), ends_road) * (standing | empty)
    for cells in (region == number for number in np.unique(region[region > 0])):
        events.append(_qualify(_closed_road(cells & standing, cells & empty, ledger), cells & confirmed))

    region = label_regions(mark(lanes), ends_road) if not lanes.is_empty() else np.zeros_like(region)
    for cells in (region == number for number in np.unique(region[region > 0])):
        if (cells & grow(standing | empty, ends_road)).any():
            continue  # lanes close and reopen one by one
        closed_lanes = [lane for (lane,), rows in lanes.group_by("lane") if (mark(rows) & cells).any()]
        event = _closed_lanes(cells, sorted(lane for lane in closed_lanes if lane), ledger)
        events.append(_qualify(event, cells & confirmed))
    return events


def _qualify(closure: DetectedEvent, confirmed: Bools) -> DetectedEvent:
    return closure if confirmed.any() else replace(closure, note=f"{closure.note} {UNCONFIRMED_NOTE}")


def _closed_road(standing: Bools, empty: Bools, ledger: DelayLedger) -> DetectedEvent:
    last_station = len(standing) - 1
    if standing.any():
        station = int(np.flatnonzero(standing.any(axis=1))[-1])
        stretch = (station, min(station + 1, last_station))
        note = "Traffic stood still" + (", and the road ahead was empty." if empty.any() else ".")
        # The queue's tail stands on after the road has reopened.
        period = np.flatnonzero(standing[station] | empty.any(axis=0))
    else:
        closed = np.flatnonzero(empty.any(axis=1))
        station = int(closed[0])
        stretch = (int(closed[0]), int(closed[-1]))
        note = "Nothing passed."
        period = np.flatnonzero(empty.any(axis=0))
    start = int(period[0])
    stop = int(period[-1]) + 1
    cells = ledger.follow(standing | _heads_near(ledger, stretch, start, stop))
    return DetectedEvent(CLOSURE, station, stretch, start, stop, cells, note)


def _closed_lanes(closed: Bools, lanes: list[int], ledger: DelayLedger) -> DetectedEvent:
    stations = np.flatnonzero(closed.any(axis=1)).tolist()
    period = np.flatnonzero(closed.any(axis=0)).tolist()
    stretch = (stations[0], stations[-1])
    which = f"lane {' and '.join(map(str, lanes))}" if lanes else "a lane"
    return DetectedEvent(
        kind=LANE_CLOSURE,
        station=stations[0],
        stretch=stretch,
        start=period[0],
        stop=period[-1] + 1,
        cells=ledger.follow(_heads_near(ledger, stretch, period[0], period[-1] + 1)),
        note=f"Nothing passed in {which}, while the other lanes carried traffic.",
        lane=lanes[0] if len(lanes) == 1 else None,
        area=closed,
    )


def _heads_near(ledger: DelayLedger, stretch: tuple[int, int], start: int, stop: int) -> Bools:
    """The heads in a stretch or just before it, from the interval before `start`, in which it may have begun."""
    position_mi = ledger.road.position_mi
    stations = np.arange(len(position_mi))
    is_near = (position_mi >= position_mi[stretch[0]] - SAME_CAUSE_MI) | (stations >= stretch[0] - 1)
    heads = ledger.queues.is_head & (is_near & (stations <= stretch[1]))[:, None]
    heads[:, : max(start - 1, 0)] = False
    heads[:, stop:] = False
    return heads


def incident_events(ledger: DelayLedger, closures: list[DetectedEvent], units: DisplayUnits) -> list[DetectedEvent]:
    """The probable incidents. A head within an earlier event's queue is that queue dissolving from the front."""
    events: list[DetectedEvent] = []
    for head in find_incidents(ledger.road, ledger.queues):
        behind = (event for event in (*closures, *events) if head.station <= event.stretch[1])
        if any(event.cells[head.station, head.period].any() for event in behind):
            continue
        heads = np.zeros(ledger.queues.slow.shape, bool)
        heads[head.station, head.period] = True
        cells = ledger.follow(heads)
        stretch = (head.station, head.station + (not ledger.road.ends_road[head.station]))
        note = _describe_incident(head, ledger, units)
        events.append(DetectedEvent(INCIDENT, head.station, stretch, head.start, head.period.stop, cells, note))
    return events


def without_standing_queues(closures: list[DetectedEvent], incidents: list[DetectedEvent]) -> list[DetectedEvent]:
    """An incident's queue may stand still, as where a ramp takes all the room that is left. That is no closure."""

    def is_queue_of(closure: DetectedEvent, incident: DetectedEvent) -> bool:
        is_behind = closure.stretch[1] <= incident.stretch[0] and incident.start <= closure.start + 1
        return is_behind and bool(incident.cells[closure.stretch[0], int(closure.start) : int(closure.stop)].any())

    return [
        closure
        for closure in closures
        if closure.kind != CLOSURE or not any(is_queue_of(closure, incident) for incident in incidents)
    ]


def _describe_incident(head: HeadEvidence, ledger: DelayLedger, units: DisplayUnits) -> str:
    lowest_mph = head.speed_share * float(ledger.road.free_flow_mph[head.station, 0])
    findings = [f"Traffic fell to {units.speed(lowest_mph, '.0f')}"]
    if head.of_before < SOME_FALL:
        findings.append(f"{1 - head.of_before:.0%} fewer vehicles passed than before")
    findings.append("its cause lies past the last station" if head.is_open_ended else "the road ahead was free")
    if head.slow_days.known_days:
        findings.append("it was slow there at about that time on {} of {} like days".format(*head.slow_days))
    return f"Probable incident. {'; '.join(findings)}."


def slowdown_events(slowdowns: list[Slowdown], shape: tuple[int, ...]) -> list[DetectedEvent]:
    """Each slowdown as an event that covers the whole corridor."""
    events = []
    for period, speed_share in slowdowns:
        area = np.zeros(shape, bool)
        area[:, period] = True
        event = DetectedEvent(
            kind=SLOWDOWN,
            station=None,
            stretch=(0, shape[0] - 1),
            start=period.start,
            stop=period.stop,
            cells=np.zeros(shape, bool),
            note=f"The whole road ran at {speed_share:.0%} of its usual speed.",
            area=area,
        )
        events.append(event)
    return events
