"""Which other stations a regression for a station may use.

`rank_neighbours` orders the candidates once for the day. `select_neighbours` then takes, at each step, the best of
those that have data.
"""

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints, mean_of_known, spread_over
from roadlake.models.kriging.gaps import Layout, reporting_stations

NEIGHBOURS = 4  # per regression
MAX_CANDIDATES = 24  # neighbours are looked for among this many nearest stations
MIN_SHARED_STEPS = 20  # a regression needs this many steps at which the station and its neighbour are both known
CORRELATION_STEPS = 200  # sampled per day to measure overlap and correlation


def rank_neighbours(days: Floats, layout: Layout, station: int) -> Ints:
    """The stations that report today and share enough steps with `station`, best first.

    Along a corridor the nearest are best. Elsewhere the most correlated are, because the nearest station may be on the
    opposite carriageway.

    Args:
        days: (day, station, time) values, with today last.
        layout: Where the stations lie.
        station: The row of the station to fill.
    """
    if not layout.has_neighbours:
        return np.empty(0, int)
    candidates = np.flatnonzero(reporting_stations(days[-1]))
    candidates = candidates[candidates != station]
    if layout.distance_mi is not None:
        nearest_first = np.argsort(layout.distance_mi[station, candidates], kind="stable")
        candidates = candidates[nearest_first[:MAX_CANDIDATES]]

    sample = days[:, :, spread_over(days.shape[2], CORRELATION_STEPS)]
    at_station = sample[:, station : station + 1]
    at_candidates = sample[:, candidates]
    both_known = np.isfinite(at_station) & np.isfinite(at_candidates)
    overlaps = both_known.sum(axis=(0, 2)) * days.shape[2] >= MIN_SHARED_STEPS * sample.shape[2]
    if layout.position_mi is not None:
        return candidates[overlaps]

    at_station = _centred(np.where(both_known, at_station, np.nan)[:, overlaps])
    at_candidates = _centred(np.where(both_known, at_candidates, np.nan)[:, overlaps])
    norm = np.sqrt((at_station**2).sum(axis=(0, 2)) * (at_candidates**2).sum(axis=(0, 2)))
    correlation = (at_station * at_candidates).sum(axis=(0, 2)) / np.where(norm > 0, norm, np.inf)
    most_correlated_first = np.argsort(-correlation, kind="stable")
    return candidates[overlaps][most_correlated_first[:MAX_CANDIDATES]]


def _centred(values: Floats) -> Floats:
    """(day, candidate, time) values minus each candidate's mean, and 0 where missing."""
    return np.nan_to_num(values - mean_of_known(values, (0, 2))[:, None])


def select_neighbours(ranked: Ints, usable: Bools, layout: Layout, station: int) -> Bools:
    """(candidate, time) the best `NEIGHBOURS` at each step. On a corridor, half of them come from each side.

    Args:
        ranked: (candidate,) stations from `rank_neighbours`.
        usable: (candidate, time) where each of them has data.
        layout: Where the stations lie.
        station: The row of the station to fill.
    """
    if layout.position_mi is None:
        return _first_rows(usable, NEIGHBOURS)
    is_downstream = (layout.position_mi[ranked] > layout.position_mi[station])[:, None]
    upstream = _first_rows(usable & ~is_downstream, NEIGHBOURS // 2)
    downstream = _first_rows(usable & is_downstream, NEIGHBOURS // 2)
    return upstream | downstream


def _first_rows(mask: Bools, count: int) -> Bools:
    """Keep the first `count` true entries of each column."""
    return mask & (mask.cumsum(axis=0) <= count)
