"""Array types and the few constants and helpers that every family of methods shares."""

import hashlib

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]

DEFAULT_FREE_FLOW_MPH = 65.0  # with no limit given and no speed measured
CONGESTED_BELOW_MPH = 45.0  # what the `congested` subset of a score means
Z_90 = 1.6448536269514722  # ± this many standard deviations hold 90% of a normal distribution


def seed_from(*names: object) -> int:
    """A seed that depends only on the given names (a day, a station, a corridor), never on order or worker."""
    return int.from_bytes(hashlib.sha256("\0".join(map(str, names)).encode()).digest()[:4], "big")


def mean_of_known(values: Floats, axis: int | tuple[int, ...] | None = None) -> Floats:
    """`np.nanmean` without its warning, which cannot be silenced safely on threads."""
    known = np.isfinite(values)
    count = known.sum(axis)
    return np.where(known, values, 0).sum(axis, dtype=float) / np.where(count > 0, count, np.nan)


def spread_over(count: int, most: int) -> Ints:
    """At most `most` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def distinct_columns(mask: Bools) -> tuple[Ints, Ints]:
    """Where each distinct column of a mask first stands, and each column's number among the distinct ones."""
    packed = np.ascontiguousarray(np.packbits(mask, axis=0).T)
    _, first, number = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return first, number


def columns_by_pattern(mask: Bools) -> list[Ints]:
    """The indices of a mask's columns, with equal ones together. An empty mask has no group."""
    if not mask.size:
        return []
    number = distinct_columns(mask)[1]
    return np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])


def centred_window(window_s: float, step_s: float) -> int:
    """The odd number of steps that spans about `window_s`."""
    return 2 * int(window_s / step_s / 2) + 1
