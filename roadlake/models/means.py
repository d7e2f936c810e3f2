"""Sums over rows that belong together, such as the lanes of a station."""

import numpy as np

from roadlake.models.arrays import Floats, Ints


def group_sums(values: np.ndarray, group: Ints) -> Floats:
    """(row, ...) to (group, ...), for groups numbered from 0. Rows are added in order, so results are repeatable."""
    sums = np.zeros((group.max(initial=-1) + 1, *values.shape[1:]), np.result_type(values, np.float32))
    if values.ndim == 1:
        np.add.at(sums, group, values)
    else:
        for row, number in zip(values, group, strict=True):  # several times as fast as reduceat along axis 0
            sums[number] += row
    return sums
