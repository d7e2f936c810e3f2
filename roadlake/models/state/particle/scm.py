"""The stochastic compositional model (Offor, Algorithm 1, after Boel and Mihaylova)."""

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.compiled import compiled
from roadlake.models.state.particle import layout as at
from roadlake.models.state.particle.stepping import EMPTY_VPM, ONE, ZERO, begin_step, cell_numbers, end_step
from roadlake.units import SECONDS_PER_HOUR

SPEED = 1  # its own field, in mph
DRAWS = 2

# The thesis gives no values for these. They are per step of REFERENCE_STEP_S.
REFERENCE_STEP_S = 10.0
SHORTEST_CELL_MI = 0.1  # drivers look one cell ahead: on shorter ones they must react sooner, or queues hardly drain
INERTIA_AT_FRONTS, INERTIA = (
    0.01,
    0.3,
)  # β: the share of its speed that traffic keeps, where density jumps and elsewhere
SENDING_NOISE = 0.03  # as a share of the vehicles sent
SPEED_NOISE_MPH = 1.0
OWN_DENSITY_SHARE = np.float32(0.7)  # φ: the rest is the density that drivers see ahead
FRONT_VPMPL = np.float32(5)
MIN_SPEED_MPH = np.float32(1)


def constants(substep_s: float, cell_mi: float, noise: float = 1.0) -> Floats:
    """What `advance` needs, with `noise` times the usual noises, carried over to `substep_s`."""
    steps = substep_s / REFERENCE_STEP_S * max(1, SHORTEST_CELL_MI / cell_mi)
    noises = noise * SENDING_NOISE / np.sqrt(steps), noise * SPEED_NOISE_MPH * np.sqrt(steps)
    return np.array(
        [substep_s / SECONDS_PER_HOUR / cell_mi, *noises, INERTIA_AT_FRONTS**steps, INERTIA**steps], np.float32
    )


def initial(road: Floats, density_vpm: Floats, particles: int) -> Floats:
    """Alike particles at these densities, (cell,), and their equilibrium speeds."""
    state = np.zeros((5, len(density_vpm), particles), np.float32)
    queued_mph = road[at.WAVE_MPH] * (road[at.JAM_VPM] - density_vpm) / (density_vpm + EMPTY_VPM)
    state[at.DENSITY], state[SPEED] = density_vpm[:, None], queued_mph.clip(0, road[at.FREE_MPH])[:, None]
    return state


@compiled
def advance(
    state: Floats, outputs: Floats, road: Floats, drive: Floats, constants: Floats, noise: Floats, picks: Ints
) -> None:
    """Eq. 3.6 to 3.14 over one step, with vehicles counted per mile of cell.

    The fitted diagram supplies the vehicle length A = 1 / ρ_jam, the time gap t_d = 1 / (w·ρ_jam) and the equilibrium
    speed min(v_free, w·(ρ_jam − ρ) / ρ). Off-ramps take their share of what leaves a cell, and on-ramps go first.
    """
    _, cells, particles = state.shape
    hours_per_mi, sending_noise, speed_noise = constants[0], constants[1], constants[2]
    inertia_at_fronts, inertia, top_mph = constants[3], constants[4], ONE / constants[0]
    free_mph, room = begin_step(state, outputs, road, drive)
    moved = np.empty((2, cells, particles), np.float32)  # what leaves each cell, and what enters the next
    for c in (0, cells - 1):
        for p in range(particles):
            density = state[at.DENSITY, c, p]
            state[SPEED, c, p] = _equilibrium(
                density, free_mph[c, p], road[at.WAVE_MPH, c] * room[c, p], road[at.JAM_VPM, c]
            )
            moved[0, c, p] = density * state[SPEED, c, p] * hours_per_mi
    nodes = cell_numbers(cells - 2, cells - 1, -1)
    for substep in range(len(picks)):
        for c in nodes:  # the backward wave
            density, speed, leaving, entering = state[at.DENSITY, c], state[SPEED, c], moved[0, c], moved[1, c]
            ahead, speed_ahead, leaving_ahead = state[at.DENSITY, c + 1], state[SPEED, c + 1], moved[0, c + 1]
            density_sum, flow_sum = outputs[at.DENSITY_VPMPL, c], outputs[at.FLOW_VPH, c]
            flutter, room_ahead = noise[picks[substep, 0, c] :], room[c + 1]
            wave, jam = road[at.WAVE_MPH, c + 1], road[at.JAM_VPM, c + 1]
            arriving, staying = drive[at.ON_RAMP_VPH, c] * hours_per_mi, ONE - drive[at.OFF_SHARE, c]
            through = hours_per_mi * road[at.CAPACITY_VPH, c + 1]
            for p in range(particles):
                here, backward = density[p], wave * room_ahead[p]
                share = max(speed[p] * (ONE + sending_noise * flutter[p]), MIN_SPEED_MPH) * hours_per_mi
                sending = here * min(share, ONE)  # eq. 3.6
                most = jam * backward / (backward + speed_ahead[p])  # eq. 3.7
                receiving = min(max(most - ahead[p] + leaving_ahead[p], ZERO), through * room_ahead[p])  # eq. 3.8
                merged = min(arriving, receiving)
                sent = min(sending, (receiving - merged) / staying)  # eq. 3.9, 3.10
                held_mph = sent * top_mph / (here + EMPTY_VPM)
                now = held_mph if (sent < sending) & (c > 0) else speed[p]
                speed[p], leaving[p], entering[p] = now, sent, staying * sent + merged
                density_sum[p] += here
                flow_sum[p] += here * now
        for c in nodes[:-1]:  # downstream first: a cell needs the old speed behind, the new density ahead
            density, speed, speed_behind = state[at.DENSITY, c], state[SPEED, c], state[SPEED, c - 1]
            leaving, entering, ahead = moved[0, c], moved[1, c - 1], state[at.DENSITY, c + 1]
            flutter, free, room_here = noise[picks[substep, 1, c] :], free_mph[c], room[c]
            wave, jam, front = road[at.WAVE_MPH, c], road[at.JAM_VPM, c], FRONT_VPMPL * road[at.LANES, c]
            widening = jam / road[at.JAM_VPM, c + 1]
            for p in range(particles):
                stayed = density[p] - leaving[p]
                now = stayed + entering[p]  # eq. 3.11, 3.12
                jump = ahead[p] * widening - now
                anticipated = now + (ONE - OWN_DENSITY_SHARE) * jump  # eq. 3.13
                momentum = speed_behind[p] * entering[p] + speed[p] * stayed + free[p] * EMPTY_VPM
                carried = max(momentum / (now + EMPTY_VPM), MIN_SPEED_MPH)  # eq. 3.14
                kept = inertia_at_fronts if abs(jump) >= front else inertia
                settled = _equilibrium(anticipated, free[p], wave * room_here[p], jam)
                density[p] = now
                speed[p] = min(max(kept * carried + (ONE - kept) * settled + speed_noise * flutter[p], ZERO), top_mph)
    end_step(outputs, road, free_mph, len(picks))


@compiled
def _equilibrium(density: np.float32, free_mph: np.float32, wave_mph: np.float32, jam: np.float32) -> np.float32:
    return min(free_mph, wave_mph * max(jam - density, ZERO) / (density + EMPTY_VPM))
