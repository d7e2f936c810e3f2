"""How a step begins and ends, in either traffic model."""

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.compiled import compiled
from roadlake.models.state.particle import layout as at

ZERO, ONE = np.float32(0), np.float32(1)
EMPTY_VPM = np.float32(1e-3)  # keeps 0 / 0 out of a speed
MIN_FACTOR, MAX_PACE, MAX_ROOM = np.float32(0.2), np.float32(1.15), np.float32(2)


@compiled
def cell_numbers(first: int, count: int, direction: int) -> Ints:
    """A range, held in memory. Over a plain range LLVM checks once whether the rows read and written overlap, finds
    that a cell's neighbour is written later on, and gives up SIMD, which costs a factor of ten."""
    numbers = np.empty(count, np.int64)
    for k in range(count):
        numbers[k] = first + direction * k
    return numbers


@compiled
def begin_step(state: Floats, outputs: Floats, road: Floats, drive: Floats) -> tuple[Floats, Floats]:
    """Set the ghost cells, let unseen vehicles come and go, and return the free speed and room, (cell, particle).

    A particle far from the guide is shaken harder, which lets a filter that has lost the traffic find it again.
    """
    _, cells, particles = state.shape
    free_mph, room = np.empty((cells, particles), np.float32), np.empty((cells, particles), np.float32)
    for c in range(cells):
        density, source, pace, roominess = (
            state[at.DENSITY, c],
            state[at.SOURCE, c],
            state[at.PACE, c],
            state[at.ROOM, c],
        )
        guide, source_sd, misfit = drive[at.GUIDE_VPM, c], drive[at.SOURCE_SD_VPM, c], drive[at.MISFIT_SHARE, c]
        pace_sd, room_sd = drive[at.PACE_SD, c], drive[at.ROOM_SD, c]
        usual_mph, jam, ghost = road[at.FREE_MPH, c], road[at.JAM_VPM, c], c == 0 or c == cells - 1
        for p in range(particles):
            before = guide if ghost else density[p]
            density[p] = min(max(before + source[p] * (source_sd + misfit * abs(guide - before)), ZERO), jam)
            free_mph[c, p] = usual_mph * min(max(ONE + pace_sd * pace[p], MIN_FACTOR), MAX_PACE)
            room[c, p] = min(max(ONE + room_sd * roominess[p], MIN_FACTOR), MAX_ROOM)
            outputs[at.DENSITY_VPMPL, c, p] = outputs[at.FLOW_VPH, c, p] = ZERO
    return free_mph, room


@compiled
def end_step(outputs: Floats, road: Floats, free_mph: Floats, substeps: int) -> None:
    """Turn the sums of density and flow into means, and their ratio into Edie's speed."""
    share = np.float32(1 / substeps)
    for c in range(outputs.shape[1]):
        density, flow, speed = outputs[at.DENSITY_VPMPL, c], outputs[at.FLOW_VPH, c], outputs[at.SPEED_MPH, c]
        per_lane = share / road[at.LANES, c]
        for p in range(len(speed)):
            speed[p] = (flow[p] + EMPTY_VPM * free_mph[c, p]) / (density[p] + EMPTY_VPM)
            density[p] *= per_lane
            flow[p] *= share
