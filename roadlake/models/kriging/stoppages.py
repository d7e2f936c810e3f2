"""Stoppages: where traffic stands, or a road or a lane is closed. No method learns these from ordinary days.

`find_stoppages` tells them from the zeros of a quiet night, so that they can be kept out of the history.
`infer_stoppages` decides which silent stations lie inside one.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import grey_opening

from roadlake.models.arrays import Bools, Floats, Ints, centred_window, mean_of_known
from roadlake.models.kriging.time_series import steps_to_readings
from roadlake.units import SECONDS_PER_HOUR

MIN_STOPPAGE_S = 270.0  # a shorter stop is part of stop-and-go traffic
MIN_MISSING_VEHICLES = 30  # a run of zeros is a stoppage if this many vehicles were to be expected
EXPECTED_QUANTILE = 0.75  # of the other days' counts; high, so that a closure of several days is found too
EDGE_WINDOW_S = 900.0  # without other days, the flow in this time before and after a run is expected
MAX_EDGE_REACH_S = 3600.0  # and only for this long, since a quiet night has busier edges
STANDING_OCCUPANCY = 0.5  # with no vehicle passing, this much means that one stands on the detector

MAX_WITNESS_MI = 3.0  # a station further away says nothing about a stoppage
MAX_QUEUE_TAIL_MI = 1.0  # a standing queue is taken to reach this far toward traffic that still moves
MAX_BRIDGED_S = 3 * 3600.0  # a stoppage that is seen before and after a gap of up to this length lasts through it

# What a station's traffic is doing.
UNKNOWN = 0
MOVING = 1
EMPTY = 2
STANDING = 3


class Stoppages(NamedTuple):
    """Both arrays are (station, time)."""

    state: Ints  # `EMPTY` or `STANDING` in a stoppage, whether it was measured or inferred
    is_doubtful: Bools  # a stoppage begins or ends between the nearest reporting stations


def find_stoppages(flow_vph: Floats, is_like_today: Bools, step_s: float) -> Bools:
    """(day, row, time) the runs of zero flow in which traffic was to be expected.

    Args:
        flow_vph: (day, row, time) flows of stations or lanes.
        is_like_today: (day,) divides the days into two types. A day is compared with the others of its type.
        step_s: The length of a step in seconds.
    """
    stopped = np.zeros(flow_vph.shape, bool)
    is_zero = flow_vph == 0
    peers = (is_like_today[:, None] == is_like_today) & ~np.eye(len(is_like_today), dtype=bool)
    for row in np.flatnonzero(is_zero.sum(axis=(0, 2)) * step_s >= MIN_STOPPAGE_S):
        day, change = np.nonzero(np.diff(is_zero[:, row], prepend=False, append=False))
        runs = np.column_stack([day[::2], change[::2], change[1::2]])
        runs = runs[(runs[:, 2] - runs[:, 1]) * step_s >= MIN_STOPPAGE_S]
        if not len(runs):
            continue
        expected = _expected_vehicles(flow_vph[:, row], runs, peers, step_s)
        for run_day, start, stop in runs[expected >= MIN_MISSING_VEHICLES]:
            stopped[run_day, row, start:stop] = True
    return stopped


def _expected_vehicles(flow_vph: Floats, runs: Ints, peers: Bools, step_s: float) -> Floats:
    """(run,) the vehicles that were to be expected in each (day, start, stop) of one row's (day, time) flows."""
    day, start, stop = runs.T
    run = np.arange(len(runs))
    flow_sums = np.pad(np.nan_to_num(flow_vph).cumsum(axis=1, dtype=float), ((0, 0), (1, 0)))
    counts = np.pad(np.isfinite(flow_vph).cumsum(axis=1), ((0, 0), (1, 0)))

    def mean_flows(first: Ints, end: Ints) -> Floats:
        """(day, run) the mean flow of every day in these periods."""
        first = first.clip(0)
        end = end.clip(max=flow_vph.shape[1])
        count = counts[:, end] - counts[:, first]
        return (flow_sums[:, end] - flow_sums[:, first]) / np.where(count > 0, count, np.nan)

    on_other_days = np.sort(np.where(peers[:, day], mean_flows(start, stop), np.nan), axis=0)
    rank = np.ceil(EXPECTED_QUANTILE * (np.isfinite(on_other_days).sum(axis=0) - 1)).astype(int)
    usual_vph = on_other_days[rank, run]
    width = max(1, round(EDGE_WINDOW_S / step_s))
    edge_vph = np.fmin(mean_flows(start - width, start)[day, run], mean_flows(stop, stop + width)[day, run])
    length_s = (stop - start) * step_s
    by_edges = edge_vph * np.minimum(length_s, MAX_EDGE_REACH_S)
    return np.where(np.isnan(usual_vph), by_edges, usual_vph * length_s) / SECONDS_PER_HOUR


def measured_states(flow_vph: Floats, speed_mph: Floats, occupancy: Floats, stopped: Bools) -> Ints:
    """(station, time) the state that each station's own values show. `stopped` is from `find_stoppages`."""
    stands_on_detector = (flow_vph == 0) & np.isnan(speed_mph) & (occupancy >= STANDING_OCCUPANCY)
    conditions = [(speed_mph == 0) | stands_on_detector, stopped, (flow_vph > 0) | (speed_mph > 0)]
    return np.select(conditions, np.array([STANDING, EMPTY, MOVING], np.int8), np.int8(UNKNOWN))


def infer_stoppages(measured: Ints, position_mi: Floats | None, step_s: float) -> Stoppages:
    """Extend the stoppages in `measured_states` to the silent stations. `position_mi` is None off a corridor."""
    # Only a stop that lasts says something about other places and times.
    lasts = grey_opening(measured >= EMPTY, (1, centred_window(MIN_STOPPAGE_S, step_s)))
    witness = np.where((measured >= EMPTY) & ~lasts, MOVING, measured)
    inferred = _bridge_in_time(witness, step_s)
    is_doubtful = np.zeros(measured.shape, bool)
    if position_mi is not None:
        along_road = _infer_along_road(witness, position_mi)
        is_doubtful = along_road.is_doubtful & (measured == UNKNOWN)
        # The stations either side know better than the station's own past, unless they disagree.
        is_bridged = (inferred != UNKNOWN) & (is_doubtful | (along_road.state == UNKNOWN))
        inferred = np.where(is_bridged, inferred, along_road.state)
    return Stoppages(np.where(measured == UNKNOWN, inferred, measured), is_doubtful)


def _bridge_in_time(witness: Ints, step_s: float) -> Ints:
    """The stoppage that each station was in both before and after a gap, or else `UNKNOWN`."""
    steps_back, steps_forward = steps_to_readings(witness != UNKNOWN)
    step = np.arange(witness.shape[1])
    before = np.take_along_axis(witness, (step - steps_back).clip(0), 1)
    after = np.take_along_axis(witness, (step + steps_forward).clip(max=step[-1]), 1)
    is_short = steps_back.astype(float) + steps_forward <= MAX_BRIDGED_S / step_s + 1
    return np.where((before == after) & (before >= EMPTY) & is_short, before, UNKNOWN)


def _infer_along_road(witness: Ints, position_mi: Floats) -> Stoppages:
    """The state at each station, from the nearest station that reports on either side of it."""
    upstream, _ = _nearest_upstream(witness, position_mi)
    downstream, downstream_mi = _nearest_upstream(witness, -position_mi)
    in_queue_tail = (downstream == STANDING) & (downstream_mi <= MAX_QUEUE_TAIL_MI)
    moves_on_one_side = (upstream == MOVING) | (downstream == MOVING)
    # Between a standing queue and an empty road, the blockage may be on either side. Standing is the safer guess.
    state = np.where(moves_on_one_side, np.where(in_queue_tail, STANDING, MOVING), np.maximum(upstream, downstream))
    is_doubtful = (upstream != downstream) & (np.maximum(upstream, downstream) >= EMPTY)
    return Stoppages(state, is_doubtful)


def _nearest_upstream(witness: Ints, position_mi: Floats) -> tuple[Ints, Floats]:
    """(station, time) the state at the nearest reporting station with a lower position, and the miles to it."""
    order = np.argsort(position_mi, kind="stable")
    rank = np.arange(len(order))[:, None]
    nearest = order[np.maximum.accumulate(np.where(witness[order] != UNKNOWN, rank, 0), axis=0)][np.argsort(order)]
    distance_mi = position_mi[:, None] - position_mi[nearest]
    return np.where(distance_mi <= MAX_WITNESS_MI, np.take_along_axis(witness, nearest, 0), UNKNOWN), distance_mi


def value_in_stoppage(variable: str, values: Floats, state: Ints) -> Floats:
    """(station, time) what a variable is in each stoppage, given its measured and filled `values`; NaN elsewhere."""
    standing = state == STANDING
    empty = state == EMPTY
    if variable == "speed_mph":
        # An empty road has no speed of its own. It gets the station's usual one, and not that of a queue nearby.
        usual_mph = mean_of_known(np.where(standing | empty, np.nan, values), 1)
        return np.select([standing, empty], [0.0, usual_mph[:, None]], np.nan)
    if variable == "flow_vph":
        return np.where(standing | empty, 0.0, np.nan)
    return np.select([standing, empty], [np.fmax(values, STANDING_OCCUPANCY), 0.0], np.nan)
