"""Station traffic as it could have been known at the time: the causal form of `prepare`, for the inputs of forecasts.

`prepare` looks ahead when it masks faults, bridges holes, calibrates loops and smooths speeds. This module follows the
same stages, but uses only earlier readings and the results of earlier days.
"""

from datetime import date, datetime
from functools import partial

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import DETECTOR_CALIBRATION, DETECTOR_HEALTH, OBSERVED
from roadlake.data_lake.tables.table import TableSpec
from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.health.causal import find_faults_so_far
from roadlake.models.health.evidence import BLOCK_S, MAX_QUEUED_MPH, MIN_QUEUED_OCCUPANCY
from roadlake.models.health.faults import Fault
from roadlake.models.health.road import find_standing
from roadlake.models.health.spells import LaneBlocks, last_marked
from roadlake.models.regularise.samples import IntervalMeans, Samples, causal_means
from roadlake.models.speed.calibration import causal_length_ft, prior_free_flow_mph
from roadlake.models.speed.loop_fusion import fuse_lanes
from roadlake.models.speed.loops import Loops, loop_speed_mph
from roadlake.tasks.forecast.causal_lanes import count_lanes_once
from roadlake.tasks.prepare.chunks import partition_detectors
from roadlake.tasks.prepare.comparison import lasting_faults
from roadlake.tasks.prepare.detectors import (
    IN_STATION_TOTAL,
    IS_NAMED_BY_LANE,
    LANE,
    earlier_days,
    float_column,
    group_numbers,
    known_detectors,
    make_loops,
    sort_and_number,
)
from roadlake.tasks.prepare.masking import mask_readings, spare_listed_steps, with_events
from roadlake.tasks.prepare.roads import RoadAssessor, RoadState
from roadlake.tasks.prepare.traffic import combine_lanes, count_lanes
from roadlake.tasks.shared.calendar import like_days
from roadlake.tasks.shared.events import closed_steps
from roadlake.tasks.shared.grid import Grid

VALUE_COLUMNS = ("flow_vph", "occupancy", "speed_mph", "saturation")
MAX_USUAL_DAYS = 3  # `train` reads these for each day of its window


def causal_traffic(site: Site, day: date, interval_s: int, until: datetime | None = None) -> pl.DataFrame:
    """Each station's traffic on a day, in intervals that count from local midnight.

    The row for [ts, ts + interval_s) uses no reading that ends later than that. From `prepare` it uses only the
    statuses and the calibration of the week before.

    Returns:
        The columns station_id, ts, flow_vph, occupancy, speed_mph and saturation. As in `observed`, flow is NULL
        unless every lane has one. An interval has no row if it has no value, or if it ends after `until`.
    """
    grid = Grid.whole_day(site, day, interval_s)
    if until is not None:
        finished_intervals = int((until.timestamp() - grid.start_s) // interval_s)
        grid = Grid(grid.start_s, interval_s, min(grid.size, finished_intervals))
    frames = [OBSERVED.empty().select("station_id", "ts", *VALUE_COLUMNS)]
    if grid.size <= 0 or not site.lake.days("ingest", day, day):
        return frames[0]
    assessor = RoadAssessor(site, day, Grid.whole_day(site, day, max(interval_s, BLOCK_S)), causal=True)
    week = earlier_days(site, "ingest", day)
    usual_days = (like_days(site, day, week) or week)[:MAX_USUAL_DAYS]
    detectors = assessor.with_context(
        _detectors_with_history(site, day), usual_days, partial(_summarise_chunk, assessor)
    )
    for partition in partition_detectors(site, day, detectors):
        partition.for_each_chunk(site, partial(_chunk_traffic, assessor, grid), frames.append, causal=True)
    return _add_closed_stations(site, day, grid, detectors, pl.concat(frames)).sort("station_id", maintain_order=True)


def _add_closed_stations(
    site: Site, day: date, grid: Grid, detectors: pl.DataFrame, rows: pl.DataFrame
) -> pl.DataFrame:
    """Give a flow of 0 to the stations that are listed as closed and send nothing, while others send counts."""
    closed = closed_steps(site, day, detectors, grid.ts, grid.step_s)
    if closed.is_empty():
        return rows
    silent = (
        closed.join(detectors, on="station_id", how="semi")
        .join(rows.drop_nulls("flow_vph"), on="ts", how="semi")
        .join(rows, on=["station_id", "ts"], how="anti")
    )
    return pl.concat([rows, silent.with_columns(flow_vph=0.0)], how="diagonal").sort("station_id", "ts")


def _detectors_with_history(site: Site, day: date) -> pl.DataFrame:
    """The detectors of the station totals, with their last status and their mean calibration over the week before."""
    days = earlier_days(site, "prepare", day)  # newest first

    def read_week(table: TableSpec) -> pl.DataFrame:
        return pl.concat([table.empty(), *(site.lake.read(table, earlier_day) for earlier_day in days)])

    last_status = (
        read_week(DETECTOR_HEALTH)
        .filter(pl.col("status") != "no_data")
        .unique("detector_id", keep="first")
        .select("detector_id", was_bad=pl.col("status") == "bad")
    )
    weight = pl.col("free_vehicles") + 1
    weighted_mean = (pl.col("length_ft", "free_flow_mph") * weight).sum() / weight.sum()
    calibration = read_week(DETECTOR_CALIBRATION).group_by("detector_id").agg(weighted_mean.round(2))
    last_health = site.lake.read(DETECTOR_HEALTH, days[0]) if days else DETECTOR_HEALTH.empty()
    was_left_out = pl.col("detector_id").is_in(last_health.filter(~IN_STATION_TOTAL)["detector_id"].implode())
    highest_known_lane = pl.when("known_before").then(LANE).max().over("station_id")
    detectors = sort_and_number(
        known_detectors(site, day, [last_health.filter(IN_STATION_TOTAL)])
        .filter(IN_STATION_TOTAL)
        .with_columns(
            pl.col("known_before") & ~was_left_out, IN_STATION_TOTAL & ~was_left_out, was_left_out=was_left_out
        )
        .join(last_status, on="detector_id", how="left")
        .join(calibration, on="detector_id", how="left")
        .with_columns(pl.col("was_bad").fill_null(False), road_lanes=pl.max_horizontal("lanes", highest_known_lane))
    )
    return with_events(site, day, detectors, *(lasting_faults(site, last_day) for last_day in days[:1]))


def _summarise_chunk(assessor: RoadAssessor, detectors: pl.DataFrame, samples: Samples) -> LaneBlocks:
    """The first pass over a road that is cut into chunks."""
    return _lane_blocks(assessor.blocks, mask_readings(assessor.site, assessor.day, detectors, samples).samples)


def _lane_blocks(blocks: Grid, samples: Samples) -> LaneBlocks:
    means = causal_means(samples, blocks.step_s, blocks.size)
    return LaneBlocks(means.flow_vph, means.occupancy, means.speed_mph)


def _assess_so_far(
    assessor: RoadAssessor, grid: Grid, detectors: pl.DataFrame, samples: Samples, lanes: IntervalMeans
) -> RoadState:
    """(detector, interval) the state of the road in the last block that had ended with the interval."""
    if grid == assessor.blocks:
        blocks = LaneBlocks(lanes.flow_vph, lanes.occupancy, lanes.speed_mph)
    else:
        blocks = _lane_blocks(assessor.blocks, samples)
    road = assessor.assess(detectors, blocks)
    ended_blocks = (np.arange(1, grid.size + 1) * grid.step_s // assessor.blocks.step_s).astype(int)
    return RoadState(
        codes=np.pad(road.codes, ((0, 0), (1, 0)))[:, ended_blocks],
        slowdown=np.pad(road.slowdown, ((0, 0), (1, 0)), constant_values=1)[:, ended_blocks],
    )


def _find_standing(detectors: pl.DataFrame, lanes: IntervalMeans, road: RoadState, interval_s: float) -> Bools:
    """(detector, interval) where a mainline lane stands."""
    in_standstill = road.codes & Fault.STANDING > 0
    queued = (lanes.flow_vph > 0) & ((lanes.occupancy > MIN_QUEUED_OCCUPANCY) | (lanes.speed_mph < MAX_QUEUED_MPH))
    last_queued = last_marked(in_standstill | (queued & detectors["mainline"].to_numpy()[:, None]))
    near_queue = (last_queued >= 0) & ((np.arange(queued.shape[1]) - last_queued) * interval_s <= 2 * BLOCK_S)
    lane_group = group_numbers(detectors, "lane_group")
    return find_standing(lanes.flow_vph, lanes.occupancy, lane_group, in_standstill, near_queue)


def _chunk_traffic(assessor: RoadAssessor, grid: Grid, detectors: pl.DataFrame, samples: Samples) -> pl.DataFrame:
    """The rows of one chunk's stations: the causal counterpart of `prepare_chunk`."""
    site = assessor.site
    day = assessor.day
    settings = site.settings.prepare
    station = group_numbers(detectors, "station")
    checked = mask_readings(site, day, detectors, samples)
    lanes = causal_means(checked.samples, grid.step_s, grid.size)
    road = _assess_so_far(assessor, grid, detectors, checked.samples, lanes)
    reported = ~np.logical_and.reduce(np.isnan(lanes))

    faulty = find_faults_so_far(
        lanes.flow_vph,
        lanes.occupancy,
        lanes.speed_mph,
        grid.step_s,
        lane_group=group_numbers(detectors, "lane_group"),
        mainline=detectors["mainline"].to_numpy(),
        was_bad=detectors["was_bad"].to_numpy(),
        road_codes=road.codes,
    )
    spare_listed_steps(detectors, grid, lanes, faulty)
    for values in lanes:
        values[faulty] = np.nan

    slowdown = road.slowdown_in(np.arange(grid.size))
    loops = make_loops(detectors, lanes.flow_vph, lanes.occupancy, lanes.speed_mph, grid.step_s, settings, slowdown)
    speed_mph = np.where(
        np.isnan(lanes.speed_mph), _loop_speed_mph(detectors, loops, settings.speed_method), lanes.speed_mph
    )
    speed_mph[_find_standing(detectors, lanes, road, grid.step_s)] = 0

    is_expected = count_lanes_once(detectors, reported, lanes._replace(speed_mph=speed_mph), grid.step_s)
    lanes_expected = _count_expected_lanes(detectors, station, is_expected)
    stations = combine_lanes(lanes.flow_vph, lanes.occupancy, speed_mph, lanes.saturation, station, lanes_expected)
    return (
        grid.frame(detectors["station_id"].unique(maintain_order=True).to_list(), stations)
        .filter(pl.any_horizontal(pl.col(VALUE_COLUMNS).is_not_null()))
        .with_columns(pl.col(name).round(OBSERVED.columns[name].decimals or 0) for name in VALUE_COLUMNS)
    )


def _loop_speed_mph(detectors: pl.DataFrame, loops: Loops, method: str) -> Floats:
    """Estimate speed with the calibration of the week before, or else with that of the day so far."""
    prior_mph = loops.posted_mph if method == "coifman" else prior_free_flow_mph(loops)
    free_flow_mph = float_column(detectors, "free_flow_mph")
    free_flow_mph = np.where(np.isnan(free_flow_mph), prior_mph, free_flow_mph)
    length_ft = float_column(detectors, "length_ft")[:, None]
    if np.isnan(length_ft).any():
        length_ft = np.where(np.isnan(length_ft), causal_length_ft(loops, free_flow_mph), length_ft)
    if method == "coifman":
        return loops.clip_speed(loop_speed_mph(loops.flow_vph, loops.occupancy, length_ft))
    return fuse_lanes(loops, length_ft, free_flow_mph[:, None], causal=True)


def _count_expected_lanes(detectors: pl.DataFrame, station: Ints, is_expected: Bools) -> Ints:
    """(station, time) the number of detectors known so far.

    If all of them are known only by their lane, it is at least the inventory's number of lanes.
    """
    named_by_lane = float_column(detectors, IS_NAMED_BY_LANE)[:, None] > 0
    all_named_by_lane = count_lanes(is_expected & ~named_by_lane, station) == 0
    stations = detectors.unique("station_id", keep="first", maintain_order=True)
    listed_lanes = float_column(stations, pl.col("lanes").fill_null(0))[:, None]
    known_lanes = count_lanes(is_expected, station)
    return np.where(all_named_by_lane, np.maximum(known_lanes, listed_lanes), known_lanes).astype(int)
