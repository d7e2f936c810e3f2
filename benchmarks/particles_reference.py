"""The traffic models and the localised filter in vectorised NumPy: the tests' reference and the timing's peer."""

from collections.abc import Callable, Iterable

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.state.particle import layout as at
from roadlake.models.state.particle import lnctm, scm, stepping
from roadlake.models.state.particle.filter import Localisation, Model, Observations

# (state, road, drive, constants, normal values (draw, cell, particle) for each substep) -> outputs
Advance = Callable[[Floats, Floats, Floats, Floats, Iterable[Floats]], Floats]
EMPTY = stepping.EMPTY_VPM


def _begin(state: Floats, road: Floats, drive: Floats) -> tuple[Floats, Floats]:
    density, guide = state[at.DENSITY], drive[at.GUIDE_VPM]
    density[[0, -1]] = guide[[0, -1]]
    density += state[at.SOURCE] * (drive[at.SOURCE_SD_VPM] + drive[at.MISFIT_SHARE] * np.abs(guide - density))
    density.clip(0, road[at.JAM_VPM], out=density)
    pace = (1 + drive[at.PACE_SD] * state[at.PACE]).clip(stepping.MIN_FACTOR, stepping.MAX_PACE)
    room = (1 + drive[at.ROOM_SD] * state[at.ROOM]).clip(stepping.MIN_FACTOR, stepping.MAX_ROOM)
    return road[at.FREE_MPH] * pace, room


def _means(sums: Floats, substeps: int, road: Floats, free: Floats) -> Floats:
    density, flow = sums
    return np.stack([density / substeps / road[at.LANES], flow / substeps, (flow + EMPTY * free) / (density + EMPTY)])


def advance_lnctm(state: Floats, road: Floats, drive: Floats, constants: Floats, normals: Iterable[Floats]) -> Floats:
    road, drive = road[..., None], drive[..., None]
    ratio, demand_noise, supply_noise, breakdown_below = constants
    free, room = _begin(state, road, drive)
    _, wave, jam, discharge, capacity, lanes = road
    density, congested, queue = state[at.DENSITY], state[lnctm.CONGESTED, :-1], state[lnctm.RAMP_QUEUE, :-1]
    arriving, staying = drive[at.ON_RAMP_VPH, :-1], 1 - drive[at.OFF_SHARE, :-1]
    sums, most, substeps = np.zeros((2, *density.shape), np.float32), capacity * room, 0
    for flutter, chance in normals:
        space = np.maximum(jam - density, 0)[1:]
        sending = np.minimum(free * density, most)[:-1]
        merging = arriving + np.minimum(queue / ratio, lnctm.RAMP_CAPACITY_VPH)
        supply = np.minimum(wave[1:] * space, discharge[1:]) * room[1:]
        demand = np.maximum(staying * sending + merging, lnctm.MIN_DEMAND_VPH)
        blocked = (demand > supply) & ((congested > 0) | (chance[:-1] < breakdown_below))
        usual = np.where(blocked, supply, demand)
        wobble = flutter[:-1] * np.where(blocked, supply_noise * lanes[1:], demand_noise * lanes[:-1])
        scale = np.minimum(usual + wobble.clip(-usual, usual), space / ratio) / demand
        leaving, merged = np.minimum(scale * sending, density[:-1] / ratio), np.minimum(scale, 1) * merging
        sums[0, :-1] += density[:-1]
        sums[1, :-1] += usual / demand * sending
        congested[:] = blocked
        queue[:] = (queue + ratio * (arriving - merged)).clip(0, lnctm.MAX_QUEUE_VPM)
        density[1:-1] += ratio * ((staying * leaving + merged)[:-1] - leaving[1:])
        substeps += 1
    return _means(sums, substeps, road, free)


def advance_scm(state: Floats, road: Floats, drive: Floats, constants: Floats, normals: Iterable[Floats]) -> Floats:
    road, drive = road[..., None], drive[..., None]
    ratio, sending_noise, speed_noise, inertia_at_fronts, inertia = constants
    free, room = _begin(state, road, drive)
    _, wave, jam, _, capacity, lanes = road
    density, speed, backward = state[at.DENSITY], state[scm.SPEED], wave * room
    arriving, staying, through = drive[at.ON_RAMP_VPH] * ratio, 1 - drive[at.OFF_SHARE], ratio * capacity * room

    def equilibrium(at_density: Floats) -> Floats:
        return np.minimum(free, backward * np.maximum(jam - at_density, 0) / (at_density + EMPTY))

    speed[[0, -1]] = equilibrium(density)[[0, -1]]
    sums, leaving, entering, substeps = np.zeros((2, *density.shape), np.float32), density * speed * ratio, 0 * speed, 0
    for sending_flutter, speed_flutter in normals:
        share = np.maximum(speed * (1 + sending_noise * sending_flutter), scm.MIN_SPEED_MPH) * ratio
        sending = density * np.minimum(share, 1)
        for c in reversed(range(len(density) - 1)):  # the backward wave is a recurrence along the road
            most = jam[c + 1] * backward[c + 1] / (backward[c + 1] + speed[c + 1])
            receiving = np.minimum(np.maximum(most - density[c + 1] + leaving[c + 1], 0), through[c + 1])
            merged = np.minimum(arriving[c], receiving)
            leaving[c] = np.minimum(sending[c], (receiving - merged) / staying[c])
            entering[c + 1] = staying[c] * leaving[c] + merged
            if c:
                speed[c] = np.where(leaving[c] < sending[c], leaving[c] / ratio / (density[c] + EMPTY), speed[c])
        sums[0, :-1] += density[:-1]
        sums[1, :-1] += (density * speed)[:-1]
        momentum = np.roll(speed, 1, axis=0) * entering + speed * (density - leaving) + free * EMPTY
        density[1:-1] += (entering - leaving)[1:-1]
        jump = np.roll(density / jam, -1, axis=0) * jam - density
        carried = np.maximum(momentum / (density + EMPTY), scm.MIN_SPEED_MPH)
        kept = np.where(np.abs(jump) >= scm.FRONT_VPMPL * lanes, inertia_at_fronts, inertia)
        settled = equilibrium(density + (1 - scm.OWN_DENSITY_SHARE) * jump)
        speed[1:-1] = (kept * carried + (1 - kept) * settled + speed_noise * speed_flutter).clip(0, 1 / ratio)[1:-1]
        substeps += 1
    return _means(sums, substeps, road, free)


def run_filter(advance: Advance, model: Model, state: Floats, seen: Observations, local: Localisation) -> Floats:
    """The posterior mean and sd, (moment, variable, cell, time), of a model with no disturbances."""
    rng, (_, cells, particles) = np.random.default_rng(0), state.shape
    road, drive = model.road.astype(np.float32), model.drive.astype(np.float32)
    block, starts = np.arange(cells) // local.block, np.arange(0, cells, local.block)[:, None]
    moments = []
    for step in range(len(drive)):
        normals = (rng.standard_normal((model.draws, cells, particles), np.float32) for _ in range(model.substeps))
        outputs = advance(state, road, drive[step], model.constants, normals)
        _, variable, cell, value, sd = (column[seen.step == step] for column in seen)
        beyond = np.maximum(starts - cell, cell - starts - local.block + 1).clip(0, local.reach) / local.reach
        cost = (1 - beyond**2) ** 2 @ ((outputs[variable, cell] - value[:, None]) / sd[:, None]) ** 2 / 2
        weight = np.exp(cost.min(axis=1, keepdims=True) - cost)
        weight /= weight.sum(axis=1, keepdims=True)
        by_cell = weight.astype(np.float32)[block]
        mean, square = np.einsum("vcp,cp->vc", outputs, by_cell), np.einsum("vcp,vcp,cp->vc", outputs, outputs, by_cell)
        moments.append([mean, np.sqrt((square - mean**2).clip(min=0))])
        drawn = (weight.cumsum(axis=1) * particles + rng.random()).astype(int).clip(max=particles)
        drawn[:, -1] = particles
        parent = np.repeat(np.tile(np.arange(particles), len(starts)), np.diff(drawn, prepend=0).ravel())
        flat = np.arange(cells)[:, None] * particles + parent.reshape(-1, particles)[block]
        state[: at.SOURCE] = state[: at.SOURCE].reshape(-1, cells * particles).take(flat, axis=1)
    return np.moveaxis(moments, 0, -1)
