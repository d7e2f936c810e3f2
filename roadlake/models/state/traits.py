"""What lasts from day to day on a corridor: each station's bias and offset, and the speed of the waves in its queues.

All three show when a station is compared with the next one:

- Their speeds differ by the same amount each day, because of a grade, a merge or a sensor's calibration. That is a
  *bias*. It depends on the speed.
- A stop wave takes a fixed time from one to the other. If that time does not fit their mileposts, a milepost is wrong
  or a clock is late. Either acts like an *offset* along the road.

`compare_neighbours` measures a day, `pool` adds up days, and `learn_traits` solves for the stations. A difference may
also belong to the road, whose speed and waves change gradually along it. So with D the matrix that takes each pair's
difference, the measurements are

    y = D·(trait + trend) + noise

The traits are independent between stations, the trend is smooth, and all priors are Gaussian.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats, Ints, centred_window
from roadlake.models.state.grid import at_places, fill_in_time
from roadlake.models.state.problem import Parameter, StationTraits
from roadlake.units import SECONDS_PER_HOUR

TYPICAL_WAVE_MPH = 12.0  # how fast waves run upstream in a queue
SLOW_WINDOW_S = 600.0  # the mean over this long tells a queue from free flow; what is left of the speed is waves
MAX_PAIR_MI = 2.0  # stations that are farther apart do not see the same traffic

# The bias is piecewise linear between these speeds, and falls to zero at a standstill.
BIAS_SPEEDS_MPH = {"jam": 15.0, "queue": 35.0, "edge": 55.0, "free": 70.0}
BIAS_SD_MPH = 4.0
MAX_BIAS_MPH = 10.0  # more may be a fault, which must not live on in the state once the station is masked
TREND_MPH_PER_ROOT_MILE = (2.0, 3.0, 3.0, 1.5)  # at each of those speeds: the road's own speed is a random walk
DIFFERENCE_SD_MPH = (10.0, 10.0, 10.0, 3.0)  # likewise: the sd of one difference between two stations
INDEPENDENT_S = 300.0  # differences that are this far apart in time count as independent
PLACE_MI = 0.1  # a station's bias says little about the road beyond this distance
UNKNOWN_BIAS_SHARE = 0.7  # of the stations' variance: a cell is mostly nearer to them than they are to each other

MAX_WAVE_STEP_S = 60.0  # with longer steps, a wave's passage cannot be timed
WAVE_RANGE_MPH = (8.0, 20.0)  # the delay is searched between those of these wave speeds,
DELAY_MARGIN_S = 60.0  # and this much further
MIN_QUEUE_S = 600.0  # both stations must be in a queue for this long
MIN_CORRELATION = 0.3
DELAY_SD_S = 22.0  # of a delay from MIN_QUEUE_S of waves that are half signal and half noise
MIN_DELAY_SD_S = 3.0  # what interpolation between steps leaves
MIN_TIMED_MI = 1.0  # the wave speed is learned only from at least this much road
MAX_OFFSET_MI = 0.2
OFFSET_SD_MI = 0.08  # generous, since waves keep their speed well and a few mileposts are far off
# The wave speed's relative sd, and the miles over which it changes. The pair that fits the road best is used.
WAVE_TRENDS = ((0.1, 4.0), (0.3, 2.0))
WAVE_ROUGHNESS_ROOT_MI = 0.03  # the part of the trend that is a random walk, in miles per root mile

DELAY = len(BIAS_SPEEDS_MPH)  # the last measure. The others are the differences at BIAS_SPEEDS_MPH.
_KNOTS_MPH = np.array([0.0, *BIAS_SPEEDS_MPH.values()])


class NeighbourSums(NamedTuple):
    """Comparisons of stations with their neighbours, in a form that adds up over days.

    The measures are the downstream station's excess speed at each of BIAS_SPEEDS_MPH, and the waves' delay in seconds.
    """

    stations: Ints  # (pair, 2) the rows of the upstream and the downstream station
    total: Floats  # (pair, measure) the sum of value × precision
    precision: Floats  # (pair, measure) 0 where nothing was measured


NO_SUMS = NeighbourSums(np.zeros((0, 2), int), np.zeros((0, DELAY + 1)), np.zeros((0, DELAY + 1)))


def compare_neighbours(position_mi: Floats, speed_mph: Floats, step_s: float) -> NeighbourSums:
    """Compare each station that reports with the next one. `speed_mph` is (station, time), NaN where missing."""
    known = np.isfinite(speed_mph)
    reporting = np.flatnonzero(known.any(axis=1))
    pairs = [pair for pair in pairwise(reporting) if position_mi[pair[1]] - position_mi[pair[0]] <= MAX_PAIR_MI]
    if not pairs:
        return NO_SUMS
    slow_mph = uniform_filter1d(fill_in_time(speed_mph), centred_window(SLOW_WINDOW_S, step_s), mode="nearest")
    in_queue = known & (slow_mph < CONGESTED_BELOW_MPH)
    waves_mph = np.where(in_queue, speed_mph - slow_mph, 0.0)

    total = np.zeros((len(pairs), DELAY + 1))
    precision = np.zeros(total.shape)
    for row, (upstream, downstream) in enumerate(pairs):
        distance_mi = position_mi[downstream] - position_mi[upstream]
        queued = in_queue[upstream] | in_queue[downstream]
        same_wave_mph = _delayed(speed_mph[downstream], round(_delay_s(distance_mi, TYPICAL_WAVE_MPH) / step_s), np.nan)
        downstream_mph = np.where(queued, same_wave_mph, speed_mph[downstream])
        total[row, :DELAY], precision[row, :DELAY] = _sum_differences(speed_mph[upstream], downstream_mph, step_s)

        shared_queue_s = step_s * np.count_nonzero(in_queue[upstream] & in_queue[downstream])
        if step_s <= MAX_WAVE_STEP_S and shared_queue_s >= MIN_QUEUE_S:
            timing = _time_waves(waves_mph[upstream], waves_mph[downstream], distance_mi, step_s, shared_queue_s)
            total[row, DELAY], precision[row, DELAY] = timing
    return NeighbourSums(np.array(pairs), total, precision)


def _delay_s(distance_mi: float, wave_mph: float) -> float:
    return float(SECONDS_PER_HOUR * distance_mi / wave_mph)


def _delayed(values: Floats, steps: int, padding: float) -> Floats:
    """`values`, (time,), that many steps later."""
    source = np.arange(len(values)) - steps
    return np.where((source >= 0) & (source < len(values)), values.take(source, mode="clip"), padding)


def _sum_differences(upstream_mph: Floats, downstream_mph: Floats, step_s: float) -> tuple[Floats, Floats]:
    """The total and the precision at each of BIAS_SPEEDS_MPH. A difference is shared by the two nearest of them."""
    both = (upstream_mph > 0) & (downstream_mph > 0)
    mean_mph = (upstream_mph + downstream_mph)[both] / 2
    share = np.array([np.interp(mean_mph, _KNOTS_MPH[1:], knot) for knot in np.eye(DELAY)])
    weight = min(step_s / INDEPENDENT_S, 1) / np.square(DIFFERENCE_SD_MPH)
    return weight * (share @ (downstream_mph - upstream_mph)[both]), weight * share.sum(axis=1)


def _time_waves(
    upstream: Floats, downstream: Floats, distance_mi: float, step_s: float, queue_s: float
) -> tuple[float, float]:
    """The total and the precision of the delay at which two stations' waves correlate best. Zeros if there is none."""
    energy = np.linalg.norm(upstream) * np.linalg.norm(downstream)
    if not energy:
        return 0.0, 0.0
    shortest = int(np.floor((_delay_s(distance_mi, WAVE_RANGE_MPH[1]) - DELAY_MARGIN_S) / step_s))
    longest = int(np.ceil((_delay_s(distance_mi, WAVE_RANGE_MPH[0]) + DELAY_MARGIN_S) / step_s))
    correlation = np.array([upstream @ _delayed(downstream, lag, 0) for lag in range(shortest, longest + 1)]) / energy
    best = int(correlation.argmax())
    if best in (0, len(correlation) - 1) or correlation[best] < MIN_CORRELATION:
        return 0.0, 0.0

    # The peak of the parabola through the three highest points.
    before, peak, after = correlation[best - 1 : best + 2]
    delay_s = step_s * (shortest + best + (before - after) / (2 * (before - 2 * peak + after)))
    variance = DELAY_SD_S**2 * max(1 / peak**2 - 1, 0) * MIN_QUEUE_S / queue_s + MIN_DELAY_SD_S**2
    return delay_s / variance, 1 / variance


def pool(days: Sequence[NeighbourSums]) -> NeighbourSums:
    """Add up the sums of several days, to one row for each pair of stations."""
    stations, total, precision = map(np.concatenate, zip(NO_SUMS, *days, strict=True))
    pairs, pair_of_row = np.unique(stations, axis=0, return_inverse=True)
    pooled = NeighbourSums(pairs, np.zeros((len(pairs), DELAY + 1)), np.zeros((len(pairs), DELAY + 1)))
    np.add.at(pooled.total, pair_of_row.ravel(), total)
    np.add.at(pooled.precision, pair_of_row.ravel(), precision)
    return pooled


def learn_traits(position_mi: Floats, sums: NeighbourSums) -> StationTraits | None:
    """The traits of the stations that were compared, or None if none were."""
    compared = np.unique(sums.stations[sums.precision.any(axis=1)])
    if not len(compared):
        return None
    position_mi = position_mi[compared]
    difference = (sums.stations[:, 1:] == compared).astype(float) - (sums.stations[:, :1] == compared)
    apart_mi = np.abs(position_mi[:, None] - position_mi)

    bias_mph = np.zeros((len(compared), len(_KNOTS_MPH)))
    for measure, trend_mph in enumerate(TREND_MPH_PER_ROOT_MILE):
        precision = sums.precision[:, measure]
        measured = precision > 0
        mean_mph = sums.total[measured, measure] / precision[measured]
        random_walk = -(trend_mph**2) * apart_mi / 2  # minus the variogram, which serves for differences
        solved, _ = _solve(difference[measured], mean_mph, 1 / precision[measured], BIAS_SD_MPH, random_walk)
        bias_mph[:, measure + 1] = solved.clip(-MAX_BIAS_MPH, MAX_BIAS_MPH)

    timed = sums.precision[:, DELAY] > 0
    distance_mi = difference[timed] @ position_mi
    precision = sums.precision[timed, DELAY]
    delay_s = sums.total[timed, DELAY] / precision
    if distance_mi.sum() < MIN_TIMED_MI or delay_s.sum() <= 0:
        return StationTraits(position_mi, np.zeros(len(compared)), bias_mph, None)
    wave_mph = float(np.clip(SECONDS_PER_HOUR * distance_mi.sum() / delay_s.sum(), *WAVE_RANGE_MPH))
    miles_per_s = wave_mph / SECONDS_PER_HOUR
    excess_mi = miles_per_s * delay_s - distance_mi
    offset_mi = _solve_offsets(difference[timed], excess_mi, miles_per_s**2 / precision, apart_mi)
    return StationTraits(position_mi, offset_mi, bias_mph, wave_mph)


def _solve_offsets(difference: Floats, excess_mi: Floats, variance: Floats, apart_mi: Floats) -> Floats:
    """(station,) the offsets, from how much farther apart the waves say that the pairs are than their mileposts do."""
    solutions = []
    for relative_sd, length_mi in WAVE_TRENDS:
        smooth = (relative_sd * length_mi) ** 2 * np.exp(-((apart_mi / length_mi) ** 2) / 2)
        trend = smooth - WAVE_ROUGHNESS_ROOT_MI**2 * apart_mi / 2
        solutions.append(_solve(difference, excess_mi, variance, OFFSET_SD_MI, trend))
    offset_mi, _ = max(solutions, key=lambda solution: solution[1])
    return offset_mi.clip(-MAX_OFFSET_MI, MAX_OFFSET_MI)


def _solve(
    difference: Floats, values: Floats, variance: Floats, trait_sd: float, trend: Floats
) -> tuple[Floats, float]:
    """The traits' posterior mean, (station,), and the log likelihood of the `values`, (pair,), less a constant."""
    covariance = difference @ (trait_sd**2 * np.eye(len(trend)) + trend) @ difference.T + np.diag(variance)
    weights = np.linalg.solve(covariance, values)
    return trait_sd**2 * difference.T @ weights, -float(values @ weights + np.linalg.slogdet(covariance)[1]) / 2


def wave_position_mi(traits: StationTraits, position_mi: Floats) -> Floats:
    """(station,) where the waves say that the stations are. One without traits stays at its milepost."""
    nearest = np.abs(position_mi[:, None] - traits.position_mi).argmin(axis=1)
    return position_mi + np.where(traits.position_mi[nearest] == position_mi, traits.offset_mi[nearest], 0)


def remove_bias(traits: StationTraits, position_mi: Floats, speed_mph: Floats) -> Floats:
    """`speed_mph`, (place, time), without the bias at those places. `add_bias` is its inverse."""
    curves = zip(speed_mph, _bias_curves(traits, position_mi), strict=True)
    return np.array([speeds - np.interp(speeds, _KNOTS_MPH + bias, bias) for speeds, bias in curves])


def add_bias(traits: StationTraits, position_mi: Floats, speed_mph: Floats) -> Floats:
    """`speed_mph`, (place, time), with the bias at those places, which is interpolated between the stations."""
    curves = zip(speed_mph, _bias_curves(traits, position_mi), strict=True)
    return np.array([speeds + np.interp(speeds, _KNOTS_MPH, bias) for speeds, bias in curves])


def _bias_curves(traits: StationTraits, position_mi: Floats) -> Floats:
    """(place, knot) the bias, limited so that a faster road always reads faster."""
    bias_mph = at_places(traits.position_mi, traits.bias_mph, position_mi)
    for knot in range(1, len(_KNOTS_MPH)):
        steepest_fall_mph = (_KNOTS_MPH[knot] - _KNOTS_MPH[knot - 1]) / 2
        bias_mph[:, knot] = np.maximum(bias_mph[:, knot], bias_mph[:, knot - 1] - steepest_fall_mph)
    return bias_mph


def unknown_bias_sd_mph(traits: StationTraits, position_mi: Floats, speed_mph: Floats) -> Floats:
    """The doubt about the bias away from the stations, shaped like `speed_mph`, (place, time).

    A station that is hidden keeps its traits, so cross-validation does not see this error. Its size follows from how
    much the stations' biases differ from the mean of their neighbours'.
    """
    if len(traits.position_mi) < 3:
        return np.zeros(speed_mph.shape)
    surprise_mph = np.diff(traits.bias_mph, 2, axis=0) / 2
    sd_mph = np.interp(speed_mph, _KNOTS_MPH, np.sqrt(UNKNOWN_BIAS_SHARE * np.mean(surprise_mph**2, axis=0)))
    to_station_mi = np.abs(position_mi[:, None] - traits.position_mi).min(axis=1, keepdims=True)
    return sd_mph * np.sqrt(-np.expm1(-((to_station_mi / PLACE_MI) ** 2)))


def trait_parameters(traits: StationTraits) -> list[Parameter]:
    """The traits under their stored names, such as `station_free_bias_mph`."""
    by_name = {f"station_{name}_bias_mph": traits.bias_mph[:, knot] for knot, name in enumerate(BIAS_SPEEDS_MPH, 1)}
    parameters = []
    if traits.wave_mph is not None:
        by_name["station_offset_mi"] = traits.offset_mi
        parameters.append(Parameter("usual_wave_mph", -traits.wave_mph))
    for name, values in by_name.items():
        places = zip(values, traits.position_mi, strict=True)
        parameters += [Parameter(name, float(value), float(position_mi)) for value, position_mi in places]
    return parameters
