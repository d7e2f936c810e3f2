"""What events.csv changes in the tables of `prepare`, besides the readings that `masking` corrects.

A corrected flow names its correction in `flow_method`, and each detector's `reason` names the events that apply to it.
"""

from datetime import date

import polars as pl

from roadlake.data_lake.events import BAD_DATA, CLOSURE, COUNT_FACTOR, GOOD_DATA
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.tasks.prepare.masking import list_overrides
from roadlake.tasks.prepare.traffic import PreparedChunk
from roadlake.tasks.shared.events import detector_events
from roadlake.tasks.shared.grid import Grid
from roadlake.units import MICROSECONDS

_LANE_STEP = ["detector_id", "ts"]
_STATION_STEP = ["station_id", "ts"]
_FLOW = pl.col("flow_vph")


def mark_corrections(grid: Grid, chunk: PreparedChunk) -> PreparedChunk:
    """Add `flow_method` to a chunk's rows, complete the stations with a closed lane, and extend the reasons."""
    no_method = pl.lit(None, pl.String)
    lanes = chunk.lane_traffic.with_columns(flow_method=no_method)
    stations = chunk.observed.with_columns(flow_method=no_method)
    # The IDs are taken from their enums, which the rows have too.
    detectors = chunk.detectors.with_columns(detector_id="detector_key", station_id="station_key")
    events = list_overrides(detectors, "detector_id", "station_id", "lane", "in_station_total").drop_nulls("event")
    if events.is_empty():
        return chunk._replace(lane_traffic=lanes, observed=stations)

    factors = events.filter(event=COUNT_FACTOR)
    lanes = _name_method(lanes, _steps_during(grid, factors, ["detector_id"]), COUNT_FACTOR)
    if stations.height:
        factors_in_total = factors.filter("in_station_total")
        stations = _name_method(stations, _steps_during(grid, factors_in_total, ["station_id"]), COUNT_FACTOR)
        closures = events.filter("in_station_total", event=CLOSURE)
        if closures.height:
            closed = _steps_during(grid, closures, ["detector_id", "station_id", "lane"])
            lanes, stations = _empty_closed_lanes(lanes, stations, closed, detectors.filter("in_station_total"))
    return chunk._replace(lane_traffic=lanes, observed=stations, detectors=_add_reasons(chunk.detectors, events))


def _steps_during(grid: Grid, periods: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """The keys and `ts` of each step whose middle lies in one of the periods."""
    first, stop = (
        (pl.col(name) / grid.step_s - 0.5).ceil().clip(0, grid.size).cast(pl.Int64) for name in ("start_s", "end_s")
    )
    steps = periods.select(*keys, first=first, stop=stop).unique().filter(pl.col("stop") > pl.col("first"))
    ts = ((grid.start_s + pl.col("step") * grid.step_s) * MICROSECONDS).round().cast(pl.Int64).cast(TIMESTAMP)
    return steps.select(*keys, step=pl.int_ranges("first", "stop")).explode("step").select(*keys, ts=ts).unique()


def _name_method(rows: pl.DataFrame, steps: pl.DataFrame, method: str) -> pl.DataFrame:
    if steps.is_empty():
        return rows
    marked = rows.join(steps.with_columns(method=pl.lit(method)), steps.columns, "left", maintain_order="left")
    return marked.with_columns(flow_method=pl.when(_FLOW.is_not_null()).then("method")).drop("method")


def _empty_closed_lanes(
    lanes: pl.DataFrame, stations: pl.DataFrame, closed: pl.DataFrame, in_total: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Give a closed lane without a count a flow of 0, while another lane of its station counts.

    A station that sends nothing at all is left to `impute`, so that `observed` has no row without a reading.
    """
    counted = lanes.filter(_FLOW.is_not_null()).join(in_total, on="detector_id", how="semi")
    totals = counted.group_by(_STATION_STEP).agg(counted_vph=_FLOW.sum(), counted_lanes=pl.len())
    empty = closed.join(counted, on=_LANE_STEP, how="anti").join(totals, on=_STATION_STEP, how="semi")
    empty_rows = empty.with_columns(flow_vph=0.0, flow_method=pl.lit(CLOSURE))
    lanes = lanes.update(empty_rows, on=_LANE_STEP, how="full").sort(_LANE_STEP)

    totals = totals.join(empty.group_by(_STATION_STEP).agg(empty_lanes=pl.len()), on=_STATION_STEP)
    is_complete = pl.col("counted_lanes") + pl.col("empty_lanes") == pl.col("lanes_expected")
    complete = stations.select(*_STATION_STEP, "lanes_expected").join(totals, on=_STATION_STEP).filter(is_complete)
    new_values = complete.select(
        *_STATION_STEP,
        flow_vph="counted_vph",
        flow_origin=pl.lit("measured", stations["flow_origin"].dtype),
        flow_method=pl.lit(CLOSURE),
    )
    return lanes, stations.update(new_values, on=_STATION_STEP)


def _add_reasons(detectors: pl.DataFrame, events: pl.DataFrame) -> pl.DataFrame:
    """Readings that are listed as bad have their reason already, as a fault."""
    reasons = (
        events.filter(pl.col("event") != BAD_DATA)
        .group_by(detector_key="detector_id")
        .agg(listed_reason=pl.col("reason").unique(maintain_order=True).str.join("; "))
    )
    found = pl.when(pl.col("reason") != "").then("reason")
    return (
        detectors.join(reasons, on="detector_key", how="left", maintain_order="left")
        .with_columns(reason=pl.concat_str(found, "listed_reason", separator="; ", ignore_nulls=True))
        .drop("listed_reason")
    )


def without_excused_faults(site: Site, day: date, detectors: pl.DataFrame, faults: pl.DataFrame) -> pl.DataFrame:
    """Cut the periods in which a detector is listed as good or closed out of the rows of `detector_faults`."""
    excuses = detector_events(site, day, detectors, [GOOD_DATA, CLOSURE])
    if excuses.is_empty():
        return faults
    excuses = excuses.join(faults, on="detector_id", how="semi", maintain_order="left")
    # In each round, every detector loses one more period.
    round_number = pl.int_range(pl.len()).over("detector_id")
    for _, periods in excuses.with_columns(round=round_number).sort("round").group_by("round", maintain_order=True):
        faults = _cut_out(faults, periods.select("detector_id", cut_from="started_at", cut_to="ended_at"))
    return faults


def _cut_out(faults: pl.DataFrame, periods: pl.DataFrame) -> pl.DataFrame:
    rows = faults.join(periods, on="detector_id", how="left", maintain_order="left")
    before = rows.with_columns(ended_at=pl.min_horizontal("ended_at", "cut_from"))
    after = rows.drop_nulls("cut_to").with_columns(started_at=pl.max_horizontal("started_at", "cut_to"))
    return pl.concat([before, after]).filter(pl.col("started_at") < pl.col("ended_at")).select(faults.columns)
