"""The baseline reconstructions (Coric, eq. 3.5 to 3.11).

`classic` and `stepwise` are piecewise constant: they only repeat each mean. The other methods place each mean at the
middle of its interval and draw a curve through or near those points, so they do not keep the interval's mean. As in
the thesis, `linear`, `spline` and `hermite` extend their nearest piece into the first and the last half interval.

SciPy is imported where it is used, because it is slow to load and the piecewise constant methods do not need it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from roadlake.models.arrays import Floats, columns_by_pattern
from roadlake.models.reconstruct.base import NOT_NEGATIVE, Bounds, clip_and_mask, validate_means

# The standard deviation of the Gaussian kernel. A narrower one gives steps, and a wider one flattens peaks.
KERNEL_WIDTH_INTERVALS = 0.5
KERNEL_RADIUS_INTERVALS = 3  # six standard deviations, beyond which the weights are negligible

CurveFitter = Callable[..., Callable[[Floats], Floats]]


def classic(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Put each mean at the last part of its interval, and NaN at the other parts (eq. 3.5).

    Args:
        means: (signal, interval), NaN where missing.
        factor: Into how many equal parts each interval is divided.
        bounds: The range of the signal.

    Returns:
        (signal, interval × factor), in the unit of `means`.
    """
    means = validate_means(means, factor, bounds)
    fine = np.full((means.shape[0], means.shape[1] * factor), np.nan)
    fine[:, factor - 1 :: factor] = means
    return fine


def stepwise(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Repeat each mean at every part of its interval (eq. 3.6).

    Args:
        means: (signal, interval), NaN where missing.
        factor: Into how many equal parts each interval is divided.
        bounds: The range of the signal.

    Returns:
        (signal, interval × factor), in the unit of `means`.
    """
    return np.repeat(validate_means(means, factor, bounds), factor, axis=1)


def linear(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Join the means by straight lines (eq. 3.7).

    Args:
        means: (signal, interval), NaN where missing.
        factor: Into how many equal parts each interval is divided.
        bounds: The range of the signal.

    Returns:
        (signal, interval × factor), in the unit of `means`.
    """
    from scipy.interpolate import make_interp_spline

    return _interpolate_midpoints(partial(make_interp_spline, k=1), means, factor, bounds)


def spline(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Join the means by a not-a-knot cubic spline (eq. 3.8).

    Args:
        means: (signal, interval), NaN where missing.
        factor: Into how many equal parts each interval is divided.
        bounds: The range of the signal.

    Returns:
        (signal, interval × factor), in the unit of `means`.
    """
    from scipy.interpolate import CubicSpline

    return _interpolate_midpoints(CubicSpline, means, factor, bounds)


def hermite(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Join the means by Fritsch and Carlson's cubic Hermite spline, which never overshoots between two (eq. 3.9).

    Args:
        means: (signal, interval), NaN where missing.
        factor: Into how many equal parts each interval is divided.
        bounds: The range of the signal.

    Returns:
        (signal, interval × factor), in the unit of `means`.
    """
    from scipy.interpolate import PchipInterpolator

    return _interpolate_midpoints(PchipInterpolator, means, factor, bounds)


def kernel(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Average the nearby means with Gaussian weights: Nadaraya-Watson regression (eq. 3.10 and 3.11).

    Args:
        means: (signal, interval), NaN where missing.
        factor: Into how many equal parts each interval is divided.
        bounds: The range of the signal.

    Returns:
        (signal, interval × factor), in the unit of `means`.
    """
    from scipy.ndimage import correlate1d

    means = validate_means(means, factor, bounds)
    present = np.isfinite(means).astype(np.float64)
    values = np.nan_to_num(means)
    offsets = np.arange(-KERNEL_RADIUS_INTERVALS, KERNEL_RADIUS_INTERVALS + 1)
    fine = np.empty((means.shape[0], means.shape[1] * factor))
    for part in range(factor):
        from_midpoint = (part + 0.5) / factor - 0.5
        weights = np.exp(-0.5 * ((offsets - from_midpoint) / KERNEL_WIDTH_INTERVALS) ** 2)
        weighted_sum = correlate1d(values, weights, axis=1, mode="constant")
        total_weight = correlate1d(present, weights, axis=1, mode="constant")
        fine[:, part::factor] = weighted_sum / np.where(total_weight > 0, total_weight, 1)
    return clip_and_mask(fine, means, factor, bounds)


def _interpolate_midpoints(fit_curve: CurveFitter, means: Floats, factor: int, bounds: Bounds) -> Floats:
    """Fit a curve through the means at their intervals' midpoints, and evaluate it at the parts' midpoints."""
    means = validate_means(means, factor, bounds)
    midpoints = np.arange(means.shape[1]) + 0.5
    fine_midpoints = (np.arange(means.shape[1] * factor) + 0.5) / factor
    fine = np.full((means.shape[0], fine_midpoints.size), np.nan)
    present = np.isfinite(means)
    for rows in columns_by_pattern(present.T):  # signals with the same gaps share one fit
        known = present[rows[0]]
        values = means[rows][:, known]
        if values.shape[1] == 1:
            fine[rows] = values
        elif values.shape[1] > 1:
            curve = fit_curve(midpoints[known], values, axis=1)
            fine[rows] = curve(fine_midpoints)
    return clip_and_mask(fine, means, factor, bounds)
