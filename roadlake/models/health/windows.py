"""Faults that show as a share of the readings over some time. They are masked in blocks of five minutes."""

import numpy as np

from roadlake.models.arrays import Bools, Floats
from roadlake.models.health.context import BLOCK_S, FLOWING_BELOW, FLOWING_MPH, Context, ratio
from roadlake.models.health.faults import Fault
from roadlake.units import SECONDS_PER_HOUR

REACH = 3  # blocks on either side: a window of 35 minutes
MIN_WINDOW_S = 900.0
CHATTER_SHARE = 0.2  # PeMS's share for high values
HIGH = 0.7  # PeMS
HIGH_SHARE = 0.2
HIGH_ALONE_S = 0.2 * 17 * SECONDS_PER_HOUR  # PeMS's share of its 17 hours, for a detector with no lane beside it
SPIKE = 0.25  # IRIS: change of occupancy between two readings
SPIKE_INTERVAL_S = 120.0  # between longer readings, such a change is ordinary traffic
SPIKE_SHARE = 0.25
STOP_AND_GO = 0.3  # above this occupancy, a lane's jumps are those of its own queue
LIGHT_TRAFFIC = 0.10  # occupancy of the other lanes below which a lane should not stop and go
OCCUPIED = 0.004  # less than one car leaves in 30 s
INTERMITTENT_SHARE = 0.12  # PeMS has 2% of a day, which chance can reach in half an hour
REGISTERS_VPH = 600.0  # a flow whose occupancy must show, even in whole percent
NO_OCCUPANCY_SHARE = 0.5  # PeMS
OVER_VPH, OVER_RATIO = 2600.0, 1.8
UNDER_RATIO, UNDER_BESIDE_VPH = 0.1, 900.0
SLOW_RATIO, SLOW_BESIDE_MPH = 0.5, 50.0
MOSTLY = 0.6


def window_faults(context: Context, too_many: Bools) -> dict[Fault, Bools]:
    """The blocks (detector, block) that show each fault. `too_many` marks the readings with an impossible count."""
    samples, seconds = context.samples, context.seconds
    volume, occupancy = samples.volume, samples.occupancy
    window_s = _around(seconds)
    window_s[window_s < MIN_WINDOW_S] = np.inf

    def sustained(hit_s: Floats, share: float, of_s: Floats = window_s) -> Bools:
        found = np.zeros(hit_s.shape, bool)
        rows = np.flatnonzero(hit_s.sum(1) >= share * MIN_WINDOW_S)
        found[rows] = (hit_s[rows] > 0) & (_around(hit_s[rows]) >= share * np.maximum(of_s[rows], MIN_WINDOW_S))
        return found

    def mean_of_others(blocks: Floats, counts: Bools) -> Floats:
        return ratio(context.others(np.where(counts, blocks, 0)), context.others(counts))

    mainline = context.mainline[:, None]
    light = context.others_free & ~(
        mean_of_others(context.occupancy, context.flowing & (context.occupancy > 0)) > LIGHT_TRAFFIC
    )
    high_s = context.seconds_of((occupancy > HIGH) & ~context.full) * mainline
    alone = (context.others_vph.max(1) == 0) & (high_s.sum(1) >= HIGH_ALONE_S)
    # In a real queue beside free lanes, as before an exit, few vehicles get through and they are slow.
    crawling = (context.speed_mph < SLOW_BESIDE_MPH * SLOW_RATIO) & (context.occupancy > FLOWING_BELOW)
    unexplained = (light & ~crawling) | (context.speed_mph > FLOWING_MPH)
    jumps = np.append(False, (np.abs(np.diff(occupancy)) >= SPIKE) & (np.diff(samples.start_s) > 0))
    jumps &= samples.interval_s <= SPIKE_INTERVAL_S
    ghost_s = context.seconds_of((volume == 0) & (occupancy > OCCUPIED) & ~context.full) * mainline
    no_queue = context.others_free | (context.occupancy < FLOWING_BELOW)
    should_register = volume * (SECONDS_PER_HOUR / REGISTERS_VPH) >= samples.interval_s
    blind_s = context.seconds_of(should_register & (occupancy == 0))
    no_occupancy = np.zeros(context.shape, bool)
    if blind_s.any():
        no_occupancy = sustained(blind_s, NO_OCCUPANCY_SHARE, _around(context.seconds_of(should_register)))
    # A detector that counts and is never occupied does not measure occupancy.
    no_occupancy |= ((np.fmax(context.occupancy, 0).max(1) == 0) & (blind_s.sum(1) >= BLOCK_S))[:, None]

    flow, beside_vph = context.flow_vph, context.others_vph
    beside_mph = mean_of_others(context.speed_mph, context.speed_mph > 0)
    slow = (context.speed_mph < SLOW_RATIO * beside_mph) & (beside_mph > SLOW_BESIDE_MPH)
    return {
        Fault.CHATTER: sustained(context.seconds_of(too_many), CHATTER_SHARE),
        Fault.HIGH_OCCUPANCY: sustained(high_s * (unexplained | alone[:, None]), HIGH_SHARE),
        Fault.SPIKES: sustained(
            context.seconds_of(jumps) * (unexplained & (context.occupancy < STOP_AND_GO)), SPIKE_SHARE
        ),
        Fault.INTERMITTENT: sustained(ghost_s * (no_queue & ~crawling), INTERMITTENT_SHARE),
        Fault.NO_OCCUPANCY: no_occupancy,
        Fault.OVERCOUNT: sustained(
            seconds * ((flow > OVER_VPH) & (flow > OVER_RATIO * beside_vph) & (beside_vph > 0)), MOSTLY
        ),
        Fault.SPEED_DISAGREES: sustained(seconds * (slow & (context.occupancy < FLOWING_BELOW)), MOSTLY),
        Fault.UNDERCOUNT: sustained(
            seconds * ((flow < UNDER_RATIO * beside_vph) & (beside_vph > UNDER_BESIDE_VPH) & ~context.queued), MOSTLY
        ),
    }


def _around(blocks: Floats) -> Floats:
    """The sum over each block and REACH blocks on either side."""
    running = np.cumsum(np.pad(blocks, ((0, 0), (REACH + 1, REACH))), axis=1)
    return running[:, 2 * REACH + 1 :] - running[:, : -2 * REACH - 1]
