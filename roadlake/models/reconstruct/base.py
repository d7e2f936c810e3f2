"""What all reconstructions share: their signature, their bounds and their real-time form."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from roadlake.models.arrays import Floats

# How many of the latest means a real-time reconstruction uses. The influence of a mean on a spline falls by a factor
# of 3.7 per interval, so older means make no visible difference.
CAUSAL_WINDOW_INTERVALS = 8


class Bounds(NamedTuple):
    """The range of the fine signal, in the unit of the means. A mean outside it is clipped to it.

    Attributes:
        low: The lowest allowed value.
        high: The highest allowed value.
        optimal: What `convex` does where its solution leaves the range. If true, it calls the solver for the smoothest
            values within the range. If false, it projects each such interval on the nearest values that keep its mean
            and the range, which is much faster.
    """

    low: float = 0.0
    high: float = np.inf
    optimal: bool = True


NOT_NEGATIVE = Bounds()
UNBOUNDED = Bounds(low=-np.inf)


class Reconstruction(Protocol):
    """A method that turns (signal, interval) means into a (signal, interval × factor) signal."""

    def __call__(self, means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats: ...


def validate_means(means: Floats, factor: int, bounds: Bounds) -> Floats:
    """Check the arguments. Return a float64 copy of `means`, clipped to `bounds`, with NaN for what is not finite."""
    means = np.asarray(means, dtype=np.float64)
    if means.ndim != 2:
        raise ValueError(f"means must be (signal, interval), not of shape {means.shape}")
    if factor < 1:
        raise ValueError(f"factor must be at least 1, not {factor}")
    if not bounds.low <= bounds.high:
        raise ValueError(f"the low bound {bounds.low} is above the high bound {bounds.high}")
    clipped = np.clip(means, bounds.low, bounds.high)
    return np.ascontiguousarray(np.where(np.isfinite(means), clipped, np.nan))


def clip_and_mask(fine: Floats, means: Floats, factor: int, bounds: Bounds) -> Floats:
    """Clip `fine` to `bounds`, and set it to NaN in the intervals that have no mean."""
    missing = np.repeat(np.isnan(means), factor, axis=1)
    return np.where(missing, np.nan, np.clip(fine, bounds.low, bounds.high))


def one_interval_delay(method: Reconstruction, means: Floats, factor: int, bounds: Bounds = NOT_NEGATIVE) -> Floats:
    """Reconstruct each interval as soon as its mean arrives, without any later mean (Coric, Table 3.1).

    Args:
        method: Any value of `METHODS`.
        means: (signal, interval), NaN where missing.
        factor: Into how many equal parts each interval is divided.
        bounds: The range of the signal.

    Returns:
        (signal, interval × factor), in the unit of `means`.
    """
    means = validate_means(means, factor, bounds)
    signals, intervals = means.shape
    if means.size == 0:
        return np.empty((signals, intervals * factor))
    padded = np.pad(means, ((0, 0), (CAUSAL_WINDOW_INTERVALS - 1, 0)), constant_values=np.nan)
    windows = sliding_window_view(padded, CAUSAL_WINDOW_INTERVALS, axis=1).reshape(-1, CAUSAL_WINDOW_INTERVALS)
    newest_intervals = method(windows, factor, bounds)[:, -factor:]
    return newest_intervals.reshape(signals, intervals * factor)
