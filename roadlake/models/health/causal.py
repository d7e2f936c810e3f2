"""The run rules in a causal form, for the inputs of forecasts: no interval is rated with the help of a later one.

A fault is therefore masked from the moment at which it is proven, and not from when it began. The limits are those of
`run_rules`. The window rules have no causal form.
"""

from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.health import run_rules
from roadlake.models.health.evidence import FULL_OCCUPANCY, MAX_FLOWING_OCCUPANCY
from roadlake.models.health.faults import TRUE_ZEROS, Fault
from roadlake.models.means import group_sums
from roadlake.units import SECONDS_PER_HOUR

PROBATION_S = 900.0  # a detector that was bad must report sound traffic for this long before it is used again
MIN_PROBATION_INTERVALS = 2
MIN_FROZEN_INTERVALS = 3  # however long the intervals are


class _Intervals(NamedTuple):
    """The evidence that the rules share. Arrays are (detector, interval) unless noted."""

    flow_vph: Floats
    occupancy: Floats
    interval_s: float
    lane_group: Ints  # (detector,)
    mainline: Bools  # (detector, 1)
    counting: Bools
    fully_occupied: Bools
    has_traffic: Bools  # some value is above 0, and the detector is not fully occupied
    repeats: Bools  # it has traffic, and the same values as in the interval before

    def sum_other_lanes(self, values: np.ndarray) -> Floats:
        return group_sums(values, self.lane_group)[self.lane_group] - values

    def seconds_so_far(self, condition: Bools) -> Floats:
        """For how long the condition has been true without a break."""
        return _sum_since_reset(condition * float(self.interval_s), ~condition)


def find_faults_so_far(
    flow_vph: Floats,
    occupancy: Floats,
    speed_mph: Floats,
    interval_s: float,
    lane_group: Ints,
    mainline: Bools,
    was_bad: Bools,
    road_codes: Ints,
) -> Bools:
    """Find the intervals that must not be used, each from that interval and the ones before it.

    Args:
        flow_vph: (detector, interval), NaN where missing.
        occupancy: Likewise.
        speed_mph: Likewise, as measured.
        interval_s: The length of an interval.
        lane_group: (detector,) detectors with the same number lie side by side.
        mainline: (detector,) whether the stricter limits of a mainline lane apply.
        was_bad: (detector,) whether the detector's last status was "bad".
        road_codes: (detector, interval) the causal judgement of the road: see `road`.
    """
    counting = flow_vph > 0
    fully_occupied = occupancy >= FULL_OCCUPANCY
    has_traffic = (counting | (occupancy > 0) | (speed_mph > 0)) & ~fully_occupied
    repeats = has_traffic.copy()
    repeats[:, 0] = False
    for values in (flow_vph, occupancy, speed_mph):
        repeats[:, 1:] &= ~(np.abs(np.diff(values)) > 1e-9)
    intervals = _Intervals(
        flow_vph, occupancy, interval_s, lane_group, mainline[:, None], counting, fully_occupied, has_traffic, repeats
    )
    missed_traffic = (road_codes & Fault.DEAD > 0) & (flow_vph == 0)
    faulty = missed_traffic | _stuck_on(intervals) | _dead(intervals) | _frozen(intervals)
    return (faulty & (road_codes & TRUE_ZEROS == 0)) | _on_probation(intervals, was_bad)


def _stuck_on(intervals: _Intervals) -> Bools:
    """Full occupancy for too long. The mainline's short limit holds only while another lane flows freely."""
    flowing = intervals.counting & (intervals.occupancy < MAX_FLOWING_OCCUPANCY)
    beside_free_flow = intervals.sum_other_lanes(flowing) > 0
    limit_s = np.where(intervals.mainline & beside_free_flow, run_rules.MAX_OCCUPIED_S, run_rules.MAX_OCCUPIED_RAMP_S)
    return intervals.seconds_so_far(intervals.fully_occupied) > limit_s


def _dead(intervals: _Intervals) -> Bools:
    """No vehicle for longer than IRIS allows, or while the other lanes imply that many were missed."""
    counting = intervals.counting
    flow_vph = np.fmax(intervals.flow_vph, 0)
    other_lanes_vph = intervals.sum_other_lanes(flow_vph) / np.maximum(intervals.sum_other_lanes(counting), 1)
    expected_vph = run_rules.expected_lane_vph(other_lanes_vph)
    share_so_far = (np.cumsum(flow_vph, 1) + 1) / (np.cumsum(expected_vph * counting, 1) + 1)
    share_so_far = np.clip(share_so_far, run_rules.MIN_LANE_SHARE, 1)

    silent = (intervals.flow_vph == 0) & ~intervals.fully_occupied
    silent_s = _sum_since_reset(silent * float(intervals.interval_s), counting)
    interval_h = intervals.interval_s / SECONDS_PER_HOUR
    missed_vehicles = _sum_since_reset(share_so_far * expected_vph * silent * interval_h, counting)

    other_lanes_were_busy = (missed_vehicles >= run_rules.MIN_MISSED_VEHICLES) & (silent_s >= run_rules.MIN_SILENCE_S)
    passed_no_hits_limit = silent_s >= np.where(intervals.mainline, run_rules.NO_HITS_S, run_rules.NO_HITS_RAMP_S)
    return silent & (other_lanes_were_busy | passed_no_hits_limit)


def _frozen(intervals: _Intervals) -> Bools:
    """The same values for too long. The short limit holds for a mainline lane while another lane's values change."""
    other_lanes_change = intervals.sum_other_lanes(intervals.has_traffic & ~intervals.repeats) > 0
    strict = intervals.mainline & (intervals.occupancy > 0) & other_lanes_change
    limit_s = np.where(strict, run_rules.MAX_REPEAT_S, run_rules.MAX_CONSTANT_S)
    limit_s = np.maximum(limit_s, MIN_FROZEN_INTERVALS * intervals.interval_s)
    return intervals.seconds_so_far(intervals.repeats) >= limit_s


def _on_probation(intervals: _Intervals, was_bad: Bools) -> Bools:
    """A detector that was bad, until it has reported enough sound traffic."""
    sound = intervals.has_traffic & ~intervals.repeats & (intervals.flow_vph != 0)
    required_s = max(PROBATION_S, MIN_PROBATION_INTERVALS * intervals.interval_s)
    return was_bad[:, None] & (np.cumsum(sound, 1) * intervals.interval_s < required_s)


def _sum_since_reset(amount: Floats, reset: Bools) -> Floats:
    """The running sum of `amount` since the last interval marked in `reset`. No amount may be negative."""
    cumulative = np.cumsum(amount, axis=1)
    return cumulative - np.maximum.accumulate(np.where(reset, cumulative, 0), axis=1)
