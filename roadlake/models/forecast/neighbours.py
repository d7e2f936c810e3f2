"""Which other stations a station's forecast uses.

*Neighbours* are the nearest stations along the road. *Leaders* are the stations whose changes come just before the
station's changes, and *followers* those whose changes come just after. A queue grows upstream, so in congestion the
leaders lie downstream and the followers upstream. They are found from the data alone, without a map.
"""

from functools import cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from threadpoolctl import ThreadpoolController

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.forecast.method import Params, WarmStart
from roadlake.models.forecast.profiles import Past
from roadlake.models.forecast.series import Series
from roadlake.models.threads import thread_count

NEIGHBOURS = 10  # including the station itself, as on Coric's stretch of road
LEADERS = 6  # per station, and as many followers
LEAD_INTERVALS = 2  # a change is taken over this many intervals, and a leader is ahead by as many
LARGE_CHANGE = 0.2  # share of the scale; larger changes count little more, so that no single incident decides
MAX_NEW_SHARE = 0.02  # of the stations, which do without leaders until the next contest
CORRELATION_DECIMALS = 4  # rounding makes ties the same on every machine
TIE_BREAK = 1e-4  # added to the squared distance of the last candidate, and in proportion to the earlier ones


def choose_neighbours(past: Past, edges: Ints | None = None) -> Ints:
    """Choose each station's neighbours: the stations that are the fewest edges away.

    Where the edges lead to too few stations, or there are no edges, the rest are the stations whose deviations from
    their profile are most correlated with the station's. A station without values is nobody's neighbour.

    Args:
        past: Earlier days, as `fold_days` returns them.
        edges: (edge, 2) pairs of nodes that a road joins. The first nodes are the stations. Nodes with higher numbers,
            such as junctions, are passed through.

    Returns:
        (station, k) rows, with k at most 10: the station itself, then its neighbours, the most correlated first.
    """
    stations = len(past.values)
    has_values = past.has_values
    count = int(np.clip(has_values.sum(), 1, NEIGHBOURS))
    deviations = _normalised_deviations(past)
    graph = _undirected_graph(edges, stations)
    candidates = [_hops_from(graph, station, 2 * count, has_values) for station in range(stations)]

    isolated = [station for station in range(stations) if len(candidates[station]) < count]
    reporting = np.flatnonzero(has_values)
    if isolated and len(reporting):
        correlated = reporting[most_correlated(deviations[isolated], deviations[reporting], count)]
        for station, rows in zip(isolated, correlated, strict=True):
            candidates[station] = dict.fromkeys(rows.tolist(), np.inf) | candidates[station]
    return np.array([_nearest(deviations, station, hops, count) for station, hops in enumerate(candidates)], np.int32)


def _undirected_graph(edges: Ints | None, stations: int) -> csr_array:
    if edges is None:
        edges = np.zeros((0, 2), int)
    nodes = max(stations, edges.max(initial=0) + 1)
    both_ways = np.vstack([edges, edges[:, ::-1]]).astype(np.int32)
    return csr_array((np.ones(len(both_ways)), tuple(both_ways.T)), shape=(nodes, nodes))


def _hops_from(graph: csr_array, station: int, max_hops: int, has_values: Bools) -> dict[int, float]:
    """The number of edges to the station itself, and to each station with values within `max_hops`."""
    hops = dijkstra(graph, indices=station, unweighted=True, limit=max_hops)[: len(has_values)]
    reachable = np.flatnonzero(np.isfinite(hops) & has_values)
    return {int(row): hops[row] for row in reachable} | {station: 0}


def _nearest(deviations: Floats, station: int, hops: dict[int, float], count: int) -> Ints:
    """The `count` candidates with the fewest hops, sorted by correlation. Correlation also breaks ties in hops."""
    rows = np.array(sorted(hops))
    correlation = np.round(deviations[rows] @ deviations[station], CORRELATION_DECIMALS)
    correlation = np.where(rows == station, np.inf, correlation)
    nearest = np.lexsort((-correlation, np.array([hops[row] for row in rows])))[:count]
    return rows[nearest[np.argsort(-correlation[nearest], kind="stable")]]


def _normalised_deviations(past: Past) -> Floats:
    """(station, slot × day) deviations from the profile. Rows have length 1, so their products are correlations."""
    values = past.values.astype(np.float32)
    axes = (2,) if len(past.day) > 2 else (1, 2)  # with too few days for a profile, use the station's mean
    count = np.isfinite(values).sum(axis=axes, keepdims=True)
    mean = np.nansum(values, axis=axes, keepdims=True) / np.maximum(count, 1)
    deviations = np.nan_to_num(values - mean.astype(np.float32)).reshape(len(values), -1)
    return deviations / np.maximum(np.linalg.norm(deviations, axis=1, keepdims=True), 1e-9)


def find_leaders(series: Series, truth: Floats, start: WarmStart | None = None) -> Params:
    """Find each station's leaders and followers, from the lagged correlation of the changes in `truth`.

    Those of a warm `start` are kept, unless many stations are new: the search takes the square of their number.

    Returns:
        `links` (2, station, LEADERS): the rows of the leaders and of the followers, the most correlated first.
        `link_weights`, of the same shape, which sum to 1 over the last axis.
    """
    if start and np.mean(start.rows < 0) <= MAX_NEW_SHARE:
        return _carry_leaders(start)
    deviation = (truth - series.feature_profiles.recent) / series.scale[:, None]
    change = np.tanh((deviation[:, LEAD_INTERVALS:] - deviation[:, :-LEAD_INTERVALS]) / LARGE_CHANGE)
    change = np.nan_to_num(change).astype(np.float32)
    change /= np.maximum(np.linalg.norm(change, axis=1, keepdims=True), 1e-9)
    earlier = change[:, :-LEAD_INTERVALS]
    later = change[:, LEAD_INTERVALS:]

    stations = len(change)
    links = np.zeros((2, stations, min(LEADERS, stations)), np.int32)
    link_correlation = np.zeros(links.shape, np.float32)
    for side, (queries, candidates) in enumerate([(later, earlier), (earlier, later)]):
        # Ask for an extra row, because the station may find itself.
        for station, rows in enumerate(most_correlated(queries, candidates, min(LEADERS + 1, stations))):
            correlation = np.round(candidates[rows] @ queries[station], CORRELATION_DECIMALS)
            correlation = np.where(rows == station, -1, correlation)
            best = np.argsort(-correlation, kind="stable")[:LEADERS]
            links[side, station] = rows[best]
            link_correlation[side, station] = correlation[best]
    weights = np.maximum(link_correlation, 1e-3) ** 4
    return {"links": links, "link_weights": weights / weights.sum(axis=-1, keepdims=True)}


def _carry_leaders(start: WarmStart) -> Params:
    """The earlier links, in today's rows. A station stands in for a link that has gone, and for all if it is new."""
    stations = np.arange(len(start.rows), dtype=np.int32)
    is_new = start.rows < 0
    todays_row = np.full(start.params["links"].shape[1], -1, np.int32)
    todays_row[start.rows[~is_new]] = stations[~is_new]
    links = todays_row[start.params["links"][:, start.rows]]
    links = np.where((links < 0) | is_new[:, None], stations[:, None], links)
    return {"links": links, "link_weights": start.params["link_weights"][:, start.rows]}


def most_correlated(queries: Floats, candidates: Floats, count: int) -> Ints:
    """(query, count): the rows of `candidates` that have the largest inner product with each row of `queries`.

    No candidate may be longer than 1. Of equal candidates the earlier comes first, on every machine and with any
    number of threads.
    """
    from sklearn.neighbors import NearestNeighbors  # slow to import, and not needed to issue a forecast

    # Add two coordinates. The first gives all candidates the same length, so that the nearest has the largest inner
    # product. The second breaks ties.
    missing_square = (1 - np.square(candidates).sum(axis=1, dtype=float)).clip(min=0)
    extra = np.sqrt([missing_square, np.linspace(0, TIE_BREAK, len(candidates))]).T
    search = NearestNeighbors(n_neighbors=count, algorithm="brute")
    search.fit(np.hstack([candidates, extra], dtype=np.float32))
    padded = np.pad(queries.astype(np.float32, copy=False), ((0, 0), (0, 2)))
    with _thread_pools().limit(limits=thread_count(), user_api="openmp"):
        return search.kneighbors(padded, return_distance=False)


@cache
def _thread_pools() -> ThreadpoolController:
    """Call it once scikit-learn is loaded. Searching the process's libraries takes longer than most searches here."""
    return ThreadpoolController()
