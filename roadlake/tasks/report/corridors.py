"""A corridor's travel times, and the data of its pictures."""

import base64
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.estimation import CORRIDOR_STATE
from roadlake.models.arrays import Floats, mean_of_known
from roadlake.models.trips import instant_minutes, stretch_lengths_mi, trajectory_minutes
from roadlake.tasks.report.station_days import StationDay, mean_speed
from roadlake.tasks.report.timeline import ChartAxis, fold, plain
from roadlake.tasks.shared.network import Road

MAX_CELLS = 200  # rows of a picture
NO_SPEED = 255  # a picture has one byte per pixel, in whole mph


def trip_minutes(road: Road, stations: StationDay) -> Floats:
    """For a departure at each step of the day."""
    speed_mph = stations.of(road.ids).speed_mph
    return trajectory_minutes(stretch_lengths_mi(road.position_mi), speed_mph, stations.grid.step_s)


def travel_time_rows(road: Road, stations: StationDay, minutes: Floats, span: slice) -> pl.DataFrame:
    own, length_mi = stations.of(road.ids), stretch_lengths_mi(road.position_mi)
    columns = {
        "travel_time_min": minutes,
        "instant_travel_time_min": instant_minutes(length_mi, own.speed_mph),
        "observed_share": np.average(own.speed_observed, axis=0, weights=length_mi),
    }
    rows = own.grid.frame([road.name], columns, key="corridor")
    return rows[span].with_columns(length_mi=length_mi.sum())


def pictures(site: Site, day: date, road: Road, stations: StationDay, timeline: ChartAxis) -> dict[str, Any]:
    """Speed in space and time: as measured, and as estimated, or else as filled."""
    own = stations.of(road.ids)
    edges_mi = np.r_[0, np.cumsum(stretch_lengths_mi(road.position_mi))]

    def at_stations(values: StationDay) -> dict[str, Any]:
        speed_mph = mean_speed(timeline.folded(values.speed_mph), timeline.folded(values.flow_vph), -1)
        return _picture(speed_mph, road.milepost_at(edges_mi)) | {"stations": road.ids}

    estimated = _estimated(site, day, road, timeline)
    if estimated is None and (np.isfinite(own.speed_mph) & ~own.speed_observed).any():
        estimated = at_stations(own) | {"title": "With the gaps filled"}
    return {"measured": at_stations(own.observed()) | {"title": "Measured"}, "estimated": estimated}


def _estimated(site: Site, day: date, road: Road, timeline: ChartAxis) -> dict[str, Any] | None:
    state = site.lake.scan(CORRIDOR_STATE, day).filter(corridor=road.name)
    rows = state.select("milepost", "ts", "speed_mph").collect()
    if rows.is_empty():
        return None
    mileposts, grid = rows["milepost"].unique().sort(descending=road.sign < 0), timeline.grid
    centres = road.position_at(mileposts.to_numpy())
    speed_mph = np.full((len(centres), grid.size), np.nan)
    cell = np.searchsorted(centres, road.position_at(rows["milepost"].to_numpy()))
    step = np.searchsorted(grid.ts.to_numpy(), rows["ts"].to_numpy(), side="right") - 1
    speed_mph[cell, step] = rows["speed_mph"].to_numpy()
    merged = -(-len(centres) // MAX_CELLS)
    speed_mph = mean_of_known(fold(mean_of_known(timeline.folded(speed_mph), -1).T, merged), -1).T
    half_mi = (centres[1] - centres[0]) / 2 if len(centres) > 1 else road.position_mi[-1] / 2
    edges_mi = np.r_[centres[::merged] - half_mi, centres[-1] + half_mi]
    method = state.select("method").head(1).collect().item()
    return _picture(speed_mph, road.milepost_at(edges_mi)) | {"title": f"Estimated by {method}"}


def _picture(speed_mph: Floats, edge_mileposts: Floats) -> dict[str, Any]:
    pixels = np.nan_to_num(speed_mph.round().clip(0, NO_SPEED - 1), nan=NO_SPEED).astype(np.uint8)
    return {"edges": plain(edge_mileposts, 3), "pixels": base64.b64encode(pixels.tobytes()).decode()}
