"""Scaling a method's standard deviations so that ±1.645 sd holds 90% of hidden readings, situation by situation."""

import math

import numpy as np

from roadlake.models.arrays import Z_90, Bools, Floats, Ints, mean_of_known
from roadlake.models.kriging.gaps import Gaps, unknown_variance

TRAFFIC = QUIET, ORDINARY, BUSY, QUEUE_EDGE, QUEUE = range(5)
LEVEL_EDGES = (0.4, 1.2)  # free flow is split at these multiples of the group's mean: counts err by their size
QUEUE_EDGES = (0.15, 0.85)  # of the queue share
COVERAGE = 0.9
CAUTION = 0.5  # standard errors added to it: a band set on a few stations holds less at others, on average
MIN_ERRORS = 30  # below this a 90th percentile is guesswork
UNTRIED_FACTOR = 1.5
UNTRIED_SHARE = 0.1  # of the estimate: the least sd that no trial vouches for
UNSEEN_QUEUE_FACTOR = 2.0  # relative to free flow, when a trial met no queue
MIN_FACTOR, LARGEST_FACTOR = 0.1, 20.0
TRIED_SPACINGS = 4.0  # a trial says little of places further than this many station spacings from a reading
MIN_TRIED_MI = 1.0


def situations(estimate: Floats, queue_share: Floats, values: Floats) -> Ints:
    """The situation of each estimate, judged without the truth. `values` are all of the group's readings.

    With a single station reporting, a method's sd is an assumption and not a fit, so those are situations of their own.
    """
    single = np.isfinite(values).any(axis=1).sum() < 2
    level = np.digitize(estimate, np.abs(mean_of_known(values)) * np.array(LEVEL_EDGES))
    queued = np.where(queue_share < QUEUE_EDGES[1], QUEUE_EDGE, QUEUE)
    return np.where(queue_share < QUEUE_EDGES[0], level, queued) + single * len(TRAFFIC)


def factors(error: Floats, sd: Floats, situation: Ints, station: Ints) -> Floats:
    """(situation,) what to multiply the sd by. A situation with too few errors borrows from the others, else is NaN."""
    ratio, (single, traffic) = np.abs(error) / np.maximum(sd, 1e-12) / Z_90, np.divmod(situation, len(TRAFFIC))
    halves = (np.isfinite(error) & (single == each) for each in (0, 1))
    return np.concatenate([_by_traffic(ratio[half], traffic[half], station[half]) for half in halves])


def _by_traffic(ratio: Floats, traffic: Ints, station: Ints) -> Floats:
    if len(ratio) < MIN_ERRORS:
        return np.full(len(TRAFFIC), np.nan)
    overall = _quantile(ratio, COVERAGE, np.nan)
    level = COVERAGE + CAUTION * _coverage_error(ratio <= overall, station)
    queued = _quantile(ratio[traffic >= QUEUE_EDGE], level, overall * UNSEEN_QUEUE_FACTOR)
    return np.array(
        [_quantile(ratio[traffic == each], level, queued if each >= QUEUE_EDGE else overall) for each in TRAFFIC]
    )


def _quantile(ratios: Floats, level: float, otherwise: float) -> float:
    """By the conformal rank, which is a little above `level` when there are few."""
    if len(ratios) < MIN_ERRORS:
        return otherwise
    rank = min(math.ceil(level * (len(ratios) + 1)), len(ratios)) - 1
    return min(max(float(np.partition(ratios, rank)[rank]), MIN_FACTOR), LARGEST_FACTOR)


def _coverage_error(inside: Bools, station: Ints) -> float:
    """The standard error of the share inside. A station's errors go together, so stations are the sample."""
    excess = np.bincount(station, inside - inside.mean())
    return float(np.sqrt(excess @ excess)) / len(inside)


def scaled(sd: Floats, factor: Floats, estimate: Floats | float = 0.0) -> Floats:
    """The sd by its factor; generously widened where the trial gave none."""
    return np.where(np.isnan(factor), np.hypot(UNTRIED_FACTOR * sd, UNTRIED_SHARE * estimate), sd * factor)


def remote_sd(gaps: Gaps) -> Floats:
    """(station,) an sd to add far from any reporting station, where no trial could show how wrong a method is."""
    distance_mi, live = gaps.layout.distance_mi, np.isfinite(gaps.values).any(axis=1)
    if distance_mi is None or live.sum() < 2:
        return np.zeros(len(gaps.values))
    to_live_mi = np.sort(distance_mi[:, live], axis=1)
    tried_mi = max(TRIED_SPACINGS * float(np.median(to_live_mi[live, 1])), MIN_TRIED_MI)
    return np.sqrt(unknown_variance(gaps.values)) * (1 - tried_mi / np.maximum(to_live_mi[:, 0], tried_mi))
