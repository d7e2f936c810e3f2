"""Which other stations a station's forecast looks at."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.forecast.alike import most_alike
from roadlake.models.forecast.profiles import Past

NEIGHBOURS = 10  # with the station itself, as on Coric's stretch of road


def choose_neighbours(past: Past, edges: Ints | None = None) -> Ints:
    """Rows (station, k) of each station itself and then its neighbours, the most alike first.

    Neighbours are the stations fewest `edges` (edge, 2) away; nodes numbered beyond the stations are passed through.
    Where the edges reach too few, or there are none, they are those whose departures from their own profile are most
    correlated with the station's.
    """
    count = len(past.values)
    silent = ~past.has_values
    keep = int(np.clip((~silent).sum(), 1, NEIGHBOURS))
    unit = _unit_departures(past)
    edges = np.zeros((0, 2), int) if edges is None else edges
    nodes = max(count, edges.max(initial=0) + 1)
    both_ways = np.vstack([edges, edges[:, ::-1]]).astype(np.int32)
    graph = csr_array((np.ones(len(both_ways)), tuple(both_ways.T)), shape=(nodes, nodes))
    reached = [_within(graph, station, 2 * keep, silent) for station in range(count)]
    few, live = [row for row in range(count) if len(reached[row]) < keep], np.flatnonzero(~silent)
    if few and len(live):
        for row, alike in zip(few, live[most_alike(unit[few], unit[live], keep)], strict=True):
            reached[row] = dict.fromkeys(alike.tolist(), np.inf) | reached[row]
    return np.array([_best(unit, row, hops, keep) for row, hops in enumerate(reached)], np.int32)


def _within(graph: csr_array, station: int, most_hops: int, silent: Bools) -> dict[int, float]:
    """The hops to the station itself and to each other within reach that is not silent."""
    hops = dijkstra(graph, indices=station, unweighted=True, limit=most_hops)[: len(silent)]
    return {int(row): hops[row] for row in np.flatnonzero(np.isfinite(hops) & ~silent)} | {station: 0}


def _best(unit: Floats, station: int, hops: dict[int, float], keep: int) -> Ints:
    """The `keep` candidates that are fewest hops away, and of equally far ones the most alike; by likeness."""
    rows = np.array(sorted(hops))
    likeness = np.where(rows == station, np.inf, np.round(unit[rows] @ unit[station], 4))
    kept = np.lexsort((-likeness, np.array([hops[row] for row in rows])))[:keep]
    return rows[kept[np.argsort(-likeness[kept], kind="stable")]]


def _unit_departures(past: Past) -> Floats:
    cube = past.values.astype(np.float32)
    known = np.isfinite(cube)
    over = (2,) if len(past.day) > 2 else (1, 2)  # too few days make no profile: use the station's mean
    mean = np.nansum(cube, axis=over, keepdims=True) / np.maximum(known.sum(axis=over, keepdims=True), 1)
    departures = np.nan_to_num(cube - mean.astype(np.float32)).reshape(len(cube), -1)
    return departures / np.maximum(np.linalg.norm(departures, axis=1, keepdims=True), 1e-9)
