"""Sums `traffic` by station and hour, so that the view `station_hours` can read a year in a moment.

That view computes the same sums for the days that have none stored, and a test checks that the two agree. They are
for one mile of road, so they stay right when the inventory changes.
"""

import polars as pl

from roadlake.data_lake.tables.estimation import TRAFFIC
from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.hourly import HOUR_US
from roadlake.units import MICROSECONDS, SECONDS_PER_HOUR

# As in `segment_traffic` and `vmt_daily`
MIN_INTERVAL_S = 300
REFERENCE_MPH = 60

MIN_ROWS = 2000  # of `traffic` in a day. A year of fewer is summed in about a second.
_FILLED = ("partial", "imputed")
_STEP_COUNTS = ("steps", "flow_steps", "speed_steps", "standing_steps", "flow_observed_steps", "observed_steps")


def is_worth_storing(station_count: int, grid: Grid) -> bool:
    return grid.step_s < SECONDS_PER_HOUR and station_count * grid.size >= MIN_ROWS


def hour_totals(traffic: pl.DataFrame, midnight_s: float, step_s: float) -> pl.DataFrame:
    """Return the rows of `hour_totals`, from all of a day's rows of some stations."""
    midnight_us = round(midnight_s * MICROSECONDS)
    hour_us = (pl.col("start_us") - midnight_us) // HOUR_US * HOUR_US + midnight_us
    vehicles = pl.col("vehicles")
    is_moving = pl.col("standing_steps") == 0
    moving_h = vehicles / _null_if_zero(pl.col("moving_mph"))
    moving_h = pl.when(is_moving).then(moving_h).otherwise(moving_h.fill_null(0))
    excess_h = moving_h - vehicles / REFERENCE_MPH
    intervals = _sum_intervals(TRAFFIC.conform(traffic).lazy(), step_s).with_columns(
        moving_h=moving_h,
        excess_h=pl.when(is_moving).then(excess_h.clip(0)).otherwise(excess_h),
        timed_vehicles=pl.when(moving_h.is_not_null()).then(vehicles),
        peak_vph=SECONDS_PER_HOUR * vehicles / (pl.col("flow_steps") * step_s),
        pace_h=1 / (pl.col("moving_mph") * pl.col("moving_share")).clip(1),
    )
    return (
        intervals.group_by("station_id", ts=hour_us.cast(TIMESTAMP))
        .agg(
            pl.col(_STEP_COUNTS).sum(),
            *(_sum_or_null(name) for name in ("vehicles", "timed_vehicles", "moving_h", "excess_h")),
            pl.col("peak_vph").max(),
            pl.col("pace_h").mean(),
        )
        .sort("station_id", "ts")
        .collect(engine="in-memory")  # it adds in the order of the rows
    )


def _sum_intervals(traffic: pl.LazyFrame, step_s: float) -> pl.LazyFrame:
    """Return a row for each station and 5 minutes, by the rules of `mean_speed()` and `moving_share()`."""
    flow_vph = pl.col("flow_vph")
    speed_mph = pl.col("speed_mph")
    is_standing = (speed_mph == 0) & (flow_vph == 0)
    is_flow_filled = _is_filled("flow_origin")
    is_empty_road = ((flow_vph == 0) & (speed_mph > 0)).fill_null(False)
    has_origin = pl.col("flow_origin").is_not_null() | pl.col("speed_origin").is_not_null()
    interval_us = MIN_INTERVAL_S * MICROSECONDS if step_s < MIN_INTERVAL_S else 1
    steps = traffic.select(
        "station_id",
        start_us=pl.col("ts").to_physical() // interval_us * interval_us,
        steps=pl.lit(1),
        flow_steps=flow_vph.is_not_null(),
        speed_steps=speed_mph.is_not_null() | (flow_vph == 0),
        standing_steps=is_standing,
        flow_observed_steps=pl.col("flow_origin").is_not_null() & ~is_flow_filled,
        observed_steps=has_origin & ~is_flow_filled & (is_empty_road | ~_is_filled("speed_origin")),
        flow_sum=flow_vph,
        moving_flow=pl.when(speed_mph > 0).then(flow_vph),
        density=flow_vph / _null_if_zero(speed_mph),
        pace=1 / _null_if_zero(speed_mph),
        moving_steps=speed_mph > 0,
        zero_speeds=speed_mph == 0,
        occupancy="occupancy",
        standing_occupancy=pl.when(is_standing).then("occupancy"),
    )
    sums = steps.group_by("station_id", "start_us", maintain_order=True).sum()
    return sums.with_columns(
        vehicles=pl.when(pl.col("flow_steps") > 0).then(pl.col("flow_sum") * step_s / SECONDS_PER_HOUR),
        moving_mph=pl.coalesce(
            pl.col("moving_flow") / _null_if_zero(pl.col("density")),
            pl.col("moving_steps") / _null_if_zero(pl.col("pace")),
            pl.when(pl.col("zero_speeds") > 0).then(0.0),
        ),
        moving_share=(1 - pl.col("standing_occupancy") / _null_if_zero(pl.col("occupancy"))).fill_null(1),
    )


def _is_filled(origin: str) -> pl.Expr:
    return pl.col(origin).cast(pl.String).is_in(_FILLED).fill_null(False)


def _null_if_zero(value: pl.Expr) -> pl.Expr:
    return pl.when(value != 0).then(value)


def _sum_or_null(name: str) -> pl.Expr:
    return pl.when(pl.col(name).count() > 0).then(pl.col(name).sum())
