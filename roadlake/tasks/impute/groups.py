"""Groups of stations that may be estimated from each other.

A station joins the first of these that applies: its corridor, its part of the street graph, or the stations nearby.
Otherwise it has no neighbours, and is filled from its history alone.
"""

from collections.abc import Iterator, Sequence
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

# The families of groups. These strings are part of the random seeds and of `scores.subset`, so they must not change.
CORRIDOR_FAMILY = "corridor"
GRAPH_FAMILY = "graph"
NEARBY_FAMILY = "nearby"
LONE_FAMILY = "lone"
LANE_FAMILY = "lane"  # the lanes of one station

MAX_DENSE_STATIONS = 400  # in a group with a full matrix of distances, which Kriging has to invert
MAX_LONE_STATIONS = 200  # stations without neighbours are filled in batches of this size


@dataclass(frozen=True)
class FillGroup:
    """Stations, or lanes, that are filled together."""

    family: str  # the groups of a family pool their validation results
    rows: Ints  # the members' rows in the arrays of readings
    layout: Layout
    corridor: str | None = None


def group_stations(stations: pl.DataFrame, edges: pl.DataFrame) -> list[FillGroup]:
    """Put every row of `stations` into exactly one group. A ramp is never a neighbour of another station."""
    position_is_unknown = (pl.col("lat") == 0) & (pl.col("lon") == 0)  # this is how inventories write it
    stations = stations.with_row_index("row").with_columns(lat=pl.when(~position_is_unknown).then("lat"))

    groups = [
        FillGroup(CORRIDOR_FAMILY, road.stations["row"].to_numpy(), Layout.along(road.position_mi), road.name)
        for road in corridors_of(stations)
    ]
    groups += _graph_groups(_ungrouped(stations, groups).filter(~IS_RAMP), edges, stations)
    located = _ungrouped(stations, groups).filter(~IS_RAMP, pl.col("kind") != "other").drop_nulls(["lat", "lon"])
    groups += _nearby_groups(located)

    groups = [group for group in groups if len(group.rows) > 1]
    for batch in _ungrouped(stations, groups).iter_slices(MAX_LONE_STATIONS):
        groups.append(FillGroup(LONE_FAMILY, batch["row"].to_numpy(), Layout()))
    return groups


def points_mi(places: pl.DataFrame) -> Floats:
    """(place, 3) Cartesian points on the globe, NaN where unknown. Within a region, a chord is as long as the arc."""
    lat, lon = np.radians(places.select(pl.col("lat", "lon").cast(pl.Float64)).to_numpy()).T
    return EARTH_RADIUS_MI * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _ungrouped(stations: pl.DataFrame, groups: Sequence[FillGroup]) -> pl.DataFrame:
    grouped_rows = [int(row) for group in groups for row in group.rows]
    return stations.filter(~pl.col("row").is_in(grouped_rows))


def _graph_groups(members: pl.DataFrame, edges: pl.DataFrame, stations: pl.DataFrame) -> Iterator[FillGroup]:
    """A group for each connected component of the street graph. Nodes that are not `members` still connect them."""
    edges = edges.drop_nulls(["from_id", "to_id"])
    if edges.is_empty() or members.is_empty():
        return
    # The members are the first nodes, as `Layout` requires.
    node_ids = pl.concat([members["station_id"], edges["from_id"], edges["to_id"]]).unique(maintain_order=True)
    from_node = edges["from_id"].cast(pl.Enum(node_ids)).to_physical().to_numpy()
    to_node = edges["to_id"].cast(pl.Enum(node_ids)).to_physical().to_numpy()
    points = points_mi(node_ids.to_frame().join(stations, "station_id", "left", maintain_order="left"))
    straight_line_mi = np.linalg.norm(points[from_node] - points[to_node], axis=1)
    listed_mi = edges["length_mi"].to_numpy()
    length_mi = np.where(np.isnan(listed_mi), straight_line_mi, listed_mi)
    graph = street_graph(len(node_ids), from_node, to_node, length_mi)

    _, component_of_node = connected_components(graph, directed=False)
    members_per_component = np.bincount(component_of_node[: len(members)])
    for component in np.flatnonzero(members_per_component > 1):
        nodes = np.flatnonzero(component_of_node == component)
        member_nodes = nodes[nodes < len(members)]
        subgraph = graph[nodes][:, nodes]
        distance_mi = None
        if len(member_nodes) <= MAX_DENSE_STATIONS:
            distance_mi = dijkstra(subgraph, indices=np.arange(len(member_nodes)))[:, : len(member_nodes)]
        yield FillGroup(GRAPH_FAMILY, members["row"].to_numpy()[member_nodes], Layout(distance_mi, graph=subgraph))


def _nearby_groups(members: pl.DataFrame) -> Iterator[FillGroup]:
    """Groups with straight-line distances, of stations that have the same corridor, direction and kind."""
    for (corridor, _, _), stations in members.group_by("corridor", "direction", "kind", maintain_order=True):
        points = points_mi(stations)
        for tile in _split_into_tiles(points, np.arange(len(points))):
            layout = Layout(cdist(points[tile], points[tile]))
            yield FillGroup(NEARBY_FAMILY, stations["row"].to_numpy()[tile], layout, corridor)


def _split_into_tiles(points: Floats, rows: Ints) -> list[Ints]:
    """Halve the `rows` of `points` along their longest side, until each tile is small enough for the dense methods."""
    if len(rows) <= MAX_DENSE_STATIONS:
        return [rows]
    longest_axis = np.ptp(points[rows], axis=0).argmax()
    ordered = rows[np.argsort(points[rows, longest_axis], kind="stable")]
    first_half, second_half = np.array_split(ordered, 2)
    return _split_into_tiles(points, first_half) + _split_into_tiles(points, second_half)
