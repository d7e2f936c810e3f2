"""Soft regions of stations that behave alike, by non-negative matrix factorisation (Offor, section 5.3.4)."""

import numpy as np
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import pdist
from sklearn.decomposition import NMF

from roadlake.models.arrays import Floats, mean_of_known, spread_over

MAX_REGIONS = 10
STATIONS_PER_REGION = 8  # fewer cannot support a variogram
STARTS = 12  # random starts per number of regions
SWEEPS = 40
FACTOR_STEPS = 96
TINY = 1e-12


def factorise(table: Floats, rank: int) -> tuple[Floats, Floats]:
    """(start, station, rank) W and (start, rank, time) H with table ≈ WH, from several random starts."""
    if not table.any():
        return np.ones((STARTS, len(table), rank)), np.full((STARTS, rank, table.shape[1]), TINY)
    fits = [NMF(rank, init="random", max_iter=SWEEPS, tol=0, random_state=start) for start in range(STARTS)]
    left = [fit.fit_transform(table) for fit in fits]
    return np.maximum(left, TINY), np.maximum([fit.components_ for fit in fits], TINY)


def soft_regions(values: Floats) -> Floats:
    """(station, region) shares that sum to 1, for (station, time) values with at least one known per station.

    The number of regions is the one whose random starts agree best on which stations belong together, measured by
    the cophenetic correlation of their consensus.
    """
    steps = np.flatnonzero(np.isfinite(values).any(axis=0))
    sample = values[:, steps[spread_over(len(steps), FACTOR_STEPS)]].astype(float)
    sample = sample - min(np.nanmin(sample), 0)
    level = np.nan_to_num(mean_of_known(sample, 1), nan=float(mean_of_known(sample)))
    table = np.where(np.isfinite(sample), sample, level[:, None])
    best, shares = -np.inf, np.ones((len(values), 1))
    for rank in range(2, min(MAX_REGIONS, len(values) // STATIONS_PER_REGION, table.shape[1]) + 1):
        left, right = factorise(table, rank)
        parts = left * right.sum(axis=2)[:, None]
        apart = pdist(parts.argmax(axis=2).T, "hamming")
        agreement = cophenet(linkage(apart, "average"), apart)[0] if np.ptp(apart) > 0 else -np.inf
        if agreement > best:
            closest = parts[((left @ right - table) ** 2).sum(axis=(1, 2)).argmin()]
            best, shares = agreement, closest / closest.sum(axis=1, keepdims=True)
    return shares
