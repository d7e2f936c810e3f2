"""One corridor's rows of `queues` and `corridor_events`."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np
import polars as pl

from roadlake.data_lake.events import SLOWDOWN
from roadlake.data_lake.site import Site
from roadlake.models.arrays import Bools, Floats
from roadlake.models.queues.excess import TINY, DelayLedger
from roadlake.models.queues.picture import RoadPicture
from roadlake.models.queues.regions import Queue, is_rare, list_queues, map_queues, split_at_heads
from roadlake.models.queues.slowdowns import find_slowdowns, speed_factors
from roadlake.tasks.detect.findings import (
    STANDSTILL,
    DetectedEvent,
    closure_events,
    detected_id,
    incident_events,
    slowdown_events,
    without_standing_queues,
)
from roadlake.tasks.detect.listed import POINT_KINDS, ListedEvent, find_match, listed_cells
from roadlake.tasks.shared.disturbances import mark_periods
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.network import Road

MIN_EXPLAINED_SHARE = 0.25  # of a queue's delay; an event that takes less is not named as its cause
Row = dict[str, Any]


@dataclass
class _Cause:
    """An event that takes delay: a detected one, a listed one, or a listed one with the detected ones that match it."""

    event_id: str
    listed: ListedEvent | None
    detected: list[DetectedEvent] = field(default_factory=list)

    @property
    def kind(self) -> str:
        return self.listed.kind if self.listed else self.detected[0].kind

    @property
    def blockages(self) -> list[DetectedEvent]:
        return [event for event in self.detected if event.kind != SLOWDOWN]

    @property
    def turn(self) -> tuple[bool, bool, bool]:
        """The more exactly its place is known, the earlier it takes its delay."""
        return not self.blockages, self.kind not in POINT_KINDS, not self.detected


class CorridorAnalysis:
    """Finds a corridor's queues and events, and shares out its delay.

    Attributes:
        event_rows: Its rows of `corridor_events`.
        queue_rows: Its rows of `queues`.
    """

    def __init__(
        self,
        site: Site,
        road: Road,
        picture: RoadPicture,
        grid: Grid,
        closures: pl.DataFrame,
        listed: list[ListedEvent],
    ) -> None:
        self._site = site
        self._road = road
        self._picture = picture
        self._grid = grid
        self._ids = road.ids
        self._mileposts = road.stations["milepost"].to_list()
        self._has_delay = bool(np.isfinite(picture.today.delay_veh_h[:, picture.first :]).any())

        slowdowns = find_slowdowns(picture)
        standstills = closures.filter(kind=STANDSTILL) if closures.height else closures
        standing = mark_periods(standstills, self._ids, grid.seconds, grid.step_s)
        queues = map_queues(picture, speed_factors(picture, slowdowns), standing)
        self._ledger = DelayLedger(picture, queues)
        detected = closure_events(closures, self._ids, grid, self._ledger)
        incidents = incident_events(self._ledger, detected, site.units)
        detected = without_standing_queues(detected, incidents) + incidents
        self._queues = split_at_heads(picture, queues, _mark_heads(detected, standing.shape))
        self._delay_by_queue = self._sum_by_queue(self._ledger.left_veh_h)
        detected += slowdown_events(slowdowns, standing.shape)

        self._share_by_event: dict[str, Floats] = {}  # of each queue, by its number
        self.event_rows = [self._take_delay(cause) for cause in self._list_causes(detected, listed)]
        length_mi = (road.stations["to_milepost"] - road.stations["from_milepost"]).abs().to_numpy()
        self.queue_rows = self._describe_queues(list_queues(picture, self._queues, length_mi))

    def _list_causes(self, detected: list[DetectedEvent], listed: list[ListedEvent]) -> list[_Cause]:
        causes = {event.event_id: _Cause(event.event_id, event) for event in listed}
        first = self._picture.first
        for event in detected:
            if event.stop <= first and not event.cells[:, first:].any():
                continue
            match = find_match(event, listed, self._ledger)
            place = self._ids[event.stretch[0]]
            own_id = detected_id(event.kind, place, event.lane, self._time(event.start))
            event_id = match.event_id if match else own_id
            causes.setdefault(event_id, _Cause(event_id, None)).detected.append(event)
        # A listed event of the day before counts only while its queue lasts.
        current = [cause for cause in causes.values() if cause.detected or (cause.listed and cause.listed.stop > first)]
        return sorted(current, key=lambda cause: cause.turn)

    def _take_delay(self, cause: _Cause) -> Row:
        """Let an event take its delay from the ledger, and return its row."""
        cells = np.zeros(self._queues.slow.shape, bool)
        taken_veh_h: Floats = np.zeros(cells.shape)
        is_known = bool(cause.detected)
        for event in cause.blockages:
            cells |= event.cells
            taken_veh_h += self._ledger.take_blockage(event.cells, event.start, event.stop)
        if cause.listed and cause.kind in POINT_KINDS and not cause.detected:
            cells = listed_cells(cause.listed, self._ledger)
            taken_veh_h = self._ledger.take_blockage(cells, cause.listed.start, cause.listed.stop)
            is_known = True
        area, has_stretch = self._find_area(cause)
        if area.any():
            cells |= area
            taken_veh_h += self._ledger.take_beyond_usual(area)
        is_known |= has_stretch
        if cause.listed and not cause.detected:  # filled values show no event
            during = slice(max(int(cause.listed.start), 0), int(cause.listed.stop) + 1)
            is_known &= bool(self._picture.today.speed_seen[:, during].any())
        self._share_by_event[cause.event_id] = self._share_of_queues(taken_veh_h, cells)
        row = {
            "event_id": cause.event_id,
            "source": "listed" if cause.listed else "detected",
            "kind": cause.kind,
            "corridor": self._road.name,
            "delay_veh_h": float(taken_veh_h[:, self._picture.first :].sum()) if is_known and self._has_delay else None,
        }
        return row | self._place_and_time(cause, cells)

    def _share_of_queues(self, taken_veh_h: Floats, cells: Bools) -> Floats:
        """(queue number,) the share of each queue that an event explains: of its delay, or else of its cells."""
        if self._has_delay:
            return self._sum_by_queue(taken_veh_h) / np.maximum(self._delay_by_queue, TINY)
        return self._sum_by_queue(cells & self._queues.slow) / self._sum_by_queue(self._queues.slow).clip(1)

    def _find_area(self, cause: _Cause) -> tuple[Bools, bool]:
        """The cells that an event slowed without blocking them, and whether its listed stretch is among them."""
        area = np.zeros(self._queues.slow.shape, bool)
        for event in cause.detected:
            if event.area is not None:
                area |= event.area
        if cause.listed and cause.kind not in POINT_KINDS:
            stretch = listed_cells(cause.listed, self._ledger)
            # Without like days, nothing tells the delay of a wet day from that of its rush hour.
            if self._ledger.knows_usual(stretch):
                return area | stretch, True
        return area, False

    def _place_and_time(self, cause: _Cause, cells: Bools) -> Row:
        row: Row = {}
        stop = 0.0
        if cause.listed:
            ends = self._road.milepost_at(np.array([cause.listed.from_mi, cause.listed.to_mi])).tolist()
            stop = cause.listed.stop
            row = {"from_milepost": ends[0], "to_milepost": ends[1], "started_at": self._time(cause.listed.start)}
        if cause.detected:
            event = cause.detected[0]
            stop = max(other.stop for other in cause.detected)
            row = {
                "station_id": None if event.station is None else self._ids[event.station],
                "lane": event.lane,
                "from_milepost": self._mileposts[event.stretch[0]],
                "to_milepost": self._mileposts[event.stretch[1]],
                "started_at": self._time(min(other.start for other in cause.detected)),
                "note": event.note,
                "detected_kind": event.kind,
            }
        cleared = np.flatnonzero(cells.any(axis=0)).max(initial=-1) + 1
        return row | {"ended_at": self._time(stop), "cleared_at": self._time(max(stop, cleared))}

    def _describe_queues(self, queues: list[Queue]) -> list[Row]:
        left_veh_h = self._sum_by_queue(self._ledger.left_veh_h)
        slow = self._queues.slow
        observed_share = self._sum_by_queue(slow & self._picture.today.speed_seen) / self._sum_by_queue(slow).clip(1)
        rows = []
        for queue in queues:
            shares = {event_id: share[queue.number] for event_id, share in self._share_by_event.items()}
            event_id = max(shares, key=shares.__getitem__, default=None)
            recurring_veh_h = 0.0 if is_rare(self._picture, queue) else left_veh_h[queue.number]
            started_at = self._time(queue.period.start)
            rows.append(
                {
                    "corridor": self._road.name,
                    "queue_id": f"{started_at:%Y-%m-%dT%H:%MZ} {self._ids[queue.first_station]}",
                    "station_id": self._ids[queue.head],
                    "milepost": self._mileposts[queue.head],
                    "head": "beyond_end" if queue.reaches_in else "inside",
                    "started_at": started_at,
                    "ended_at": self._time(queue.period.stop),
                    "extent_mi": queue.extent_mi,
                    "delay_veh_h": self._delay_by_queue[queue.number] if self._has_delay else None,
                    "observed_share": observed_share[queue.number],
                    "event_id": event_id if event_id and shares[event_id] >= MIN_EXPLAINED_SHARE else None,
                    "recurring_veh_h": recurring_veh_h if self._has_delay else None,
                }
            )
        return rows

    def _sum_by_queue(self, values: Floats | Bools) -> Floats:
        """(queue number,) the sum of a (station, interval) array over each queue's cells on the day itself."""
        first = self._picture.first
        number = self._queues.number
        return np.bincount(number[:, first:].ravel(), values[:, first:].ravel(), number.max() + 1).astype(float)

    def _time(self, interval: float) -> datetime:
        return datetime.fromtimestamp(round(self._grid.start_s + interval * self._grid.step_s), UTC)


def _mark_heads(blockages: list[DetectedEvent], shape: tuple[int, ...]) -> Bools:
    heads = np.zeros(shape, bool)
    for event in blockages:
        heads[event.station, int(event.start) : int(event.stop)] = True
    return heads
