"""Multi-model Bayesian Kriging (Offor, section 5.3): local Kriging models, averaged by their marginal likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from roadlake.models.arrays import Bools, Floats, columns_by_pattern
from roadlake.models.kriging.gaps import CLOSEST_MI, Estimate, Gaps, answer
from roadlake.models.kriging.regions import STATIONS_PER_REGION, soft_regions
from roadlake.models.kriging.solve import positive_definite
from roadlake.models.kriging.variogram import KERNELS, Variogram, fit_variogram

NEAREST = 16  # stations in a local model
PRIOR_FREEDOM = 4.0  # ν₀ of the inverse chi-square prior on the process variance, whose scale σ₀² is the variogram's


class RegionModel(NamedTuple):
    variogram: Variogram
    share: Floats  # (station,) how far each reporting station belongs to the model's region; 0 for the others


def fit_models(values: Floats, distance_mi: Floats, kernels: Sequence[str] = tuple(KERNELS)) -> list[RegionModel]:
    """A model for each region and kernel, its variogram fitted to the stations that belong to the region most."""
    live = np.flatnonzero(np.isfinite(values).any(axis=1))
    regions = soft_regions(values[live])
    models = []
    for region, belonging in enumerate(regions.T):
        count = max((regions.argmax(axis=1) == region).sum(), 2 * STATIONS_PER_REGION)
        members = live[np.argsort(-belonging, kind="stable")[:count]]
        share = np.zeros(len(values))
        share[live] = belonging
        apart_mi = distance_mi[np.ix_(members, members)]
        models += [RegionModel(fit_variogram(values[members], apart_mi, kernel), share) for kernel in kernels]
    return models


def krige_with_models(values: Floats, distance_mi: Floats, models: Sequence[RegionModel], asked: Bools) -> Estimate:
    """Estimate the `asked` cells of (station, time) values, each from the nearest stations that report today."""
    live = np.flatnonzero(np.isfinite(values).any(axis=1))
    mean, sd = np.full(values.shape, np.nan), np.full(values.shape, np.nan)
    for site in np.flatnonzero(asked.any(axis=1)):
        near = live[(live != site) & np.isfinite(distance_mi[site, live])]
        near = near[np.argsort(distance_mi[site, near], kind="stable")[:NEAREST]]
        if not len(near):
            continue
        away_mi = np.maximum(distance_mi[site, near], CLOSEST_MI)
        prior = np.array([model.share[near] @ away_mi**-2 for model in models])
        places = np.r_[near, site]
        # Eq. 5.4: dividing by a local kernel inflates the variance of far stations, so that the model is local.
        inflation = np.exp(distance_mi[site, places] / away_mi[-1] / 2)
        apart_mi = distance_mi[np.ix_(places, places)]
        covariance = np.array([positive_definite(model.variogram.covariance(apart_mi)) for model in models])
        covariance *= np.outer(inflation, inflation)
        steps = np.flatnonzero(asked[site])
        readings = values[np.ix_(near, steps)].astype(float)
        for alike in columns_by_pattern(np.isfinite(readings)):
            seen = np.flatnonzero(np.isfinite(readings[:, alike[0]]))
            if len(seen):
                kept = np.r_[seen, len(near)]
                mixed = mixture(covariance[:, kept[:, None], kept], readings[np.ix_(seen, alike)], prior)
                mean[site, steps[alike]], sd[site, steps[alike]] = mixed
    return answer(values, mean, sd)


def mixture(covariance: Floats, readings: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """Mean and sd over time, from (model, n + 1, n + 1) covariances with the site last and (n, time) readings.

    Each model has its own mean (eq. 5.9) and variance (5.7, 5.8), and is weighted by prior × likelihood (5.6, 5.12).
    Eq. 5.11 leaves out the mean, which is added here.
    """
    among, cross = covariance[:, :-1, :-1], covariance[:, :-1, -1]
    inverse = np.linalg.inv(among)
    mean_precision = inverse.sum(axis=(1, 2))
    level = inverse.sum(axis=1) @ readings / mean_precision[:, None]
    centred = readings - level[:, None]
    whitened = inverse @ centred
    freedom = PRIOR_FREEDOM + len(readings) - 1
    scale = (PRIOR_FREEDOM + np.maximum((centred * whitened).sum(axis=1), 0)) / freedom
    evidence = np.log(prior) - (np.linalg.slogdet(among)[1] + np.log(mean_precision)) / 2
    weight = softmax(evidence[:, None] - freedom / 2 * np.log(scale), axis=0)

    means = level + np.einsum("mn,mnt->mt", cross, whitened)
    simple = np.einsum("mij,mj->mi", inverse, cross)
    unit_variance = (
        covariance[:, -1, -1] - (simple * cross).sum(axis=1) + (1 - simple.sum(axis=1)) ** 2 / mean_precision
    )
    variances = np.maximum(unit_variance, 0)[:, None] * scale * freedom / (freedom - 2)  # of Student's t
    mean = (weight * means).sum(axis=0)
    return mean, np.sqrt((weight * (variances + (means - mean) ** 2)).sum(axis=0))


def mmbk(gaps: Gaps) -> Estimate:
    """All four kernels in every region, fitted to the day."""
    distance_mi = gaps.layout.distance_mi
    if distance_mi is None or not gaps.asked.any() or np.isnan(gaps.values).all():
        return answer(gaps.values)
    return krige_with_models(gaps.values, distance_mi, fit_models(gaps.values, distance_mi), gaps.asked)
