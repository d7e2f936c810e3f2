"""From a corridor's readings to what drives a traffic model, cell by cell."""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.state.grid import at_places, interpolate
from roadlake.models.state.particle import layout as at
from roadlake.models.state.particle.diagrams import FREE_ABOVE, QUEUED_BELOW, Diagrams, moving_mean
from roadlake.models.state.particle.ramps import ramp_flows
from roadlake.models.state.problem import Cells, Corridor

UNCOUNTED_SHARE = 0.6  # of the discharge rate, taken for free flow on a road that counts nothing
BRIEF_GAP_STEPS = 10
MAX_UNDERCOUNT = 2.5  # a queue's density by its speed may exceed that by its count this many times

# How far real traffic strays from a model, as standard deviations: (in free flow, more in a queue).
REFERENCE_STEP_S = 30.0
SOURCE_SD = (0.03, 0.02)  # of the density, per reference step
MISFIT_SD = 0.3  # of a particle's distance from the guide, per reference step
PACE_SD = 0.06
ROOM_SD = (0.03, 0.08)
MEMORY = (0.0, 0.9, 0.7)  # of source, pace and room, over a reference step
COHERENCE_SPACINGS = 2.0  # a disturbance reaches over this many station spacings


def road_by_cell(corridor: Corridor, diagrams: Diagrams, cells: Cells) -> Floats:
    """(property, cell): the diagrams interpolated between stations, and the lanes of the nearest."""
    centre_mi = cells.with_ghosts_mi
    fitted = at_places(corridor.position_mi, np.column_stack(diagrams), centre_mi)
    road = np.vstack([fitted.T, corridor.lanes_at(centre_mi)])
    road[[at.JAM_VPM, at.DISCHARGE_VPH, at.CAPACITY_VPH]] *= road[at.LANES]
    return road


def drive_by_cell(corridor: Corridor, cells: Cells, road: Floats, seen_mph: Floats, seen_vph: Floats) -> Floats:
    """(time, input, cell). The speeds and flows seen are (cell, time), NaN where there is none."""
    centre_mi = cells.with_ghosts_mi
    free, wave, jam, discharge = road[: at.DISCHARGE_VPH + 1, :, None]
    speed = interpolate(centre_mi, seen_mph, centre_mi).clip(min=1)
    flow = UNCOUNTED_SHARE * discharge * np.ones(corridor.steps)
    if np.isfinite(seen_vph).any():
        flow = interpolate(centre_mi, seen_vph, centre_mi)
    # Flow tells the density of free traffic and speed that of a queue, unless far too few vehicles pass for one.
    queued = ((FREE_ABOVE - speed / free) / (FREE_ABOVE - QUEUED_BELOW)).clip(0, 1)
    by_speed = np.minimum(jam * wave / (speed + wave), MAX_UNDERCOUNT * moving_mean(flow, 3) / speed)
    guide = (queued * by_speed + (1 - queued) * flow / speed).clip(0, jam)

    # A stand-in for a long outage has its neighbours' level, which would hide the ramps between them.
    brief = np.isnan(corridor.flow_vph) & np.isfinite(moving_mean(corridor.flow_vph, BRIEF_GAP_STEPS))
    counts = np.where(brief, seen_vph[at.cell_of(corridor.position_mi, cells)], corridor.flow_vph)

    per_step = np.sqrt(corridor.step_s / REFERENCE_STEP_S)
    drive = np.empty((at.ROOM_SD + 1, len(centre_mi), corridor.steps), np.float32)
    drive[at.ON_RAMP_VPH], drive[at.OFF_SHARE] = ramp_flows(corridor._replace(flow_vph=counts), cells, guide)
    drive[at.GUIDE_VPM] = guide
    drive[at.SOURCE_SD_VPM] = per_step * (SOURCE_SD[0] + SOURCE_SD[1] * queued) * guide
    drive[at.MISFIT_SHARE] = per_step * MISFIT_SD
    drive[at.PACE_SD] = PACE_SD
    drive[at.ROOM_SD] = ROOM_SD[0] + ROOM_SD[1] * queued
    return np.ascontiguousarray(drive.transpose(2, 0, 1))
