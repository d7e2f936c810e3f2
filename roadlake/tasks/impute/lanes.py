"""Stations with some lanes missing: each missing lane's flow is filled from the others, and the station totalled.

Only flow needs this. The other variables are means, which `prepare` takes over the lanes there are.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from roadlake.data_lake.tables.prepare import DETECTOR_HEALTH, LANE_TRAFFIC, OBSERVED
from roadlake.models.arrays import Floats, mean_of_known, spread_over
from roadlake.models.kriging.auto import Filled
from roadlake.models.kriging.gaps import Layout
from roadlake.tasks.impute.choice import MAX_GROUPS
from roadlake.tasks.impute.days import Days
from roadlake.tasks.impute.filling import Readings, fill_rows, nothing_filled
from roadlake.tasks.impute.groups import Group
from roadlake.tasks.shared.scores import Score

LANE_WIDTH_MI = 0.002  # lanes are laid out as a very short corridor, so that adjacent ones are nearest
LANE_ERROR_CORRELATION = 0.3  # assumed between lanes that are filled from the same others
MIN_PEERS = 3  # stations whose lane shares stand in for those of a lane that never worked
FLOW = "flow_vph"


def fill_lanes(days: Days, ids: list[str], speed_mph: Floats | None) -> tuple[dict[str, Filled], list[Score]]:
    """(station, time) flows where some lanes count and others don't. `speed_mph` is (day, station, time)."""
    lanes = _lanes_to_read(days)
    values = days.read(LANE_TRAFFIC, "detector_id", lanes["detector_id"].to_list(), [FLOW]) if len(lanes) else {}
    if not values:
        return {}, []
    station_of_row = lanes["station_id"].cast(pl.Enum(ids)).to_physical().to_numpy().astype(int)
    starts = np.flatnonzero(np.diff(station_of_row, prepend=-1))
    by_station = np.split(np.arange(len(lanes)), starts[1:])
    known = np.isfinite(values[FLOW][-1])
    wanted = ~known & np.logical_or.reduceat(known, starts).repeat([len(rows) for rows in by_station], axis=0)
    if not wanted.any():
        return {}, []
    size = _usual_sizes(lanes, mean_of_known(values[FLOW][-1], 1))
    groups = [
        Group("lane", rows, replace(Layout.along(LANE_WIDTH_MI * np.arange(len(rows))), size=size[rows]))
        for rows in by_station
    ]
    filled, scores = fill_rows(Readings(days, groups, values, speed_mph, station_of_row), {FLOW: wanted}, "auto")

    (mean, sd, method), stations = filled[FLOW], station_of_row[starts]
    total = nothing_filled((len(ids), days.grid.size))
    total.mean[stations] = np.add.reduceat(mean, starts)
    apart, together = np.add.reduceat(sd**2, starts), np.add.reduceat(sd, starts) ** 2
    total.sd[stations] = np.sqrt(apart + LANE_ERROR_CORRELATION * (together - apart))
    total.method[stations] = np.where(np.isfinite(total.mean[stations]), np.maximum.reduceat(method, starts), -1)
    return {FLOW: total}, scores


def _usual_sizes(lanes: pl.DataFrame, mean_vph: Floats) -> Floats:
    """(lane,) its flow over its station's mean lane's, at the other stations with as many lanes; 1 if unknown."""
    flow, own, alike = pl.col("flow"), pl.col("own"), ("lanes", "lane")
    complete = (flow > 0).fill_null(False).all().over("station_id")
    lanes = lanes.with_columns(flow=pl.Series(mean_vph, nan_to_null=True), lanes=pl.len().over("station_id"))
    lanes = lanes.with_columns(own=pl.when(complete).then(flow / flow.mean().over("station_id")))
    peers = own.count().over(alike) - own.is_not_null()
    usual = pl.when(peers >= MIN_PEERS, pl.col("lane") > 0).then((own.sum().over(alike) - own.fill_null(0)) / peers)
    return lanes.select(usual.fill_null(1.0)).to_series().to_numpy()


def _lanes_to_read(days: Days) -> pl.DataFrame:
    """The lanes of every station that lacks a total at some step, and of a few sound ones for the trial."""
    several = days.site.lake.scan(OBSERVED, days.today).filter(pl.col("lanes_expected") > 1)
    stations = several.group_by("station_id").agg(short=pl.col(FLOW).is_null().any()).collect(engine="streaming")
    short, sound = (stations.filter(short=lacking)["station_id"].sort() for lacking in (True, False))
    if short.is_empty():
        return pl.DataFrame()
    kept = [*short, *sound.gather(spread_over(len(sound), MAX_GROUPS))]
    lanes = days.site.lake.read(DETECTOR_HEALTH, days.today).filter(
        "in_station_total", pl.col("station_id").is_in(kept)
    )
    return lanes.sort("station_id", "lane", "detector_id")
