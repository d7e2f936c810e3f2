"""The traffic models and the localised filter in vectorised NumPy: the tests' reference and the timing's peer."""

from collections.abc import Callable, Iterable

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.state.particle import base, lnctm, scm
from roadlake.models.state.particle.filter import CellObservations, Localisation, StateSpaceModel

# (state, road, inputs, constants, normal values (draw, cell, particle) for each substep) -> outputs
Advance = Callable[[Floats, Floats, Floats, Floats, Iterable[Floats]], Floats]
EMPTY = base.EMPTY_VPM


def _begin(state: Floats, road: Floats, inputs: Floats) -> tuple[Floats, Floats]:
    density = state[base.DENSITY]
    reference = inputs[base.REFERENCE_VPM]
    density[[0, -1]] = reference[[0, -1]]
    density += state[base.SOURCE_NOISE] * (
        inputs[base.SOURCE_SD_VPM] + inputs[base.MISFIT_SHARE] * np.abs(reference - density)
    )
    density.clip(0, road[base.JAM_VPM], out=density)
    speed_factor = (1 + inputs[base.SPEED_FACTOR_SD] * state[base.SPEED_FACTOR_NOISE]).clip(
        base.MIN_FACTOR, base.MAX_SPEED_FACTOR
    )
    capacity_factor = (1 + inputs[base.CAPACITY_FACTOR_SD] * state[base.CAPACITY_FACTOR_NOISE]).clip(
        base.MIN_FACTOR, base.MAX_CAPACITY_FACTOR
    )
    return road[base.FREE_MPH] * speed_factor, capacity_factor


def _means(sums: Floats, substeps: int, road: Floats, free: Floats) -> Floats:
    density, flow = sums
    return np.stack([density / substeps / road[base.LANES], flow / substeps, (flow + EMPTY * free) / (density + EMPTY)])


def advance_lnctm(state: Floats, road: Floats, inputs: Floats, constants: Floats, normals: Iterable[Floats]) -> Floats:
    road = road[..., None]
    inputs = inputs[..., None]
    ratio, demand_noise, supply_noise, breakdown_below = constants
    free, capacity_factor = _begin(state, road, inputs)
    _, wave, jam, discharge, capacity, lanes = road
    density = state[base.DENSITY]
    congested = state[lnctm.CONGESTED, :-1]
    queue = state[lnctm.RAMP_QUEUE, :-1]
    arriving = inputs[base.ON_RAMP_VPH, :-1]
    through_share = 1 - inputs[base.OFF_SHARE, :-1]
    sums = np.zeros((2, *density.shape), np.float32)
    limit = capacity * capacity_factor
    substeps = 0
    for flow_draw, chance in normals:
        space = np.maximum(jam - density, 0)[1:]
        sending = np.minimum(free * density, limit)[:-1]
        merging = arriving + np.minimum(queue / ratio, lnctm.RAMP_CAPACITY_VPH)
        supply = np.minimum(wave[1:] * space, discharge[1:]) * capacity_factor[1:]
        demand = np.maximum(through_share * sending + merging, lnctm.MIN_DEMAND_VPH)
        blocked = (demand > supply) & ((congested > 0) | (chance[:-1] < breakdown_below))
        mean_flow = np.where(blocked, supply, demand)
        flow_noise = flow_draw[:-1] * np.where(blocked, supply_noise * lanes[1:], demand_noise * lanes[:-1])
        scale = np.minimum(mean_flow + flow_noise.clip(-mean_flow, mean_flow), space / ratio) / demand
        leaving = np.minimum(scale * sending, density[:-1] / ratio)
        merged = np.minimum(scale, 1) * merging
        sums[0, :-1] += density[:-1]
        sums[1, :-1] += mean_flow / demand * sending
        congested[:] = blocked
        queue[:] = (queue + ratio * (arriving - merged)).clip(0, lnctm.MAX_QUEUE_VPM)
        density[1:-1] += ratio * ((through_share * leaving + merged)[:-1] - leaving[1:])
        substeps += 1
    return _means(sums, substeps, road, free)


def advance_scm(state: Floats, road: Floats, inputs: Floats, constants: Floats, normals: Iterable[Floats]) -> Floats:
    road = road[..., None]
    inputs = inputs[..., None]
    ratio, sending_noise, speed_noise, inertia_at_fronts, inertia = constants
    free, capacity_factor = _begin(state, road, inputs)
    _, wave, jam, _, capacity, lanes = road
    density = state[base.DENSITY]
    speed = state[scm.SPEED]
    backward = wave * capacity_factor
    arriving = inputs[base.ON_RAMP_VPH] * ratio
    through_share = 1 - inputs[base.OFF_SHARE]
    through = ratio * capacity * capacity_factor

    def equilibrium(at_density: Floats) -> Floats:
        return np.minimum(free, backward * np.maximum(jam - at_density, 0) / (at_density + EMPTY))

    speed[[0, -1]] = equilibrium(density)[[0, -1]]
    sums = np.zeros((2, *density.shape), np.float32)
    leaving = density * speed * ratio
    entering = 0 * speed
    substeps = 0
    for sending_draw, speed_draw in normals:
        share = np.maximum(speed * (1 + sending_noise * sending_draw), scm.MIN_SPEED_MPH) * ratio
        sending = density * np.minimum(share, 1)
        for c in reversed(range(len(density) - 1)):  # the backward wave is a recurrence along the road
            limit = jam[c + 1] * backward[c + 1] / (backward[c + 1] + speed[c + 1])
            receiving = np.minimum(np.maximum(limit - density[c + 1] + leaving[c + 1], 0), through[c + 1])
            merged = np.minimum(arriving[c], receiving)
            leaving[c] = np.minimum(sending[c], (receiving - merged) / through_share[c])
            entering[c + 1] = through_share[c] * leaving[c] + merged
            if c:
                speed[c] = np.where(leaving[c] < sending[c], leaving[c] / ratio / (density[c] + EMPTY), speed[c])
        sums[0, :-1] += density[:-1]
        sums[1, :-1] += (density * speed)[:-1]
        momentum = np.roll(speed, 1, axis=0) * entering + speed * (density - leaving) + free * EMPTY
        density[1:-1] += (entering - leaving)[1:-1]
        jump = np.roll(density / jam, -1, axis=0) * jam - density
        convected_speed = np.maximum(momentum / (density + EMPTY), scm.MIN_SPEED_MPH)
        beta = np.where(np.abs(jump) >= scm.FRONT_VPMPL * lanes, inertia_at_fronts, inertia)
        equilibrium_speed = equilibrium(density + (1 - scm.LOCAL_DENSITY_WEIGHT) * jump)
        speed[1:-1] = (beta * convected_speed + (1 - beta) * equilibrium_speed + speed_noise * speed_draw).clip(
            0, 1 / ratio
        )[1:-1]
        substeps += 1
    return _means(sums, substeps, road, free)


def run_filter(
    advance: Advance, model: StateSpaceModel, state: Floats, observations: CellObservations, local: Localisation
) -> Floats:
    """The posterior mean and sd, (moment, variable, cell, time), of a model with no disturbances."""
    rng = np.random.default_rng(0)
    (_, cells, particles) = state.shape
    road = model.road.astype(np.float32)
    inputs = model.inputs.astype(np.float32)
    block = np.arange(cells) // local.block_cells
    starts = np.arange(0, cells, local.block_cells)[:, None]
    moments = []
    for step in range(len(inputs)):
        normals = (rng.standard_normal((model.draws, cells, particles), np.float32) for _ in range(model.substeps))
        outputs = advance(state, road, inputs[step], model.constants, normals)
        _, variable, cell, value, sd = (column[observations.step == step] for column in observations)
        beyond = (
            np.maximum(starts - cell, cell - starts - local.block_cells + 1).clip(0, local.radius_cells)
            / local.radius_cells
        )
        cost = (1 - beyond**2) ** 2 @ ((outputs[variable, cell] - value[:, None]) / sd[:, None]) ** 2 / 2
        weight = np.exp(cost.min(axis=1, keepdims=True) - cost)
        weight /= weight.sum(axis=1, keepdims=True)
        by_cell = weight.astype(np.float32)[block]
        mean = np.einsum("vcp,cp->vc", outputs, by_cell)
        square = np.einsum("vcp,vcp,cp->vc", outputs, outputs, by_cell)
        moments.append([mean, np.sqrt((square - mean**2).clip(min=0))])
        drawn = (weight.cumsum(axis=1) * particles + rng.random()).astype(int).clip(max=particles)
        drawn[:, -1] = particles
        parent = np.repeat(np.tile(np.arange(particles), len(starts)), np.diff(drawn, prepend=0).ravel())
        flat = np.arange(cells)[:, None] * particles + parent.reshape(-1, particles)[block]
        state[: base.SOURCE_NOISE] = state[: base.SOURCE_NOISE].reshape(-1, cells * particles).take(flat, axis=1)
    return np.moveaxis(moments, 0, -1)
