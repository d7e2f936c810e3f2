"""Put readings on a regular grid. Every vehicle lands in some step, short holes are bridged, long holes stay empty.

There are two stages. `_align_readings` lays each detector's readings back to back, so that jitter in their time stamps
opens no holes. `_resample` then divides one quantity at a time among the steps. It measures time in steps.
"""

from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.compiled import compiled
from roadlake.models.means import UNCOUNTED_VPH
from roadlake.models.regularise.akima import EXTRA_SECANTS, fill_slopes, hermite_cubic
from roadlake.models.regularise.samples import MIN_COVERAGE, Samples
from roadlake.units import SECONDS_PER_HOUR

MAX_JITTER = 0.25  # in intervals: a stamp this close to the end of the previous reading means that moment
LOST_POLL_DELAY = 0.75  # in intervals: a stamp this late means that a reading is missing
DRIFT_GAIN = 0.1  # each reading makes up this share of an offset that is larger than jitter
MIN_MEASURED_COVERAGE = 0.9  # a step counts as measured if real readings cover this share of it
EPSILON = 1e-9  # in steps: absorbs rounding errors in times
BRIDGE_WEIGHT = 1e-9 * UNCOUNTED_VPH  # a bridged speed counts only in a step without a real one

# The rows of `knots`, a scratch array with a column for each reading of one detector that has a value
MIDDLE = 0  # the time of the reading's middle
VALUE = 1
LENGTH = 2  # in steps
SLOPE = 3  # of Akima's curve
SECANT = 4  # scratch space for `fill_slopes`
KNOT_FIELDS = 5

# The columns of `sums`, a scratch array with a row for each step
TOTAL = 0  # Σ weight × value; for a harmonic mean, Σ weight / value
WEIGHT = 1  # Σ weight
COVERED = 2  # the share of the step that readings and bridges cover
MEASURED = 3  # the share that readings cover which are no longer than a step
GAP = 4  # the distance to the nearest real reading
SUM_FIELDS = 5


class Gridded(NamedTuple):
    """The result of `regularise`. All arrays are (detector, step), and NaN where there is no value.

    Attributes:
        flow_vph: Flow.
        occupancy: Occupancy, as a fraction.
        speed_mph: Measured speed.
        saturation: Degree of saturation, as a fraction.
        gap_s: Junger's data metric δ, the time to the nearest real reading. It is 0 if a reading contains the step
            or lies within it.
        measured: False in bridged holes, and where a longer reading was divided among steps.
    """

    flow_vph: Floats
    occupancy: Floats
    speed_mph: Floats
    saturation: Floats
    gap_s: Floats
    measured: Bools


def regularise(samples: Samples, step_s: float, steps: int, max_gap_s: float = 60.0) -> Gridded:
    """Put each detector's readings on a regular grid that starts at time 0.

    Readings that already lie on the grid come back unchanged. Speeds are combined by their flow-weighted harmonic
    mean, and a step without a vehicle has no speed.

    Args:
        samples: The readings. Their speeds must be positive.
        step_s: The length of a step.
        steps: The number of steps.
        max_gap_s: A hole is bridged by Akima interpolation if no part of it is further than this from a reading, or
            if it is a single lost reading. With 0, nothing is bridged.

    Returns:
        `flow_vph`, `occupancy`, `speed_mph`, `saturation`, `gap_s` and `measured`, all (detector, step).
    """
    begin = np.empty(len(samples.start_s))
    end = np.empty(len(samples.start_s))
    _align_readings(samples.first, samples.start_s, samples.interval_s, float(step_s), begin, end)
    reading_flow_vph = samples.volume * SECONDS_PER_HOUR / (end - begin)
    begin /= step_s
    end /= step_s
    max_hole = 2.0 * max_gap_s / step_s

    shape = (samples.detectors, steps)
    gap = np.full(shape, np.nan)
    measured = np.zeros(shape, bool)
    max_knots = np.diff(samples.first).max(initial=0) + EXTRA_SECANTS
    scratch = (np.empty((KNOT_FIELDS, max_knots)), np.empty(max_knots, np.int64), np.empty((steps, SUM_FIELDS)))

    def resample(values: Floats, harmonic: bool = False) -> Floats:
        out = np.full(shape, np.nan)
        if not np.isnan(values).all():
            # Only speeds are weighted. The kernel computes `mean_speed`, with each reading's flow times its overlap.
            weights = np.fmax(reading_flow_vph, UNCOUNTED_VPH) if harmonic else values
            _resample(samples.first, begin, end, values, weights, max_hole, harmonic, out, gap, measured, *scratch)
        return out

    # The order matters: the first quantity that a step has sets its `gap` and `measured`.
    flow_vph = resample(reading_flow_vph)
    occupancy = resample(samples.occupancy)
    saturation = resample(samples.saturation)
    speed_mph = resample(samples.speed_mph, harmonic=True)

    speed_mph[flow_vph == 0] = np.nan
    np.minimum(occupancy, 1.0, out=occupancy)
    gap *= step_s
    return Gridded(flow_vph, occupancy, speed_mph, saturation, gap, measured)


@compiled
def _align_readings(
    first: Ints, start_s: Floats, interval_s: Floats, step_s: float, begin_s: Floats, end_s: Floats
) -> None:
    """Fill `begin_s` and `end_s` so that readings lie back to back. They follow a clock's drift, but not its jitter."""
    for detector in range(len(first) - 1):
        cursor_s = 0.0  # the end of the previous reading
        was_on_grid = False
        for i in range(first[detector], first[detector + 1]):
            delay = (start_s[i] - cursor_s) / interval_s[i]  # in intervals
            on_grid = start_s[i] == np.floor(start_s[i] / step_s) * step_s
            lost_polls = np.floor(delay + 1 - LOST_POLL_DELAY) if delay > 0 else 0.0
            if i == first[detector] or delay < -LOST_POLL_DELAY or lost_polls > 1 or (lost_polls > 0 and on_grid):
                cursor_s = start_s[i]  # start again from the stamp
                delay = 0.0
            else:
                cursor_s += lost_polls * interval_s[i]
                delay -= lost_polls

            # The reading is stretched or shortened to make up this share of its delay.
            if on_grid and was_on_grid:
                gain = 1.0
            elif abs(delay) > MAX_JITTER:
                gain = DRIFT_GAIN
            else:
                gain = 0.0
            begin_s[i] = cursor_s
            cursor_s += interval_s[i] * (1 + gain * delay)
            end_s[i] = cursor_s
            was_on_grid = on_grid


@compiled
def _resample(
    first: Ints,
    begin: Floats,
    end: Floats,
    values: Floats,
    weights: Floats,
    max_hole: float,
    harmonic: bool,
    out: Floats,
    gap: Floats,
    measured: Bools,
    knots: Floats,
    knot_reading: Ints,
    sums: Floats,
) -> None:
    """Fill `out` (detector, step) with one quantity, and `gap` and `measured` where they are not yet set.

    `knots`, `knot_reading` and `sums` are scratch space. The stages share one function, since a call with array
    arguments for every reading would be slow.
    """
    x = knots[MIDDLE]
    y = knots[VALUE]
    length = knots[LENGTH]
    for detector in range(len(first) - 1):
        # 1. Each reading with a value becomes a knot of Akima's curve.
        n = 0
        for i in range(first[detector], first[detector + 1]):
            middle = 0.5 * (begin[i] + end[i])
            if not np.isnan(values[i]) and (n == 0 or middle > x[n - 1]):
                x[n] = middle
                y[n] = values[i]
                length[n] = end[i] - begin[i]
                knot_reading[n] = i
                n += 1
        fill_slopes(x, y, n, knots[SECANT], knots[SLOPE])

        # 2. Each reading, and the hole before it if that is short, is added to the steps that it overlaps.
        for step in range(len(sums)):
            sums[step, TOTAL] = 0.0
            sums[step, WEIGHT] = 0.0
            sums[step, COVERED] = 0.0
            sums[step, MEASURED] = 0.0
            sums[step, GAP] = np.inf
        for j in range(n):
            i = knot_reading[j]
            hole = begin[i] - end[knot_reading[j - 1]] if j else 0.0
            if hole > EPSILON and max_hole > 0 and hole <= max(max_hole, length[j]) + MAX_JITTER * min(length[j], hole):
                _add_period(knots, n, j, begin[i] - hole, begin[i], 0.0, harmonic, sums)
            step = int(begin[i])
            weight = weights[i] if harmonic else 1.0
            if step == begin[i] and length[j] == 1 and 0 <= step < len(sums):
                # The reading is exactly one step, as nearly all readings of most feeds are.
                sums[step, TOTAL] += weight / y[j] if harmonic else y[j]
                sums[step, WEIGHT] += weight
                sums[step, COVERED] = 1.0
                sums[step, MEASURED] = 1.0
                sums[step, GAP] = 0.0
            else:
                _add_period(knots, n, j, begin[i], end[i], weight, harmonic, sums)

        # 3. The sums become means.
        for step in range(len(sums)):
            covered = sums[step, COVERED] >= MIN_COVERAGE - EPSILON
            if covered and np.isnan(gap[detector, step]):
                gap[detector, step] = max(sums[step, GAP], 0.0)
                measured[detector, step] = sums[step, MEASURED] >= MIN_MEASURED_COVERAGE
            if harmonic:
                # A reading that lacks only its speed is not a lost poll. A bridged speed must not pass as measured.
                has_speed = not np.isnan(gap[detector, step]) and (
                    sums[step, MEASURED] > 0 or not measured[detector, step]
                )
                out[detector, step] = sums[step, WEIGHT] / sums[step, TOTAL] if has_speed else np.nan
            else:
                out[detector, step] = sums[step, TOTAL] / sums[step, WEIGHT] if covered else np.nan


@compiled
def _add_period(
    knots: Floats, n: int, j: int, begin: float, end: float, weight: float, harmonic: bool, sums: Floats
) -> None:
    """Add knot j's reading, or with weight 0 the hole before it, to the `sums` of the steps that it overlaps.

    A hole takes the values of Akima's curve. So does a reading that is longer than a step, scaled to keep its mean. A
    shorter reading is divided in proportion, which keeps the ratio of flow to occupancy that gives a loop's speed.
    """
    x = knots[MIDDLE]
    y = knots[VALUE]
    length = knots[LENGTH]
    slope = knots[SLOPE]
    is_reading = weight > 0
    is_long = length[j] >= 1 + MAX_JITTER
    first_step = int(np.floor(begin + EPSILON))
    stop_step = int(np.ceil(end - EPSILON))

    follows_curve = not is_reading or (is_long and y[j] > 0)
    scale = 1.0
    if is_reading and follows_curve:
        area = 0.0
        for step in range(first_step, stop_step):
            left = max(begin, float(step))
            right = min(end, step + 1.0)
            value = _bounded_curve(x, y, slope, n, j, 0.5 * (left + right))
            area += (right - left) * (1 / value if harmonic else value)
        follows_curve = area > 0
        scale = y[j] * area / length[j] if harmonic else y[j] * length[j] / area

    for step in range(first_step, stop_step):
        if 0 <= step < len(sums):
            left = max(begin, float(step))
            right = min(end, step + 1.0)
            overlap = right - left
            value = scale * _bounded_curve(x, y, slope, n, j, 0.5 * (left + right)) if follows_curve else y[j]
            step_weight = overlap * (max(weight, BRIDGE_WEIGHT) if harmonic else 1.0)
            sums[step, TOTAL] += step_weight / value if harmonic else step_weight * value
            sums[step, WEIGHT] += step_weight
            sums[step, COVERED] += overlap
            sums[step, MEASURED] += overlap if is_reading and not is_long else 0.0
            for knot in range(j if is_reading else j - 1, j + 1):  # a hole has a reading on either side
                distance = abs(step + 0.5 - x[knot]) - 0.5 * abs(length[knot] - 1)
                sums[step, GAP] = min(sums[step, GAP], distance)


@compiled
def _bounded_curve(x: Floats, y: Floats, slope: Floats, n: int, i: int, at: float) -> float:
    """Akima's curve at a time near knot i. It is level beyond the ends, and stays in the range of the nearby knots."""
    i -= at < x[i]  # now the knot before `at`
    if i < 0:
        return y[0]
    if i >= n - 1:
        return y[n - 1]
    value = hermite_cubic(at - x[i], x[i + 1] - x[i], y[i], y[i + 1], slope[i], slope[i + 1])
    low = y[i]
    high = y[i]
    for j in range(i - 2, i + 4):  # the six knots that shape this part of the curve
        if 0 <= j < n:
            low = y[j] if y[j] < low else low
            high = y[j] if y[j] > high else high
    if value < low:
        return low
    return high if value > high else value
