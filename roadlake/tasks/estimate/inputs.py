"""From the inventory and the `observed` and `probes` tables to the arrays that the state methods take."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.models.arrays import DEFAULT_FREE_FLOW_MPH, Bools, Floats
from roadlake.models.state.problem import ASSUMED_LANES, Cells, Corridor, Probes, Ramps
from roadlake.tasks.estimate.roads import END_MARGIN_CELLS
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.network import Road, known_lanes
from roadlake.units import MICROSECONDS

VARIABLES = ("speed_mph", "flow_vph", "occupancy")
BATCH_ROWS = 1_500_000  # about this many rows of `observed` and `probes` are in memory at once
FREE_SHARE_OF_LIMIT = 0.8  # readings faster than this share of the speed limit count as free flow
MIN_FREE_READINGS = 20  # with fewer, the speed limit is used as the free-flow speed
# To guess the number of lanes: at this percentile of the flow, a lane carries at most this much.
BUSY_PERCENTILE = 95
BUSY_LANE_VPH = 2400.0


class RoadRows(NamedTuple):
    """One road's rows of two tables."""

    observed: pl.DataFrame
    probes: pl.DataFrame


class CorridorInput(NamedTuple):
    """A road's day as arrays."""

    corridor: Corridor
    grid: Grid  # the times of the corridor's columns
    lanes_guessed: bool  # whether the number of lanes had to be guessed from the flow


def read_in_batches(
    observed: pl.LazyFrame, probes: pl.LazyFrame, roads: list[Road], steps: int, probe_reports: list[int]
) -> Iterator[list[tuple[Road, RoadRows]]]:
    """Yield each road with its rows, a few roads at a time. A read per road is slow, and a single read too large."""
    row_counts = [len(_station_ids(road)) * steps + reports for road, reports in zip(roads, probe_reports, strict=True)]
    batch_numbers = np.cumsum(row_counts) // BATCH_ROWS
    single_loop = (pl.col("speed_method") != "measured").alias("single_loop")
    observed = observed.filter(pl.any_horizontal(pl.col(VARIABLES).is_not_null()))
    observed = observed.select("station_id", "ts", *VARIABLES, "lanes_expected", single_loop)
    probes = probes.select("corridor", "ts", "milepost", "speed_mph")
    for number in np.unique(batch_numbers):
        batch = [roads[k] for k in np.flatnonzero(batch_numbers == number)]
        road_of_station = {station: index for index, road in enumerate(batch) for station in _station_ids(road)}
        road_of_name = {road.name: index for index, road in enumerate(batch)}
        observed_by_road = _split_by_road(observed, "station_id", road_of_station)
        probes_by_road = _split_by_road(probes, "corridor", road_of_name)
        yield [(road, RoadRows(observed_by_road[index], probes_by_road[index])) for index, road in enumerate(batch)]


def _split_by_road(rows: pl.LazyFrame, key: str, road_of_key: dict[str, int]) -> dict[int, pl.DataFrame]:
    """Read the rows whose `key` is in `road_of_key`, split by road. A road without rows gets an empty frame."""
    wanted = rows.filter(pl.col(key).is_in(list(road_of_key)))
    frame = wanted.with_columns(road=pl.col(key).replace_strict(road_of_key)).collect()
    by_road = {index: road_rows for (index,), road_rows in frame.partition_by("road", as_dict=True).items()}
    return defaultdict(frame.clear, by_road)


def build_corridor(road: Road, cells: Cells, rows: RoadRows, day: Grid) -> CorridorInput:
    """The road's arrays, from its first reading or probe of the `day` to its last."""
    probes = _probes_on_cells(road, cells, rows.probes)
    mainline_ts = rows.observed.filter(pl.col("station_id").is_in(road.ids))["ts"]
    grid = _grid_spanning(mainline_ts, probes.time_s, day)
    probes = probes._replace(time_s=(probes.time_s - grid.start_s).clip(min=0))

    arrays = grid.arrays(rows.observed, _station_ids(road), VARIABLES)
    mainline = len(road.ids)  # the ramps' rows follow those of the mainline stations
    speed_mph = arrays["speed_mph"][:mainline]
    flow_vph = arrays["flow_vph"][:mainline]
    ramps = None
    if road.ramps.height:
        is_on = (road.ramps["kind"] == "on_ramp").to_numpy()
        ramps = Ramps(road.ramps["position_mi"].to_numpy(), is_on, arrays["flow_vph"][mainline:])

    lanes = _known_lanes(road, rows.observed)
    has_counts = bool(np.isfinite(flow_vph).any())
    guessed_lanes = ASSUMED_LANES
    if has_counts:
        guessed_lanes = max(1.0, np.ceil(np.nanpercentile(flow_vph, BUSY_PERCENTILE) / BUSY_LANE_VPH))

    corridor = Corridor(
        step_s=float(day.step_s),
        position_mi=road.position_mi.copy(),
        lanes=np.rint(_fill_from_neighbours(lanes, guessed_lanes)),
        free_flow_mph=_free_flow_mph(road, speed_mph),
        speed_mph=speed_mph,
        flow_vph=flow_vph,
        occupancy=arrays["occupancy"][:mainline],
        ramps=ramps,
        probes=probes if len(probes.time_s) else None,
        single_loop=_single_loops(road, rows.observed),
    )
    return CorridorInput(corridor, grid, lanes_guessed=has_counts and bool(np.isnan(lanes).all()))


def _station_ids(road: Road) -> list[str]:
    """The mainline stations, followed by the ramps."""
    return road.ids + road.ramps["station_id"].to_list()


def _probes_on_cells(road: Road, cells: Cells, rows: pl.DataFrame) -> Probes:
    """The probes that lie on the cells or just beyond their ends, with times in epoch seconds."""
    probes = Probes(
        position_mi=road.position_at(rows["milepost"].to_numpy()),
        time_s=rows["ts"].dt.epoch("us").to_numpy() / MICROSECONDS,
        speed_mph=rows["speed_mph"].to_numpy(),
    )
    from_centre_mi = np.abs(probes.position_mi - cells.centre_mi[cells.holding(probes.position_mi)])
    return probes.where(from_centre_mi <= (END_MARGIN_CELLS + 0.5) * cells.length_mi)


def _grid_spanning(ts: pl.Series, probe_time_s: Floats, day: Grid) -> Grid:
    """The steps of `day` from the first reading or probe to the last."""
    seconds = np.append(ts.dt.epoch("us").to_numpy() / MICROSECONDS, probe_time_s)
    first = int((seconds.min() - day.start_s + 1e-6) // day.step_s)
    last = int((seconds.max() - day.start_s + 1e-6) // day.step_s)
    return Grid(day.start_s + first * day.step_s, day.step_s, last - first + 1)


def _single_loops(road: Road, observed: pl.DataFrame) -> Bools:
    """(station,) True where most of the day's speeds are estimated from loops rather than measured."""
    loops = observed.group_by("station_id").agg(pl.col("single_loop").mean() > 0.5).filter("single_loop")
    return np.isin(road.ids, loops["station_id"].to_list())


def _known_lanes(road: Road, observed: pl.DataFrame) -> Floats:
    """(station,) the number of lanes, from the inventory or from the detectors. It is NaN where neither tells."""
    detectors = observed.group_by("station_id").agg(pl.col("lanes_expected").max())
    stations = road.stations.join(detectors, "station_id", "left", maintain_order="left")
    return stations.select(known_lanes().cast(pl.Float64)).to_numpy()[:, 0]


def _free_flow_mph(road: Road, speed_mph: Floats) -> Floats:
    """(station,) the median speed in free flow, or the speed limit for a station that hardly ever flows freely."""
    limit_mph = road.stations["speed_limit_mph"].to_numpy()
    limit_mph = _fill_from_neighbours(np.where(limit_mph > 0, limit_mph, np.nan), DEFAULT_FREE_FLOW_MPH)
    free_flow_mph = limit_mph.copy()
    for station, speeds in enumerate(speed_mph):
        free_speeds = speeds[speeds > FREE_SHARE_OF_LIMIT * limit_mph[station]]
        if len(free_speeds) >= MIN_FREE_READINGS:
            free_flow_mph[station] = np.median(free_speeds)
    return free_flow_mph


def _fill_from_neighbours(values: Floats, default: float) -> Floats:
    """Interpolate each NaN in `values`, (station,), from the nearest stations. With no value at all, use `default`."""
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.full(len(values), default)
    return np.interp(np.arange(len(values)), known, values[known])
