"""The signal of least total variation that keeps each interval's mean."""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.reconstruct.base import NOT_NEGATIVE, Bounds, checked
from roadlake.models.reconstruct.qp import solve_intervals


def convex_tv(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Minimise Σ |z[t+1] − z[t]| such that z has the given means. A shock front stays sharp, with no ringing.

    Every signal that is monotone between the peaks and troughs of the means has that least variation, the stepwise
    one included, so a small quadratic term picks the smoothest of them.
    """
    means = checked(means, factor, bounds)
    fine = np.repeat(means[:, :, None], factor, axis=2)
    if factor > 1:
        solve_intervals(fine, means, np.isfinite(means), bounds, total_variation=True)
    return fine.reshape(means.shape[0], means.shape[1] * factor)
