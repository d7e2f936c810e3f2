"""One chunk of detectors, from readings to rows: health, the grid, speed, stations."""

from datetime import datetime
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.models.arrays import Bools, Floats
from roadlake.models.health.diagnose import Diagnosis, diagnose
from roadlake.models.means import group_sums
from roadlake.models.regularise.grid import Gridded, regularise
from roadlake.models.regularise.samples import Samples
from roadlake.models.speed import METHODS
from roadlake.models.speed.coifman import coifman
from roadlake.tasks.prepare.detectors import as_loops, max_lanes, numbers
from roadlake.tasks.prepare.stations import lanes_with, station_values
from roadlake.tasks.shared.grid import Grid
from roadlake.units import SECONDS_PER_HOUR

LANE_VALUES = ("flow_vph", "occupancy", "speed_mph", "saturation", "gap_s")
ORIGINS = pl.Enum(["measured", "estimated", "interpolated"])
MEASURED, ESTIMATED, INTERPOLATED = 1, 2, 3  # as labels of `_rows`; the first two number the speed methods too


class ChunkRows(NamedTuple):
    lane_traffic: pl.DataFrame
    observed: pl.DataFrame
    detectors: pl.DataFrame  # the chunk's, with each one's health, summary and calibration


def prepare_chunk(site: Site, grid: Grid, detectors: pl.DataFrame, samples: Samples) -> ChunkRows:
    settings = site.settings.prepare
    health = diagnose(
        samples,
        numbers(detectors, "side"),
        detectors["mainline"].to_numpy(),
        max_lanes(detectors),
        settings.max_speed_mph,
        clock=partial(_clock_time, site, grid),
    )
    lanes = regularise(health.usable, grid.step_s, grid.size, settings.max_gap_s)
    loops = as_loops(detectors, lanes.flow_vph, lanes.occupancy, lanes.speed_mph, grid.step_s, settings)
    published = coifman(loops)
    estimate = published if settings.speed_method == "coifman" else METHODS[settings.speed_method](loops)
    from_loop = np.isnan(lanes.speed_mph) & ~np.isnan(estimate.speed_mph)
    speed = np.where(from_loop, estimate.speed_mph, loops.in_range(lanes.speed_mph))
    lanes = lanes._replace(speed_mph=speed)

    methods = pl.Enum(["measured", settings.speed_method])
    vehicles, occupied_s, _ = loops.paired
    return ChunkRows(
        _rows(
            grid,
            detectors.select("lane", detector_id="detector_key", station_id="station_key"),
            ~np.isnan(lanes.gap_s),
            {name: getattr(lanes, name) for name in LANE_VALUES} | {"coifman_speed_mph": published.speed_mph},
            {"speed_method": (methods, (speed > 0) * np.where(from_loop, ESTIMATED, MEASURED))},
        ),
        _observed(grid, detectors, lanes, from_loop, methods),
        detectors.with_columns(
            **_summary(health, speed),
            bridged_share=(lanes.gap_s > grid.step_s / 2).sum(1) / np.maximum((lanes.gap_s >= 0).sum(1), 1),
            length_ft=_column(np.where((vehicles * occupied_s).any(1), estimate.length_ft, np.nan)),
            free_flow_mph=estimate.free_flow_mph,
            free_vehicles=(vehicles * loops.freeness).sum(1),
        ),
    )


def _clock_time(site: Site, grid: Grid, seconds: float) -> str:
    if seconds >= grid.size * grid.step_s:
        return "24:00"
    return f"{datetime.fromtimestamp(grid.start_s + seconds, site.zone):%H:%M}"


def _observed(grid: Grid, detectors: pl.DataFrame, lanes: Gridded, from_loop: Bools, methods: pl.Enum) -> pl.DataFrame:
    counted = detectors["in_station_total"].to_numpy()
    if not counted.all():
        lanes, from_loop = Gridded(*(array[counted] for array in lanes)), from_loop[counted]
        detectors = detectors.filter("in_station_total")
    if detectors.is_empty():
        return OBSERVED.empty()
    station = numbers(detectors, "station")
    expected = np.bincount(station)
    values = station_values(
        lanes.flow_vph, lanes.occupancy, lanes.speed_mph, lanes.saturation, station, expected[:, None]
    )
    present, has_speed = ~np.isnan(lanes.gap_s), values["speed_mph"] > 0
    seen = lanes_with(present, station)
    gap_s = np.full(seen.shape, np.nan)
    for row, number in zip(lanes.gap_s, station, strict=True):
        np.fmax(gap_s[number], row, out=gap_s[number])

    # A station's value is only as direct as its least direct lane's.
    bridged = present & ~lanes.measured
    source = np.where(group_sums(from_loop, station) > 0, ESTIMATED, MEASURED)
    flow_origin = ~np.isnan(values["flow_vph"]) * np.where(group_sums(bridged, station) > 0, INTERPOLATED, MEASURED)
    speed_origin = has_speed * np.where(group_sums(bridged & (lanes.speed_mph > 0), station) > 0, INTERPOLATED, source)
    return _rows(
        grid,
        detectors.select(
            station_id=pl.col("station_key").unique(maintain_order=True), lanes_expected=expected.astype(np.int32)
        ),
        seen > 0,
        {**values, "gap_s": gap_s, "lanes_observed": seen},
        {
            "flow_origin": (ORIGINS, flow_origin),
            "speed_origin": (ORIGINS, speed_origin),
            "speed_method": (methods, has_speed * source),
        },
    )


def _rows(
    grid: Grid,
    keys: pl.DataFrame,
    chosen: Bools,
    values: dict[str, np.ndarray],
    labels: dict[str, tuple[pl.Enum, np.ndarray]],
) -> pl.DataFrame:
    """The chosen cells of (key, time) arrays as a long table.

    A label is its words, and each cell's word counted from 1, with 0 for NULL.
    """
    every = keys[np.repeat(np.arange(keys.height, dtype=np.uint32), grid.size)].with_columns(
        pl.Series("ts", np.tile(grid.ts.to_physical().to_numpy(), keys.height)).cast(TIMESTAMP),
        *(pl.Series(name, array.ravel()) for name, array in values.items()),
        *(
            pl.Series(name, number.ravel().astype(np.uint8) - 1).cat.to(words, strict=False)
            for name, (words, number) in labels.items()
        ),
    )
    return every.filter(chosen.ravel())


def _summary(health: Diagnosis, speed_mph: Floats) -> dict[str, pl.Series]:
    usable, silent = health.usable, np.where(health.reported_s > 0, 0, np.nan)
    counts, occupancies = (usable.total(~np.isnan(x)) for x in (usable.volume, usable.occupancy))
    with np.errstate(invalid="ignore"):
        return {
            "status": pl.Series(health.status),
            "reason": pl.Series(health.reason),
            "reported_hours": _column(health.reported_s / SECONDS_PER_HOUR),
            "span_hours": _column(usable.span_s / SECONDS_PER_HOUR),
            "masked_share": _column(health.masked_share + silent),
            "impossible_share": _column(health.impossible_share + silent),
            "vehicles": _column(np.where(counts > 0, usable.total(np.fmax(usable.volume, 0)), np.nan)),
            "mean_occupancy": _column(usable.total(np.fmax(usable.occupancy, 0)) / occupancies),
            "mean_speed_mph": _column(np.fmax(speed_mph, 0).sum(1) / (speed_mph > 0).sum(1)),
        }


def _column(values: Floats) -> pl.Series:
    return pl.Series(values, nan_to_null=True)
