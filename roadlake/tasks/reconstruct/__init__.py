"""The `reconstruct` step: each station's flow and speed at a fraction of the site's step."""

from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.estimation import RECONSTRUCTED
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.models.arrays import Floats, seed_from
from roadlake.models.reconstruct import METHODS, Bounds
from roadlake.tasks.reconstruct.choice import VARIABLES, choose
from roadlake.tasks.reconstruct.feeds import Feed, as_reported, feeds_on
from roadlake.tasks.shared.grid import Grid

SCORED_STATIONS = 16
# Sizes, in fine values of one variable.
CHUNK_VALUES = 1_000_000
SOLVER_VALUES = 520_000


def run(site: Site, day: date) -> Output:
    output, settings = site.lake.output("reconstruct", day), site.settings.reconstruct
    observed = site.lake.scan(OBSERVED, day).select("station_id", "ts", *VARIABLES)
    observed = observed.filter(pl.any_horizontal(pl.col(VARIABLES).is_not_null()))
    spans = observed.group_by("station_id").agg(first=pl.min("ts"), last=pl.max("ts")).collect(engine="streaming")
    if spans.is_empty():
        output.note("No station has a usable flow or speed, so there is nothing to reconstruct.")
        return output
    ids = sorted(spans["station_id"])
    grid = Grid.spanning(pl.concat([spans["first"], spans["last"]]), site.settings.step_s)
    fine_grid = Grid(grid.start_s, grid.step_s / settings.parts, grid.size * settings.parts)
    feeds, size = feeds_on(site, day, grid), len(ids) * fine_grid.size

    def read(stations: list[str]) -> tuple[dict[str, Floats], list[Feed]]:
        # The range lets the scan skip row groups.
        in_range = pl.col("station_id").is_between(pl.lit(stations[0]), pl.lit(stations[-1]))
        rows = observed.filter(in_range, pl.col("station_id").is_in(stations)).collect()
        return grid.arrays(rows, stations, VARIABLES), [feeds.get(station, Feed()) for station in stations]

    sample = sorted(sorted(ids, key=lambda station: seed_from(day, station))[:SCORED_STATIONS])
    method = choose(settings.method, size, *read(sample), output)
    bounds = Bounds(optimal=settings.bounds == "solver" or (settings.bounds == "auto" and size <= SOLVER_VALUES))
    chunk = max(1, CHUNK_VALUES // fine_grid.size)
    for start in range(0, len(ids), chunk):
        stations = ids[start : start + chunk]
        values, their_feeds = read(stations)
        fine = {name: _refine(name, values[name], their_feeds, method, settings.parts, bounds) for name in VARIABLES}
        rows = fine_grid.frame(stations, fine).filter(pl.any_horizontal(pl.col(VARIABLES).is_not_null()))
        output.add(RECONSTRUCTED, rows.with_columns(method=pl.lit(method)))
    return output


def _refine(variable: str, values: Floats, feeds: list[Feed], method: str, parts: int, bounds: Bounds) -> Floats:
    """(station, step) to (station, step × parts), NaN in the steps that were not observed."""
    fine = np.empty((len(values), values.shape[1] * parts))
    for feed, rows, lead, means in as_reported(variable, values, feeds):
        fine[rows] = METHODS[method](means, feed.steps * parts, bounds)[:, lead * parts :][:, : fine.shape[1]]
    fine[np.repeat(np.isnan(values), parts, axis=1)] = np.nan
    return fine
