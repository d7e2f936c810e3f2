"""Finds the spells of a day that an operator asks about: when nothing was observed, and when traffic stood still."""

from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.models.arrays import Bools
from roadlake.tasks.report.alerts import Alert
from roadlake.tasks.report.chart_axis import ChartAxis
from roadlake.tasks.report.feeds import recent_days
from roadlake.tasks.report.station_day import StationDay
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.network import Road
from roadlake.tasks.shared.resampling import scan_on_grid
from roadlake.tasks.shared.text import format_count, format_list

MIN_OUTAGE_S = 1800  # a shorter gap is filled well
MIN_STATION_OUTAGE_S = 7200  # and so is a longer one at a single station, from its neighbours
MAX_OBSERVED_IN_OUTAGE = 0.5  # of the stations that were observed at some time of the day
MIN_STANDSTILL_S = 300  # shorter stops are part of any queue


def outage_alerts(site: Site, day: date, stations: StationDay, roads: list[Road], axis: ChartAxis) -> list[Alert]:
    """Name the outages of the site, then the further ones of corridors, and then those of single stations."""
    is_observed = stations.speed_seen | stations.flow_observed
    is_working = np.asarray(is_observed.any(axis=1))  # any other station has broken detectors, which are named
    if not is_working.any():
        return []
    is_site_silent = _are_mostly_silent(is_observed[is_working])
    alerts = _site_outages(site, day, is_site_silent, np.asarray(is_observed.any(axis=0)), axis)

    is_silent = ~is_observed & is_working[:, None] & ~is_site_silent
    on_corridors = []
    for road in roads:
        rows = [row for row in map(stations.row_by_id.__getitem__, road.ids) if is_working[row]]
        if len(rows) > 1:
            spells = _find_spells(_are_mostly_silent(is_observed[rows]) & ~is_site_silent, axis, MIN_OUTAGE_S)
            for spell in spells:
                is_silent[rows, spell] = False
            if spells:
                on_corridors.append(f"{road.name}: {_format_spells(spells, axis)}")
    if on_corridors:
        text = f"For a while, most stations of {format_count(len(on_corridors), 'corridor')} had no usable readings."
        alerts.append(Alert("outage", text, on_corridors))

    if at_stations := _describe_station_spells(is_silent, stations, axis, MIN_STATION_OUTAGE_S):
        text = f"For hours, {format_count(len(at_stations), 'station')} had no usable readings."
        alerts.append(Alert("outage", text, at_stations))
    return alerts


def describe_standstills(stations: StationDay, axis: ChartAxis) -> list[str]:
    """Write a line for each station at which traffic was seen to stand, which is stored as a speed of 0."""
    is_standing = (stations.speed_mph == 0) & stations.speed_seen
    return _describe_station_spells(is_standing, stations, axis, MIN_STANDSTILL_S)


def _are_mostly_silent(is_observed: Bools) -> Bools:
    """From (station, step) to (step,)."""
    return np.asarray(is_observed.mean(axis=0) < MAX_OBSERVED_IN_OUTAGE)


def _site_outages(site: Site, day: date, is_silent: Bools, has_values: Bools, axis: ChartAxis) -> list[Alert]:
    """A feed may leave out the same hours every day. Without an earlier day, that is not known of the day's ends."""
    if not _find_spells(is_silent, axis, MIN_OUTAGE_S):
        return []
    alerts = []
    earlier_days = [other for other in recent_days(site, day) if site.lake.days(OBSERVED.step, other, other)]
    if earlier_days:
        is_due = _were_covered(site, earlier_days, is_silent, axis)
    else:
        is_due = np.maximum.accumulate(has_values) & np.maximum.accumulate(has_values[::-1])[::-1]
        if ends := _find_spells(~is_due, axis, MIN_OUTAGE_S):
            text = f"Nothing came from {_format_spells(ends, axis)}. No earlier day shows whether that is usual."
            alerts.append(Alert("check", text))
    if spells := _find_spells(is_silent & is_due, axis, MIN_OUTAGE_S):
        alerts.insert(
            0, Alert("outage", f"Most of the site had no usable readings from {_format_spells(spells, axis)}.")
        )
    return alerts


def _were_covered(site: Site, days: list[date], is_asked: Bools, axis: ChartAxis) -> Bools:
    """Return at which of the day's steps, by the clock, any of these days had values. It stops once all asked have."""
    was_covered = np.zeros(axis.grid.size, bool)
    for day in reversed(days):
        grid = Grid.whole_day(site, day)
        rows = scan_on_grid(site, OBSERVED, day).filter(pl.coalesce("flow_vph", "speed_mph").is_not_null())
        times = rows.select(pl.col("ts").unique()).collect(engine="streaming")["ts"]
        was_covered |= axis.align_by_clock(grid.ts.is_in(times.implode()).to_numpy().astype(float), grid) == 1
        if was_covered[is_asked].all():
            break
    return was_covered


def _describe_station_spells(is_set: Bools, stations: StationDay, axis: ChartAxis, min_s: float) -> list[str]:
    ids = list(stations.row_by_id)
    lines = []
    for row in np.flatnonzero(is_set.sum(axis=1) * axis.grid.step_s >= min_s):
        if spells := _find_spells(is_set[row], axis, min_s):
            lines.append(f"{ids[row]}: {_format_spells(spells, axis)}")
    return lines


def _find_spells(is_set: Bools, axis: ChartAxis, min_s: float) -> list[slice]:
    """Return the runs of steps that last at least `min_s`."""
    edges = np.flatnonzero(np.diff(is_set, prepend=False, append=False)).reshape(-1, 2)
    return [slice(start, stop) for start, stop in edges.tolist() if (stop - start) * axis.grid.step_s >= min_s]


def _format_spells(spells: list[slice], axis: ChartAxis) -> str:
    return format_list([axis.format_steps(spell) for spell in spells])
