"""Read a day's values on the site's grid, even if the day was computed with another `step_s`.

A change of `step_s` redoes only the newest days. The others keep their step until a backfill, and still serve as
history.
"""

from datetime import date

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.table import TIMESTAMP, TableSpec
from roadlake.models.means import UNCOUNTED_VPH
from roadlake.units import MICROSECONDS

_SERIES_COLUMNS = ("detector_id", "station_id", "corridor", "milepost")  # a table has one series for each of these
_FILLED_ORIGINS = ("partial", "imputed")


def scan_on_grid(site: Site, table: TableSpec, day: date) -> pl.LazyFrame:
    """Like `site.lake.scan`, for a table with a row at every step.

    Rows of a shorter step are averaged, and rows of a longer step are repeated.
    """
    rows = site.lake.scan(table, day)
    record = site.lake.record(table.step, day)
    if record is None or site.step_of(record) == site.settings.step_s:
        return rows

    step_us = site.settings.step_s * MICROSECONDS
    midnight_us = round(site.midnight(day).timestamp()) * MICROSECONDS
    start_us = pl.col("ts").dt.epoch("us") - midnight_us
    last_us = start_us + site.step_of(record) * MICROSECONDS - 1
    keys = [*(name for name in _SERIES_COLUMNS if name in table.columns), "ts"]
    return (
        rows.with_columns(ts=pl.int_ranges(start_us // step_us, last_us // step_us + 1))
        .explode("ts")
        .with_columns((pl.col("ts") * step_us + midnight_us).cast(TIMESTAMP))
        .group_by(keys, maintain_order=True)
        .agg(_combine_steps(table, name).alias(name) for name in table.columns if name not in keys)
        .select(table.columns.keys())
    )


def mean_speed_expression(speed_mph: pl.Expr, flow_vph: pl.Expr) -> pl.Expr:
    """The space-mean speed of a group, by the rule of `models.means.mean_speed`. NULL if it has no speed."""
    is_moving = speed_mph > 0
    weight = pl.when(is_moving).then(flow_vph.fill_null(0).clip(UNCOUNTED_VPH))
    harmonic_mean = weight.sum() / (weight / speed_mph).sum()
    return pl.when(is_moving.any()).then(harmonic_mean).when((speed_mph == 0).any()).then(0.0)


def _combine_steps(table: TableSpec, name: str) -> pl.Expr:
    """One value of a column for several steps. It counts as filled if any of them is."""
    values = pl.col(name)
    if name == "speed_mph":
        return mean_speed_expression(values, pl.col("flow_vph")).round(table.columns[name].decimals or 0)
    if table.columns[name].dtype == pl.Float64:
        return values.mean().round(table.columns[name].decimals or 0)
    first = values.drop_nulls().first()
    if name.endswith("_origin"):
        return pl.coalesce(values.filter(values.is_in(_FILLED_ORIGINS)).min(), first)
    return first
