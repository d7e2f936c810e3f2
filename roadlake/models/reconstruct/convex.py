"""The smoothest signal that keeps each interval's mean (Coric, eq. 3.12), within bounds.

Without bounds the optimum is a tridiagonal solve. cvxpy solves again the stretches where that solution leaves them.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from roadlake.models.arrays import Bools, Floats
from roadlake.models.compiled import compiled
from roadlake.models.reconstruct.base import NOT_NEGATIVE, Bounds, checked
from roadlake.models.reconstruct.qp import nearest_feasible, solve_intervals

MARGIN_INTERVALS = 6  # a correction fades by a factor of 3.7 or more an interval: to 0.04% here


def convex(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Minimise Σ (z[t+1] − z[t])² such that z has the given means. A missing interval drops its constraint."""
    means = checked(means, factor, bounds)
    fine = np.full((*means.shape, factor), np.nan)
    offending = np.zeros(means.shape, dtype=np.bool_)
    _smoothest(means, float(bounds.low), float(bounds.high), fine, offending)
    if offending.any():
        if bounds.optimal:
            near = maximum_filter1d(offending, 2 * MARGIN_INTERVALS + 1, axis=1, mode="constant")
            solve_intervals(fine, means, near & np.isfinite(means), bounds)
        else:
            fine[offending] = nearest_feasible(fine[offending], means[offending], bounds)
    return fine.reshape(means.shape[0], means.shape[1] * factor)


@compiled
def _smoothest(means: Floats, low: float, high: float, fine: Floats, offending: Bools) -> None:
    """Write the optimum into `fine` (signal, interval, part), and mark the intervals where it leaves the bounds.

    At the optimum the second difference is constant within an interval and zero in a gap. So the unknowns are one
    slope s between each two known intervals. With m parts, far = (m² − 1) / 6m and near = (m − 1) / 2 − far, an
    interval ends on mean + far·s_before + near·s_after and begins on mean − near·s_before − far·s_after. Joining
    each end to the next beginning gives one equation a slope. A mean on a bound leaves its interval no freedom: it
    is flat, with far = near = 0.
    """
    signals, intervals, parts = fine.shape
    far = (parts * parts - 1) / (6 * parts)
    near = (parts - 1) / 2 - far
    known = np.empty(intervals, np.int64)
    free = np.empty(intervals)
    slope = np.empty(intervals + 1)
    ratio = np.empty(intervals + 1)
    for signal in range(signals):
        mean = means[signal]
        count = 0
        for interval in range(intervals):
            if not np.isnan(mean[interval]):
                known[count] = interval
                free[count] = 1.0 if low < mean[interval] < high else 0.0
                count += 1
        slope[0] = ratio[0] = slope[count] = 0.0
        for k in range(1, count):  # Thomas's algorithm; slope k lies before known interval k
            across = (known[k] - known[k - 1] - 1) * parts + 1
            below = far * free[k - 1]
            inverse = 1 / (across + near * (free[k - 1] + free[k]) - below * ratio[k - 1])
            ratio[k] = far * free[k] * inverse
            slope[k] = (mean[known[k]] - mean[known[k - 1]] - below * slope[k - 1]) * inverse
        for k in range(count - 1, -1, -1):
            slope[k] -= ratio[k] * slope[k + 1]
            step = free[k] * slope[k]
            bend = free[k] * (slope[k + 1] - slope[k]) / parts
            value = mean[known[k]] - free[k] * (near * slope[k] + far * slope[k + 1])
            for part in range(parts):
                fine[signal, known[k], part] = value
                if value < low or value > high:
                    offending[signal, known[k]] = True
                step += bend
                value += step
