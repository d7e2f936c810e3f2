"""Faults that show in a share of the readings within a window of 35 minutes.

Each rule returns the five-minute blocks, (detector, block), that show its fault. `WINDOW_RULES` lists the rules.
"""

from collections.abc import Callable

import numpy as np

from roadlake.models.arrays import Bools, Floats
from roadlake.models.health.evidence import BLOCK_S, MAX_FLOWING_OCCUPANCY, MIN_WINDOW_S, BlockTraffic, window_sums
from roadlake.models.health.faults import Fault
from roadlake.units import SECONDS_PER_HOUR

# A `_SHARE` is the share of a window's time in which the symptom must show.
CHATTER_SHARE = 0.2  # PeMS's share for high values

HIGH_OCCUPANCY = 0.7  # from PeMS
HIGH_OCCUPANCY_SHARE = 0.2
HIGH_OCCUPANCY_ALONE_S = 0.2 * 17 * SECONDS_PER_HOUR  # PeMS's share of its 17-hour day

MIN_SPIKE = 0.25  # from IRIS: the change of occupancy between two readings
MAX_SPIKE_INTERVAL_S = 120.0  # between longer readings, such a change is ordinary traffic
STOP_AND_GO_OCCUPANCY = 0.3  # from this mean occupancy on, the jumps are those of a queue in the lane
SPIKE_SHARE = 0.25

MIN_VEHICLE_OCCUPANCY = 0.004  # a single car leaves more than this in 30 s
INTERMITTENT_SHARE = 0.12  # PeMS allows 2% of a day, which chance can reach in half an hour

MIN_REGISTERING_VPH = 600.0  # this flow must show as occupancy, even in whole percent
NO_OCCUPANCY_SHARE = 0.5  # from PeMS

# Comparisons with the mean of the other lanes
DISAGREEMENT_SHARE = 0.6
OVERCOUNT_VPH = 2600.0  # above a lane's capacity
OVERCOUNT_RATIO = 1.8
UNDERCOUNT_RATIO = 0.1
UNDERCOUNT_BESIDE_VPH = 900.0  # beside this flow, no open lane stays almost empty
SLOW_RATIO = 0.5
SLOW_BESIDE_MPH = 50.0  # the other lanes flow freely


def find_chatter(blocks: BlockTraffic) -> Bools:
    """Many counts are higher than a lane can carry."""
    return _sustained(blocks.seconds_where(blocks.count_too_high), CHATTER_SHARE, blocks.window_s)


def find_high_occupancy(blocks: BlockTraffic) -> Bools:
    """A mainline lane is often very occupied, although a queue is ruled out.

    A detector with no lane beside it is also faulty if it is very occupied for a large part of the day.
    """
    is_high = (blocks.samples.occupancy > HIGH_OCCUPANCY) & ~blocks.fully_occupied
    high_s = blocks.seconds_where(is_high) * blocks.mainline[:, None]
    alone_and_often_high = (blocks.other_lanes_vph.max(1) == 0) & (high_s.sum(1) >= HIGH_OCCUPANCY_ALONE_S)
    unexplained = blocks.queue_ruled_out | alone_and_often_high[:, None]
    return _sustained(high_s * unexplained, HIGH_OCCUPANCY_SHARE, blocks.window_s)


def find_spikes(blocks: BlockTraffic) -> Bools:
    """Occupancy often jumps from one reading to the next, although a queue is ruled out."""
    samples = blocks.samples
    jumps = np.append(False, (np.abs(np.diff(samples.occupancy)) >= MIN_SPIKE) & (np.diff(samples.start_s) > 0))
    jumps &= samples.interval_s <= MAX_SPIKE_INTERVAL_S
    unexplained = blocks.queue_ruled_out & (blocks.occupancy < STOP_AND_GO_OCCUPANCY)
    return _sustained(blocks.seconds_where(jumps) * unexplained, SPIKE_SHARE, blocks.window_s)


def find_intermittent(blocks: BlockTraffic) -> Bools:
    """A mainline lane is often occupied without counting a vehicle, outside a queue."""
    samples = blocks.samples
    uncounted = (samples.volume == 0) & (samples.occupancy > MIN_VEHICLE_OCCUPANCY) & ~blocks.fully_occupied
    uncounted_s = blocks.seconds_where(uncounted) * blocks.mainline[:, None]
    no_queue = (blocks.other_lanes_flowing | (blocks.occupancy < MAX_FLOWING_OCCUPANCY)) & ~blocks.crawling
    return _sustained(uncounted_s * no_queue, INTERMITTENT_SHARE, blocks.window_s)


def find_no_occupancy(blocks: BlockTraffic) -> Bools:
    """Readings with many vehicles often have an occupancy of 0.

    A detector that counts such traffic and is never occupied does not measure occupancy, so its whole day is marked.
    """
    samples = blocks.samples
    should_register = samples.volume * (SECONDS_PER_HOUR / MIN_REGISTERING_VPH) >= samples.interval_s
    unregistered_s = blocks.seconds_where(should_register & (samples.occupancy == 0))
    if not unregistered_s.any():
        return np.zeros(blocks.shape, bool)
    often = _sustained(unregistered_s, NO_OCCUPANCY_SHARE, window_sums(blocks.seconds_where(should_register)))
    never_occupied = (np.fmax(blocks.occupancy, 0).max(1) == 0) & (unregistered_s.sum(1) >= BLOCK_S)
    return often | never_occupied[:, None]


def find_overcount(blocks: BlockTraffic) -> Bools:
    """The flow is above a lane's capacity, and far above that of the other lanes."""
    far_above_others = (blocks.flow_vph > OVERCOUNT_RATIO * blocks.other_lanes_vph) & (blocks.other_lanes_vph > 0)
    overcounts = (blocks.flow_vph > OVERCOUNT_VPH) & far_above_others
    return _sustained(blocks.reported_s * overcounts, DISAGREEMENT_SHARE, blocks.window_s)


def find_undercount(blocks: BlockTraffic) -> Bools:
    """The flow is far below that of the other lanes, although they are busy and this lane has no queue."""
    far_below_others = blocks.flow_vph < UNDERCOUNT_RATIO * blocks.other_lanes_vph
    undercounts = far_below_others & (blocks.other_lanes_vph > UNDERCOUNT_BESIDE_VPH) & ~blocks.queued
    return _sustained(blocks.reported_s * undercounts, DISAGREEMENT_SHARE, blocks.window_s)


def find_speed_disagreement(blocks: BlockTraffic) -> Bools:
    """The speed is far below that of the other lanes, although they flow freely and this lane's occupancy is low."""
    other_lanes_mph = blocks.mean_other_lanes(blocks.speed_mph, blocks.speed_mph > 0)
    far_slower = (blocks.speed_mph < SLOW_RATIO * other_lanes_mph) & (other_lanes_mph > SLOW_BESIDE_MPH)
    disagrees = far_slower & (blocks.occupancy < MAX_FLOWING_OCCUPANCY)
    return _sustained(blocks.reported_s * disagrees, DISAGREEMENT_SHARE, blocks.window_s)


WINDOW_RULES: dict[Fault, Callable[[BlockTraffic], Bools]] = {
    Fault.CHATTER: find_chatter,
    Fault.HIGH_OCCUPANCY: find_high_occupancy,
    Fault.SPIKES: find_spikes,
    Fault.INTERMITTENT: find_intermittent,
    Fault.NO_OCCUPANCY: find_no_occupancy,
    Fault.OVERCOUNT: find_overcount,
    Fault.UNDERCOUNT: find_undercount,
    Fault.SPEED_DISAGREES: find_speed_disagreement,
}


def _sustained(symptom_s: Floats, min_share: float, window_s: Floats) -> Bools:
    """The blocks that show a symptom, and in whose window it lasts for at least `min_share` of `window_s`."""
    sustained = np.zeros(symptom_s.shape, bool)
    rows = np.flatnonzero(symptom_s.sum(1) >= min_share * MIN_WINDOW_S)  # most detectors need no closer look
    required_s = min_share * np.maximum(window_s[rows], MIN_WINDOW_S)
    sustained[rows] = (symptom_s[rows] > 0) & (window_sums(symptom_s[rows]) >= required_s)
    return sustained
