"""The `estimate` step: speed, density and flow in every cell of every corridor."""

from collections import defaultdict
from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.ingest import PROBES
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats
from roadlake.models.threads import in_threads
from roadlake.tasks.estimate.corridor import estimate_corridor
from roadlake.tasks.estimate.inputs import RoadRows, in_batches
from roadlake.tasks.estimate.roads import Probed, cells_over, extent_mi, probes_by_corridor, unlisted_road
from roadlake.tasks.estimate.selection import DEFAULT_ALSO, within_budget
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.network import Road, corridors_of, stations_on
from roadlake.tasks.shared.text import format_list
from roadlake.units import SECONDS_PER_HOUR

MAX_CELL_STEPS = 10_000_000  # of one corridor, which is held in memory whole: 350 miles all day by default


def run(site: Site, day: date) -> Output:
    output, settings = site.lake.output("estimate", day), site.settings.estimate
    observed, probes = site.lake.scan(OBSERVED, day), site.lake.scan(PROBES, day)
    stations, probed = stations_on(site, day), probes_by_corridor(probes, site.settings.step_s)
    known = corridors_of(stations)
    if not known and not probed:
        output.note("No corridor state: no mainline station has a corridor and a milepost in the inventory.")
        return output
    remarks: dict[str, list[str]] = defaultdict(list)
    listed = {road.name for road in known}
    for name in sorted(probed.keys() - listed):
        if f"{name} (increasing)" in listed:
            remarks["Probes are left out where they name a two-way road and not one of its directions"].append(name)
        else:
            known.append(unlisted_road(name, probed[name].mileposts, stations, settings.cell_mi))

    summary = _speeds_by_station(observed)
    steps = Grid.spanning(pl.concat([summary["first"], summary["last"]]), site.settings.step_s).size
    steps = max([steps, *(its.steps for its in probed.values())])
    roads, cells, congestion = [], {}, {}
    for road in known:
        reporting, its = road.stations.join(summary, on="station_id"), probed.get(road.name, Probed())
        start_mi, end_mi = extent = extent_mi(road, its.mileposts)
        probe_mi = road.position_at(its.mileposts)
        places_mi = np.append(reporting["position_mi"], probe_mi[(start_mi <= probe_mi) & (probe_mi <= end_mi)])
        if obstacle := _obstacle(places_mi, (end_mi - start_mi) / settings.cell_mi * steps):
            remarks[obstacle].append(road.name)
        else:
            roads.append(road)
            cells[road.name] = cells_over(road, extent, settings.cell_mi)
            congestion[road.name] = float(np.mean(reporting["congested"].to_list() or [its.congested_steps]))

    also = dict.fromkeys(cells, DEFAULT_ALSO if settings.also is None else settings.also)
    if settings.also is None:
        hours = steps * site.settings.step_s / SECONDS_PER_HOUR
        cell_hours = {name: len(road_cells.centre_mi) * hours for name, road_cells in cells.items()}
        covered = within_budget(cell_hours, congestion, site.settings.step_s)
        for name in sorted(cells.keys() - covered):
            also[name] = ()
            remarks["The default `also` does not fit the night's budget; set it to cover every corridor"].append(name)

    def estimate(job: tuple[Road, RoadRows]) -> list[str]:
        road, rows = job
        return estimate_corridor(output, site, day, road, cells[road.name], rows, also[road.name])

    reports = [probed.get(road.name, Probed()).reports for road in roads]
    for batch in in_batches(observed, probes, roads, steps, reports):
        for (road, _), its_remarks in zip(batch, in_threads(estimate, batch), strict=True):
            for remark in its_remarks:
                remarks[remark].append(road.name)
    for remark, names in remarks.items():
        output.note(f"{remark}: {format_list(names)}.")
    return output


def _speeds_by_station(observed: pl.LazyFrame) -> pl.DataFrame:
    """For each station with a speed: when it had its first and last, and in how many steps it was congested."""
    congested = (pl.col("speed_mph") < CONGESTED_BELOW_MPH).sum()
    by_station = observed.select("station_id", "ts", "speed_mph").drop_nulls().group_by("station_id")
    summary = by_station.agg(first=pl.col("ts").min(), last=pl.col("ts").max(), congested=congested)
    return summary.collect(engine="streaming")


def _obstacle(places_mi: Floats, cell_steps: float) -> str | None:
    """Why a corridor with speeds at `places_mi` gets no state, if it gets none."""
    if len(np.unique(places_mi)) < 2:
        return "No corridor state where fewer than two mileposts have a speed"
    if cell_steps > MAX_CELL_STEPS:
        return "No corridor state for a road too long to hold; check its mileposts, split it or raise `cell_mi`"
    return None
