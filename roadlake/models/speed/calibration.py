"""Each loop's free-flow speed and effective vehicle length, from the best evidence that it has.

A loop measures only the ratio of length to speed. So the free-flow speed is settled first, from measured speeds, field
lengths or the limit. The length is then the one that makes free-flowing vehicles travel at that speed.
"""

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.means import group_sums
from roadlake.models.speed.loops import ENOUGH_VEHICLES, TYPICAL_LENGTH_FT, Loops, free_flow_weight
from roadlake.units import FEET_PER_MILE, SECONDS_PER_HOUR

LEFT_LANE_FASTER = 0.05  # the left lane is faster than the station's mean by this share, and the right lane slower
RIGHT_LANE_LONGER = 0.10  # as a logarithm: vehicles are longer on the right, because trucks keep right
MIN_FIELD_RATIO = 0.85  # the free-flow speed that field lengths imply is kept within these multiples of the limit
MAX_FIELD_RATIO = 1.35
MAX_DETECTOR_WEIGHT = 200.0  # in vehicles: more than this give a detector no more weight in its station or corridor
FT_PER_S_PER_MPH = FEET_PER_MILE / SECONDS_PER_HOUR


def calibrate(loops: Loops) -> tuple[Floats, Floats]:
    """Return each detector's effective vehicle length in feet, and its free-flow speed in mph.

    The length comes from the detector's measured speeds if it has any, else from its free-flowing traffic. A detector
    that seldom flows freely takes the length that is usual on its corridor.
    """
    vehicles = loops.free_flow_vehicles
    occupied_s = (loops.block_totals.occupied_s * loops.block_free_flow_weight).sum(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        ft_per_mph = np.where(vehicles * occupied_s > 0, occupied_s / vehicles * FT_PER_S_PER_MPH, np.nan)
    weight = np.minimum(vehicles, MAX_DETECTOR_WEIGHT)
    free_flow_mph = _calibrate_free_flow_mph(loops, ft_per_mph, weight)

    measured_ft = _measured_length_ft(loops)
    unmeasured = np.isnan(measured_ft)
    detector_ft = np.where(unmeasured, ft_per_mph * free_flow_mph, measured_ft)
    corridor_ft = _corridor_length_ft(loops, detector_ft, np.where(unmeasured, weight, MAX_DETECTOR_WEIGHT))
    estimated_ft = _shrunk_length_ft(vehicles, occupied_s, free_flow_mph, corridor_ft)
    return np.where(unmeasured, estimated_ft, measured_ft), free_flow_mph


def causal_length_ft(loops: Loops, free_flow_mph: Floats) -> Floats:
    """The length (detector, time) from the free-flowing steps up to each step, for detectors with no earlier day."""
    has_both = ~np.isnan(loops.flow_vph + loops.occupancy)
    flow_vph = np.where(has_both, loops.flow_vph, 0.0)
    occupancy = np.where(has_both, loops.usual_occupancy, 0.0)
    free_s = free_flow_weight(occupancy, has_both, loops.station) * loops.step_s
    vehicles = np.cumsum(flow_vph * free_s / SECONDS_PER_HOUR, axis=1)
    occupied_s = np.cumsum(occupancy * free_s, axis=1)
    return _shrunk_length_ft(vehicles, occupied_s, free_flow_mph[:, None], prior_length_ft(loops)[:, None])


def prior_free_flow_mph(loops: Loops) -> Floats:
    """The posted speed, raised on the left of the road and lowered on the right."""
    return loops.posted_mph * (1 + LEFT_LANE_FASTER * loops.leftness)


def prior_length_ft(loops: Loops) -> Floats:
    """The agency's field length, else a typical length for the lane."""
    typical_ft = TYPICAL_LENGTH_FT * np.exp(-RIGHT_LANE_LONGER * loops.leftness)
    return np.where(loops.field_ft > 0, loops.field_ft, typical_ft) / loops.lanes


def _calibrate_free_flow_mph(loops: Loops, ft_per_mph: Floats, weight: Floats) -> Floats:
    """The prior free-flow speed, times the first correction that the evidence gives. A set speed is not corrected."""
    prior_mph = prior_free_flow_mph(loops)
    if loops.free_flow_mph is not None:
        return prior_mph
    measured_ratio = loops.measured_free_flow_mph / prior_mph
    has_enough = loops.free_flow_vehicles >= ENOUGH_VEHICLES
    field_ratio = np.where(has_enough, loops.field_ft / loops.lanes / ft_per_mph / prior_mph, np.nan)
    fallbacks = (
        _group_mean(loops.station, measured_ratio, weight),
        _group_mean(loops.corridor, measured_ratio, weight),
        np.clip(_group_mean(loops.station, field_ratio, weight), MIN_FIELD_RATIO, MAX_FIELD_RATIO),
        1.0,
    )
    ratio = measured_ratio
    for fallback in fallbacks:
        ratio = np.where(np.isnan(ratio), fallback, ratio)
    return prior_mph * ratio


def _measured_length_ft(loops: Loops) -> Floats:
    """Σ speed × occupancy / Σ flow, over the steps that have all three. It is NaN if they hold too few vehicles."""
    length_ft = np.full(len(loops.station), np.nan)
    if np.isnan(loops.measured_mph).all():
        return length_ft
    speed_times_occupancy = loops.measured_mph * loops.occupancy
    usable = speed_times_occupancy * loops.flow_vph > 0
    flow_sum = loops.flow_vph.sum(1, where=usable)
    has_enough = flow_sum * loops.step_s / SECONDS_PER_HOUR >= ENOUGH_VEHICLES
    return np.divide(
        speed_times_occupancy.sum(1, where=usable) * FEET_PER_MILE, flow_sum, out=length_ft, where=has_enough
    )


def _corridor_length_ft(loops: Loops, detector_ft: Floats, weight: Floats) -> Floats:
    """Each detector's prior length, times the factor by which its corridor's lengths differ from their priors."""
    prior_ft = prior_length_ft(loops)
    log_factor = _group_mean(loops.corridor, np.log(detector_ft / prior_ft), weight, weight_of_zero=ENOUGH_VEHICLES)
    return prior_ft * np.exp(np.nan_to_num(log_factor))


def _shrunk_length_ft(vehicles: Floats, occupied_s: Floats, free_flow_mph: Floats, fallback_ft: Floats) -> Floats:
    """Free-flow speed × occupied time per free-flowing vehicle, shrunk toward `fallback_ft` while vehicles are few."""
    vehicles = np.where(occupied_s > 0, vehicles, 0.0)
    total_ft = occupied_s * free_flow_mph * FT_PER_S_PER_MPH + ENOUGH_VEHICLES * fallback_ft
    return total_ft / (vehicles + ENOUGH_VEHICLES)


def _group_mean(group: Ints, values: Floats, weight: Floats, weight_of_zero: float = 0.0) -> Floats:
    """For each detector, the weighted mean of its group's values, or NaN. `weight_of_zero` shrinks it toward 0."""
    weight = np.where(np.isnan(values), 0.0, weight)
    with np.errstate(invalid="ignore"):
        means = group_sums(weight * np.nan_to_num(values), group) / (group_sums(weight, group) + weight_of_zero)
    return means[group]
