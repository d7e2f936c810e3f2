"""Reconstruction by convex optimisation: the smoothest signal that keeps each interval's mean (Coric, eq. 3.12).

`convex` measures smoothness by squared differences. Without bounds, its optimum is the solution of a tridiagonal
system. Only the stretches where that solution leaves the bounds go to cvxpy. `convex_tv` measures smoothness by total
variation, and always needs cvxpy.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from roadlake.models.arrays import Bools, Floats
from roadlake.models.compiled import compiled
from roadlake.models.reconstruct.base import NOT_NEGATIVE, Bounds, validate_means
from roadlake.models.reconstruct.qp import project_on_constraints, solve_intervals

# How many intervals on each side of a violated bound are solved again. The correction falls by a factor of 3.7 or more
# per interval, so 0.04% of it is left at this distance.
MARGIN_INTERVALS = 6


def convex(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Minimise Σ (z[t+1] − z[t])², subject to z having the given means and lying within the bounds.

    A missing interval has no constraint on its mean, and is NaN in the result.

    Args:
        means: (signal, interval), NaN where missing.
        factor: Into how many equal parts each interval is divided.
        bounds: The range of the signal.

    Returns:
        (signal, interval × factor), in the unit of `means`.
    """
    means = validate_means(means, factor, bounds)
    fine = np.full((*means.shape, factor), np.nan)
    out_of_bounds = np.zeros(means.shape, dtype=np.bool_)
    _solve_tridiagonal(means, float(bounds.low), float(bounds.high), fine, out_of_bounds)
    if out_of_bounds.any():
        if bounds.optimal:
            within_margin = maximum_filter1d(out_of_bounds, 2 * MARGIN_INTERVALS + 1, axis=1, mode="constant")
            solve_intervals(fine, means, within_margin & np.isfinite(means), bounds)
        else:
            fine[out_of_bounds] = project_on_constraints(fine[out_of_bounds], means[out_of_bounds], bounds)
    return fine.reshape(means.shape[0], means.shape[1] * factor)


def convex_tv(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Minimise Σ |z[t+1] − z[t]|, subject to z having the given means. A shock front stays sharp, without ringing.

    Every signal that is monotone between the peaks and troughs of the means has the minimum total variation, and the
    stepwise signal is one of them. A small quadratic term selects the smoothest.

    Args:
        means: (signal, interval), NaN where missing.
        factor: Into how many equal parts each interval is divided.
        bounds: The range of the signal.

    Returns:
        (signal, interval × factor), in the unit of `means`.
    """
    means = validate_means(means, factor, bounds)
    fine = np.repeat(means[:, :, None], factor, axis=2)
    if factor > 1:
        solve_intervals(fine, means, np.isfinite(means), bounds, total_variation=True)
    return fine.reshape(means.shape[0], means.shape[1] * factor)


@compiled
def _solve_tridiagonal(means: Floats, low: float, high: float, fine: Floats, out_of_bounds: Bools) -> None:
    """Write the optimum without bounds into `fine` (signal, interval, part), and mark the intervals that leave them.

    At the optimum, the second difference is constant within an interval and zero in a gap. So the only unknowns are
    the slopes s, one between each two successive known intervals. With m parts per interval, let

        far = (m² − 1) / 6m        near = (m − 1) / 2 − far

    Then the first and the last value of an interval are

        first = mean − near · s_before − far · s_after
        last  = mean + far · s_before + near · s_after

    Joining each last value to the next first value gives one equation per slope. The system is tridiagonal, and is
    solved by the Thomas algorithm. An interval whose mean lies on a bound must be flat, so it has far = near = 0.
    """
    signals, intervals, parts = fine.shape
    far = (parts * parts - 1) / (6 * parts)
    near = (parts - 1) / 2 - far
    known = np.empty(intervals, np.int64)  # the intervals that have a mean
    free = np.empty(intervals)  # for each of those: 0 if it must be flat, else 1
    slope = np.empty(intervals + 1)  # slope k lies before known interval k
    upper = np.empty(intervals + 1)  # the upper diagonal after elimination
    for signal in range(signals):
        mean = means[signal]
        count = 0
        for interval in range(intervals):
            if not np.isnan(mean[interval]):
                known[count] = interval
                free[count] = 1.0 if low < mean[interval] < high else 0.0
                count += 1

        # Forward elimination. The slopes before the first interval and after the last are zero.
        slope[0] = 0.0
        slope[count] = 0.0
        upper[0] = 0.0
        for k in range(1, count):
            steps_between = (known[k] - known[k - 1] - 1) * parts + 1
            lower = far * free[k - 1]
            diagonal = steps_between + near * (free[k - 1] + free[k])
            inverse_pivot = 1 / (diagonal - lower * upper[k - 1])
            upper[k] = far * free[k] * inverse_pivot
            slope[k] = (mean[known[k]] - mean[known[k - 1]] - lower * slope[k - 1]) * inverse_pivot

        # Back substitution. An interval is filled in as soon as both of its slopes are known.
        for k in range(count - 1, -1, -1):
            slope[k] -= upper[k] * slope[k + 1]
            difference = free[k] * slope[k]
            second_difference = free[k] * (slope[k + 1] - slope[k]) / parts
            value = mean[known[k]] - free[k] * (near * slope[k] + far * slope[k + 1])
            for part in range(parts):
                fine[signal, known[k], part] = value
                if value < low or value > high:
                    out_of_bounds[signal, known[k]] = True
                difference += second_difference
                value += difference
