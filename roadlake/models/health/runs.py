"""Faults that show as an unbroken run of readings. They are masked from its first reading to its last."""

from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.health.context import BLOCK_S, Context, ratio
from roadlake.models.regularise.samples import Samples
from roadlake.units import SECONDS_PER_HOUR

MINUTE, HOUR = 60.0, SECONDS_PER_HOUR

LOCKED_S = 2 * MINUTE  # IRIS, mainline
LOCKED_RAMP_S = 30 * MINUTE  # IRIS, ramps
LOCKED_IN_QUEUE_S = 15 * MINUTE  # one lane of a queue stands while others move
STANDSTILL_S = 3 * HOUR  # a queue in which nothing moves

SILENT_S = 15 * MINUTE  # the shortest silence that other lanes can prove a fault
MISSED_VEHICLES = 60.0  # which they do when it should have counted this many
BUSY_VPH = 600.0  # below this flow, drivers leave some lanes empty
MIN_SHARE = 0.1  # of the other lanes' flow that a lane is expected to carry
NIGHT = (45 * MINUTE, 15.0)  # a longer silence needs fewer missed vehicles, judged by the hours around it
NO_HITS_S = (12 * HOUR, 4 * HOUR)  # IRIS: ramps, mainline
NO_HITS_VEHICLES = 100.0  # missed, by its flow around then and over the day: fewer make a quiet road
CUT_OFF_S = (2 * HOUR, 30 * MINUTE)  # a silence that begins and ends abruptly: ramps, mainline
CUT_OFF_VPH = 240.0
STANDING = 0.5  # occupancy
FLANK_S = 15 * MINUTE
DAYTIME_S = (5 * HOUR, 22 * HOUR)  # PeMS
PARTIAL_DAY = 0.25  # the share of NO_HITS_S, in daytime, that condemns a detector with no vehicle at all

CONSTANT_S = 4 * HOUR  # PeMS
FROZEN = (15 * MINUTE, 6)  # seconds and readings for which a lively lane may repeat two or more quantities
FROZEN_ALONE = (HOUR, 24)  # the same for one quantity, and for ramps, where a meter makes traffic regular
LIVELY = 0.3  # share of readings that differ from the one before
LIGHT = 0.03  # whole-percent occupancy may rest below this all night
ISLAND_S = 5 * MINUTE


class Runs(NamedTuple):
    """Stretches `first:stop` of consecutive readings, each within one detector."""

    first: Ints
    stop: Ints
    detector: Ints
    from_s: Floats
    to_s: Floats
    seconds: Floats  # covered by its readings, so holes do not count

    def readings(self, chosen: Bools) -> Ints:
        """The positions of all readings in the chosen runs."""
        first, size = self.first[chosen], (self.stop - self.first)[chosen]
        return np.repeat(first - (np.cumsum(size) - size), size) + np.arange(size.sum())


def find_runs(samples: Samples, member: Bools, min_s: float, joined: Bools | None = None) -> Runs:
    """The runs of `member` readings that last `min_s` or more. A reading not `joined` to the one before starts one."""
    continues = np.zeros(len(member) + 1, bool)
    continues[1:-1] = member[1:] & member[:-1] if joined is None else member[1:] & member[:-1] & joined[1:]
    continues[samples.first] = False
    if joined is not None:  # a lone reading repeats nothing, and there are very many
        member = continues[:-1] | continues[1:]
    first, last = np.flatnonzero(member & ~continues[:-1]), np.flatnonzero(member & ~continues[1:])
    seconds = samples.interval_s[last] * (last + 1.0 - first)
    long = seconds >= min_s
    first, last, seconds = first[long], last[long], seconds[long]
    to_s = samples.start_s[last] + samples.interval_s[last]
    detector = np.searchsorted(samples.first, first, side="right") - 1
    return Runs(first, last + 1, detector, samples.start_s[first], to_s, seconds)


def stuck_on(context: Context) -> Ints:
    """Full occupancy for longer than IRIS allows, or than a queue at the station can explain."""
    runs = find_runs(context.samples, context.full, LOCKED_S)
    detector, from_s, to_s = runs.detector, runs.from_s, runs.to_s
    own = context.over(context.queued, detector, from_s - BLOCK_S, to_s + BLOCK_S) > 0
    around = own | (context.over(context.others(context.queued), detector, from_s - BLOCK_S, to_s + BLOCK_S) > 0)
    passing = context.over(context.others_vph * context.seconds / HOUR, detector, from_s + BLOCK_S, to_s - BLOCK_S)
    standstill = around & (passing < MISSED_VEHICLES)
    beside_free = context.over(context.others_free * context.seconds, detector, from_s, to_s) > runs.seconds / 2
    limit = np.select([standstill, around & (own | ~beside_free)], [STANDSTILL_S, LOCKED_IN_QUEUE_S], LOCKED_S)
    limit = np.where(context.mainline[detector], limit, np.maximum(limit, LOCKED_RAMP_S))
    return runs.readings(runs.seconds > limit)


def dead(context: Context) -> Ints:
    """No vehicle, for longer than the other lanes, the traffic before and after, or IRIS's limit can explain."""
    samples = context.samples
    hit = (samples.volume > 0) | (np.isnan(samples.volume) & ((samples.occupancy > 0) | (samples.speed_mph > 0)))
    zero = (samples.volume == 0) | (samples.occupancy == 0)
    runs = find_runs(samples, ~hit & ~context.full & ~(samples.saturation > 0), SILENT_S)
    detector, from_s, to_s = runs.detector, runs.from_s, runs.to_s
    zero_s = context.seconds_of(zero & ~hit)
    seconds = np.minimum(runs.seconds, context.over(zero_s, detector, from_s - BLOCK_S, to_s + BLOCK_S))
    kind = context.mainline[detector].astype(int)

    demand = context.others_vph * np.minimum(context.others_vph / BUSY_VPH, 1) / HOUR
    usual = ratio(context.vehicles.sum(1), (demand * context.counted_s).sum(1, where=context.vehicles > 0))
    share = np.clip(np.nan_to_num(usual, nan=1.0), MIN_SHARE, 1.0)[detector]
    by_lanes = share * context.over(demand * zero_s, detector, from_s, to_s) >= MISSED_VEHICLES

    flanks = np.stack([_flow_vph(context, detector, start, start + FLANK_S) for start in (from_s - FLANK_S, to_s)])
    abrupt = (np.fmin(*flanks) >= CUT_OFF_VPH) & (seconds >= np.take(CUT_OFF_S, kind))
    # Where the silent detector is mostly covered, the traffic has stopped, not the counting.
    abrupt &= context.over(context.seconds_of(samples.occupancy > STANDING), detector, from_s, to_s) < seconds / 2
    never = samples.total(hit)[detector] == 0
    usual_vph = ratio(context.vehicles.sum(1)[detector] * HOUR, context.counted_s.sum(1)[detector] - seconds)
    quiet = ~never & ~(np.fmin(np.fmax(*flanks), usual_vph) * seconds / HOUR >= NO_HITS_VEHICLES)
    no_hits = (seconds >= np.take(NO_HITS_S, kind)) & ~quiet
    daytime_s = context.over(zero_s, detector, np.maximum(from_s, DAYTIME_S[0]), np.minimum(to_s, DAYTIME_S[1]))
    card_off = never & (daytime_s >= PARTIAL_DAY * np.take(NO_HITS_S, kind))
    at_night = (seconds >= NIGHT[0]) & (_missed_in_light_traffic(context, runs, zero_s) >= NIGHT[1])
    at = runs.readings((seconds >= SILENT_S) & (by_lanes | at_night | abrupt | no_hits | card_off))
    return at[zero[at]]


def _missed_in_light_traffic(context: Context, runs: Runs, zero_s: Floats) -> Floats:
    """The other lanes' vehicles during each run, times the lane's lower share of them in the hour before or after.

    Where traffic is lighter during the run than it was then, the share is taken to fall with it.
    """
    beside = context.others_vph * context.counted_s / HOUR
    during = context.over(context.others_vph * zero_s / HOUR, runs.detector, runs.from_s, runs.to_s)
    shares = []
    for start in (runs.from_s - HOUR, runs.to_s):
        own, others, seconds = (
            context.over(x, runs.detector, start, start + HOUR) for x in (context.vehicles, beside, context.counted_s)
        )
        lighter = np.minimum(ratio(during / runs.seconds, ratio(others, seconds)), 1)
        shares.append(np.where(seconds >= FLANK_S, ratio(own, others) * lighter, np.nan))
    return during * np.fmin(*shares)


def _flow_vph(context: Context, detector: Ints, from_s: Floats, to_s: Floats) -> Floats:
    vehicles, seconds = (context.over(x, detector, from_s, to_s) for x in (context.vehicles, context.counted_s))
    return ratio(vehicles * HOUR, np.where(seconds > BLOCK_S / 2, seconds, 0))


def frozen(context: Context) -> tuple[Ints, Ints]:
    """Readings that repeat all their values or their occupancy, and readings that repeat only their speed."""
    samples = context.samples
    values = [samples.volume, samples.occupancy, samples.speed_mph, samples.saturation]
    missing = [np.isnan(value) for value in values]
    same = [np.append(False, (v[1:] == v[:-1]) | (m[1:] & m[:-1])) for v, m in zip(values, missing, strict=True)]
    active = ((values[0] > 0) | (values[1] > 0) | (values[2] > 0) | (values[3] > 0)) & ~context.full
    whole = _repeats(context, active, np.logical_and.reduce(same), CONSTANT_S, missing)
    occupancy = _repeats(context, (samples.occupancy >= LIGHT) & ~context.full, same[1], CONSTANT_S)
    return np.concatenate([whole, occupancy]), _repeats(context, ~missing[2], same[2], np.inf)


def _repeats(context: Context, member: Bools, same: Bools, limit_s: float, missing: list[Bools] | None = None) -> Ints:
    """Runs of one value that outlast `limit_s`, or a far shorter time where the station's values otherwise change."""
    samples = context.samples
    runs = find_runs(samples, member, FROZEN[0], same)
    size = runs.stop - runs.first
    if not len(size):
        return runs.first
    rich = np.zeros(len(size), bool)
    if missing is not None:
        rich = context.mainline[runs.detector] & (sum(~absent[runs.first] for absent in missing) >= 2)
    least_s, least = (np.where(rich, both, alone) for both, alone in zip(FROZEN, FROZEN_ALONE, strict=True))
    changes, readings = (
        np.bincount(context.station, samples.total(x))[context.station[runs.detector]] for x in (member & ~same, member)
    )
    in_runs = np.bincount(context.station[runs.detector], size)[context.station[runs.detector]]
    lively = changes >= np.maximum(LIVELY * (readings - in_runs), FROZEN_ALONE[1])
    # A feed of speeds alone is often smoothed, and rests at one value through the night.
    lively &= ~np.isnan(np.fmax(samples.volume[runs.first], samples.occupancy[runs.first]))
    long = (runs.seconds >= limit_s) & (size >= np.where(rich, FROZEN[1], 2 * FROZEN[1]))
    return runs.readings(long | (lively & (runs.seconds >= least_s) & (size >= least)))


def islands(samples: Samples, faulty: Bools) -> Ints:
    """Short stretches between two faulty ones: a stuck detector's flickers are no more to be trusted than the rest."""
    runs = find_runs(samples, ~faulty, 0.0)
    inside = (runs.first > samples.first[runs.detector]) & (runs.stop < samples.first[runs.detector + 1])
    return runs.readings(inside & (runs.seconds < ISLAND_S))
