"""The rows of `traffic`: what `prepare` observed, untouched, and the filled values where it has none."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.models.kriging.auto import Filled
from roadlake.tasks.impute.days import Days
from roadlake.tasks.impute.filling import METHOD_NAMES, VARIABLES, nothing_filled

CHUNK_ROWS = 500_000
MIN_SD = 0.1  # what a stored flow or speed resolves; a filled value never claims to be exact


def traffic_rows(
    days: Days, ids: list[str], partial: Mapping[str, Filled], imputed: Mapping[str, Filled]
) -> Iterator[pl.DataFrame]:
    """In chunks of the sorted `ids`."""
    scan, stride = days.site.lake.scan(OBSERVED, days.today), max(1, CHUNK_ROWS // days.grid.size)
    for start in range(0, len(ids), stride):
        some, rows = ids[start : start + stride], slice(start, start + stride)
        nothing, columns = nothing_filled((len(some), days.grid.size)), {}
        for variable in VARIABLES:
            by_lane, whole = (
                Filled._make(array[rows] for array in source[variable]) if variable in source else nothing
                for source in (partial, imputed)
            )
            from_lanes = by_lane.method >= 0
            columns[f"{variable}.partial"] = from_lanes
            for name, one, other in zip(Filled._fields, by_lane, whole, strict=True):
                columns[f"{variable}.{name}"] = np.where(from_lanes, one, other)
        observed = scan.filter(pl.col("station_id").is_between(pl.lit(some[0]), pl.lit(some[-1]))).collect()
        joined = days.grid.frame(some, columns).join(observed, ["station_id", "ts"], "left", maintain_order="left")
        yield joined.select("station_id", "ts", **_columns())


def _columns() -> dict[str, pl.Expr]:
    def filled(variable: str) -> pl.Expr:
        return pl.col(variable).is_null() & (pl.col(f"{variable}.method") >= 0)

    def origin(variable: str, observed: pl.Expr) -> pl.Expr:
        how = pl.when(pl.col(f"{variable}.partial")).then(pl.lit("partial")).otherwise(pl.lit("imputed"))
        return pl.when(pl.col(variable).is_not_null()).then(observed).when(filled(variable)).then(how)

    def method(variable: str, observed: pl.Expr) -> pl.Expr:
        name = pl.lit(pl.Series(METHOD_NAMES)).gather(pl.col(f"{variable}.method").clip(0))
        return pl.when(pl.col(variable).is_not_null()).then(observed).when(filled(variable)).then(name)

    def sd(variable: str) -> pl.Expr:
        return pl.when(filled(variable)).then(pl.col(f"{variable}.sd").clip(MIN_SD))

    by_gap = pl.when(pl.col("gap_s") > 0).then(pl.lit("interpolated")).otherwise(pl.lit("measured"))
    like_flow = pl.coalesce("flow_origin", by_gap)
    return {
        **{name: pl.coalesce(name, pl.when(filled(name)).then(pl.col(f"{name}.mean"))) for name in VARIABLES},
        "flow_sd_vph": sd("flow_vph"),
        "speed_sd_mph": sd("speed_mph"),
        "flow_origin": origin("flow_vph", pl.col("flow_origin")),
        "speed_origin": origin("speed_mph", pl.col("speed_origin")),
        "flow_method": method("flow_vph", pl.lit("measured")),
        "speed_method": method("speed_mph", pl.col("speed_method")),
        "occupancy_origin": origin("occupancy", like_flow),
        "saturation_origin": origin("saturation", like_flow),
    }
