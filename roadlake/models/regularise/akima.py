"""Akima's interpolation (1970) for many series at once."""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.compiled import compiled
from roadlake.models.threads import in_threads

FLAT = 1e-9  # weights below this share of the series' largest count as zero, as in SciPy
SERIES_PER_JOB = 128


@compiled
def knot_slopes(x: Floats, y: Floats, n: int, secant: Floats, slope: Floats) -> None:
    """Fill `slope[:n]` with the curve's slope at the first n knots. `secant` is room for n + 3 numbers.

    slope_i = (|m_{i+1} − m_i| m_{i−1} + |m_{i−1} − m_{i−2}| m_i) / (the sum of both weights), where m_i is the secant
    from knot i to the next. Two secants are extrapolated beyond each end.
    """
    for i in range(n - 1):
        secant[i + 2] = (y[i + 1] - y[i]) / (x[i + 1] - x[i])
    if n < 3:
        slope[0] = slope[1] = secant[2] if n == 2 else 0.0
        return
    secant[1] = 2 * secant[2] - secant[3]
    secant[0] = 2 * secant[1] - secant[2]
    secant[n + 1] = 2 * secant[n] - secant[n - 1]
    secant[n + 2] = 2 * secant[n + 1] - secant[n]
    largest = 0.0
    for i in range(n):
        weight = abs(secant[i + 3] - secant[i + 2]) + abs(secant[i + 1] - secant[i])
        largest = weight if weight > largest else largest
    for i in range(n):
        far_left, left, right, far_right = secant[i], secant[i + 1], secant[i + 2], secant[i + 3]
        ahead, behind = abs(far_right - right), abs(left - far_left)
        weighted = (ahead * left + behind * right) / (ahead + behind)
        slope[i] = weighted if ahead + behind > FLAT * largest else 0.5 * (far_left + far_right)


@compiled
def cubic(past: float, width: float, y0: float, y1: float, slope0: float, slope1: float) -> float:
    """The curve at `past` after a knot, given the values and slopes at that knot and the next."""
    u, rise, left, right = past / width, y1 - y0, slope0 * width, slope1 * width
    return y0 + u * (left + u * (3 * rise - 2 * left - right + u * (left + right - 2 * rise)))


@compiled
def _interpolate(times: Floats, values: Floats, at: Floats, max_gap: float, out: Floats) -> bool:
    """False if some series' times do not rise."""
    size = values.shape[1] + 3
    x, y, secant, slope = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    one = np.uint64(1)  # unsigned indices spare a test for negative ones at every look-up
    for row in range(len(values)):
        stamps, series, result = times[row if len(times) > 1 else 0], values[row], out[row]
        n, falls, before = np.uint64(0), False, -np.inf
        for j in range(len(series)):
            x[n], y[n] = stamps[j], series[j]
            n += np.uint64(not np.isnan(stamps[j] + series[j]))
            falls |= stamps[j] <= before
            before = stamps[j]
        if falls:
            return False
        knot_slopes(x, y, int(np.int64(n)), secant, slope)
        x[n] = np.nan  # ends the search, and makes everything past the last knot NaN
        i = np.uint64(0)
        for k in range(len(at) if n else 0):
            i += np.uint64(x[i + one] <= at[k])  # the usual single move, without a branch to mispredict
            while x[i + one] <= at[k]:
                i += one
            past, width = at[k] - x[i], x[i + one] - x[i]
            value = cubic(past, width, y[i], y[i + one], slope[i], slope[i + one])
            result[k] = y[i] if past == 0 else (value if past > 0 and width <= 2 * max_gap else np.nan)
        for k in range(0 if n else len(at)):
            result[k] = np.nan
    return True


def akima(times: Floats, values: Floats, at: Floats, max_gap: float = np.inf) -> Floats:
    """Each row of `values` (series, sample), interpolated at the rising times `at`: (series, len(at)).

    `times` rise along each row, and are shared (sample,) or per series. NaN samples are skipped. The result is NaN
    outside a series' samples, and throughout any hole whose middle is further than `max_gap` from a sample.
    """
    times, values = (np.ascontiguousarray(np.atleast_2d(a), float) for a in (times, values))
    at = np.ascontiguousarray(at, float)
    if times.shape not in (values.shape, (1, values.shape[1])):
        raise ValueError(f"times of shape {times.shape} do not fit values of shape {values.shape}")
    out = np.empty((len(values), len(at)))

    def job(start: int) -> bool:
        rows = slice(start, start + SERIES_PER_JOB)
        return _interpolate(times[rows] if len(times) > 1 else times, values[rows], at, float(max_gap), out[rows])

    if not (at[1:] >= at[:-1]).all() or not all(in_threads(job, range(0, len(values), SERIES_PER_JOB))):
        raise ValueError("times and at must rise")
    return out
