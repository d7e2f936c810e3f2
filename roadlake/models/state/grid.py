"""Linear interpolation of (place, time) arrays: to other places, and across gaps along the road or in time."""

import numpy as np

from roadlake.models.arrays import Floats


def at_places(position_mi: Floats, values: Floats, target_mi: Floats) -> Floats:
    """Interpolate `values`, (place, time) without gaps, to `target_mi`. The result is constant beyond the ends."""
    index = np.interp(target_mi, position_mi, np.arange(len(position_mi)))
    below = index.astype(int)
    above = np.minimum(below + 1, len(position_mi) - 1)
    return values[below] + (index - below)[:, None] * (values[above] - values[below])


def fill_along(coordinate: Floats, values: Floats) -> Floats:
    """Fill the gaps of each column linearly in `coordinate`, (row,). An empty column stays empty."""
    known = np.isfinite(values)
    if known.all():
        return values

    # Find the nearest known row before and after each gap. At an end of the column, one row serves as both.
    rows = len(values)
    row = np.arange(rows)[:, None]
    before = np.maximum.accumulate(np.where(known, row, -1), axis=0)
    after = np.minimum.accumulate(np.where(known, row, rows)[::-1], axis=0)[::-1]
    gap_row, column = np.nonzero(~known & known.any(axis=0))
    before = before[gap_row, column]
    after = after[gap_row, column]
    before = np.where(before < 0, after, before)
    after = np.where(after == rows, before, after)

    span = coordinate[after] - coordinate[before]
    share = np.divide(coordinate[gap_row] - coordinate[before], span, out=np.full(len(span), 0.5), where=span > 0)
    filled = values.copy()
    filled[gap_row, column] = (1 - share) * values[before, column] + share * values[after, column]
    return filled


def fill_in_time(values: Floats) -> Floats:
    """Fill the gaps of each row linearly from its values before and after. An empty row stays empty."""
    filled = values.copy()
    known = np.isfinite(values)
    for row in np.flatnonzero(known.any(axis=1) & ~known.all(axis=1)):
        gaps = np.flatnonzero(~known[row])
        present = np.flatnonzero(known[row])
        filled[row, gaps] = np.interp(gaps, present, values[row, present])
    return filled


def interpolate(position_mi: Floats, values: Floats, target_mi: Floats) -> Floats:
    """Interpolate between the nearest stations that report at each step.

    A step at which no station reports is interpolated in time.

    Args:
        position_mi: (station,) ascending.
        values: (station, time) in any unit, NaN where missing.
        target_mi: (target,) the positions to interpolate to.

    Returns:
        (target, time) in the unit of `values`. It is constant beyond the outermost stations.
    """
    return at_places(position_mi, fill_in_time(fill_along(position_mi, values)), target_mi)
