"""The rules for stuck and dead detectors in a form that never looks ahead, for the inputs of forecasts."""

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.health import runs
from roadlake.models.health.context import FLOWING_BELOW, FULL
from roadlake.models.means import group_sums
from roadlake.units import SECONDS_PER_HOUR

PROBATION_S = 900.0  # of sound traffic, before a detector that was bad is used again
FROZEN_INTERVALS = 3


def faulty_so_far(
    flow_vph: Floats,
    occupancy: Floats,
    speed_mph: Floats,
    interval_s: float,
    station: Ints,
    mainline: Bools,
    was_bad: Bools,
) -> Bools:
    """The (detector, interval) cells not to be used, each judged by that interval and those before it.

    A fault is masked from when it is proven, not from when it began. `was_bad` is each detector's last verdict.
    """

    def others(values: np.ndarray) -> Floats:
        return group_sums(values, station)[station] - values

    def lasted_s(holds: Bools) -> Floats:
        return _since(holds * float(interval_s), ~holds)

    mainline = mainline[:, None]
    counting, full = flow_vph > 0, occupancy >= FULL
    beside_free = others(counting & (occupancy < FLOWING_BELOW)) > 0
    stuck = lasted_s(full) > np.where(mainline & beside_free, runs.LOCKED_S, runs.LOCKED_RAMP_S)

    flow = np.fmax(flow_vph, 0)
    beside_vph = others(flow) / np.maximum(others(counting), 1)
    demand = beside_vph * np.minimum(beside_vph / runs.BUSY_VPH, 1)
    share = np.clip((np.cumsum(flow, 1) + 1) / (np.cumsum(demand * counting, 1) + 1), runs.MIN_SHARE, 1)
    silent = (flow_vph == 0) & ~full
    missed = _since(share * demand * silent * (interval_s / SECONDS_PER_HOUR), counting)
    silent_s = _since(silent * float(interval_s), counting)
    no_hits_s = np.where(mainline, runs.NO_HITS_S[1], runs.NO_HITS_S[0])
    dead = silent & (((missed >= runs.MISSED_VEHICLES) & (silent_s >= runs.SILENT_S)) | (silent_s >= no_hits_s))

    active = (counting | (occupancy > 0) | (speed_mph > 0)) & ~full
    same = active.copy()
    same[:, 0] = False
    for values in (flow_vph, occupancy, speed_mph):
        same[:, 1:] &= ~(np.abs(np.diff(values)) > 1e-9)
    lively = mainline & (occupancy > 0) & (others(active & ~same) > 0)
    limit_s = np.where(lively, runs.FROZEN[0], runs.CONSTANT_S)
    frozen = lasted_s(same) >= np.maximum(limit_s, FROZEN_INTERVALS * interval_s)

    sound = active & ~same & (flow_vph != 0)
    on_probation = was_bad[:, None] & (np.cumsum(sound, 1) * interval_s < max(PROBATION_S, 2 * interval_s))
    return stuck | dead | frozen | on_probation


def _since(amount: Floats, reset: Bools) -> Floats:
    """The running sum of `amount`, which is not negative, since the last interval that is `reset`."""
    total = np.cumsum(amount, axis=1)
    return total - np.maximum.accumulate(np.where(reset, total, 0), axis=1)
