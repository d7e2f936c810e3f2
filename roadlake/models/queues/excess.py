"""Which cells an event affects, and how much of their delay is beyond the usual.

A day's rush hour is seldom the usual one, and the difference can exceed a blockage's whole delay. So a blockage is
measured as in a point queue. The delay of an interval is in proportion to the vehicles that wait. Those that the
blockage added, by the time it was cleared, keep the queue longer by as many until it is gone. The like days bound that.
"""

from functools import cached_property

import numpy as np

from roadlake.models.arrays import Bools, Floats
from roadlake.models.queues.picture import RoadPicture, quantile_of_known
from roadlake.models.queues.regions import QueueMap, grow

RELIEF_MI = 3.0  # a blockage holds back traffic that would have queued within this distance downstream
MAX_LATE_START_S = 1200.0  # a log begins so late, and so does a standstill after traffic began to crawl
SETTLING_S = 600.0  # after a blockage is cleared, the stations need this time to show all of its queue
TINY = 1e-9  # in place of a divisor of 0
MIN_DAYS_FOR_RANGE = 3  # fewer like days do not show how bad a day without events can be
HIGH_DELAY_QUANTILE = 0.75  # of the like days' delays. The worst of them may have had an event of its own.


class DelayLedger:
    """The delay on a corridor. Events take their parts in turn, so that no delay is taken twice.

    Attributes:
        left_veh_h: (station, interval) the delay that no event has taken.
    """

    def __init__(self, road: RoadPicture, queues: QueueMap) -> None:
        self.road = road
        self.queues = queues
        self.left_veh_h = np.nan_to_num(road.today.delay_veh_h).astype(float)

    @cached_property
    def _usual_veh_h(self) -> Floats:
        return quantile_of_known(self.road.like_days.delay_veh_h, 0.5, axis=0)

    @cached_property
    def _like_days_veh_h(self) -> Floats:
        """(day, station, interval) with the median in place of a day's unknown delay, or else 0."""
        by_day = self.road.like_days.delay_veh_h
        return np.nan_to_num(np.where(np.isnan(by_day), self._usual_veh_h, by_day))

    def knows_usual(self, cells: Bools) -> bool:
        """Whether the like days cover most of these cells."""
        return bool(np.isfinite(self._usual_veh_h[cells]).sum() >= cells.sum() / 2)

    def follow(self, heads: Bools) -> Bools:
        """The queue behind these cells, followed after the last of them until it is gone or no worse than usual."""
        cells = np.zeros(heads.shape, bool)
        intervals = np.flatnonzero(heads.any(axis=0))
        if not intervals.size:
            return cells
        usual_veh_h = np.nan_to_num(self._usual_veh_h)
        slow = self.queues.slow
        joins_previous = slow & np.roll(slow & ~self.road.ends_road[:, None], 1, axis=0)
        jam = np.cumsum(~joins_previous, axis=0) * slow
        reached = np.zeros(len(slow), bool)
        for interval in range(intervals[0], slow.shape[1]):
            touched = reached | np.append(reached[1:], False) | heads[:, interval]
            reached = np.isin(jam[:, interval], jam[touched, interval]) & slow[:, interval]
            delay_veh_h = self.road.today.delay_veh_h[reached, interval]
            is_usual = delay_veh_h.sum() <= usual_veh_h[reached, interval].sum()
            if np.isnan(delay_veh_h).all():  # a feed of speeds alone
                is_usual = (self.road.usual_mph[:, interval] < self.road.slow_below_mph[:, 0])[reached].all()
            if interval > intervals[-1] and is_usual:
                break
            cells[:, interval] = reached
        return cells

    def take_beyond_usual(self, cells: Bools) -> Floats:
        """Take what the delay in and around these cells exceeds the usual by, and return it as (station, interval)."""
        cells = grow(cells, self.road.ends_road)
        cells[:, : self.road.first] = False
        # A sum of the cells' medians would miss a queue that comes at varying times.
        totals_veh_h = self._like_days_veh_h[:, cells].sum(axis=1)
        excess_veh_h = self.left_veh_h[cells].sum() - (np.median(totals_veh_h) if totals_veh_h.size else 0)
        taken_veh_h = self._above_usual(cells)
        taken_veh_h *= np.clip(excess_veh_h / max(taken_veh_h.sum(), TINY), 0, 1)
        self.left_veh_h -= taken_veh_h
        return taken_veh_h

    def take_blockage(self, cells: Bools, start: float, stop: float) -> Floats:
        """Take the delay of a blockage, whose queue is `cells`, and return it as (station, interval)."""
        if not cells.any():
            return np.zeros(cells.shape)
        position_mi = self.road.position_mi
        queued = grow(cells, self.road.ends_road).any(axis=1)
        head = int(np.flatnonzero(cells[:, cells.any(axis=0).argmax()])[-1])
        ahead_mi = position_mi - position_mi[head]
        stations = queued | ((ahead_mi > 0) & (ahead_mi <= RELIEF_MI))
        added_veh_h = self._added_by_blockage(stations, self._queue_start(head, start), int(np.ceil(stop)))

        # It is taken where the delay is above the usual, and the rest from what then remains.
        affected = np.outer(stations, added_veh_h > 0)
        taken_veh_h = np.zeros(cells.shape)
        for source_veh_h in (self._above_usual(affected), self.left_veh_h * affected - self._above_usual(affected)):
            wanted_veh_h = added_veh_h - taken_veh_h.sum(axis=0)
            taken_veh_h += source_veh_h * np.clip(wanted_veh_h / np.maximum(source_veh_h.sum(axis=0), TINY), 0, 1)
        self.left_veh_h = np.maximum(self.left_veh_h - taken_veh_h, 0)
        return taken_veh_h

    def _queue_start(self, head: int, start: float) -> int:
        """The interval in which a blockage began. If its queue formed shortly before `start`, it began then."""
        stated = max(int(start), 0)
        earliest = max(stated - self.road.intervals(MAX_LATE_START_S) - 1, 0)
        free = np.flatnonzero(~self.queues.slow[head, earliest:stated])
        return earliest + int(free[-1]) + 1 if free.size else stated

    def _above_usual(self, cells: Bools) -> Floats:
        return np.maximum(self.left_veh_h - np.nan_to_num(self._usual_veh_h), 0) * cells

    def _added_by_blockage(self, stations: Bools, start: int, stop: int) -> Floats:
        """(interval,) the delay that a blockage added at these stations."""
        today = self.left_veh_h[stations].sum(axis=0)
        by_day = self._like_days_veh_h[:, stations].sum(axis=1)
        usual = np.median(by_day, axis=0) if len(by_day) else np.zeros_like(today)
        head_start = today[start - 1] - usual[start - 1] if start else 0
        added = today - np.maximum(usual + head_start, 0)

        settled = min(stop + self.road.intervals(SETTLING_S), len(today))
        held_back = added[max(stop - 1, start) : settled].max(initial=0)
        added[stop:] = np.minimum.accumulate(np.minimum(today[stop:], held_back))
        if len(by_day) >= MIN_DAYS_FOR_RANGE:
            added = np.maximum(added, today - np.quantile(by_day, HIGH_DELAY_QUANTILE, axis=0))
        if len(by_day):
            added = np.minimum(added, today - by_day.min(axis=0))

        is_over = (added <= 0) | ~(self.queues.number[stations] > 0).any(axis=0)
        end = stop + int(np.append(is_over[stop:], True).argmax())
        added[:start] = 0
        added[end:] = 0
        return np.maximum(added, 0)
