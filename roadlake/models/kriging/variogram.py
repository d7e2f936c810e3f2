"""Covariance kernels, and variograms fitted to data (Offor, sections 3.3.3 to 3.3.5 and eq. 5.14 to 5.17)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats, spread_over
from roadlake.models.kriging.gaps import CLOSEST_MI, TINY_VARIANCE, unknown_variance
from roadlake.models.kriging.solve import leave_one_out_error

LAG_BINS = 12
MIN_LAGS = 5  # to fit three parameters
RANGES_TRIED = 24
FIT_STEPS = 512  # steps sampled for the empirical variogram
CHOICE_STEPS = 96  # steps sampled to choose among the kernels
MIN_NUGGET = 1e-3  # share of the shortest lag's semivariance; keeps stations at one position apart
MIN_CONDITION = 1e-7  # nugget as a share of the sill; a Gaussian kernel is singular without it
UNKNOWN_RANGE_MI = 2.0


def _spherical(lag: Floats) -> Floats:
    lag = np.minimum(lag, 1.0)
    return 1 - 1.5 * lag + 0.5 * lag**3


def _matern(lag: Floats) -> Floats:
    lag = np.sqrt(3) * np.minimum(lag, 1e3)  # an infinite lag would give inf * 0
    return (1 + lag) * np.exp(-lag)


# Correlation as a function of distance / range.
KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "exponential": lambda lag: np.exp(-lag),
    "spherical": _spherical,
    "gaussian": lambda lag: np.exp(-(lag**2)),
    "matern": _matern,
}


class Variogram(NamedTuple):
    """γ(h) = nugget + sill · (1 − kernel(h / range_mi)) between different stations. `sill` excludes the nugget."""

    kernel: str
    nugget: float
    sill: float
    range_mi: float

    def covariance(self, distance_mi: Floats) -> Floats:
        """(station, station). The nugget is each station's own, so two stations at one position may differ."""
        return self.sill * KERNELS[self.kernel](distance_mi / self.range_mi) + self.nugget * np.eye(len(distance_mi))


def pair_semivariances(values: Floats) -> Floats:
    """(station, station) half the mean squared difference over the steps that both have; NaN if they share none."""
    sample = values[:, spread_over(values.shape[1], FIT_STEPS)].astype(float)
    known = np.isfinite(sample)
    filled, weight = np.where(known, sample, 0.0), known.astype(float)
    squares, shared = filled**2 @ weight.T, weight @ weight.T
    return np.maximum(squares + squares.T - 2 * filled @ filled.T, 0) / np.where(shared > 0, 2 * shared, np.nan)


def empirical_variogram(values: Floats, distance_mi: Floats) -> tuple[Floats, Floats]:
    """Lag in miles and semivariance per bin. Bins are finest at short lags, which set the weights."""
    live = np.flatnonzero(np.isfinite(values).any(axis=1))
    upper = np.triu_indices(len(live), 1)
    lag, gamma = distance_mi[np.ix_(live, live)][upper], pair_semivariances(values[live])[upper]
    usable = np.flatnonzero(np.isfinite(lag) & np.isfinite(gamma))
    if not usable.size:
        return np.empty(0), np.empty(0)
    order = usable[np.argsort(lag[usable], kind="stable")]
    first_bin = max(1, min(len(live) // 2, len(order) // 3))
    starts = np.unique(np.r_[0, np.geomspace(first_bin, len(order), LAG_BINS).astype(int)])
    starts = starts[starts < len(order)]
    pairs = np.diff(np.r_[starts, len(order)]).astype(float)
    return np.add.reduceat(lag[order], starts) / pairs, np.add.reduceat(gamma[order], starts) / pairs


def fit_variogram(values: Floats, distance_mi: Floats, kernel: str | None = None) -> Variogram:
    """Fit nugget, sill and range to (station, time) values by least relative error.

    Unless `kernel` is named, it is the one that predicts left-out stations best: the one nearest to the empirical
    variogram is often too smooth at short lags. A few stations give only its level, and a single one
    gives a wide variogram.
    """
    if kernel is not None and kernel not in KERNELS:
        raise ValueError(f"unknown kernel {kernel!r}: choose from {', '.join(KERNELS)}")
    lag, gamma = empirical_variogram(values, distance_mi)
    if not len(lag):
        variance = float(np.nan_to_num(unknown_variance(values), nan=1.0))
        return Variogram(kernel or "exponential", variance / 4, variance, UNKNOWN_RANGE_MI)
    if len(lag) < MIN_LAGS or lag[-1] == 0:
        variance = float(gamma.mean()) + TINY_VARIANCE
        return Variogram(kernel or "exponential", variance / 2, variance, max(float(lag.mean()), CLOSEST_MI))
    gamma = np.maximum(gamma, max(gamma.max() * 1e-6, TINY_VARIANCE))
    ranges = np.geomspace(lag[lag > 0][0], 3 * lag[-1], RANGES_TRIED)
    if kernel is not None:
        return _fit_kernel(kernel, lag, gamma, ranges)
    known = np.isfinite(values)
    live, steps = np.flatnonzero(known.any(axis=1)), np.flatnonzero(known.any(axis=0))
    sample, apart_mi = (
        values[np.ix_(live, steps[spread_over(len(steps), CHOICE_STEPS)])],
        distance_mi[np.ix_(live, live)],
    )
    fits = [_fit_kernel(name, lag, gamma, ranges) for name in KERNELS]
    return min(fits, key=lambda fit: leave_one_out_error(fit.covariance(apart_mi), sample))


def _fit_kernel(kernel: str, lag: Floats, gamma: Floats, ranges: Floats) -> Variogram:
    """For a given range the model is linear in nugget and sill, so all ranges are solved at once."""
    rise = 1 - KERNELS[kernel](lag / ranges[:, None])
    weight = gamma**-2 / (gamma**-2).sum()
    centred = rise - (rise @ weight)[:, None]
    sill = np.maximum(centred @ (weight * gamma) / np.maximum(centred**2 @ weight, 1e-12), 0)
    nugget = np.maximum(gamma @ weight - sill * (rise @ weight), MIN_NUGGET * gamma[0])
    sill = np.maximum((rise * (gamma - nugget[:, None])) @ weight / (rise**2 @ weight), 0)
    nugget = np.maximum(nugget, MIN_CONDITION * sill)
    misfit = (((nugget[:, None] + sill[:, None] * rise) / gamma - 1) ** 2).sum(axis=1)
    best = int(misfit.argmin())
    return Variogram(kernel, float(nugget[best]), float(sill[best]), float(ranges[best]))
