"""The two reconstructions that only repeat the mean (Coric, section 3.3)."""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.reconstruct.base import NOT_NEGATIVE, Bounds, checked


def classic(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """The mean at its interval's last step, and NaN at the others (eq. 3.5)."""
    means = checked(means, factor, bounds)
    fine = np.full((means.shape[0], means.shape[1] * factor), np.nan)
    fine[:, factor - 1 :: factor] = means
    return fine


def stepwise(means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """The mean at every step of its interval (eq. 3.6)."""
    return np.repeat(checked(means, factor, bounds), factor, axis=1)
