"""Two detectors with one lane number: do they see the same vehicles, and whose values stand for the lane?

Counts of different vehicles differ by the noise of random arrivals, whose variance is about the count itself. Two
detectors of the same vehicles share that noise, so their counts differ far less, even if one misses some. The test is
on changes from one interval to the next, so that a slow drift between them does not matter.
"""

import numpy as np

from roadlake.models.arrays import Bools, Floats
from roadlake.units import SECONDS_PER_HOUR

COMPARED_INTERVAL_S = 300.0  # long enough that clocks which are some seconds apart add little noise
MAX_TWIN_DISPERSION = 0.22  # independent arrivals give 1, and lanes in dense traffic less
MIN_COMPARED_CHANGES = 8
MAX_MISSED_VEHICLES = 5.0  # a detector that counts none of this many is not working


def dispersion_so_far(volume: Floats, other_volume: Floats) -> Floats:
    """(interval,) how much two series of counts have differed until then, relative to independent arrivals.

    Only intervals in which both counted are used. It is NaN until there are enough of them.
    """
    both_count = (volume > 0) & (other_volume > 0)
    is_compared = both_count & np.append(False, both_count[:-1])

    def so_far(values: Floats) -> Floats:
        return np.cumsum(np.where(is_compared, values, 0))

    change = np.diff(volume, prepend=np.nan)
    other_change = np.diff(other_volume, prepend=np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = so_far(volume) / so_far(other_volume)
        # The sum of (change - ratio × other_change)², multiplied out since the ratio moves
        squares = so_far(change**2) - 2 * ratio * so_far(change * other_change) + ratio**2 * so_far(other_change**2)
        if_independent = 2 * (so_far(volume) + ratio**2 * so_far(other_volume))
        return np.where(np.cumsum(is_compared) >= MIN_COMPARED_CHANGES, squares / if_independent, np.nan)


def needs_stand_in(flow_vph: Floats, stand_in_vph: Floats, step_s: float) -> Bools:
    """(step,) where another detector of the same vehicles should replace a lane's main one. No later step is used.

    That is where the main one has no count, or sends zeros although the other has been counting.
    """
    vehicles = np.cumsum(np.fmax(stand_in_vph, 0)) * step_s / SECONDS_PER_HOUR
    missed = vehicles - np.maximum.accumulate(np.where(flow_vph > 0, vehicles, 0))
    has_never_counted = ~np.logical_or.accumulate(flow_vph > 0)
    is_not_working = (missed >= MAX_MISSED_VEHICLES) | (has_never_counted & (stand_in_vph > 0))
    return ~np.isnan(stand_in_vph) & (np.isnan(flow_vph) | is_not_working)
