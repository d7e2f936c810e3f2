"""Which stations a regression for a station may lean on."""

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints, mean_of_known, spread_over
from roadlake.models.kriging.gaps import Layout

NEIGHBOURS = 4
CANDIDATES = 24  # the nearest stations, among which neighbours are looked for
MIN_SHARED_STEPS = 20  # steps at which a station and its neighbour are both known
CORRELATION_STEPS = 200  # per day


def candidates(days: Floats, layout: Layout, station: int) -> Ints:
    """Stations that report today and overlap enough with `station` in (day, station, time) values, today last.

    Along a corridor the nearest come first. Elsewhere the most correlated do, since the nearest may well be the
    opposite carriageway.
    """
    if not layout.related:
        return np.empty(0, int)
    others = np.flatnonzero(np.isfinite(days[-1]).any(axis=1))
    others = others[others != station]
    if layout.distance_mi is not None:
        others = others[np.argsort(layout.distance_mi[station, others], kind="stable")[:CANDIDATES]]
    sample = days[:, :, spread_over(days.shape[2], CORRELATION_STEPS)]
    own, theirs = sample[:, station : station + 1], sample[:, others]
    both = np.isfinite(own) & np.isfinite(theirs)
    enough = both.sum(axis=(0, 2)) * days.shape[2] >= MIN_SHARED_STEPS * sample.shape[2]
    if layout.position_mi is not None:
        return others[enough]
    own, theirs = (np.where(both, values, np.nan)[:, enough] for values in (own, theirs))
    own, theirs = (np.nan_to_num(values - mean_of_known(values, (0, 2))[:, None]) for values in (own, theirs))
    spread = np.sqrt((own**2).sum(axis=(0, 2)) * (theirs**2).sum(axis=(0, 2)))
    correlation = (own * theirs).sum(axis=(0, 2)) / np.where(spread > 0, spread, np.inf)
    return others[enough][np.argsort(-correlation, kind="stable")[:CANDIDATES]]


def choose(ranked: Ints, usable: Bools, layout: Layout, station: int) -> Bools:
    """(candidate, time) the best few of `ranked` that are `usable` at each step: half on each side of a corridor."""
    if layout.position_mi is None:
        return usable & (usable.cumsum(axis=0) <= NEIGHBOURS)
    ahead = (layout.position_mi[ranked] > layout.position_mi[station])[:, None]
    behind, ahead = usable & ~ahead, usable & ahead
    return (behind & (behind.cumsum(axis=0) <= NEIGHBOURS // 2)) | (ahead & (ahead.cumsum(axis=0) <= NEIGHBOURS // 2))
