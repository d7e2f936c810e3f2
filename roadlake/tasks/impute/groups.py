"""Which stations may inform each other: those of a corridor, else of a street graph, else nearby ones, else none."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.distance import cdist

from roadlake.models.arrays import Floats, Ints
from roadlake.models.kriging.gaps import Layout
from roadlake.models.kriging.graph_gp import street_graph
from roadlake.tasks.shared.network import IS_RAMP, corridors_of
from roadlake.units import EARTH_RADIUS_MI

MAX_DENSE = 400  # stations in a group that has a matrix of distances
MAX_ALONE = 200  # unrelated stations handled at once


@dataclass(frozen=True)
class Group:
    family: str  # `corridor`, `graph`, `nearby`, `lone` or `lane`: groups of a family pool their trials
    rows: Ints
    layout: Layout
    corridor: str | None = None


def groups_of(stations: pl.DataFrame, edges: pl.DataFrame) -> list[Group]:
    """Every row of `stations` in exactly one group. A ramp is nobody's neighbour."""
    nowhere = (pl.col("lat") == 0) & (pl.col("lon") == 0)  # how inventories write an unknown position
    stations = stations.with_row_index("row").with_columns(lat=pl.when(~nowhere).then("lat"))
    groups = [
        Group("corridor", road.stations["row"].to_numpy(), Layout.along(road.position_mi), road.name)
        for road in corridors_of(stations)
    ]

    def rest() -> pl.DataFrame:
        return stations.filter(~pl.col("row").is_in([int(row) for group in groups for row in group.rows]))

    groups += _on_streets(rest().filter(~IS_RAMP), edges, stations)
    groups += _by_position(rest().filter(~IS_RAMP, pl.col("kind") != "other").drop_nulls(["lat", "lon"]))
    groups = [group for group in groups if len(group.rows) > 1]
    return groups + [Group("lone", part["row"].to_numpy(), Layout()) for part in rest().iter_slices(MAX_ALONE)]


def points_mi(places: pl.DataFrame) -> Floats:
    """(place, 3) points on the globe, NaN where unknown. Chords are as good as arcs within a region."""
    lat, lon = np.radians(places.select(pl.col("lat", "lon").cast(pl.Float64)).to_numpy()).T
    return EARTH_RADIUS_MI * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _on_streets(members: pl.DataFrame, edges: pl.DataFrame, stations: pl.DataFrame) -> Iterator[Group]:
    """A group per connected part of the graph. Nodes that are no station still carry the connection."""
    edges = edges.drop_nulls(["from_id", "to_id"])
    if edges.is_empty() or members.is_empty():
        return
    ids = pl.concat([members["station_id"], edges["from_id"], edges["to_id"]]).unique(maintain_order=True)
    start, end = (edges[column].cast(pl.Enum(ids)).to_physical().to_numpy() for column in ("from_id", "to_id"))
    points = points_mi(ids.to_frame().join(stations, "station_id", "left", maintain_order="left"))
    given_mi = edges["length_mi"].to_numpy()
    length_mi = np.where(np.isnan(given_mi), np.linalg.norm(points[start] - points[end], axis=1), given_mi)
    graph = street_graph(len(ids), start, end, length_mi)
    part = connected_components(graph, directed=False)[1]
    for number in np.flatnonzero(np.bincount(part[: len(members)]) > 1):
        nodes = np.flatnonzero(part == number)
        own, streets = nodes[nodes < len(members)], graph[nodes][:, nodes]
        distance_mi = dijkstra(streets, indices=np.arange(len(own)))[:, : len(own)] if len(own) <= MAX_DENSE else None
        yield Group("graph", members["row"].to_numpy()[own], Layout(distance_mi, graph=streets))


def _by_position(members: pl.DataFrame) -> Iterator[Group]:
    """Straight-line distances, within whatever the inventory says of corridor and direction."""
    for (corridor, *_), alike in members.group_by("corridor", "direction", "kind", maintain_order=True):
        points = points_mi(alike)
        for tile in _tiles(points, np.arange(len(points))):
            layout = Layout(cdist(points[tile], points[tile]))
            yield Group("nearby", alike["row"].to_numpy()[tile], layout, corridor)


def _tiles(points: Floats, among: Ints) -> list[Ints]:
    """Halve along the longest side until each tile is small enough for dense methods."""
    if len(among) <= MAX_DENSE:
        return [among]
    order = among[np.argsort(points[among, np.ptp(points[among], axis=0).argmax()], kind="stable")]
    return [tile for half in np.array_split(order, 2) for tile in _tiles(points, half)]
