"""Covariance kernels, and variograms fitted to data (Offor, sections 3.3.3 to 3.3.5 and eq. 5.14 to 5.17).

A variogram γ(h) is half the mean squared difference between two stations at the distance, or lag, h.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats, spread_over
from roadlake.models.kriging.dense_solver import leave_one_out_error
from roadlake.models.kriging.gaps import MIN_DISTANCE_MI, TINY_VARIANCE, fallback_variance, reporting_stations

LAG_BINS = 12
MIN_LAG_BINS = 5  # needed to fit three parameters
RANGE_GRID_SIZE = 24  # ranges that are tried, evenly spaced on a log scale
MAX_RANGE_IN_LAGS = 3  # the longest range that is tried, as a multiple of the longest lag
FIT_STEPS = 512  # sampled for the empirical variogram
KERNEL_SELECTION_STEPS = 96  # sampled to compare the kernels
MIN_SEMIVARIANCE = 1e-6  # as a share of the largest; the fit divides by each semivariance
MIN_NUGGET = 1e-3  # as a share of the shortest lag's semivariance; lets two stations at one position differ
MIN_NUGGET_TO_SILL = 1e-7  # a Gaussian kernel is singular without a nugget
FALLBACK_RANGE_MI = 2.0  # assumed when no two stations can be compared


def _exponential(lag: Floats) -> Floats:
    return np.exp(-lag)


def _spherical(lag: Floats) -> Floats:
    lag = np.minimum(lag, 1.0)
    return 1 - 1.5 * lag + 0.5 * lag**3


def _gaussian(lag: Floats) -> Floats:
    return np.exp(-(lag**2))


def _matern(lag: Floats) -> Floats:
    lag = np.sqrt(3) * np.minimum(lag, 1e3)  # an infinite lag would give inf * 0
    return (1 + lag) * np.exp(-lag)


# The correlation as a function of distance / range.
KERNELS: dict[str, Callable[[Floats], Floats]] = {
    "exponential": _exponential,
    "spherical": _spherical,
    "gaussian": _gaussian,
    "matern": _matern,
}


class Variogram(NamedTuple):
    """γ(h) = nugget + sill · (1 − kernel(h / range_mi)), for two different stations that are h miles apart.

    Attributes:
        kernel: `exponential`, `spherical`, `gaussian` or `matern` (with ν = 3/2).
        nugget: The variance that a station shares with no other, in the squared unit of the values.
        sill: The variance that is correlated in space, in the same unit. It excludes the nugget.
        range_mi: The kernel's length scale in miles.
    """

    kernel: str
    nugget: float
    sill: float
    range_mi: float

    def covariance(self, distance_mi: Floats) -> Floats:
        """(station, station) covariances. The nugget is on the diagonal only, so stations may share a position."""
        return self.sill * KERNELS[self.kernel](distance_mi / self.range_mi) + self.nugget * np.eye(len(distance_mi))


def fit_variogram(values: Floats, distance_mi: Floats, kernel: str | None = None) -> Variogram:
    """Fit nugget, sill and range to the empirical variogram, with the smallest relative error.

    With few stations only the variogram's level is fitted. With a single station the variogram is deliberately wide.

    Args:
        values: (station, time) readings in any unit, NaN where missing.
        distance_mi: (station, station) distances in miles.
        kernel: `exponential`, `spherical`, `gaussian` or `matern`. By default it is the kernel with the smallest
            leave-one-out error, because the one nearest to the empirical variogram is often too smooth at short lags.

    Returns:
        A variogram that can be passed to `krige` any number of times.
    """
    if kernel is not None and kernel not in KERNELS:
        raise ValueError(f"unknown kernel {kernel!r}: choose from {', '.join(KERNELS)}")
    lag_mi, semivariance = empirical_variogram(values, distance_mi)
    if not len(lag_mi):
        variance = float(np.nan_to_num(fallback_variance(values), nan=1.0))
        return Variogram(kernel or "exponential", nugget=variance / 4, sill=variance, range_mi=FALLBACK_RANGE_MI)
    if len(lag_mi) < MIN_LAG_BINS or lag_mi[-1] == 0:
        variance = float(semivariance.mean()) + TINY_VARIANCE
        range_mi = max(float(lag_mi.mean()), MIN_DISTANCE_MI)
        return Variogram(kernel or "exponential", nugget=variance / 2, sill=variance, range_mi=range_mi)

    semivariance = np.maximum(semivariance, max(semivariance.max() * MIN_SEMIVARIANCE, TINY_VARIANCE))
    ranges_mi = np.geomspace(lag_mi[lag_mi > 0][0], MAX_RANGE_IN_LAGS * lag_mi[-1], RANGE_GRID_SIZE)
    if kernel is not None:
        return _fit_kernel(kernel, lag_mi, semivariance, ranges_mi)
    fits = [_fit_kernel(name, lag_mi, semivariance, ranges_mi) for name in KERNELS]
    return _select_by_leave_one_out(fits, values, distance_mi)


def empirical_variogram(values: Floats, distance_mi: Floats) -> tuple[Floats, Floats]:
    """Each bin's mean lag in miles and its semivariance. Bins are finest at short lags, which decide the weights."""
    stations = np.flatnonzero(reporting_stations(values))
    pairs = np.triu_indices(len(stations), 1)
    lag_mi = distance_mi[np.ix_(stations, stations)][pairs]
    semivariance = _pair_semivariances(values[stations])[pairs]
    usable = np.flatnonzero(np.isfinite(lag_mi) & np.isfinite(semivariance))
    if not usable.size:
        return np.empty(0), np.empty(0)

    by_lag = usable[np.argsort(lag_mi[usable], kind="stable")]
    first_bin_size = max(1, min(len(stations) // 2, len(by_lag) // 3))
    bin_starts = np.unique(np.r_[0, np.geomspace(first_bin_size, len(by_lag), LAG_BINS).astype(int)])
    bin_starts = bin_starts[bin_starts < len(by_lag)]
    bin_sizes = np.diff(np.r_[bin_starts, len(by_lag)]).astype(float)
    mean_lag_mi = np.add.reduceat(lag_mi[by_lag], bin_starts) / bin_sizes
    mean_semivariance = np.add.reduceat(semivariance[by_lag], bin_starts) / bin_sizes
    return mean_lag_mi, mean_semivariance


def _pair_semivariances(values: Floats) -> Floats:
    """(station, station) half the mean squared difference over the steps that both have; NaN if they share none."""
    sample = values[:, spread_over(values.shape[1], FIT_STEPS)].astype(float)
    known = np.isfinite(sample)
    filled = np.where(known, sample, 0.0)
    weight = known.astype(float)
    squares = filled**2 @ weight.T
    shared_steps = weight @ weight.T
    squared_differences = np.maximum(squares + squares.T - 2 * filled @ filled.T, 0)
    return squared_differences / np.where(shared_steps > 0, 2 * shared_steps, np.nan)


def _fit_kernel(kernel: str, lag_mi: Floats, semivariance: Floats, ranges_mi: Floats) -> Variogram:
    """Weighted least squares. For a given range the model is linear in nugget and sill, so all are solved at once."""
    shape = 1 - KERNELS[kernel](lag_mi / ranges_mi[:, None])  # (range, lag)
    weight = semivariance**-2 / (semivariance**-2).sum()
    centred = shape - (shape @ weight)[:, None]
    sill = np.maximum(centred @ (weight * semivariance) / np.maximum(centred**2 @ weight, 1e-12), 0)
    nugget = np.maximum(semivariance @ weight - sill * (shape @ weight), MIN_NUGGET * semivariance[0])
    # The nugget may have been raised to its minimum, so the sill is fitted again.
    sill = np.maximum((shape * (semivariance - nugget[:, None])) @ weight / (shape**2 @ weight), 0)
    nugget = np.maximum(nugget, MIN_NUGGET_TO_SILL * sill)

    relative_error = (nugget[:, None] + sill[:, None] * shape) / semivariance - 1
    best = int((relative_error**2).sum(axis=1).argmin())
    return Variogram(kernel, float(nugget[best]), float(sill[best]), float(ranges_mi[best]))


def _select_by_leave_one_out(fits: list[Variogram], values: Floats, distance_mi: Floats) -> Variogram:
    """The variogram that best predicts each station from the others, on a sample of the steps."""
    known = np.isfinite(values)
    stations = np.flatnonzero(known.any(axis=1))
    steps = np.flatnonzero(known.any(axis=0))
    steps = steps[spread_over(len(steps), KERNEL_SELECTION_STEPS)]
    sample = values[np.ix_(stations, steps)]
    sample_distance_mi = distance_mi[np.ix_(stations, stations)]
    return min(fits, key=lambda fit: leave_one_out_error(fit.covariance(sample_distance_mi), sample))
