"""The stochastic compositional model, SCM (Offor, Algorithm 1, after Boel and Mihaylova).

A cell has a density and a speed. Vehicles are counted per mile of cell. The fitted fundamental diagram supplies the
vehicle length A = 1 / ρ_jam, the time gap t_d = 1 / (w·ρ_jam), and the equilibrium speed
min(v_free, w·(ρ_jam − ρ) / ρ). An off-ramp takes its share of what leaves a cell, and on-ramps have priority.
"""

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.compiled import compiled
from roadlake.models.state.particle import base
from roadlake.models.state.particle.base import EMPTY_VPM, ONE, ZERO, begin_step, cell_numbers, end_step
from roadlake.units import SECONDS_PER_HOUR

SPEED = 1  # this model's field of the state, in mph
FIELD_COUNT = 5
DRAWS = 2  # normal values per cell and substep: for the sending flow and for the speed

# The thesis gives no values for the following. The inertias and noises apply to a step of REFERENCE_STEP_S.
REFERENCE_STEP_S = 10.0
# Drivers look one cell ahead. On cells shorter than this they must react sooner, or queues would hardly drain.
REFERENCE_CELL_MI = 0.1
INERTIA = 0.3  # β, the share of its speed that traffic keeps
INERTIA_AT_FRONTS = 0.01  # β where the density jumps
FRONT_VPMPL = np.float32(5)  # a jump in density of this size is a front
SENDING_NOISE = 0.03  # as a share of the vehicles sent
SPEED_NOISE_MPH = 1.0
LOCAL_DENSITY_WEIGHT = np.float32(0.7)  # φ in the anticipated density; the rest is the density of the next cell
MIN_SPEED_MPH = np.float32(1)  # lets standing traffic start again


def make_constants(substep_s: float, cell_mi: float, noise: float = 1.0) -> Floats:
    """The constants of `advance`: the inertias and `noise` times the default noises, for `substep_s`."""
    reference_steps = substep_s / REFERENCE_STEP_S * max(1, REFERENCE_CELL_MI / cell_mi)
    constants = [
        substep_s / SECONDS_PER_HOUR / cell_mi,
        noise * SENDING_NOISE / np.sqrt(reference_steps),
        noise * SPEED_NOISE_MPH * np.sqrt(reference_steps),
        INERTIA_AT_FRONTS**reference_steps,
        INERTIA**reference_steps,
    ]
    return np.array(constants, np.float32)


def initial_state(road: Floats, density_vpm: Floats, particles: int) -> Floats:
    """Identical particles with these densities, (cell,), at their equilibrium speeds."""
    state = np.zeros((FIELD_COUNT, len(density_vpm), particles), np.float32)
    queue_mph = road[base.WAVE_MPH] * (road[base.JAM_VPM] - density_vpm) / (density_vpm + EMPTY_VPM)
    state[base.DENSITY] = density_vpm[:, None]
    state[SPEED] = queue_mph.clip(0, road[base.FREE_MPH])[:, None]
    return state


@compiled
def advance(
    state: Floats, outputs: Floats, road: Floats, inputs: Floats, constants: Floats, noise: Floats, noise_offsets: Ints
) -> None:
    """Equations 3.6 to 3.14 over one step. `filter.StateSpaceModel` describes the arguments."""
    _, cells, particles = state.shape
    dt_dx = constants[0]  # hours per mile
    free_mph, capacity_factor = begin_step(state, outputs, road, inputs)
    # The vehicles per mile that move in a substep: [0] those that leave each cell, [1] those that enter the next.
    moved = np.empty((2, cells, particles), np.float32)
    for ghost in (0, cells - 1):
        for p in range(particles):
            density = state[base.DENSITY, ghost, p]
            wave = road[base.WAVE_MPH, ghost] * capacity_factor[ghost, p]
            state[SPEED, ghost, p] = _equilibrium_speed(density, free_mph[ghost, p], wave, road[base.JAM_VPM, ghost])
            moved[0, ghost, p] = density * state[SPEED, ghost, p] * dt_dx

    nodes = cell_numbers(cells - 2, cells - 1, -1)
    for substep in range(len(noise_offsets)):
        offsets = noise_offsets[substep]
        _move_vehicles(state, outputs, road, inputs, constants, noise, offsets[0], nodes, capacity_factor, moved)
        _update_cells(state, road, constants, noise, offsets[1], nodes[:-1], free_mph, capacity_factor, moved)
    end_step(outputs, road, free_mph, len(noise_offsets))


@compiled
def _move_vehicles(
    state: Floats,
    outputs: Floats,
    road: Floats,
    inputs: Floats,
    constants: Floats,
    noise: Floats,
    noise_offsets: Ints,
    nodes: Ints,
    capacity_factor: Floats,
    moved: Floats,
) -> None:
    """Equations 3.6 to 3.10: fill `moved`, and slow down the cells that cannot send all their vehicles.

    `nodes` runs against the traffic, because what a cell can receive depends on what leaves it.
    """
    particles = state.shape[2]
    dt_dx = constants[0]
    dx_dt = ONE / dt_dx
    sending_noise = constants[1]
    for c in nodes:
        # The cell upstream of the node.
        density = state[base.DENSITY, c]
        speed = state[SPEED, c]
        leaving = moved[0, c]
        density_sum = outputs[base.DENSITY_VPMPL, c]
        flow_sum = outputs[base.FLOW_VPH, c]

        # The cell downstream of the node.
        next_density = state[base.DENSITY, c + 1]
        next_speed = state[SPEED, c + 1]
        next_leaving = moved[0, c + 1]
        next_factor = capacity_factor[c + 1]
        entering = moved[1, c]
        fitted_wave = road[base.WAVE_MPH, c + 1]
        jam = road[base.JAM_VPM, c + 1]
        capacity = dt_dx * road[base.CAPACITY_VPH, c + 1]

        # The node.
        ramp_arrivals = inputs[base.ON_RAMP_VPH, c] * dt_dx
        through_share = ONE - inputs[base.OFF_SHARE, c]
        draw = noise[noise_offsets[c] :]

        for p in range(particles):
            rho = density[p]
            wave = fitted_wave * next_factor[p]
            sending_share = max(speed[p] * (ONE + sending_noise * draw[p]), MIN_SPEED_MPH) * dt_dx
            sending = rho * min(sending_share, ONE)  # eq. 3.6
            max_density = jam * wave / (wave + next_speed[p])  # eq. 3.7
            space = max(max_density - next_density[p] + next_leaving[p], ZERO)
            receiving = min(space, capacity * next_factor[p])  # eq. 3.8
            from_ramp = min(ramp_arrivals, receiving)
            sent = min(sending, (receiving - from_ramp) / through_share)  # eq. 3.9 and 3.10
            constrained_speed = sent * dx_dt / (rho + EMPTY_VPM)
            new_speed = constrained_speed if (sent < sending) & (c > 0) else speed[p]

            speed[p] = new_speed
            leaving[p] = sent
            entering[p] = through_share * sent + from_ramp
            density_sum[p] += rho
            flow_sum[p] += rho * new_speed


@compiled
def _update_cells(
    state: Floats,
    road: Floats,
    constants: Floats,
    noise: Floats,
    noise_offsets: Ints,
    inner_cells: Ints,
    free_mph: Floats,
    capacity_factor: Floats,
    moved: Floats,
) -> None:
    """Equations 3.11 to 3.14: the new density and speed of each cell.

    `inner_cells` runs against the traffic, because a cell needs the old speed upstream and the new density downstream.
    """
    particles = state.shape[2]
    max_speed = ONE / constants[0]  # one cell per substep
    speed_noise = constants[2]
    inertia_at_fronts = constants[3]
    inertia = constants[4]
    for c in inner_cells:
        density = state[base.DENSITY, c]
        speed = state[SPEED, c]
        previous_speed = state[SPEED, c - 1]
        next_density = state[base.DENSITY, c + 1]
        leaving = moved[0, c]
        entering = moved[1, c - 1]
        free_speed = free_mph[c]
        factor = capacity_factor[c]
        wave = road[base.WAVE_MPH, c]
        jam = road[base.JAM_VPM, c]
        jam_ratio = jam / road[base.JAM_VPM, c + 1]  # makes densities comparable where the number of lanes changes
        front = FRONT_VPMPL * road[base.LANES, c]
        draw = noise[noise_offsets[c] :]
        for p in range(particles):
            remaining = density[p] - leaving[p]
            new_density = remaining + entering[p]  # eq. 3.11 and 3.12
            jump = next_density[p] * jam_ratio - new_density
            anticipated_density = new_density + (ONE - LOCAL_DENSITY_WEIGHT) * jump  # eq. 3.13
            momentum = previous_speed[p] * entering[p] + speed[p] * remaining + free_speed[p] * EMPTY_VPM
            convected_speed = max(momentum / (new_density + EMPTY_VPM), MIN_SPEED_MPH)  # eq. 3.14
            beta = inertia_at_fronts if abs(jump) >= front else inertia
            equilibrium = _equilibrium_speed(anticipated_density, free_speed[p], wave * factor[p], jam)
            new_speed = beta * convected_speed + (ONE - beta) * equilibrium + speed_noise * draw[p]

            density[p] = new_density
            speed[p] = min(max(new_speed, ZERO), max_speed)


@compiled
def _equilibrium_speed(density: np.float32, free_mph: np.float32, wave_mph: np.float32, jam: np.float32) -> np.float32:
    return min(free_mph, wave_mph * max(jam - density, ZERO) / (density + EMPTY_VPM))
