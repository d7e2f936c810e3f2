"""A place that events.csv lists as closed carries no traffic, whatever is usual there."""

from datetime import date

import polars as pl

from roadlake.data_lake.events import CLOSURE
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import DETECTOR_HEALTH
from roadlake.tasks.shared.events import closed_steps
from roadlake.tasks.shared.grid import Grid


def closed_stations(site: Site, day: date, grid: Grid) -> pl.DataFrame:
    """The `station_id` and `ts` of the grid's steps in which all of a station's lanes are listed as closed."""
    detectors = site.lake.read(DETECTOR_HEALTH, day).filter("in_station_total")
    return closed_steps(site, day, detectors, grid.ts, grid.step_s)


def apply_closures(traffic: pl.DataFrame, closed: pl.DataFrame, min_sd: float) -> pl.DataFrame:
    """Replace the filled flows of closed stations by 0, and mark each flow that rests on a closure as filled.

    Args:
        traffic: Rows of `traffic`.
        closed: The result of `closed_stations`.
        min_sd: The standard deviation of such a flow.
    """
    has_closed_lane = pl.col("flow_method").eq_missing(CLOSURE) & pl.col("flow_sd_vph").is_null()
    traffic = traffic.with_columns(
        flow_origin=pl.when(has_closed_lane).then(pl.lit("partial")).otherwise("flow_origin"),
        flow_sd_vph=pl.when(has_closed_lane).then(min_sd).otherwise("flow_sd_vph"),
    )
    if closed.is_empty() or not traffic["flow_vph"].count():  # a feed of speeds alone gets no flows
        return traffic
    is_silent = pl.all_horizontal(pl.col("flow_origin", "speed_origin").fill_null("imputed") == "imputed")
    silent = traffic.filter(is_silent).join(closed, on=["station_id", "ts"], how="semi")
    empty_road = silent.select(
        "station_id",
        "ts",
        flow_vph=0.0,
        flow_sd_vph=min_sd,
        flow_origin=pl.lit("imputed"),
        flow_method=pl.lit(CLOSURE),
        occupancy=pl.when(occupancy_origin="imputed").then(0.0),
        saturation=pl.when(saturation_origin="imputed").then(0.0),
    )
    return traffic.update(empty_road, on=["station_id", "ts"])
