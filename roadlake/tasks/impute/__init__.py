"""The `impute` step: makes `traffic` complete, with an origin and an error bar for every filled value."""

from collections.abc import Mapping
from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.estimation import TRAFFIC
from roadlake.data_lake.tables.ingest import EDGES
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.data_lake.tables.summaries import IMPUTE_SCORES
from roadlake.models.arrays import Bools
from roadlake.models.kriging.auto import Filled
from roadlake.tasks.impute.days import Days
from roadlake.tasks.impute.filling import METHOD_NAMES, VARIABLES, Readings, fill_rows
from roadlake.tasks.impute.groups import groups_of
from roadlake.tasks.impute.lanes import fill_lanes
from roadlake.tasks.impute.rows import traffic_rows
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.network import stations_on
from roadlake.tasks.shared.scores import score_frame
from roadlake.tasks.shared.text import format_list


def run(site: Site, day: date) -> Output:
    output = site.lake.output("impute", day)
    ts = pl.col("ts")
    seen = site.lake.scan(OBSERVED, day).group_by("station_id").agg(first=ts.min(), last=ts.max())
    spans = seen.collect(engine="streaming")
    if spans.is_empty():
        output.note("Nothing was filled: the day has no usable reading.")
        return output
    grid = Grid.spanning(pl.concat([spans["first"], spans["last"]]), site.settings.step_s)
    stations = stations_on(site, day).join(spans, "station_id", "full", coalesce=True).sort("station_id")
    ids = stations["station_id"].to_list()

    days = Days.before(site, day, grid, len(ids))
    observed = days.read(OBSERVED, "station_id", ids, VARIABLES)
    partial, lane_scores = fill_lanes(days, ids, observed.get("speed_mph"))
    # Totals with filled lanes are kept out of `observed`: a filled value never trains or scores anything.
    wanted = {name: np.isnan(values[-1]) for name, values in observed.items()}
    wanted |= {name: wanted[name] & (partial[name].method < 0) for name in wanted.keys() & partial.keys()}
    groups = groups_of(stations, site.lake.read(EDGES))
    readings = Readings(days, groups, observed, observed.get("speed_mph"), np.arange(len(ids)))
    imputed, scores = fill_rows(readings, wanted, site.settings.impute.method)
    _explain(output, site.settings.impute.method, ids, wanted, imputed)
    del readings, observed  # most of a large site's memory

    for frame in traffic_rows(days, ids, partial, imputed):
        output.add(TRAFFIC, frame)
    output.add(IMPUTE_SCORES, score_frame([*scores, *lane_scores]))
    if not scores:
        output.note("No method was scored: there are too few readings to hide any. Error bars are uncalibrated.")
    return output


def _explain(
    output: Output, method: str, ids: list[str], wanted: Mapping[str, Bools], imputed: Mapping[str, Filled]
) -> None:
    """Notes on stations that stay empty, and on a named method that could not do all the work."""
    empty = np.ones(len(ids), bool)
    for name, filled in imputed.items():
        empty &= (wanted[name] & (filled.method < 0)).all(axis=1)
    if imputed and empty.any():
        names = [ids[row] for row in np.flatnonzero(empty)]
        output.note(
            f"Stations left NULL, with no history and no reporting neighbour: {len(names)} ({format_list(names)})."
        )
    used = {METHOD_NAMES[index] for filled in imputed.values() for index in np.unique(filled.method) if index >= 0}
    if method != "auto" and used - {method}:
        output.note(f"Where {method} had no answer, gaps were filled by {', '.join(sorted(used - {method}))}.")
