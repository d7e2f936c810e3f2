"""Akima's interpolation (1970), for many series at once.

The curve is a cubic between each two knots. Its slope at a knot depends only on the two knots on either side, so it
does not oscillate around a jump as a spline does.
"""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.compiled import compiled
from roadlake.models.threads import in_threads

MIN_RELATIVE_WEIGHT = 1e-9  # a weight below this share of the series' largest counts as zero, as in SciPy
SERIES_PER_JOB = 128
EXTRA_SECANTS = 3  # n knots have n − 1 secants, and two more are extrapolated beyond each end


def akima(times: Floats, values: Floats, at: Floats, max_gap: float = np.inf) -> Floats:
    """Interpolate each series at the given times.

    Args:
        times: The samples' times, in any unit, rising along each row: (sample,) if shared, else (series, sample).
        values: (series, sample). NaN samples are skipped.
        at: The rising times at which to interpolate, in the unit of `times`.
        max_gap: A hole stays wholly empty if its middle is further than this from a sample.

    Returns:
        (series, len(at)). It is NaN outside a series' samples and in the holes that are too long.

    Raises:
        ValueError: If the shapes do not fit, or the times do not rise.
    """
    times = np.ascontiguousarray(np.atleast_2d(times), float)
    values = np.ascontiguousarray(np.atleast_2d(values), float)
    at = np.ascontiguousarray(at, float)
    if times.shape not in (values.shape, (1, values.shape[1])):
        raise ValueError(f"times of shape {times.shape} do not fit values of shape {values.shape}")
    out = np.empty((len(values), len(at)))

    def interpolate_from(first_row: int) -> bool:
        rows = slice(first_row, first_row + SERIES_PER_JOB)
        return _interpolate(times[rows] if len(times) > 1 else times, values[rows], at, float(max_gap), out[rows])

    at_rises = (at[1:] >= at[:-1]).all()
    if not at_rises or not all(in_threads(interpolate_from, range(0, len(values), SERIES_PER_JOB))):
        raise ValueError("times and at must rise")
    return out


@compiled
def fill_slopes(x: Floats, y: Floats, n: int, secant: Floats, slope: Floats) -> None:
    """Fill `slope[:n]` with the curve's slope at the first n knots (x, y). `secant` is scratch space for n + 3 values.

    With m[i] the secant from knot i to the next, which is stored in `secant[i + 2]`:

        slope[i] = (a m[i−1] + b m[i]) / (a + b),   a = |m[i+1] − m[i]|,   b = |m[i−1] − m[i−2]|
    """
    for i in range(n - 1):
        secant[i + 2] = (y[i + 1] - y[i]) / (x[i + 1] - x[i])
    if n < 3:
        slope[0] = secant[2] if n == 2 else 0.0
        slope[1] = slope[0]
        return

    # Extrapolate two secants beyond each end.
    secant[1] = 2 * secant[2] - secant[3]
    secant[0] = 2 * secant[1] - secant[2]
    secant[n + 1] = 2 * secant[n] - secant[n - 1]
    secant[n + 2] = 2 * secant[n + 1] - secant[n]

    max_weight = 0.0
    for i in range(n):
        weight = abs(secant[i + 3] - secant[i + 2]) + abs(secant[i + 1] - secant[i])
        max_weight = weight if weight > max_weight else max_weight
    for i in range(n):
        far_left = secant[i]
        left = secant[i + 1]
        right = secant[i + 2]
        far_right = secant[i + 3]
        left_weight = abs(far_right - right)
        right_weight = abs(left - far_left)
        weight = left_weight + right_weight
        weighted_mean = (left_weight * left + right_weight * right) / weight
        slope[i] = weighted_mean if weight > MIN_RELATIVE_WEIGHT * max_weight else 0.5 * (far_left + far_right)


@compiled
def hermite_cubic(offset: float, width: float, y0: float, y1: float, slope0: float, slope1: float) -> float:
    """The curve at `offset` after a knot, given the values and slopes at that knot and at the next, `width` later."""
    u = offset / width
    rise = y1 - y0
    left = slope0 * width
    right = slope1 * width
    return y0 + u * (left + u * (3 * rise - 2 * left - right + u * (left + right - 2 * rise)))


@compiled
def _interpolate(times: Floats, values: Floats, at: Floats, max_gap: float, out: Floats) -> bool:
    """Fill `out` with each row's curve. Return False if a row's times do not rise."""
    size = values.shape[1] + EXTRA_SECANTS
    x = np.empty(size)
    y = np.empty(size)
    secant = np.empty(size)
    slope = np.empty(size)
    next_ = np.uint64(1)  # the indices are unsigned, which saves a test for a negative index at every look-up
    for row in range(len(values)):
        row_times = times[row if len(times) > 1 else 0]
        row_values = values[row]
        row_out = out[row]

        # The knots are the samples that are not NaN.
        n = np.uint64(0)
        out_of_order = False
        previous_time = -np.inf
        for j in range(len(row_values)):
            x[n] = row_times[j]
            y[n] = row_values[j]
            n += np.uint64(not np.isnan(row_times[j] + row_values[j]))
            out_of_order |= row_times[j] <= previous_time
            previous_time = row_times[j]
        if out_of_order:
            return False
        if n == 0:
            for k in range(len(at)):
                row_out[k] = np.nan
            continue

        fill_slopes(x, y, int(np.int64(n)), secant, slope)
        x[n] = np.nan  # this ends the search below, and makes the curve NaN after the last knot
        i = np.uint64(0)
        for k in range(len(at)):
            i += np.uint64(x[i + next_] <= at[k])  # the usual move by one knot, without a branch to mispredict
            while x[i + next_] <= at[k]:
                i += next_
            offset = at[k] - x[i]
            width = x[i + next_] - x[i]
            value = hermite_cubic(offset, width, y[i], y[i + next_], slope[i], slope[i + next_])
            value = value if offset > 0 and width <= 2 * max_gap else np.nan
            row_out[k] = y[i] if offset == 0 else value
    return True
