"""What all reconstructions share: their signature, their bounds and their real-time form."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from roadlake.models.arrays import Floats

CAUSAL_WINDOW_INTERVALS = 8  # a spline forgets by a factor of 3.7 an interval, so older means change nothing that shows


class Bounds(NamedTuple):
    """The range of the fine signal. A mean outside it is taken as the nearest bound.

    With `optimal` false, `convex` moves an offending interval to the nearest values that keep its mean and the
    bounds, instead of calling the solver for the smoothest ones.
    """

    low: float = 0.0
    high: float = np.inf
    optimal: bool = True


NOT_NEGATIVE = Bounds()
UNBOUNDED = Bounds(low=-np.inf)


class Reconstruction(Protocol):
    """(signal, interval) means to a (signal, interval × factor) signal."""

    def __call__(self, means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats: ...


def checked(means: Floats, factor: int, bounds: Bounds) -> Floats:
    """A float64 copy of `means` within `bounds`, with NaN for whatever is not finite."""
    means = np.asarray(means, dtype=np.float64)
    if means.ndim != 2:
        raise ValueError(f"means must be (signal, interval), not of shape {means.shape}")
    if factor < 1:
        raise ValueError(f"factor must be at least 1, not {factor}")
    if not bounds.low <= bounds.high:
        raise ValueError(f"the low bound {bounds.low} is above the high bound {bounds.high}")
    return np.ascontiguousarray(np.where(np.isfinite(means), np.clip(means, bounds.low, bounds.high), np.nan))


def finished(fine: Floats, means: Floats, factor: int, bounds: Bounds) -> Floats:
    """`fine` within `bounds`, and NaN in the intervals that have no mean."""
    return np.where(np.repeat(np.isnan(means), factor, axis=1), np.nan, np.clip(fine, bounds.low, bounds.high))


def one_interval_delay(method: Reconstruction, means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Each interval as `method` sees it when its mean arrives, knowing no later one (Coric, Table 3.1)."""
    means = checked(means, factor, bounds)
    signals, intervals = means.shape
    if means.size == 0:
        return np.empty((signals, intervals * factor))
    padded = np.pad(means, ((0, 0), (CAUSAL_WINDOW_INTERVALS - 1, 0)), constant_values=np.nan)
    windows = sliding_window_view(padded, CAUSAL_WINDOW_INTERVALS, axis=1).reshape(-1, CAUSAL_WINDOW_INTERVALS)
    return method(windows, factor, bounds)[:, -factor:].reshape(signals, intervals * factor)
