"""Calibration: scale a method's standard deviations so that ±1.645 sd covers 90% of the hidden readings.

The size of the errors depends on the traffic, so each situation has its own scale factor. A situation is one of five
traffic states, combined with whether only a single station reports. With a single station, a method's sd is an
assumption and not a fit, so it needs other factors.
"""

import numpy as np

from roadlake.models.arrays import Z_90, Bools, Floats, Ints, mean_of_known
from roadlake.models.kriging.gaps import Gaps, fallback_variance, reporting_stations
from roadlake.models.validation import error_quantile

# The traffic states. Free flow is split into three by the estimated value, because a larger count has a larger error.
FREE_FLOW_LOW = 0
FREE_FLOW_MEDIUM = 1
FREE_FLOW_HIGH = 2
QUEUE_EDGE = 3
QUEUE = 4
TRAFFIC_STATES = (FREE_FLOW_LOW, FREE_FLOW_MEDIUM, FREE_FLOW_HIGH, QUEUE_EDGE, QUEUE)
MEDIUM_LEVEL_BOUNDS = (0.4, 1.2)  # as multiples of the group's mean
QUEUE_EDGE_BOUNDS = (0.15, 0.85)  # of the queue share

TARGET_COVERAGE = 0.9
# Standard errors that are added to the target. An interval that is set on a few stations covers less at the others.
COVERAGE_MARGIN = 0.5
MIN_ERRORS = 30  # with fewer, a 90th percentile is unreliable
MIN_FACTOR = 0.1
MAX_FACTOR = 20.0
UNVALIDATED_QUEUE_FACTOR = 2.0  # relative to the overall factor, when validation met too few queues

# Where validation gave no factor at all, the sd is widened generously.
UNCALIBRATED_FACTOR = 1.5
UNCALIBRATED_RELATIVE_SD = 0.1  # as a share of the estimate

# Validation says little about places that are further from a reporting station than both of these.
VALIDATED_STATION_SPACINGS = 4.0
MIN_VALIDATED_DISTANCE_MI = 1.0


def classify_situations(estimate: Floats, queue_share: Floats, values: Floats) -> Ints:
    """The situation of each estimate, decided without the true value.

    Args:
        estimate: (cell,) a method's estimates.
        queue_share: (cell,) from 0 in free flow to 1 in a queue.
        values: (station, time) all the readings of the group.

    Returns:
        (cell,) the traffic state, plus `len(TRAFFIC_STATES)` if only a single station reports.
    """
    is_single_station = reporting_stations(values).sum() < 2
    free_flow_state = np.digitize(estimate, np.abs(mean_of_known(values)) * np.array(MEDIUM_LEVEL_BOUNDS))
    queue_state = np.where(queue_share < QUEUE_EDGE_BOUNDS[1], QUEUE_EDGE, QUEUE)
    state = np.where(queue_share < QUEUE_EDGE_BOUNDS[0], free_flow_state, queue_state)
    return state + is_single_station * len(TRAFFIC_STATES)


def fit_sd_factors(error: Floats, sd: Floats, situation: Ints, station: Ints) -> Floats:
    """(situation,) the factors for a method's sd. All arguments are (cell,), with an entry for each hidden reading.

    A traffic state with too few errors uses those of the other states. If these are too few as well, it gets NaN.
    """
    needed_factor = np.abs(error) / np.maximum(sd, 1e-12) / Z_90  # what would just cover each error
    single_station, state = np.divmod(situation, len(TRAFFIC_STATES))
    factors = []
    for is_single_station in (False, True):
        cells = np.isfinite(error) & (single_station == is_single_station)
        factors.append(_factors_by_traffic_state(needed_factor[cells], state[cells], station[cells]))
    return np.concatenate(factors)


def _factors_by_traffic_state(needed_factor: Floats, state: Ints, station: Ints) -> Floats:
    if len(needed_factor) < MIN_ERRORS:
        return np.full(len(TRAFFIC_STATES), np.nan)
    overall_factor = _covering_factor(needed_factor, TARGET_COVERAGE, fallback=np.nan)
    coverage = TARGET_COVERAGE + COVERAGE_MARGIN * _coverage_standard_error(needed_factor <= overall_factor, station)
    queue_factor = _covering_factor(
        needed_factor[state >= QUEUE_EDGE], coverage, fallback=overall_factor * UNVALIDATED_QUEUE_FACTOR
    )
    factors = np.empty(len(TRAFFIC_STATES))
    for traffic_state in TRAFFIC_STATES:
        fallback = queue_factor if traffic_state >= QUEUE_EDGE else overall_factor
        factors[traffic_state] = _covering_factor(needed_factor[state == traffic_state], coverage, fallback)
    return factors


def _covering_factor(needed_factor: Floats, coverage: float, fallback: float) -> float:
    """The factor that covers this share of the errors, or `fallback` if there are too few of them."""
    if len(needed_factor) < MIN_ERRORS:
        return fallback
    factor = float(error_quantile(needed_factor, coverage))
    return min(max(factor, MIN_FACTOR), MAX_FACTOR)


def _coverage_standard_error(covered: Bools, station: Ints) -> float:
    """The standard error of the covered share, clustered by station because a station's errors are correlated."""
    excess_by_station = np.bincount(station, covered - covered.mean())
    return float(np.sqrt(excess_by_station @ excess_by_station)) / len(covered)


def scale_sd(sd: Floats, factor: Floats, estimate: Floats | float = 0.0) -> Floats:
    """Multiply each sd by its factor. Where the factor is NaN, widen the sd generously."""
    uncalibrated = np.hypot(UNCALIBRATED_FACTOR * sd, UNCALIBRATED_RELATIVE_SD * estimate)
    return np.where(np.isnan(factor), uncalibrated, sd * factor)


def extrapolation_sd(gaps: Gaps) -> Floats:
    """(station,) an sd to add far from any reporting station, where validation cannot show how wrong a method is."""
    distance_mi = gaps.layout.distance_mi
    reporting = reporting_stations(gaps.values)
    if distance_mi is None or reporting.sum() < 2:
        return np.zeros(len(gaps.values))
    to_reporting_mi = np.sort(distance_mi[:, reporting], axis=1)
    spacing_mi = float(np.median(to_reporting_mi[reporting, 1]))  # in column 0, a reporting station finds itself
    validated_mi = max(VALIDATED_STATION_SPACINGS * spacing_mi, MIN_VALIDATED_DISTANCE_MI)
    unvalidated_share = 1 - validated_mi / np.maximum(to_reporting_mi[:, 0], validated_mi)
    return np.sqrt(fallback_variance(gaps.values)) * unvalidated_share
