"""Sums over the lanes of a station, and the one rule by which speeds are averaged over lanes or over time.

A mean speed is the space-mean speed, the harmonic mean weighted by flow: v = Σ q / Σ (q / v). A speed without a count
carries no weight beside one that has a count. If none has a count, all weigh the same. The SQL macro `mean_speed`
follows the same rule.
"""

from collections.abc import Callable

import numpy as np

from roadlake.models.arrays import Floats, Ints

UNCOUNTED_VPH = 1e-9  # the weight of a speed without a count


def group_sums(values: np.ndarray, group: Ints) -> Floats:
    """(row, ...) to (group, ...), for groups numbered from 0. Rows are added in order, so results are repeatable."""
    sums = np.zeros((group.max(initial=-1) + 1, *values.shape[1:]), np.result_type(values, np.float32))
    if values.ndim == 1:
        np.add.at(sums, group, values)
    else:
        for row, number in zip(values, group, strict=True):  # several times as fast as reduceat along axis 0
            sums[number] += row
    return sums


def speed_weights(speed_mph: Floats, flow_vph: Floats) -> Floats:
    """What each speed weighs in a mean. A speed that is missing or 0 weighs nothing."""
    return np.where(speed_mph > 0, np.fmax(flow_vph, UNCOUNTED_VPH), 0.0)


def mean_speed(speed_mph: Floats, flow_vph: Floats, total: Callable[[Floats], Floats]) -> Floats:
    """The space-mean speed of each set of values: 0 if all its speeds are 0, and NaN if it has none.

    Args:
        speed_mph: Speeds, NaN where missing.
        flow_vph: Flows of the same shape, NaN where nothing was counted.
        total: Sums an array of that shape over each set, such as `partial(np.sum, axis=1)`.
    """
    weight = speed_weights(speed_mph, flow_vph)
    with np.errstate(invalid="ignore"):
        mean = total(weight) / total(np.fmax(weight / speed_mph, 0))
    standing = speed_mph == 0
    if standing.any():
        mean = np.where(np.isnan(mean) & (total(standing.astype(float)) > 0), 0.0, mean)
    return mean
