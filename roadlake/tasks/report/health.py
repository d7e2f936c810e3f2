"""The map of detector health."""

from typing import Any

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import EDGES
from roadlake.tasks.shared.network import Road

STATUSES = ("good", "suspect", "no_data", "bad")  # the worst last
BROKEN = ("bad", "no_data")


def health_map(site: Site, stations: pl.DataFrame, roads: list[Road], health: pl.DataFrame) -> dict[str, Any] | None:
    """Each station that has a position, in the state of its worst detector, and the roads between them."""
    lat, lon = pl.col("lat"), pl.col("lon")
    on_earth = (lat.abs() <= 90) & (lon.abs() <= 180) & ((lat != 0) | (lon != 0))  # 0, 0 stands for unknown
    placed = stations.filter(on_earth).select("station_id", lat.round(5), lon.round(5))
    by_station = health.group_by("station_id").agg(
        status=pl.col("status").cast(pl.Enum(STATUSES)).max().cast(pl.String),
        usable=(~pl.col("status").is_in(BROKEN)).sum(),
        detectors=pl.len(),
    )
    points = placed.join(by_station, "station_id").sort("station_id")
    if points.is_empty():
        return None
    where = {name: (x, y) for name, y, x in placed.iter_rows()}
    paths = [*(road.ids for road in roads), *site.lake.read(EDGES).select("from_id", "to_id").rows()]
    lines = ([where[name] for name in path if name in where] for path in paths)
    return {"points": points.to_dicts(), "lines": [line for line in lines if len(line) > 1]}
