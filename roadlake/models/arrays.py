"""Array types and the few constants and helpers that every family of methods shares."""

import hashlib

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]

DEFAULT_FREE_FLOW_MPH = 65.0  # assumed where no limit is given and no speed is measured
CONGESTED_BELOW_MPH = 45.0  # defines the `congested` subset of the scores
Z_90 = 1.6448536269514722  # ± this many standard deviations hold 90% of a normal distribution


def seed_from(*names: object) -> int:
    """A random seed that depends only on the names, such as a day and a station, and not on the order of work."""
    return int.from_bytes(hashlib.sha256("\0".join(map(str, names)).encode()).digest()[:4], "big")


def mean_of_known(values: Floats, axis: int | tuple[int, ...] | None = None) -> Floats:
    """The mean of the finite values, or NaN. `np.nanmean` gives a warning that threads cannot silence safely."""
    known = np.isfinite(values)
    count = known.sum(axis)
    return np.where(known, values, 0).sum(axis, dtype=float) / np.where(count > 0, count, np.nan)


def split_last_axis(values: Floats, group_size: int) -> Floats:
    """Reshape (..., n) to (..., group, group_size). The last group is padded with NaN."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % group_size)]
    padded = np.pad(values, padding, constant_values=np.nan)
    return padded.reshape(*values.shape[:-1], padded.shape[-1] // group_size, group_size)


def spread_over(count: int, max_count: int) -> Ints:
    """Evenly spaced indices from 0 to `count` − 1. There are no more than `max_count` of them."""
    return np.linspace(0, count - 1, min(count, max_count)).round().astype(int)


def distinct_columns(mask: Bools) -> tuple[Ints, Ints]:
    """Find the distinct columns of a mask.

    Returns:
        The index at which each distinct column first appears, and for every column the number of its distinct column.
    """
    packed = np.ascontiguousarray(np.packbits(mask, axis=0).T)
    _, first, number = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return first, number


def columns_by_pattern(mask: Bools) -> list[Ints]:
    """Group the indices of a mask's columns, so that each group has equal columns. An empty mask has no group."""
    if not mask.size:
        return []
    number = distinct_columns(mask)[1]
    return np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])


def centred_window(window_s: float, step_s: float) -> int:
    """The odd number of steps that spans about `window_s`."""
    return 2 * int(window_s / step_s / 2) + 1
