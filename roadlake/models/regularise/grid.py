"""Readings onto the grid: every vehicle lands in some step, short holes are bridged, long ones stay empty."""

from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.compiled import compiled
from roadlake.models.regularise.akima import cubic, knot_slopes
from roadlake.models.regularise.samples import MIN_COVER, Samples
from roadlake.units import SECONDS_PER_HOUR

JITTER = 0.25  # intervals: a stamp this close to the end of the reading before is taken to mean that moment
LOST_POLL = 0.75  # intervals: a stamp this late means that a reading is missing
DRIFT_GAIN = 0.1  # the share of a larger offset that each reading makes up
MEASURED_COVER = 0.9  # share of a step that real readings must cover for it to count as measured
TINY = 1e-9
TOTAL, WEIGHT, COVER, REAL, GAP = range(5)  # what is gathered for each step


class Gridded(NamedTuple):
    """Arrays of (detector, step), NaN where there is no value.

    `gap_s` is the data metric δ: the time to the nearest real reading, 0 if it contains the step or lies within it.
    `measured` is false in bridges, and where a longer reading was divided among steps.
    """

    flow_vph: Floats
    occupancy: Floats
    speed_mph: Floats
    saturation: Floats
    gap_s: Floats
    measured: Bools


@compiled
def _place(first: Ints, start: Floats, interval: Floats, step: float, begin: Floats, end: Floats) -> None:
    """Lay each detector's readings back to back, following its clock's drift but not its jitter."""
    for d in range(len(first) - 1):
        cursor, was_on_grid = 0.0, False
        for i in range(first[d], first[d + 1]):
            late = (start[i] - cursor) / interval[i]
            on_grid = start[i] == np.floor(start[i] / step) * step
            lost = np.floor(late + 1 - LOST_POLL) if late > 0 else 0.0
            if i == first[d] or late < -LOST_POLL or lost > 1 or (lost > 0 and on_grid):
                cursor, late = start[i], 0.0
            else:
                cursor, late = cursor + lost * interval[i], late - lost
            gain = 1.0 if on_grid and was_on_grid else (DRIFT_GAIN if abs(late) > JITTER else 0.0)
            begin[i] = cursor
            cursor += interval[i] * (1 + gain * late)
            end[i], was_on_grid = cursor, on_grid


@compiled
def _curve(x: Floats, y: Floats, slope: Floats, n: int, i: int, at: float) -> float:
    """Akima's curve near knot i, level beyond the ends, and kept within the range of the knots that shape it."""
    i -= at < x[i]
    if i < 0 or i >= n - 1:
        return y[0] if i < 0 else y[n - 1]
    value, low, high = cubic(at - x[i], x[i + 1] - x[i], y[i], y[i + 1], slope[i], slope[i + 1]), y[i], y[i]
    for j in range(i - 2, i + 4):
        if 0 <= j < n:
            low, high = (y[j] if y[j] < low else low), (y[j] if y[j] > high else high)
    return low if value < low else (high if value > high else value)


@compiled
def _divide(work: Floats, n: int, j: int, a: float, b: float, weight: float, harmonic: bool, sums: Floats) -> None:
    """Add the time from a to b to the `sums` of the steps it touches: reading j, or the hole before it (weight 0).

    A hole takes the values of Akima's curve. So does a reading longer than a step, scaled to keep its mean. A shorter
    one is divided in proportion, which keeps the ratio of flow to occupancy that a loop's speed rests on.
    """
    x, y, length, slope = work[0], work[1], work[2], work[3]
    real, low, high = weight > 0, int(np.floor(a + TINY)), int(np.ceil(b - TINY))
    shaped, scale = not real or (length[j] >= 1 + JITTER and y[j] > 0), 1.0
    if real and shaped:
        area = 0.0
        for k in range(low, high):
            p, q = max(a, float(k)), min(b, k + 1.0)
            value = _curve(x, y, slope, n, j, 0.5 * (p + q))
            area += (q - p) * (1 / value if harmonic else value)
        shaped, scale = area > 0, (y[j] * area / length[j] if harmonic else y[j] * length[j] / area)
    for k in range(low, high):
        if 0 <= k < len(sums):
            p, q = max(a, float(k)), min(b, k + 1.0)
            value = scale * _curve(x, y, slope, n, j, 0.5 * (p + q)) if shaped else y[j]
            share = (q - p) * (max(weight, TINY) if harmonic else 1.0)
            sums[k, TOTAL] += share / value if harmonic else share * value
            sums[k, WEIGHT] += share
            sums[k, COVER] += q - p
            sums[k, REAL] += q - p if real and length[j] < 1 + JITTER else 0.0
            for near in range(j if real else j - 1, j + 1):
                sums[k, GAP] = min(sums[k, GAP], abs(k + 0.5 - x[near]) - 0.5 * abs(length[near] - 1))


@compiled
def _spread(
    first: Ints, begin: Floats, end: Floats, values: Floats, weights: Floats, max_hole: float, harmonic: bool,
    out: Floats, gap: Floats, measured: Bools, work: Floats, kept: Ints, sums: Floats,
) -> None:  # fmt: skip
    """One quantity onto the grid, with times in steps. The first that a step has sets its `gap` and `measured`."""
    x, y, length = work[0], work[1], work[2]
    for d in range(len(first) - 1):
        n = 0
        for i in range(first[d], first[d + 1]):
            middle = 0.5 * (begin[i] + end[i])
            if not np.isnan(values[i]) and (n == 0 or middle > x[n - 1]):
                x[n], y[n], length[n], kept[n] = middle, values[i], end[i] - begin[i], i
                n += 1
        knot_slopes(x, y, n, work[4], work[3])
        for k in range(len(sums)):
            sums[k, TOTAL], sums[k, WEIGHT], sums[k, COVER], sums[k, REAL], sums[k, GAP] = 0.0, 0.0, 0.0, 0.0, np.inf
        for j in range(n):
            i = kept[j]
            hole = begin[i] - end[kept[j - 1]] if j else 0.0
            if hole > TINY and max_hole > 0 and hole <= max(max_hole, length[j]) + JITTER * min(length[j], hole):
                _divide(work, n, j, begin[i] - hole, begin[i], 0.0, harmonic, sums)
            k, weight = int(begin[i]), weights[i] if harmonic else 1.0
            if k == begin[i] and length[j] == 1 and 0 <= k < len(sums):  # on the grid: nearly all, in most feeds
                sums[k, TOTAL] += weight / y[j] if harmonic else y[j]
                sums[k, WEIGHT] += weight
                sums[k, COVER], sums[k, REAL], sums[k, GAP] = 1.0, 1.0, 0.0
            else:
                _divide(work, n, j, begin[i], end[i], weight, harmonic, sums)
        for k in range(len(sums)):
            known = sums[k, COVER] >= MIN_COVER - TINY
            if known and np.isnan(gap[d, k]):
                gap[d, k], measured[d, k] = max(sums[k, GAP], 0.0), sums[k, REAL] >= MEASURED_COVER
            if harmonic:
                # A reading that lacks only its speed is no lost poll, so a bridge must not pass for its measurement.
                known = not np.isnan(gap[d, k]) and (sums[k, REAL] > 0 or not measured[d, k])
                out[d, k] = sums[k, WEIGHT] / sums[k, TOTAL] if known else np.nan
            else:
                out[d, k] = sums[k, TOTAL] / sums[k, WEIGHT] if known else np.nan


def regularise(samples: Samples, step_s: float, steps: int, max_gap_s: float = 60.0) -> Gridded:
    """Each detector's readings on the grid of `steps` steps that starts at time 0.

    A hole is bridged by Akima interpolation if none of it is further than `max_gap_s` from a reading, or if it is a
    single lost reading; 0 bridges nothing. Readings that lie on the grid come back unchanged. Speeds must be
    positive, and combine by their flow-weighted harmonic mean. A step with no vehicle has no speed.
    """
    begin, end = np.empty(len(samples.start_s)), np.empty(len(samples.start_s))
    _place(samples.first, samples.start_s, samples.interval_s, float(step_s), begin, end)
    flow_vph = samples.volume * SECONDS_PER_HOUR / (end - begin)
    begin, end = begin / step_s, end / step_s
    shape, longest = (samples.detectors, steps), np.diff(samples.first).max(initial=0) + 3
    room = np.empty((5, longest)), np.empty(longest, np.int64), np.empty((steps, 5))
    gap, measured, max_hole = np.full(shape, np.nan), np.zeros(shape, bool), 2.0 * max_gap_s / step_s

    def spread(values: Floats, harmonic: bool = False) -> Floats:
        out = np.full(shape, np.nan)
        if not np.isnan(values).all():
            weights = np.where(flow_vph > 0, flow_vph, 1.0) if harmonic else values
            _spread(samples.first, begin, end, values, weights, max_hole, harmonic, out, gap, measured, *room)
        return out

    flow, occupancy, saturation = spread(flow_vph), spread(samples.occupancy), spread(samples.saturation)
    speed = spread(samples.speed_mph, harmonic=True)
    speed[flow == 0] = np.nan
    gap *= step_s
    return Gridded(flow, np.minimum(occupancy, 1.0, out=occupancy), speed, saturation, gap, measured)
