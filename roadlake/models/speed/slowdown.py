"""Is a whole road slower than usual in light traffic, as in snow?

A loop sees only the time that each vehicle spends over it. That time grows if vehicles are slower, and also if the loop
has become more sensitive. Weather slows the stations either side as well, while a loop's change stays at its own place.
"""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.comparison.hourly import NEIGHBOURS_PER_SIDE, log_of, median_of_known, quotient
from roadlake.models.health.spells import RoadTraffic
from roadlake.models.means import group_sums

MAX_LIGHT_OCCUPANCY = 0.15  # denser traffic is a queue, whose speed a loop shows without help
MAX_USUAL_OCCUPANCY = 0.10  # an earlier hour with more may have held a queue
WINDOW_S = 1800.0
MIN_SLOWDOWN = 0.12  # as a logarithm: the share of trucks moves the time per vehicle by less,
VEHICLE_SD = 1.0  # once this much noise per vehicle is allowed for
MAX_LONE_FLOW_SHARE = 0.8  # a station without neighbours is believed only if bad weather also kept drivers at home


def usual_occupancy_per_vph(flow_vph: Floats, occupancy: Floats) -> Floats:
    """(detector, hour) the median in free flow, from (detector, day, hour). Busy hours take that of the other hours."""
    per_vph = quotient(np.where((occupancy > 0) & (occupancy < MAX_USUAL_OCCUPANCY), occupancy, np.nan), flow_vph)
    by_hour = median_of_known(per_vph, axis=1)
    all_day = median_of_known(by_hour)[:, None]
    # A night with few trucks gives a low value by chance, and would make the next night look slow.
    return np.fmax(by_hour, all_day)


def find_slowdown(road: RoadTraffic, usual_per_vph: Floats) -> Floats:
    """(detector, block) the usual free-flow speed over that of the moment. It is 1 unless the road is clearly slow.

    Args:
        road: The detectors of one carriageway.
        usual_per_vph: (detector, block), from `usual_occupancy_per_vph`.
    """
    flow_vph = road.lanes.flow_vph
    occupancy = road.lanes.occupancy
    usable = (flow_vph * usual_per_vph > 0) & (occupancy > 0) & (occupancy < MAX_LIGHT_OCCUPANCY)
    if not usable.any():
        return np.ones(flow_vph.shape)
    width = road.blocks_in(WINDOW_S)
    ahead = 0 if road.causal else width // 2

    def window_total(values: Floats) -> Floats:
        sums = group_sums(np.where(usable, values, 0), road.station)
        cumulative = np.cumsum(np.pad(sums, ((0, 0), (width, ahead))), axis=1)
        return (cumulative[:, width:] - cumulative[:, :-width])[:, ahead:]

    own = log_of(quotient(window_total(occupancy), window_total(flow_vph * usual_per_vph)))
    summed_vph = window_total(flow_vph)
    threshold = MIN_SLOWDOWN + VEHICLE_SD / np.sqrt(np.maximum(road.vehicles(summed_vph), 1))
    if not (own > threshold).any():
        return np.ones(flow_vph.shape)

    padded = np.pad(own, ((NEIGHBOURS_PER_SIDE, NEIGHBOURS_PER_SIDE), (0, 0)), constant_values=np.nan)
    nearby = np.lib.stride_tricks.sliding_window_view(padded, 2 * NEIGHBOURS_PER_SIDE + 1, axis=0)
    shared = median_of_known(nearby)
    stations_seen = np.isfinite(nearby).sum(axis=2)
    majority_is_slow = 2 * (nearby > MIN_SLOWDOWN).sum(axis=2) > stations_seen
    traffic_fell = summed_vph < MAX_LONE_FLOW_SHARE * window_total(road.usual_vph)
    is_slow = (np.minimum(own, shared) > threshold) & majority_is_slow & ((stations_seen > 1) | traffic_fell)
    return np.exp(np.where(is_slow, shared, 0))[road.station]
