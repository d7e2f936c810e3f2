"""Multi-model Bayesian Kriging (Offor, section 5.3): local Kriging models, averaged by their marginal likelihood.

1. `soft_regions` finds regions of stations that behave similarly, by non-negative matrix factorisation (5.3.4).
2. `fit_models` fits a variogram for each region and kernel.
3. `krige_with_models` estimates a station with every model from its nearest neighbours, and averages the models.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import pdist
from scipy.special import softmax
from sklearn.decomposition import NMF

from roadlake.models.arrays import Bools, Floats, Ints, columns_by_pattern, mean_of_known, spread_over
from roadlake.models.kriging.dense_solver import make_positive_definite
from roadlake.models.kriging.gaps import MIN_DISTANCE_MI, Estimate, Gaps, make_estimate, reporting_stations
from roadlake.models.kriging.variogram import KERNELS, Variogram, fit_variogram

MAX_REGIONS = 10
MIN_STATIONS_PER_REGION = 8  # fewer cannot support a variogram
NMF_STARTS = 12  # random starts for each number of regions
NMF_ITERATIONS = 40
NMF_STEPS = 96  # time steps that are sampled for the factorisation
MIN_NMF_ENTRY = 1e-12  # keeps every share positive, so that it has a logarithm

LOCAL_STATIONS = 16  # the nearest stations, which form a local model
# ν₀ of the inverse chi-square prior on the process variance. The prior's scale σ₀² is that of the variogram.
PRIOR_DEGREES_OF_FREEDOM = 4.0


class RegionModel(NamedTuple):
    """The variogram of one region with one kernel."""

    variogram: Variogram
    membership: Floats  # (station,) the share by which each station belongs to the region; 0 if it does not report


def mmbk(gaps: Gaps) -> Estimate:
    """Fit all four kernels in every region to the day, and average their estimates.

    Args:
        gaps: The values to fill. The layout needs `distance_mi`. No history is needed.

    Returns:
        `mean` and `sd`, both (station, time).
    """
    distance_mi = gaps.layout.distance_mi
    if distance_mi is None or not gaps.to_fill.any() or np.isnan(gaps.values).all():
        return make_estimate(gaps.values)
    return krige_with_models(gaps.values, distance_mi, fit_models(gaps.values, distance_mi), gaps.to_fill)


def soft_regions(values: Floats) -> Floats:
    """(station, region) memberships that sum to 1, from (station, time) values in which every station has a reading.

    The number of regions is the one at which the random starts agree best about which stations belong together. The
    agreement is the cophenetic correlation of their consensus.
    """
    table = _complete_sample(values)
    max_regions = min(MAX_REGIONS, len(values) // MIN_STATIONS_PER_REGION, table.shape[1])
    best_agreement = -np.inf
    membership = np.ones((len(values), 1))
    for region_count in range(2, max_regions + 1):
        loadings, patterns = _factorise(table, region_count)
        contribution = loadings * patterns.sum(axis=2)[:, None]  # (start, station, region)
        disagreement = pdist(contribution.argmax(axis=2).T, "hamming")
        if np.ptp(disagreement) == 0:
            continue
        agreement = cophenet(linkage(disagreement, "average"), disagreement)[0]
        if agreement > best_agreement:
            best_agreement = agreement
            best_start = ((loadings @ patterns - table) ** 2).sum(axis=(1, 2)).argmin()
            membership = contribution[best_start] / contribution[best_start].sum(axis=1, keepdims=True)
    return membership


def _complete_sample(values: Floats) -> Floats:
    """A sample of the steps that can be factorised: no value is negative, and gaps hold the station's mean."""
    steps = np.flatnonzero(np.isfinite(values).any(axis=0))
    sample = values[:, steps[spread_over(len(steps), NMF_STEPS)]].astype(float)
    sample = sample - min(np.nanmin(sample), 0)
    station_mean = np.nan_to_num(mean_of_known(sample, 1), nan=float(mean_of_known(sample)))
    return np.where(np.isfinite(sample), sample, station_mean[:, None])


def _factorise(table: Floats, rank: int) -> tuple[Floats, Floats]:
    """W (start, station, rank) and H (start, rank, time) with table ≈ WH, from several random starts."""
    if not table.any():
        return np.ones((NMF_STARTS, len(table), rank)), np.full((NMF_STARTS, rank, table.shape[1]), MIN_NMF_ENTRY)
    loadings = []
    patterns = []
    for start in range(NMF_STARTS):
        nmf = NMF(rank, init="random", max_iter=NMF_ITERATIONS, tol=0, random_state=start)
        loadings.append(nmf.fit_transform(table))
        patterns.append(nmf.components_)
    return np.maximum(loadings, MIN_NMF_ENTRY), np.maximum(patterns, MIN_NMF_ENTRY)


def fit_models(values: Floats, distance_mi: Floats, kernels: Sequence[str] = tuple(KERNELS)) -> list[RegionModel]:
    """A model for each region and kernel. Its variogram is fitted to the stations with the highest membership."""
    reporting = np.flatnonzero(reporting_stations(values))
    regions = soft_regions(values[reporting])
    main_region = regions.argmax(axis=1)
    models = []
    for region, shares in enumerate(regions.T):
        member_count = max((main_region == region).sum(), 2 * MIN_STATIONS_PER_REGION)
        members = reporting[np.argsort(-shares, kind="stable")[:member_count]]
        member_distance_mi = distance_mi[np.ix_(members, members)]
        membership = np.zeros(len(values))
        membership[reporting] = shares
        for kernel in kernels:
            models.append(RegionModel(fit_variogram(values[members], member_distance_mi, kernel), membership))
    return models


def krige_with_models(values: Floats, distance_mi: Floats, models: Sequence[RegionModel], to_fill: Bools) -> Estimate:
    """Estimate the cells `to_fill` of (station, time) values, each from the nearest stations that report today."""
    reporting = np.flatnonzero(reporting_stations(values))
    mean = np.full(values.shape, np.nan)
    sd = np.full(values.shape, np.nan)
    for station in np.flatnonzero(to_fill.any(axis=1)).tolist():
        neighbours = reporting[(reporting != station) & np.isfinite(distance_mi[station, reporting])]
        neighbours = neighbours[np.argsort(distance_mi[station, neighbours], kind="stable")[:LOCAL_STATIONS]]
        if not len(neighbours):
            continue
        prior, covariance = _localise_models(models, distance_mi, station, neighbours)
        steps = np.flatnonzero(to_fill[station])
        readings = values[np.ix_(neighbours, steps)].astype(float)
        for columns in columns_by_pattern(np.isfinite(readings)):
            observed = np.flatnonzero(np.isfinite(readings[:, columns[0]]))
            if not len(observed):
                continue
            rows = np.r_[observed, len(neighbours)]
            average = average_models(covariance[:, rows[:, None], rows], readings[np.ix_(observed, columns)], prior)
            mean[station, steps[columns]] = average.mean
            sd[station, steps[columns]] = average.sd
    return make_estimate(values, mean, sd)


def _localise_models(
    models: Sequence[RegionModel], distance_mi: Floats, station: int, neighbours: Ints
) -> tuple[Floats, Floats]:
    """Each model's prior weight at `station`, and its covariance of `neighbours` (nearest first) and `station`."""
    to_neighbours_mi = np.maximum(distance_mi[station, neighbours], MIN_DISTANCE_MI)
    prior = np.array([model.membership[neighbours] @ to_neighbours_mi**-2 for model in models])

    places = np.r_[neighbours, station]
    local_distance_mi = distance_mi[np.ix_(places, places)]
    covariance = np.array([make_positive_definite(model.variogram.covariance(local_distance_mi)) for model in models])
    # Eq. 5.4: dividing by a local kernel inflates the variance of far stations, which makes the model local.
    inflation = np.exp(distance_mi[station, places] / to_neighbours_mi[-1] / 2)
    covariance *= np.outer(inflation, inflation)
    return prior, covariance


def average_models(covariance: Floats, readings: Floats, prior: Floats) -> Estimate:
    """The Bayesian average of the models' estimates for one station. Its `mean` and `sd` are (time,).

    Args:
        covariance: (model, n + 1, n + 1) for n neighbours, with the station last.
        readings: (n, time) the neighbours' values, without gaps.
        prior: (model,) prior weights, which need not sum to 1.
    """
    neighbour_covariance = covariance[:, :-1, :-1]
    cross_covariance = covariance[:, :-1, -1]
    inverse = np.linalg.inv(neighbour_covariance)

    # Each model's process mean (eq. 5.9) and process variance (eq. 5.7, 5.8).
    mean_precision = inverse.sum(axis=(1, 2))
    process_mean = inverse.sum(axis=1) @ readings / mean_precision[:, None]
    centred = readings - process_mean[:, None]
    coefficients = inverse @ centred
    degrees_of_freedom = PRIOR_DEGREES_OF_FREEDOM + len(readings) - 1
    sum_of_squares = np.maximum((centred * coefficients).sum(axis=1), 0)
    process_variance = (PRIOR_DEGREES_OF_FREEDOM + sum_of_squares) / degrees_of_freedom

    # Each model's weight is its prior times its marginal likelihood (eq. 5.6, 5.12).
    log_determinant = np.linalg.slogdet(neighbour_covariance)[1] + np.log(mean_precision)
    log_weight = np.log(prior) - log_determinant / 2
    weight = softmax(log_weight[:, None] - degrees_of_freedom / 2 * np.log(process_variance), axis=0)

    # Each model predicts a Student's t distribution. Eq. 5.11 leaves out the process mean, which is added here.
    model_mean = process_mean + np.einsum("mn,mnt->mt", cross_covariance, coefficients)
    simple_weights = np.einsum("mij,mj->mi", inverse, cross_covariance)
    simple_variance = covariance[:, -1, -1] - (simple_weights * cross_covariance).sum(axis=1)
    unit_variance = np.maximum(simple_variance + (1 - simple_weights.sum(axis=1)) ** 2 / mean_precision, 0)
    model_variance = unit_variance[:, None] * process_variance * degrees_of_freedom / (degrees_of_freedom - 2)

    mean = (weight * model_mean).sum(axis=0)
    variance = (weight * (model_variance + (model_mean - mean) ** 2)).sum(axis=0)
    return Estimate(mean, np.sqrt(variance))
