"""Curves through the means, each placed at the middle of its interval (Coric, eq. 3.7 to 3.9).

As in the thesis, the first and last half interval continue the nearest piece. None of these keeps an interval's mean.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator, make_interp_spline

from roadlake.models.arrays import Floats, columns_by_pattern
from roadlake.models.reconstruct.base import NOT_NEGATIVE, Bounds, checked, finished

CurveFitter = Callable[..., Callable[[Floats], Floats]]


def linear(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Straight lines."""
    return _through_middles(partial(make_interp_spline, k=1), means, factor, bounds)


def spline(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """A not-a-knot cubic spline."""
    return _through_middles(CubicSpline, means, factor, bounds)


def hermite(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Fritsch and Carlson's cubic Hermite spline, which does not overshoot between two means."""
    return _through_middles(PchipInterpolator, means, factor, bounds)


def _through_middles(fit: CurveFitter, means: Floats, factor: int, bounds: Bounds) -> Floats:
    means = checked(means, factor, bounds)
    middles = np.arange(means.shape[1]) + 0.5
    fine_middles = (np.arange(means.shape[1] * factor) + 0.5) / factor
    fine = np.full((means.shape[0], fine_middles.size), np.nan)
    present = np.isfinite(means)
    for rows in columns_by_pattern(present.T):  # signals with the same gaps share one fit
        known = present[rows[0]]
        values = means[rows][:, known]
        if values.shape[1] == 1:
            fine[rows] = values
        elif values.shape[1] > 1:
            fine[rows] = fit(middles[known], values, axis=1)(fine_middles)
    return finished(fine, means, factor, bounds)
