"""The `impute` step: makes `traffic` complete, with an origin and a standard deviation for every filled value.

`run`, below, is the whole step, and this module also builds the rows of `traffic`. The methods are in `models.kriging`.

Modules, in the order in which `run` uses them:
    days: reads today and the earlier days into arrays.
    lanes: fills the flow of missing lanes, at stations where other lanes report.
    groups: decides which stations may be estimated from each other.
    filling: fills every group, one variable at a time.
    selection: cross-validates the methods on a sample of the groups, and makes the rows of `scores`.
    closures: empties the places that events.csv lists as closed.
"""

from collections.abc import Iterator, Mapping
from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.estimation import TRAFFIC
from roadlake.data_lake.tables.ingest import EDGES
from roadlake.data_lake.tables.prepare import DETECTOR_HEALTH, OBSERVED
from roadlake.data_lake.tables.summaries import IMPUTE_SCORES
from roadlake.models.arrays import Bools, Floats
from roadlake.models.kriging.selection import NO_METHOD, FilledValues
from roadlake.tasks.impute.closures import apply_closures, closed_stations
from roadlake.tasks.impute.days import HistoryWindow
from roadlake.tasks.impute.filling import METHOD_NAMES, VARIABLES, GroupedReadings, fill_groups, nothing_filled
from roadlake.tasks.impute.groups import group_stations
from roadlake.tasks.impute.lanes import fill_lanes
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.network import stations_on
from roadlake.tasks.shared.scores import score_frame
from roadlake.tasks.shared.text import format_list

CHUNK_ROWS = 500_000  # rows of `traffic` that are in memory at once
MIN_SD = 0.1  # the resolution of a stored flow or speed; a filled value must never look exact

FilledByVariable = Mapping[str, FilledValues]


def run(site: Site, day: date) -> Output:
    """Write the day's `traffic`, and the scores of the methods that filled it."""
    output = site.lake.output("impute", day)
    spans = _observed_spans(site, day)
    if spans.is_empty():
        output.note("Nothing was filled: the day has no usable reading.")
        return output
    grid = Grid.spanning(pl.concat([spans["first"], spans["last"]]), site.settings.step_s)
    stations = _stations_to_fill(site, day).join(spans, "station_id", "full", coalesce=True).sort("station_id")
    ids = stations["station_id"].to_list()
    window = HistoryWindow.before(site, day, grid, len(ids))
    observed = window.read(OBSERVED, "station_id", ids, VARIABLES)

    # Totals with filled lanes stay out of `observed`, because a filled value must never train or score a method.
    partial, lane_scores = fill_lanes(window, ids, observed.get("speed_mph"))
    wanted = _remaining_gaps(observed, partial)
    readings = GroupedReadings(
        window=window,
        groups=group_stations(stations, site.lake.read(EDGES)),
        values=observed,
        speed_mph=observed.get("speed_mph"),
        station_of_row=np.arange(len(ids)),
    )
    imputed, station_scores = fill_groups(readings, wanted, site.settings.impute.method)
    del readings, observed  # they take most of a large site's memory
    _note_empty_stations(output, ids, wanted, imputed)
    _note_fallback_methods(output, site.settings.impute.method, imputed)

    closed = closed_stations(site, day, grid)
    for frame in _traffic_frames(window, ids, partial, imputed):
        output.add(TRAFFIC, apply_closures(frame, closed, MIN_SD))
    output.add(IMPUTE_SCORES, score_frame([*station_scores, *lane_scores]))
    if not station_scores:
        output.note("No method was scored: there are too few readings to hide any. Error bars are uncalibrated.")
    return output


def _stations_to_fill(site: Site, day: date) -> pl.DataFrame:
    """The day's stations. An unlisted one must have a detector that counts, which a stray or retired one has not."""
    counted = site.lake.read(DETECTOR_HEALTH, day).filter(pl.col("in_station_total").fill_null(True))
    return stations_on(site, day).filter(pl.col("listed") | pl.col("station_id").is_in(counted["station_id"].implode()))


def _observed_spans(site: Site, day: date) -> pl.DataFrame:
    """The times of each station's `first` and `last` observed row."""
    by_station = site.lake.scan(OBSERVED, day).group_by("station_id")
    return by_station.agg(first=pl.col("ts").min(), last=pl.col("ts").max()).collect(engine="streaming")


def _remaining_gaps(observed: Mapping[str, Floats], partial: FilledByVariable) -> dict[str, Bools]:
    """For each variable, the (station, time) cells of today that are neither observed nor filled from lanes."""
    gaps = {}
    for variable, values in observed.items():
        gaps[variable] = np.isnan(values[-1])
        if variable in partial:
            gaps[variable] &= partial[variable].method == NO_METHOD
    return gaps


def _note_empty_stations(
    output: Output, ids: list[str], wanted: Mapping[str, Bools], imputed: FilledByVariable
) -> None:
    """Name the stations that have no value of any variable."""
    is_empty = np.ones(len(ids), bool)
    for variable, filled in imputed.items():
        is_empty &= (wanted[variable] & (filled.method == NO_METHOD)).all(axis=1)
    if imputed and is_empty.any():
        names = [ids[row] for row in np.flatnonzero(is_empty)]
        listed = format_list(names)
        output.note(f"Stations left NULL, with no history and no reporting neighbour: {len(names)} ({listed}).")


def _note_fallback_methods(output: Output, method: str, imputed: FilledByVariable) -> None:
    """If the settings name a method, say which others filled the gaps that it could not fill."""
    if method == "auto":
        return
    used = set()
    for filled in imputed.values():
        used |= {METHOD_NAMES[index] for index in np.unique(filled.method) if index != NO_METHOD}
    fallbacks = sorted(used - {method})
    if fallbacks:
        output.note(f"Where {method} had no answer, gaps were filled by {', '.join(fallbacks)}.")


def _traffic_frames(
    window: HistoryWindow, ids: list[str], partial: FilledByVariable, imputed: FilledByVariable
) -> Iterator[pl.DataFrame]:
    """The rows of `traffic`, in chunks of the sorted `ids`. Observed values pass through unchanged."""
    grid = window.grid
    all_observed = window.site.lake.scan(OBSERVED, window.today)
    stations_per_chunk = max(1, CHUNK_ROWS // grid.size)
    for start in range(0, len(ids), stations_per_chunk):
        rows = slice(start, start + stations_per_chunk)
        chunk_ids = ids[rows]
        filled = grid.frame(chunk_ids, _filled_arrays(partial, imputed, rows, (len(chunk_ids), grid.size)))
        in_chunk = pl.col("station_id").is_between(pl.lit(chunk_ids[0]), pl.lit(chunk_ids[-1]))
        observed = all_observed.filter(in_chunk).collect()
        joined = filled.join(observed, ["station_id", "ts"], "left", maintain_order="left")
        yield joined.select("station_id", "ts", **_traffic_columns())


def _filled_arrays(
    partial: FilledByVariable, imputed: FilledByVariable, rows: slice, shape: tuple[int, int]
) -> dict[str, np.ndarray]:
    """The arrays `<variable>.partial`, `.mean`, `.sd` and `.method` of a chunk. Values filled from lanes come first."""
    nothing = nothing_filled(shape)

    def chunk_of(filled: FilledValues | None) -> FilledValues:
        return nothing if filled is None else FilledValues(filled.mean[rows], filled.sd[rows], filled.method[rows])

    arrays: dict[str, np.ndarray] = {}
    for variable in VARIABLES:
        from_lanes = chunk_of(partial.get(variable))
        from_stations = chunk_of(imputed.get(variable))
        is_partial = from_lanes.method != NO_METHOD
        arrays[f"{variable}.partial"] = is_partial
        arrays[f"{variable}.mean"] = np.where(is_partial, from_lanes.mean, from_stations.mean)
        arrays[f"{variable}.sd"] = np.where(is_partial, from_lanes.sd, from_stations.sd)
        arrays[f"{variable}.method"] = np.where(is_partial, from_lanes.method, from_stations.method)
    return arrays


def _traffic_columns() -> dict[str, pl.Expr]:
    """The columns of `traffic`, from those of `observed` and of `_filled_arrays`."""

    def is_filled(variable: str) -> pl.Expr:
        return pl.col(variable).is_null() & (pl.col(f"{variable}.method") != NO_METHOD)

    def value(variable: str) -> pl.Expr:
        return pl.coalesce(variable, pl.when(is_filled(variable)).then(pl.col(f"{variable}.mean")))

    def sd(variable: str) -> pl.Expr:
        return pl.when(is_filled(variable)).then(pl.col(f"{variable}.sd").clip(MIN_SD))

    def origin(variable: str, if_observed: pl.Expr) -> pl.Expr:
        if_filled = pl.when(pl.col(f"{variable}.partial")).then(pl.lit("partial")).otherwise(pl.lit("imputed"))
        return pl.when(pl.col(variable).is_not_null()).then(if_observed).when(is_filled(variable)).then(if_filled)

    def method(variable: str, if_observed: pl.Expr) -> pl.Expr:
        if_filled = pl.lit(pl.Series(METHOD_NAMES)).gather(pl.col(f"{variable}.method").clip(0))
        return pl.when(pl.col(variable).is_not_null()).then(if_observed).when(is_filled(variable)).then(if_filled)

    # `observed` has no origin for occupancy and saturation. They take that of the flow, or else one from `gap_s`.
    origin_from_gap = pl.when(pl.col("gap_s") > 0).then(pl.lit("interpolated")).otherwise(pl.lit("measured"))
    origin_like_flow = pl.coalesce("flow_origin", origin_from_gap)
    return {
        **{variable: value(variable) for variable in VARIABLES},
        "flow_sd_vph": sd("flow_vph"),
        "speed_sd_mph": sd("speed_mph"),
        "flow_origin": origin("flow_vph", pl.col("flow_origin")),
        "speed_origin": origin("speed_mph", pl.col("speed_origin")),
        "flow_method": method("flow_vph", pl.col("flow_method").fill_null("measured")),
        "speed_method": method("speed_mph", pl.col("speed_method")),
        "occupancy_origin": origin("occupancy", origin_like_flow),
        "saturation_origin": origin("saturation", origin_like_flow),
    }
