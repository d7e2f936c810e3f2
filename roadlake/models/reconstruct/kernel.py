"""Nadaraya-Watson regression on the means (Coric, eq. 3.10 and 3.11)."""

import numpy as np
from scipy.ndimage import correlate1d

from roadlake.models.arrays import Floats
from roadlake.models.reconstruct.base import NOT_NEGATIVE, Bounds, checked, finished

WIDTH_INTERVALS = 0.5  # the Gaussian's standard deviation: narrower turns into steps, wider flattens peaks
REACH_INTERVALS = 3


def kernel(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """A Gaussian-weighted average of the nearby means, each placed at the middle of its interval."""
    means = checked(means, factor, bounds)
    present = np.isfinite(means).astype(np.float64)
    values = np.nan_to_num(means)
    neighbours = np.arange(-REACH_INTERVALS, REACH_INTERVALS + 1)
    fine = np.empty((means.shape[0], means.shape[1] * factor))
    for part in range(factor):
        from_middle = (part + 0.5) / factor - 0.5
        weights = np.exp(-0.5 * ((neighbours - from_middle) / WIDTH_INTERVALS) ** 2)
        total = correlate1d(present, weights, axis=1, mode="constant")
        fine[:, part::factor] = correlate1d(values, weights, axis=1, mode="constant") / np.where(total > 0, total, 1)
    return finished(fine, means, factor, bounds)
