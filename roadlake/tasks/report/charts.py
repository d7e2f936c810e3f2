"""The data behind a page's speed heatmaps, forecast charts and map. `templates/day.js` draws them.

Speeds are in mph and positions are mileposts. The script converts them to the units that the page shows.
"""

import base64
import math
from datetime import date
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.estimation import CORRIDOR_STATE
from roadlake.data_lake.tables.forecast import FORECASTS
from roadlake.data_lake.tables.ingest import EDGES
from roadlake.models.arrays import Floats, mean_of_known, split_last_axis
from roadlake.models.means import mean_speed
from roadlake.tasks.report.chart_axis import ChartAxis, to_json_list
from roadlake.tasks.report.day_alerts import BROKEN_STATUSES
from roadlake.tasks.report.method_names import describe_method
from roadlake.tasks.report.render import pack_json
from roadlake.tasks.report.station_day import StationDay
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.network import Road
from roadlake.tasks.shared.resampling import scan_on_grid

MAX_HEATMAP_ROWS = 200  # about one for each pixel; more cells are averaged
NO_SPEED = 255  # a heatmap has one byte per pixel, in whole mph, and this one for a missing value

MAX_FORECAST_STATIONS = 12
MAX_QUEUE_HEADS = 4  # among those stations
FORECAST_HORIZONS_MIN = (15, 30, 60)  # for each, the nearest horizon that was issued is shown
FORECAST_COLUMNS = {
    "speed": {"forecast": "speed_mph", "low": "speed_p10_mph", "high": "speed_p90_mph"},
    "flow": {"forecast": "flow_vph", "low": "flow_p10_vph", "high": "flow_p90_vph"},
}

STATUSES = ("good", "suspect", "no_data", "bad")  # from the best to the worst
COORDINATE_DECIMALS = 5  # about a metre

ChartData = dict[str, Any]

_sum_over_steps = partial(np.sum, axis=-1, dtype=float)


# Speed in space and time


def speed_heatmaps(site: Site, day: date, road: Road, stations: StationDay, axis: ChartAxis) -> ChartData:
    """Return a corridor's heatmaps: `measured`, and `estimated` from the corridor state or else the filled values."""
    on_road = stations.select(road.ids)
    estimated = _corridor_state_heatmap(site, day, road, axis)
    if estimated is None and (np.isfinite(on_road.speed_mph) & ~on_road.speed_observed).any():
        estimated = _station_heatmap("With the gaps filled", road, on_road, axis)
    return {"measured": _station_heatmap("Measured", road, on_road.drop_filled(), axis), "estimated": estimated}


def _station_heatmap(title: str, road: Road, stations: StationDay, axis: ChartAxis) -> ChartData:
    """Draw each station's speed over the stretch of road that it stands for."""
    flow_vph = axis.split_into_columns(stations.flow_vph)
    speed_mph = mean_speed(axis.split_into_columns(stations.speed_mph), flow_vph, _sum_over_steps)
    stretches = road.stretches
    edges = road.milepost_at(np.r_[0, np.cumsum(stretches.length_mi)])
    row_ids = np.where(stretches.is_gap, "no station", np.array(road.ids)[stretches.station]).tolist()
    return _encode_heatmap(title, stretches.spread(speed_mph, np.nan), edges) | {"stations": row_ids}


def _corridor_state_heatmap(site: Site, day: date, road: Road, axis: ChartAxis) -> ChartData | None:
    state = scan_on_grid(site, CORRIDOR_STATE, day).filter(corridor=road.name)
    rows = state.select("milepost", "ts", "speed_mph").collect()
    if rows.is_empty():
        return None
    mileposts = rows["milepost"].unique().sort(descending=road.sign < 0)
    centres_mi = road.position_at(mileposts.to_numpy())
    cell = np.searchsorted(centres_mi, road.position_at(rows["milepost"].to_numpy()))
    step = np.searchsorted(axis.grid.ts.to_numpy(), rows["ts"].to_numpy(), side="right") - 1
    speed_mph = np.full((len(centres_mi), axis.grid.size), np.nan)
    speed_mph[cell, step] = rows["speed_mph"].to_numpy()

    cells_per_row = math.ceil(len(centres_mi) / MAX_HEATMAP_ROWS)
    speed_mph = axis.column_means(speed_mph)  # (cell, column)
    speed_mph = mean_of_known(split_last_axis(speed_mph.T, cells_per_row), -1).T  # (row, column)
    cell_mi = centres_mi[1] - centres_mi[0] if len(centres_mi) > 1 else road.position_mi[-1]
    edges_mi = np.r_[centres_mi[::cells_per_row] - cell_mi / 2, centres_mi[-1] + cell_mi / 2]
    method = state.select("method").head(1).collect().item()
    heatmap = _encode_heatmap("Estimated", speed_mph, road.milepost_at(edges_mi))
    return heatmap | {"method": describe_method("estimate", method)}


def _encode_heatmap(title: str, speed_mph: Floats, edge_mileposts: Floats) -> ChartData:
    """Encode (row, column) speeds as bytes. There is one more edge than there are rows."""
    pixels = np.nan_to_num(speed_mph.round().clip(0, NO_SPEED - 1), nan=NO_SPEED).astype(np.uint8)
    return {
        "title": title,
        "edges": to_json_list(edge_mileposts, 3),
        "pixels": base64.b64encode(pixels.tobytes()).decode(),
    }


# Forecasts against what happened


def forecast_charts(
    site: Site, day: date, stations: StationDay, axis: ChartAxis, queue_heads: list[str]
) -> ChartData | None:
    """Return forecasts and observed values at a few stations, or None without forecasts.

    The first of `queue_heads`, which has the worst queue first, lead. Then come the stations whose traffic varied most.
    """
    forecasts = site.lake.scan(FORECASTS, day)
    issued = forecasts.select("station_id", "horizon_min", "interval_s").unique().collect(engine="streaming")
    if issued.is_empty() or issued["interval_s"][0] % site.settings.step_s:
        return None
    forecast_ids = set(issued["station_id"])
    heads = [station_id for station_id in dict.fromkeys(queue_heads) if station_id in forecast_ids][:MAX_QUEUE_HEADS]
    ids = list(dict.fromkeys([*heads, *_most_varying_stations(stations, forecast_ids, axis)]))[:MAX_FORECAST_STATIONS]
    horizons_min = _nearest_horizons(sorted(set(issued["horizon_min"])))
    rows = forecasts.filter(pl.col("station_id").is_in(ids), pl.col("horizon_min").is_in(horizons_min)).collect()
    variables = [variable for variable, columns in FORECAST_COLUMNS.items() if rows[columns["forecast"]].count()]
    if not variables:
        return None

    grid = Grid.whole_day(site, day, issued["interval_s"][0])
    observed = _interval_means(stations.select(ids).drop_filled(), grid)
    lines: list[ChartData] = [{} for _ in ids]  # by station, variable, and "observed" or the horizon
    for variable in variables:
        columns = FORECAST_COLUMNS[variable]
        for row, station_lines in enumerate(lines):
            station_lines[variable] = {"observed": to_json_list(observed[variable][row], 0)}
        for minutes in horizons_min:
            arrays = grid.arrays(rows.filter(horizon_min=minutes), ids, list(columns.values()))
            for row, station_lines in enumerate(lines):
                forecast = {name: to_json_list(arrays[column][row], 0) for name, column in columns.items()}
                station_lines[variable][str(minutes)] = forecast
    return {
        "start": axis.to_chart_ms(grid.start_s),
        "step": 1000 * grid.step_s,
        "ids": ids,
        "heads": heads,
        "horizons": horizons_min,
        "variables": variables,
        "lines": pack_json(lines),
    }


def _nearest_horizons(issued_min: list[int]) -> list[int]:
    nearest = {min(issued_min, key=lambda minutes: abs(minutes - wanted)) for wanted in FORECAST_HORIZONS_MIN}
    return sorted(nearest)


def _interval_means(stations: StationDay, forecast_grid: Grid) -> dict[str, Floats]:
    """Average speed and flow over the forecasts' intervals, as (station, interval)."""
    steps_per_interval = round(forecast_grid.step_s / stations.grid.step_s)
    speed_mph = split_last_axis(stations.speed_mph, steps_per_interval)
    flow_vph = split_last_axis(stations.flow_vph, steps_per_interval)
    return {"speed": mean_speed(speed_mph, flow_vph, _sum_over_steps), "flow": mean_of_known(flow_vph, -1)}


def _most_varying_stations(stations: StationDay, forecast_ids: set[str], axis: ChartAxis) -> list[str]:
    """Rank stations by how much traffic met a change of speed. Ties go by the change of speed alone, then of flow."""

    def measure_variation(station_id: str) -> tuple[float, float, float]:
        station = stations.select([station_id]).drop_filled()
        speed_mph = axis.column_means(station.speed_mph[0])
        flow_vph = axis.column_means(station.flow_vph[0])
        speed_deviation = np.abs(speed_mph - mean_of_known(speed_mph, 0))
        flow_deviation = np.abs(flow_vph - mean_of_known(flow_vph, 0))
        return (
            float(np.nansum(speed_deviation * flow_vph)),
            float(np.nansum(speed_deviation)),
            float(np.nansum(flow_deviation)),
        )

    ids = sorted(forecast_ids & stations.row_by_id.keys())
    return sorted(ids, key=measure_variation, reverse=True)[:MAX_FORECAST_STATIONS]


# The map of detector health


def health_map(site: Site, inventory: pl.DataFrame, roads: list[Road], health: pl.DataFrame) -> ChartData | None:
    """Return each station that has coordinates, with the status of its worst detector, and the roads between them."""
    lat = pl.col("lat")
    lon = pl.col("lon")
    is_on_earth = (lat.abs() <= 90) & (lon.abs() <= 180)
    is_known = (lat != 0) | (lon != 0)  # inventories write 0, 0 for an unknown position
    located = inventory.filter(is_on_earth & is_known).select(
        "station_id", lat.round(COORDINATE_DECIMALS), lon.round(COORDINATE_DECIMALS)
    )
    station_health = health.group_by("station_id").agg(
        status=pl.col("status").cast(pl.Enum(STATUSES)).max().cast(pl.String),
        usable=(~pl.col("status").is_in(BROKEN_STATUSES)).sum(),
        detectors=pl.len(),
    )
    points = located.join(station_health, "station_id").sort("station_id")
    if points.is_empty():
        return None

    coordinates = {station_id: (x, y) for station_id, x, y in located.select("station_id", "lon", "lat").iter_rows()}
    street_edges = site.lake.read(EDGES).select("from_id", "to_id").rows()
    lines = []
    for path in (*(road.ids for road in roads), *street_edges):
        line = [coordinates[station_id] for station_id in path if station_id in coordinates]
        if len(line) > 1:
            lines.append(line)
    return {"points": points.to_dicts(), "lines": lines}
