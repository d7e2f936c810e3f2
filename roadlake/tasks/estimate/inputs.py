"""From the inventory and the `observed` and `probes` tables to the arrays that the state methods take."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.models.arrays import DEFAULT_FREE_FLOW_MPH, Bools, Floats
from roadlake.models.state.problem import ASSUMED_LANES, Cells, Corridor, Probes, Ramps
from roadlake.tasks.estimate.roads import SLACK_CELLS
from roadlake.tasks.shared.grid import MICROSECONDS, Grid
from roadlake.tasks.shared.network import Road, known_lanes

VALUES = ("speed_mph", "flow_vph", "occupancy")
BATCH_ROWS = 1_500_000  # of `observed` in memory at once
FREE_SHARE_OF_LIMIT = 0.8  # faster readings count as free flow
MIN_FREE_READINGS = 20
BUSY_LANE_VPH = 2400.0  # what a lane carries in all but its busiest steps, at most


def _station_ids(road: Road) -> list[str]:
    return road.ids + road.ramps["station_id"].to_list()


class RoadRows(NamedTuple):
    """One road's share of two tables."""

    observed: pl.DataFrame
    probes: pl.DataFrame


def in_batches(
    observed: pl.LazyFrame, probes: pl.LazyFrame, roads: list[Road], steps: int, reports: list[int]
) -> Iterator[list[tuple[Road, RoadRows]]]:
    """Each road with its rows, a few roads at a time: a read per road is slow, one for all too large."""
    sizes = [len(_station_ids(road)) * steps + count for road, count in zip(roads, reports, strict=True)]
    batch_of = np.cumsum(sizes) // BATCH_ROWS
    single_loop = (pl.col("speed_method") != "measured").alias("single_loop")
    for number in np.unique(batch_of):
        batch = [road for road, its in zip(roads, batch_of, strict=True) if its == number]
        place = {station: index for index, road in enumerate(batch) for station in _station_ids(road)}
        named = {road.name: index for index, road in enumerate(batch)}
        valued = observed.filter(pl.any_horizontal(pl.col(VALUES).is_not_null()))
        readings = _by_road(valued.select("station_id", "ts", *VALUES, "lanes_expected", single_loop), place)
        points = _by_road(probes.select("corridor", "ts", "milepost", "speed_mph"), named)
        yield [(road, RoadRows(readings[index], points[index])) for index, road in enumerate(batch)]


def _by_road(rows: pl.LazyFrame, road_of: dict[str, int]) -> dict[int, pl.DataFrame]:
    """`rows` split by the road that their first column belongs to; empty for a road that has none."""
    key = pl.first()
    frame = rows.filter(key.is_in(list(road_of))).with_columns(road=key.replace_strict(road_of)).collect()
    parts = {index: part for (index,), part in frame.partition_by("road", as_dict=True).items()}
    return defaultdict(frame.clear, parts)


def _spanning(ts: pl.Series, probe_s: Floats, day: Grid) -> Grid:
    """The steps of `day` from the first reading or probe to the last."""
    seconds = np.append(ts.dt.epoch("us").to_numpy() / MICROSECONDS, probe_s)
    first, last = (int((end - day.start_s + 1e-6) // day.step_s) for end in (seconds.min(), seconds.max()))
    return Grid(day.start_s + first * day.step_s, day.step_s, last - first + 1)


def _single_loops(road: Road, rows: pl.DataFrame) -> Bools:
    mostly = rows.group_by("station_id").agg(pl.col("single_loop").mean() > 0.5).filter("single_loop")
    return np.isin(road.ids, mostly["station_id"].to_list())


def _known_lanes(road: Road, rows: pl.DataFrame) -> Floats:
    detectors = rows.group_by("station_id").agg(pl.col("lanes_expected").max())
    lanes = known_lanes().cast(pl.Float64)
    return road.stations.join(detectors, "station_id", "left", maintain_order="left").select(lanes).to_numpy()[:, 0]


def _like_neighbours(values: Floats, otherwise: float) -> Floats:
    """`values`, (station,), with each NaN taken from the nearest stations that have one."""
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known]) if len(known) else np.full(len(values), otherwise)


def _free_flow_mph(limit_mph: Floats, speed_mph: Floats) -> Floats:
    """Each station's usual speed when it flows freely; its limit if it hardly does."""
    free = (speed[speed > FREE_SHARE_OF_LIMIT * limit] for limit, speed in zip(limit_mph, speed_mph, strict=True))
    measured = np.array([np.median(speeds) if len(speeds) >= MIN_FREE_READINGS else np.nan for speeds in free])
    return np.where(np.isnan(measured), limit_mph, measured)


def observations(road: Road, cells: Cells, given: RoadRows, day: Grid) -> tuple[Corridor, Grid, bool]:
    """The road from its first to its last reading or probe, that time's grid, and whether its lanes were guessed."""
    rows, points = given
    probes = Probes(
        road.position_at(points["milepost"].to_numpy()),
        points["ts"].dt.epoch("us").to_numpy() / MICROSECONDS,
        points["speed_mph"].to_numpy(),
    )
    near_mi = (SLACK_CELLS + 0.5) * cells.length_mi
    probes = probes.where(np.abs(probes.position_mi - cells.centre_mi[cells.holding(probes.position_mi)]) <= near_mi)
    grid = _spanning(rows.filter(pl.col("station_id").is_in(road.ids))["ts"], probes.time_s, day)
    probes = probes._replace(time_s=(probes.time_s - grid.start_s).clip(min=0))
    arrays, mainline = grid.arrays(rows, _station_ids(road), VALUES), len(road.ids)
    speed_mph, flow_vph, occupancy = (arrays[name][:mainline] for name in VALUES)
    counts, lanes = bool(np.isfinite(flow_vph).any()), _known_lanes(road, rows)
    guess = max(1.0, np.ceil(np.nanpercentile(flow_vph, 95) / BUSY_LANE_VPH)) if counts else ASSUMED_LANES
    limit_mph = road.stations["speed_limit_mph"].to_numpy()
    limit_mph = _like_neighbours(np.where(limit_mph > 0, limit_mph, np.nan), DEFAULT_FREE_FLOW_MPH)
    is_on = (road.ramps["kind"] == "on_ramp").to_numpy()
    corridor = Corridor(
        step_s=float(day.step_s),
        position_mi=road.position_mi.copy(),
        lanes=np.rint(_like_neighbours(lanes, guess)),
        free_flow_mph=_free_flow_mph(limit_mph, speed_mph),
        speed_mph=speed_mph,
        flow_vph=flow_vph,
        occupancy=occupancy,
        ramps=Ramps(road.ramps["position_mi"].to_numpy(), is_on, arrays["flow_vph"][mainline:]) if len(is_on) else None,
        probes=probes if len(probes.time_s) else None,
        single_loop=_single_loops(road, rows),
    )
    return corridor, grid, counts and bool(np.isnan(lanes).all())
