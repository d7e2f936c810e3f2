"""Stations at which only some lanes report: each missing lane's flow is filled from the others, and then totalled.

Only flow needs this. The other variables are means, which `prepare` takes over the lanes that report.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from roadlake.data_lake.tables.prepare import DETECTOR_HEALTH, LANE_TRAFFIC, OBSERVED
from roadlake.models.arrays import Floats, Ints, mean_of_known, spread_over
from roadlake.models.kriging.gaps import Layout
from roadlake.models.kriging.selection import NO_METHOD, FilledValues
from roadlake.tasks.impute.days import HistoryWindow
from roadlake.tasks.impute.filling import GroupedReadings, fill_groups, nothing_filled
from roadlake.tasks.impute.groups import LANE_FAMILY, FillGroup
from roadlake.tasks.impute.selection import MAX_VALIDATED_GROUPS
from roadlake.tasks.shared.scores import Score

FLOW = "flow_vph"
LANE_WIDTH_MI = 0.002  # lanes are laid out as a very short corridor, so that adjacent lanes are the nearest
LANE_ERROR_CORRELATION = 0.3  # assumed between lanes that are filled from the same other lanes
MIN_PEER_STATIONS = 3  # needed before their lane shares are used for a lane that never worked


def fill_lanes(
    window: HistoryWindow, ids: list[str], speed_mph: Floats | None
) -> tuple[dict[str, FilledValues], list[Score]]:
    """Fill the station flows at the steps at which some lanes report and others do not.

    Args:
        window: The days to read.
        ids: The IDs of all stations, sorted.
        speed_mph: (day, station, time) speeds, with today last.

    Returns:
        The (station, time) totals under the key `flow_vph`, or no key if no lane is missing; and the rows for `scores`.
    """
    lanes = _lanes_to_read(window)
    if lanes.is_empty():
        return {}, []
    values = window.read(LANE_TRAFFIC, "detector_id", lanes["detector_id"].to_list(), [FLOW])
    if not values:
        return {}, []
    station_of_lane = lanes["station_id"].cast(pl.Enum(ids)).to_physical().to_numpy().astype(int)
    first_lanes = np.flatnonzero(np.diff(station_of_lane, prepend=-1))  # the row at which each station starts
    rows_by_station = np.split(np.arange(len(lanes)), first_lanes[1:])
    lane_counts = [len(rows) for rows in rows_by_station]

    known = np.isfinite(values[FLOW][-1])
    wanted = ~known & np.logical_or.reduceat(known, first_lanes).repeat(lane_counts, axis=0)
    if not wanted.any():
        return {}, []
    size = _relative_lane_flows(lanes, mean_of_known(values[FLOW][-1], 1))
    groups = []
    for rows in rows_by_station:
        layout = Layout.along(LANE_WIDTH_MI * np.arange(len(rows)))
        groups.append(FillGroup(LANE_FAMILY, rows, replace(layout, size=size[rows])))
    readings = GroupedReadings(window, groups, values, speed_mph, station_of_lane)
    filled, scores = fill_groups(readings, {FLOW: wanted}, "auto")
    return {FLOW: _station_totals(filled[FLOW], first_lanes, station_of_lane[first_lanes], len(ids))}, scores


def _station_totals(lanes: FilledValues, first_lanes: Ints, stations: Ints, station_count: int) -> FilledValues:
    """Sum (lane, time) flows by station. The lanes that start at row `first_lanes[i]` belong to `stations[i]`."""
    total = nothing_filled((station_count, lanes.mean.shape[1]))
    total.mean[stations] = np.add.reduceat(lanes.mean, first_lanes)
    independent_variance = np.add.reduceat(lanes.sd**2, first_lanes)
    correlated_variance = np.add.reduceat(lanes.sd, first_lanes) ** 2
    total.sd[stations] = np.sqrt(
        independent_variance + LANE_ERROR_CORRELATION * (correlated_variance - independent_variance)
    )
    # A total can store only one method. If its lanes used several, it names the one with the highest index.
    method = np.maximum.reduceat(lanes.method, first_lanes)
    total.method[stations] = np.where(np.isfinite(total.mean[stations]), method, NO_METHOD)
    return total


def _relative_lane_flows(lanes: pl.DataFrame, mean_vph: Floats) -> Floats:
    """(lane,) each lane's expected flow, relative to its station's mean lane; 1 if unknown.

    It is the mean over the peers: the same lane at the other stations with as many lanes, if all of those lanes count.
    """
    lanes = lanes.with_columns(flow=pl.Series(mean_vph, nan_to_null=True), lane_count=pl.len().over("station_id"))
    flow = pl.col("flow")
    all_lanes_count = (flow > 0).fill_null(False).all().over("station_id")
    lanes = lanes.with_columns(relative=pl.when(all_lanes_count).then(flow / flow.mean().over("station_id")))

    relative = pl.col("relative")
    same_lane = ("lane_count", "lane")
    peer_count = relative.count().over(same_lane) - relative.is_not_null()
    peer_sum = relative.sum().over(same_lane) - relative.fill_null(0)
    peer_mean = pl.when(peer_count >= MIN_PEER_STATIONS, pl.col("lane") > 0).then(peer_sum / peer_count)
    return lanes.select(peer_mean.fill_null(1.0)).to_series().to_numpy()


def _lanes_to_read(window: HistoryWindow) -> pl.DataFrame:
    """The lanes of every station that lacks a total at any step, and of a few complete stations for validation."""
    lake = window.site.lake
    stations = (
        lake.scan(OBSERVED, window.today)
        .filter(pl.col("lanes_expected") > 1)
        .group_by("station_id")
        .agg(has_gaps=pl.col(FLOW).is_null().any())
        .collect(engine="streaming")
    )
    incomplete = stations.filter(has_gaps=True)["station_id"].sort()
    if incomplete.is_empty():
        return pl.DataFrame()
    complete = stations.filter(has_gaps=False)["station_id"].sort()
    ids = [*incomplete, *complete.gather(spread_over(len(complete), MAX_VALIDATED_GROUPS))]
    lanes = lake.read(DETECTOR_HEALTH, window.today).filter("in_station_total", pl.col("station_id").is_in(ids))
    return lanes.sort("station_id", "lane", "detector_id")
