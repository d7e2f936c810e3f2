"""Detectors that report, but are no lane of the road. Left in, each would be filled to a whole lane's traffic.

    stray     a few rows under a lane, a detector ID or a station that has nothing else
    padded    a lane of zeros, which a controller adds to fill its record
    retired   the zeros of a station or a detector whose entry in the inventory has ended

A stray or padded detector leaves its station's total, and the column `set_aside` gets the evidence. A retired one
is not a detector of the day at all.
"""

from datetime import date, timedelta

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.models.arrays import spread_over
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.hourly import COVERED_RANGE_S, read_hours_as_received
from roadlake.tasks.shared.network import corridors_of, stations_on
from roadlake.tasks.shared.strays import has_few_readings
from roadlake.tasks.shared.text import format_list
from roadlake.tasks.steps import COMPARISON_DAYS
from roadlake.units import SECONDS_PER_HOUR

# An unused input still picks up a little noise.
MAX_IDLE_VPH = 0.25
MAX_IDLE_STATION_SHARE = 0.001
MAX_IDLE_OCCUPANCY = 0.001
MAX_EARLIER_DAYS = 8  # spread over the window in which a lane that once counted is remembered

# Without `lanes` in the inventory
NEIGHBOURS_EACH_SIDE = 2
MIN_RATIO_TO_WIDER_ROAD = 0.97  # beside stations with more lanes, only their whole traffic shows that none is missing
MIN_PADDED_STATIONS = 3  # the same lane does not die at this many stations, and work at none

_LANE = pl.col("lane")
_IN_TOTAL = pl.col("in_station_total")
_LISTED_LANES = pl.when(pl.col("lanes") > 0).then("lanes")
_IS_BEYOND_LANES = (_LANE > _LISTED_LANES).fill_null(False)


def set_aside_false_lanes(site: Site, day: date, detectors: pl.DataFrame) -> pl.DataFrame:
    """Apply the rules above to the result of `known_detectors`."""
    detectors = _set_aside(detectors.with_columns(set_aside=pl.lit(None, pl.String)), _find_strays(detectors))
    is_unconfirmed = _IN_TOTAL & ~pl.col("listed") & (_LANE > 0) & (_IS_BEYOND_LANES | _LISTED_LANES.is_null())
    if detectors.filter(is_unconfirmed | pl.col("retired")).is_empty():
        return detectors
    hours = read_hours_as_received(site, day)
    active = _with_activity(detectors, hours).filter(~(pl.col("retired") & pl.col("is_idle")))
    idle = _find_idle_outer_lanes(site, day, active, is_unconfirmed)
    reason = pl.format(
        "padded lane: it never counts, and the inventory gives the station {} lanes, so it is left out of the total",
        "lanes",
    )
    padded = pl.concat(
        [
            idle.filter(_IS_BEYOND_LANES).select("detector_id", reason=reason),
            _padded_by_neighbours(site, day, active, idle.filter(~_IS_BEYOND_LANES), hours),
        ]
    )
    return _set_aside(active.select(detectors.columns), padded).filter(
        pl.col("reported") | pl.col("set_aside").is_null()
    )


def _set_aside(detectors: pl.DataFrame, reasons: pl.DataFrame) -> pl.DataFrame:
    joined = detectors.join(reasons, on="detector_id", how="left", maintain_order="left")
    marked = joined.with_columns(_IN_TOTAL & pl.col("reason").is_null(), set_aside=pl.coalesce("set_aside", "reason"))
    return marked.drop("reason")


def _find_strays(detectors: pl.DataFrame) -> pl.DataFrame:
    """New detectors with very few readings, unless one is all that there is of a lane or a station in the inventory."""
    is_fleeting = pl.col("is_fleeting")
    lasts = _IN_TOTAL & ~is_fleeting
    lane_is_taken = lasts.any().over("station_id", "lane") | (lasts & (_LANE.fill_null(0) == 0)).any().over(
        "station_id"
    )
    is_listed_lane = _LANE.is_between(1, _LISTED_LANES).fill_null(False) & ~lane_is_taken
    is_listed_station = pl.col("station_listed") & ~lasts.any().over("station_id") & ~_IS_BEYOND_LANES
    reason = pl.format(
        "stray: a new detector with only {} of the day's readings, so it is left out of the total", "readings"
    )
    return (
        detectors.with_columns(is_fleeting=has_few_readings() & ~pl.col("known_before"))
        .filter(_IN_TOTAL & is_fleeting & ~is_listed_lane & ~is_listed_station)
        .select("detector_id", reason=reason)
    )


def _with_activity(detectors: pl.DataFrame, hours: pl.DataFrame) -> pl.DataFrame:
    """Add `is_idle`: it saw no vehicle pass in these hours, or was silent. And `is_occupied`."""
    totals = hours.group_by("detector_id").agg(
        mean_vph=pl.col("flow_vph").fill_nan(None).mean(),
        is_occupied=pl.col("occupancy").fill_nan(None).mean() > MAX_IDLE_OCCUPANCY,
        has_speed=(pl.col("speed_mph").fill_nan(None) > 0).any(),
    )
    mean_vph = pl.col("mean_vph")
    max_idle_vph = pl.max_horizontal(MAX_IDLE_VPH, MAX_IDLE_STATION_SHARE * mean_vph.sum().over("station_id"))
    is_occupied = pl.col("is_occupied").fill_null(False)
    measures_nothing = ~is_occupied & ~pl.col("has_speed").fill_null(False)
    return (
        detectors.join(totals, on="detector_id", how="left", maintain_order="left")
        .with_columns(is_occupied, is_idle=(mean_vph <= max_idle_vph).fill_null(measures_nothing))
        .drop("mean_vph", "has_speed")
    )


def _find_idle_outer_lanes(site: Site, day: date, detectors: pl.DataFrame, is_unconfirmed: pl.Expr) -> pl.DataFrame:
    """The lanes beyond those that are listed or that work, which counted neither on the day nor in the weeks before."""
    last_working_lane = pl.when(_IN_TOTAL & (~pl.col("is_idle") | pl.col("is_occupied"))).then(_LANE).max()
    is_outer = _IS_BEYOND_LANES | (last_working_lane.over("station_id") < _LANE)
    idle = detectors.filter(is_unconfirmed & pl.col("is_idle") & is_outer)
    earlier = site.lake.days("ingest", day - timedelta(COMPARISON_DAYS), day - timedelta(1))
    at_same_stations = detectors.join(idle, on="station_id", how="semi").select("detector_id", "station_id")
    for index in spread_over(len(earlier), MAX_EARLIER_DAYS)[::-1]:
        if idle.is_empty():
            break
        # What a lane counted before the inventory took it away is no evidence.
        lanes_then = stations_on(site, earlier[index]).select("station_id", lanes_then="lanes")
        then = _with_activity(at_same_stations, read_hours_as_received(site, earlier[index])).filter(~pl.col("is_idle"))
        counted = idle.join(then, on="detector_id", how="semi").join(lanes_then, on="station_id", how="left")
        counted = counted.filter(~(_IS_BEYOND_LANES & (pl.col("lanes_then") >= _LANE).fill_null(False)))
        idle = idle.join(counted, on="detector_id", how="anti")
        # A lane below one that has counted is real too.
        highest = counted.filter(~_IS_BEYOND_LANES).group_by("station_id").agg(highest=_LANE.max())
        idle = idle.join(highest, on="station_id", how="left").filter(pl.col("highest").fill_null(0) < _LANE)
        idle = idle.drop("highest")
    return idle


def _padded_by_neighbours(
    site: Site, day: date, detectors: pl.DataFrame, idle: pl.DataFrame, hours: pl.DataFrame
) -> pl.DataFrame:
    """Of the idle lanes at stations without `lanes`, those that the other stations show to be padding."""
    reasons: dict[str, str] = {}
    if not idle.is_empty():
        working = detectors.filter(_IN_TOTAL, ~pl.col("is_idle"))
        stations = idle.group_by("station_id").agg(_LANE.min())
        for (lane,), with_that_lane in stations.group_by("lane"):
            if with_that_lane.height >= MIN_PADDED_STATIONS and working.filter(lane <= _LANE).is_empty():
                reasons |= dict.fromkeys(with_that_lane["station_id"], f"nor does lane {lane} at any other station")
        reasons |= _stations_with_all_traffic(site, day, working, set(stations["station_id"]), hours)
    evidence = pl.col("station_id").replace_strict(reasons, default=None, return_dtype=pl.String)
    reason = pl.format(
        "padded lane: it never counts, {}, so it is left out of the total (`lanes` in stations.csv settles this)",
        evidence,
    )
    return idle.select("detector_id", reason=reason).drop_nulls()


def _stations_with_all_traffic(
    site: Site, day: date, working: pl.DataFrame, suspects: set[str], hours: pl.DataFrame
) -> dict[str, str]:
    """The suspects whose working lanes carry as much as their neighbours do, each with the evidence in words."""
    lane_counts = dict(working.group_by("station_id").len().iter_rows())
    totals = (
        hours.filter(pl.col("reported_s").is_between(*COVERED_RANGE_S))
        .join(working.select("detector_id", "station_id", lane_count=pl.len().over("station_id")), on="detector_id")
        .filter(pl.len().over("station_id", "ts") == pl.col("lane_count"))
        .group_by("station_id", "ts")
        .agg(pl.col("flow_vph").sum())
    )
    grid = Grid.whole_day(site, day, SECONDS_PER_HOUR)
    evidence = {}
    for road in corridors_of(stations_on(site, day)):
        ids = [station for station in road.ids if station in lane_counts]
        if len(ids) < 2 or suspects.isdisjoint(ids):
            continue
        flow_vph = grid.arrays(totals, ids, ["flow_vph"])["flow_vph"]
        for row in (row for row, station in enumerate(ids) if station in suspects):
            nearby = range(max(row - NEIGHBOURS_EACH_SIDE, 0), min(row + NEIGHBOURS_EACH_SIDE + 1, len(ids)))
            in_both = {other: flow_vph[row] * flow_vph[other] > 0 for other in nearby if other != row}
            others = [other for other, shared in in_both.items() if shared.any()]
            if not others:
                continue
            ratios = [flow_vph[row, in_both[other]].sum() / flow_vph[other, in_both[other]].sum() for other in others]
            lanes = lane_counts[ids[row]]
            is_wider_nearby = np.median([lane_counts[ids[other]] for other in others]) > lanes
            # With a dead lane, the others would carry lanes / (lanes + 1) of the traffic. The limit is halfway.
            if np.median(ratios) >= (MIN_RATIO_TO_WIDER_ROAD if is_wider_nearby else (lanes + 0.5) / (lanes + 1)):
                names = format_list([ids[other] for other in others], 2 * NEIGHBOURS_EACH_SIDE)
                evidence[ids[row]] = f"and the other lanes carry {np.median(ratios):.0%} of the traffic at {names}"
    return evidence
