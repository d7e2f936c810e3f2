"""Each loop's free-flow speed and effective vehicle length, from the best evidence that it has."""

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.means import group_sums
from roadlake.models.speed.loops import ENOUGH_VEHICLES, TYPICAL_LENGTH_FT, Loops, freeness
from roadlake.units import FEET_PER_MILE, SECONDS_PER_HOUR

LEFT_LANE_FASTER = 0.05  # than the station's mean, and the right lane as much slower
RIGHT_LANE_LONGER = 0.10  # trucks keep right; as a logarithm
FIELD_RANGE = (0.85, 1.35)  # free flow that field lengths may imply, as a multiple of the limit
FT_PER_S_PER_MPH = FEET_PER_MILE / SECONDS_PER_HOUR
MAX_SELF_WEIGHT = 200.0  # vehicles beyond which a detector has no more say about its corridor


def expected_free_flow_mph(loops: Loops) -> Floats:
    """The posted speed, spread over the lanes."""
    return loops.posted_mph * (1 + LEFT_LANE_FASTER * loops.leftness)


def expected_length_ft(loops: Loops) -> Floats:
    """The agency's field length, else a typical one for the lane."""
    typical = TYPICAL_LENGTH_FT * np.exp(-RIGHT_LANE_LONGER * loops.leftness)
    return np.where(loops.field_ft > 0, loops.field_ft, typical) / loops.lanes


def blend_length_ft(vehicles: Floats, occupied_s: Floats, free_flow_mph: Floats, fallback_ft: Floats) -> Floats:
    """Free-flow speed × occupied time per free-flowing vehicle, drawn toward `fallback_ft` while vehicles are few."""
    vehicles = np.where(occupied_s > 0, vehicles, 0.0)
    return (occupied_s * free_flow_mph * FT_PER_S_PER_MPH + ENOUGH_VEHICLES * fallback_ft) / (
        vehicles + ENOUGH_VEHICLES
    )


def calibrate(loops: Loops) -> tuple[Floats, Floats]:
    """(length_ft, free_flow_mph) per detector.

    Free flow is, in this order: as set; as the detector measures it; as its station's or corridor's other detectors
    measure it, relative to their limits; as its station's field lengths imply; the limit. Length follows from the
    detector's measured speeds, else from free flow. One that never flows freely takes its corridor's.
    """
    vehicles, occupied_s = ((x * loops.freeness).sum(1) for x in loops.paired[:2])
    with np.errstate(invalid="ignore", divide="ignore"):
        ft_per_mph = np.where(vehicles * occupied_s > 0, occupied_s / vehicles * FT_PER_S_PER_MPH, np.nan)
    free_flow, expected = expected_free_flow_mph(loops), expected_length_ft(loops)
    weight = np.minimum(vehicles, MAX_SELF_WEIGHT)
    if loops.free_flow_mph is None:
        ratio = loops.measured_free_flow_mph / free_flow
        by_field = np.where(vehicles >= ENOUGH_VEHICLES, loops.field_ft / loops.lanes / ft_per_mph / free_flow, np.nan)
        for fallback in (
            _mean_by(loops.station, ratio, weight),
            _mean_by(loops.corridor, ratio, weight),
            np.clip(_mean_by(loops.station, by_field, weight), *FIELD_RANGE),
            1.0,
        ):
            ratio = np.where(np.isnan(ratio), fallback, ratio)
        free_flow = free_flow * ratio

    measured = _measured_length_ft(loops)
    own = np.where(np.isnan(measured), ft_per_mph * free_flow, measured)
    weight = np.where(np.isnan(measured), weight, MAX_SELF_WEIGHT)
    shift = np.nan_to_num(_mean_by(loops.corridor, np.log(own / expected), weight, doubt=ENOUGH_VEHICLES))
    length = blend_length_ft(vehicles, occupied_s, free_flow, expected * np.exp(shift))
    return np.where(np.isnan(measured), length, measured), free_flow


def _measured_length_ft(loops: Loops) -> Floats:
    """Σ speed × occupancy / Σ flow over the steps that have all three; NaN for too few vehicles."""
    length = np.full(len(loops.station), np.nan)
    if not np.isnan(loops.measured_mph).all():
        covered_mph = loops.measured_mph * loops.occupancy
        usable = covered_mph * loops.flow_vph > 0
        flow = loops.flow_vph.sum(1, where=usable)
        enough = flow * loops.step_s / SECONDS_PER_HOUR >= ENOUGH_VEHICLES
        np.divide(covered_mph.sum(1, where=usable) * FEET_PER_MILE, flow, out=length, where=enough)
    return length


def _mean_by(group: Ints, values: Floats, weight: Floats, doubt: float = 0.0) -> Floats:
    """Each detector's group's weighted mean, NaN if it has no value. `doubt` is weight given to 0."""
    weight = np.where(np.isnan(values), 0.0, weight)
    with np.errstate(invalid="ignore"):
        return (group_sums(weight * np.nan_to_num(values), group) / (group_sums(weight, group) + doubt))[group]


def trailing_length_ft(loops: Loops, free_flow_mph: Floats) -> Floats:
    """Length (detector, time) from the free-flowing steps up to each, for detectors with no earlier day."""
    both = ~np.isnan(loops.flow_vph + loops.occupancy)
    flow, occupancy = (np.where(both, x, 0.0) for x in (loops.flow_vph, loops.occupancy))
    free_s = freeness(occupancy, both, loops.station) * loops.step_s
    vehicles, occupied_s = np.cumsum(flow * free_s / SECONDS_PER_HOUR, axis=1), np.cumsum(occupancy * free_s, axis=1)
    return blend_length_ft(vehicles, occupied_s, free_flow_mph[:, None], expected_length_ft(loops)[:, None])
