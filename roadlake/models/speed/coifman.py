"""Coifman's (2001) speed from single loops, as Coric uses it (eq. 4.18 and 4.19)."""

import numpy as np

from roadlake.models.arrays import Bools, Floats
from roadlake.models.speed.loops import TYPICAL_LENGTH_FT, Loops, LoopSpeed, loop_speed_mph
from roadlake.units import FEET_PER_MILE

MAX_FREE_OCCUPANCY = 0.10  # Coifman's threshold of free flow
MIN_FREE_STEPS = 3  # with fewer free-flowing steps, a detector takes the fallback length


def coifman(loops: Loops, free_below: float = MAX_FREE_OCCUPANCY) -> LoopSpeed:
    """Estimate speed with one vehicle length for each detector, and no smoothing.

        speed  = length × flow / occupancy                                               (eq. 4.18)
        length = free-flow speed × median(occupancy / flow) over the free-flowing steps  (eq. 4.19)

    The free-flow speed is `loops.free_flow_mph`, else the one that the detector measures, else the limit. A detector
    that never flows freely takes the agency's field length, else a typical length.

    Args:
        loops: The readings, (detector, time), and the detectors' details.
        free_below: Traffic flows freely below this occupancy, a fraction.

    Returns:
        `speed_mph` (detector, time), and `length_ft` and `free_flow_mph` (detector,).
    """
    free_flow_mph = loops.posted_mph
    if loops.free_flow_mph is None:
        free_flow_mph = np.where(np.isnan(loops.measured_free_flow_mph), free_flow_mph, loops.measured_free_flow_mph)

    mph_per_ft = loop_speed_mph(loops.flow_vph, loops.occupancy, np.ones(1))
    is_free = (loops.usual_occupancy < free_below) & (mph_per_ft > 0)
    median_ratio = _row_medians(loops.usual_occupancy / np.where(is_free, loops.flow_vph, 1.0), is_free)
    fallback_ft = np.where(loops.field_ft > 0, loops.field_ft, TYPICAL_LENGTH_FT) / loops.lanes
    length_ft = np.where(is_free.sum(1) >= MIN_FREE_STEPS, free_flow_mph * median_ratio * FEET_PER_MILE, fallback_ft)
    return LoopSpeed(loops.clip_speed(length_ft[:, None] * mph_per_ft), length_ft, free_flow_mph)


def _row_medians(values: Floats, selected: Bools) -> Floats:
    """The median of each row's selected values, or inf if it has none. This is far faster than `np.nanmedian`."""
    ordered = np.where(selected, values, np.inf)
    ordered.sort(axis=1)  # the selected values come first
    count = selected.sum(1)
    rows = np.arange(len(selected))
    return (ordered[rows, np.maximum(count - 1, 0) // 2] + ordered[rows, count // 2]) / 2
