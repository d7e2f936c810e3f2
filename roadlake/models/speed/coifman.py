"""Coifman's (2001) speed from single loops, as Coric uses it (eq. 4.18 and 4.19)."""

import numpy as np

from roadlake.models.speed.loops import TYPICAL_LENGTH_FT, Loops, LoopSpeed, loop_speed_mph
from roadlake.units import FEET_PER_MILE

FREE_BELOW = 0.10  # occupancy
MIN_FREE_STEPS = 3


def coifman(loops: Loops, free_below: float = FREE_BELOW) -> LoopSpeed:
    """length = free-flow speed × median(occupancy / flow) over a detector's steps with occupancy under `free_below`.

    Free flow is the limit, unless it is set or the detector measures it. A detector that never flows freely takes
    the agency's field length, else 22 ft.
    """
    free_flow = loops.posted_mph
    if loops.free_flow_mph is None:
        free_flow = np.where(np.isnan(loops.measured_free_flow_mph), free_flow, loops.measured_free_flow_mph)
    mph_per_ft = loop_speed_mph(loops.flow_vph, loops.occupancy, np.ones(1))
    free = (loops.occupancy < free_below) & (mph_per_ft > 0)
    count, rows = free.sum(1), np.arange(len(free))
    # Sorting puts the free steps first, at a fraction of the cost of nanmedian.
    ordered = np.sort(np.where(free, loops.occupancy / np.where(free, loops.flow_vph, 1.0), np.inf), axis=1)
    median = (ordered[rows, np.maximum(count - 1, 0) // 2] + ordered[rows, count // 2]) / 2
    fallback = np.where(loops.field_ft > 0, loops.field_ft, TYPICAL_LENGTH_FT) / loops.lanes
    length = np.where(count >= MIN_FREE_STEPS, free_flow * median * FEET_PER_MILE, fallback)
    return LoopSpeed(loops.in_range(length[:, None] * mph_per_ft), length, free_flow)
