"""What a day's traffic says about the order of a corridor's stations, and about the direction in which it is driven.

Neighbours see the same vehicles and the same queues, and a queue's waves travel against the traffic. Neither test needs
positions. Values are (station, time) in the listed driving order, and NaN where missing.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints, mean_of_known
from roadlake.units import SECONDS_PER_HOUR

FREE_QUANTILE = 0.85  # of a station's speeds: its own free speed, so that a biased detector is no queue
MIN_FREE_SHARE = 0.75  # of the corridor's free speed; a station that is slower all day is in a queue
QUEUED_BELOW = 0.7  # a share of the free speed

MIN_STATIONS = 4
MIN_INTERVALS = 24
MIN_REPORTED_SHARE = 0.8  # of the times at which any station reports
MIN_PLACES_AWAY = 2  # the next place is too much like its own
MIN_CHANGE_RATIO = 1.3  # ramps and noise seldom make a sound station's mismatch this much greater
NOISE_ERRORS = 1.5  # in standard errors of a correlation
MIN_QUEUE_RATIO = 5.0  # a station between two bottlenecks is unlike its neighbours too, but their queues differ
MIN_QUEUE_EXCESS_H = 0.2  # as much as half an hour at 30% of the free speed
TIE_SHARE = 0.9  # stations whose move would gain this share of the best gain are as likely to be the misplaced one
MAX_MISPLACED = 3  # in one corridor

WAVE_MPH = 12.0
MAX_WAVE_SPACING_MI = 2.0  # waves fade over longer distances
MAX_WAVE_STEP_S = 300  # longer intervals hide which of two stations a wave met first
MIN_WAVE_SCORE = 4.0  # in standard errors


class Misplaced(NamedTuple):
    """A station whose traffic is unlike that of its listed neighbours.

    Attributes:
        station: Its index.
        neighbours: The stations beside it in the list.
        resembles: The stations beside the place where it fits best.
    """

    station: int
    neighbours: list[int]
    resembles: list[int]


class _Mismatch(NamedTuple):
    """How unlike the traffic of any two stations is.

    Attributes:
        between: (station, station)
        min_ratio: A misplaced station's mismatch with its neighbours is this many times what it could be.
        min_excess: It is also that much greater, so that noise decides nothing.
        queued: (station,) how much each was in a queue, if stations are matched by their queues.
    """

    between: Floats
    min_ratio: float
    min_excess: float
    queued: Floats | None = None

    def is_far_worse(self, actual: Floats, possible: Floats) -> Bools:
        return (actual > self.min_ratio * possible) & (actual > possible + self.min_excess)


def find_misplaced(speed_mph: Floats, flow_vph: Floats, step_s: float) -> list[Misplaced]:
    """The stations that would fit far better at another place in the order.

    A station is misplaced if the stations around it match each other, it matches none of them, and it matches those
    at another place. Stations are matched by their queues, and by the ups and downs of their flows and speeds.
    """
    has_value = np.isfinite(speed_mph) | np.isfinite(flow_vph)
    has_value = has_value[:, has_value.any(axis=0)]
    if has_value.shape[1] < MIN_INTERVALS:
        return []
    reporting = np.flatnonzero(has_value.mean(axis=1) >= MIN_REPORTED_SHARE)
    share = _share_of_free_speed(speed_mph)

    by_changes = _remove_worst_first(_mismatch_of_changes(share, flow_vph), reporting)
    by_queues = _remove_worst_first(_mismatch_of_queues(share, step_s), reporting)
    return list({misplaced.station: misplaced for misplaced in by_queues + by_changes}.values())


def _remove_worst_first(mismatch: _Mismatch, order: Ints) -> list[Misplaced]:
    """A misplaced station makes its neighbours look misplaced too, so the others are judged again without it."""
    found: list[Misplaced] = []
    while len(order) >= MIN_STATIONS and len(found) < MAX_MISPLACED:
        moves = [move for place in _odd_places(mismatch, order) if (move := _assess_place(mismatch, order, place))]
        if not moves:
            break
        best_gain = max(gain for gain, _ in moves)
        worst = [misplaced for gain, misplaced in moves if gain >= TIE_SHARE * best_gain]
        found += worst
        order = np.setdiff1d(order, [misplaced.station for misplaced in worst])
    return found


def _mismatch_of_changes(share: Floats, flow_vph: Floats) -> _Mismatch:
    """One minus the correlation of the changes from step to step, as a mean over flow and speed."""
    correlations = []
    for values in (np.sqrt(flow_vph), np.minimum(share, 1)):  # the root gives a count the same noise at any flow
        change = np.nan_to_num(np.diff(values))
        size = np.linalg.norm(change, axis=1, keepdims=True)
        unit = change / np.where(size > 0, size, np.nan)
        correlations.append(unit @ unit.T)
    intervals = (np.isfinite(share) | np.isfinite(flow_vph)).any(axis=0).sum()
    return _Mismatch(1 - mean_of_known(np.array(correlations), 0), MIN_CHANGE_RATIO, NOISE_ERRORS / np.sqrt(intervals))


def _mismatch_of_queues(share: Floats, step_s: float) -> _Mismatch:
    """The difference in how far the speeds fell below those of a queue's edge, summed over the hours."""
    depth = np.minimum(share, QUEUED_BELOW)[:, (share < QUEUED_BELOW).any(axis=0)]
    between = np.array([np.nansum(np.abs(depth - row), axis=1) for row in depth]) * step_s / SECONDS_PER_HOUR
    between[:, np.isnan(depth).sum(axis=1) > (1 - MIN_REPORTED_SHARE) * depth.shape[1]] = np.nan
    queued = np.nansum(QUEUED_BELOW - depth, axis=1)
    return _Mismatch(np.maximum(between, between.T), MIN_QUEUE_RATIO, MIN_QUEUE_EXCESS_H, queued)


def _odd_places(mismatch: _Mismatch, order: Ints) -> list[int]:
    """The places of the stations that match their neighbours far worse than those match each other."""
    before = np.r_[order[1], order[:-1]]
    after = np.r_[order[1:], order[-2]]
    here = np.minimum(mismatch.between[order, before], mismatch.between[order, after])
    # An end station has one neighbour, which is compared with the next.
    before[-1] = order[-3]
    after[0] = order[2]
    return np.flatnonzero(mismatch.is_far_worse(here, mismatch.between[before, after])).tolist()


def _assess_place(mismatch: _Mismatch, order: Ints, place: int) -> tuple[float, Misplaced] | None:
    """By how much a station would match better at another place, if that is decisive."""
    own = mismatch.between[order[place]]
    others = np.delete(order, place)
    neighbours = others[max(place - 1, 0) : place + 1]
    is_at_end = len(neighbours) == 1
    if is_at_end and mismatch.queued is not None and mismatch.queued[order[place]] < mismatch.queued[neighbours[0]]:
        return None  # a queue may end anywhere

    # Entry k is for the place before others[k]. Beyond an end, only a queue makes the one neighbour evidence enough.
    beside = np.pad(own[others], 1, "reflect" if mismatch.queued is None else "edge")
    elsewhere = np.maximum(beside[:-1], beside[1:])
    is_near = np.abs(np.arange(len(elsewhere)) - place) < MIN_PLACES_AWAY
    elsewhere[is_near | np.isnan(elsewhere)] = np.inf
    best = elsewhere.argmin()
    here = own[neighbours].min()
    if mismatch.is_far_worse(here, elsewhere[best]):
        misplaced = Misplaced(int(order[place]), neighbours.tolist(), others[max(best - 1, 0) : best + 1].tolist())
        return float(here - elsewhere[best]), misplaced
    return None


def runs_against_waves(speed_mph: Floats, position_mi: Floats, step_s: float) -> bool:
    """Whether changes of speed in queues clearly travel in the listed direction, which is then the wrong one."""
    return step_s <= MAX_WAVE_STEP_S and wave_score(speed_mph, position_mi, step_s) < -MIN_WAVE_SCORE


def wave_score(speed_mph: Floats, position_mi: Floats, step_s: float) -> float:
    """The evidence that changes of speed reach the downstream one of two neighbours first, in standard errors."""
    share = _share_of_free_speed(speed_mph)
    in_queue = np.fmin(share[:, 1:], share[:, :-1]) < QUEUED_BELOW
    change = np.diff(share)
    change[~in_queue | np.isnan(change)] = 0
    reporting = np.flatnonzero(np.isfinite(speed_mph).any(axis=1))
    votes = [np.zeros(0)]
    for upstream, downstream in pairwise(reporting):
        spacing_mi = position_mi[downstream] - position_mi[upstream]
        if 0 < spacing_mi <= MAX_WAVE_SPACING_MI:
            lag = max(1, round(SECONDS_PER_HOUR * spacing_mi / WAVE_MPH / step_s))
            against_traffic = change[downstream, :-lag] * change[upstream, lag:]
            with_traffic = change[upstream, :-lag] * change[downstream, lag:]
            votes.append(against_traffic - with_traffic)
    vote = np.concatenate(votes)
    return float(vote.sum() / np.linalg.norm(vote)) if vote.any() else 0.0


def _share_of_free_speed(speed_mph: Floats) -> Floats:
    counts = np.isfinite(speed_mph).sum(axis=1)
    if not counts.any():
        return speed_mph
    # Sorting puts NaN last, and is many times faster than `np.nanquantile`.
    free_mph = np.sort(speed_mph)[np.arange(len(counts)), (FREE_QUANTILE * counts).astype(int)]
    free_mph = np.fmax(free_mph, max(MIN_FREE_SHARE * np.median(free_mph[counts > 0]), 1))
    return speed_mph / free_mph[:, None]
