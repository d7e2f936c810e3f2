"""Station traffic as it could have been known at the time: the causal form of `prepare`, for forecasts."""

from datetime import date, datetime
from functools import partial

import numpy as np
import polars as pl

from roadlake.data_lake.settings.steps import PrepareSettings
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import DETECTOR_CALIBRATION, DETECTOR_HEALTH, OBSERVED
from roadlake.models.arrays import Floats, Ints
from roadlake.models.health.causal import faulty_so_far
from roadlake.models.health.ranges import check_ranges
from roadlake.models.regularise.causal import trailing_means
from roadlake.models.regularise.samples import Samples
from roadlake.models.speed.calibrate import expected_free_flow_mph, trailing_length_ft
from roadlake.models.speed.loop_fusion import fuse
from roadlake.models.speed.loops import Loops, loop_speed_mph
from roadlake.tasks.prepare import detectors as layout
from roadlake.tasks.prepare.chunks import parts_of
from roadlake.tasks.prepare.detectors import IN_TOTAL, LANE, floats, numbers
from roadlake.tasks.prepare.stations import lanes_with, station_values
from roadlake.tasks.shared.grid import Grid

VALUES = ("flow_vph", "occupancy", "speed_mph", "saturation")


def causal_traffic(site: Site, day: date, interval_s: int, until: datetime | None = None) -> pl.DataFrame:
    """station_id, ts, flow_vph, occupancy, speed_mph and saturation, by intervals that count from local midnight.

    The row for [ts, ts + interval_s) uses no reading that ends later than that, and of `prepare` only the verdicts
    and calibration of the week before. Intervals with no value, or that end after `until`, have no row. As in
    `observed`, flow is NULL unless every lane has one.
    """
    grid = Grid.whole_day(site, day, interval_s)
    if until is not None:
        grid = Grid(grid.start_s, interval_s, min(grid.size, int((until.timestamp() - grid.start_s) // interval_s)))
    rows = [OBSERVED.empty().select("station_id", "ts", *VALUES)]
    if grid.size > 0 and site.lake.days("ingest", day, day):
        for part in parts_of(site, day, _detectors(site, day)):
            part.for_each_chunk(site, partial(_chunk, site.settings.prepare, grid), rows.append)
    return pl.concat(rows).sort("station_id", maintain_order=True)


def _detectors(site: Site, day: date) -> pl.DataFrame:
    """The detectors of the station totals, with their last verdict and their calibration over the week before."""
    days = layout.earlier_days(site, "prepare", day)
    health, calibration = (
        pl.concat([table.empty(), *(site.lake.read(table, past) for past in days)])
        for table in (DETECTOR_HEALTH, DETECTOR_CALIBRATION)
    )
    latest = [site.lake.read(DETECTOR_HEALTH, past).filter(IN_TOTAL) for past in days[:1]]
    verdicts = health.filter(pl.col("status") != "no_data").unique("detector_id", keep="first")
    weight = pl.col("free_vehicles") + 1
    means = calibration.group_by("detector_id").agg(
        ((pl.col("length_ft", "free_flow_mph") * weight).sum() / weight.sum()).round(2)
    )
    return layout.arranged(
        layout.known_detectors(site, day, latest)
        .filter(IN_TOTAL)
        .join(verdicts.select("detector_id", was_bad=pl.col("status") == "bad"), on="detector_id", how="left")
        .join(means, on="detector_id", how="left")
        .with_columns(
            pl.col("was_bad").fill_null(False),
            width=pl.max_horizontal("lanes", pl.when("known").then(LANE).max().over("station_id")),
        )
    )


def _chunk(settings: PrepareSettings, grid: Grid, detectors: pl.DataFrame, samples: Samples) -> pl.DataFrame:
    clean, _ = check_ranges(samples, layout.max_lanes(detectors), settings.max_speed_mph)
    lanes = trailing_means(clean, grid.step_s, grid.size)
    flow, occupancy, measured, saturation = lanes
    started = np.logical_or.accumulate(~np.isnan(lanes).all(0), axis=1)
    station, lane = numbers(detectors, "station"), floats(detectors, "lane")[:, None]
    mainline, was_bad = (detectors[name].to_numpy() for name in ("mainline", "was_bad"))
    unusable = faulty_so_far(flow, occupancy, measured, grid.step_s, numbers(detectors, "side"), mainline, was_bad)
    # A whole-station row beside its own lanes would count every vehicle twice.
    twice = (lane == 0) & (lanes_with(started & (lane > 0), station) > 0)[station]
    for values in lanes:
        values[unusable | twice] = np.nan

    loops = layout.as_loops(detectors, flow, occupancy, measured, grid.step_s, settings)
    speed = np.where(np.isnan(measured), _loop_speed(detectors, loops, settings.speed_method), measured)
    expected = _lanes_expected(detectors, station, (detectors["known"].to_numpy()[:, None] | started) & ~twice)
    stations = station_values(flow, occupancy, speed, saturation, station, expected)
    frame = grid.frame(detectors["station_id"].unique(maintain_order=True).to_list(), stations)
    rounded = (pl.col(name).round(OBSERVED.columns[name].decimals or 0) for name in VALUES)
    return frame.filter(pl.any_horizontal(pl.col(VALUES).is_not_null())).with_columns(rounded)


def _loop_speed(detectors: pl.DataFrame, loops: Loops, method: str) -> Floats:
    free_flow, length = floats(detectors, "free_flow_mph"), floats(detectors, "length_ft")[:, None]
    usual = loops.posted_mph if method == "coifman" else expected_free_flow_mph(loops)
    free_flow = np.where(np.isnan(free_flow), usual, free_flow)
    if np.isnan(length).any():
        length = np.where(np.isnan(length), trailing_length_ft(loops, free_flow), length)
    if method == "coifman":
        return loops.in_range(loop_speed_mph(loops.flow_vph, loops.occupancy, length))
    return fuse(loops, length, free_flow[:, None], causal=True)


def _lanes_expected(detectors: pl.DataFrame, station: Ints, counts: np.ndarray) -> Ints:
    """(station, time): the detectors heard of so far, or the inventory's number of lanes if they go by lane."""
    by_lane = floats(detectors, layout.numbered_by_lane())[:, None] > 0
    stated = floats(detectors.unique("station_id", keep="first", maintain_order=True), pl.col("lanes").fill_null(0))
    heard = lanes_with(counts, station)
    return np.where(lanes_with(counts & ~by_lane, station) == 0, np.maximum(heard, stated[:, None]), heard).astype(int)
