"""The stochastic link-node cell transmission model (Pascale, Gomes and Nicoli, section 2)."""

from statistics import NormalDist

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.compiled import compiled
from roadlake.models.state.particle import layout as at
from roadlake.models.state.particle.stepping import ONE, ZERO, begin_step, cell_numbers, end_step
from roadlake.units import SECONDS_PER_HOUR

CONGESTED, RAMP_QUEUE = 1, 2  # its own fields: of the node that ends the cell; the queue is spread over one cell
DRAWS = 2

BREAKDOWN_CHANCE = 0.4  # p_h
DEMAND_NOISE_VPHPL = 100.0
SUPPLY_NOISE_VPHPL = 400.0
PAPER_STEP_S = 5.0  # the three above are per step of this length
MIN_DEMAND_VPH = np.float32(1e-3)
RAMP_CAPACITY_VPH = np.float32(2000)  # the most that a ramp's queue adds to its demand
MAX_QUEUE_VPM = np.float32(500)


def constants(substep_s: float, cell_mi: float, noise: float = 1.0, breakdown: float = BREAKDOWN_CHANCE) -> Floats:
    """What `advance` needs, with the paper's chance and `noise` times its noises carried over to `substep_s`."""
    chance = 1 - (1 - breakdown) ** (substep_s / PAPER_STEP_S)
    threshold = NormalDist().inv_cdf(chance) if 0 < chance < 1 else np.inf * (chance - 0.5)
    scale = noise * np.sqrt(PAPER_STEP_S / substep_s)
    return np.array(
        [substep_s / SECONDS_PER_HOUR / cell_mi, scale * DEMAND_NOISE_VPHPL, scale * SUPPLY_NOISE_VPHPL, threshold],
        np.float32,
    )


def initial(road: Floats, density_vpm: Floats, particles: int) -> Floats:
    """Alike particles at these densities, (cell,), with no queue on any ramp."""
    state = np.zeros((6, len(density_vpm), particles), np.float32)
    state[at.DENSITY] = density_vpm[:, None]
    state[CONGESTED] = (density_vpm * road[at.FREE_MPH] > road[at.CAPACITY_VPH])[:, None]
    return state


@compiled
def advance(
    state: Floats, outputs: Floats, road: Floats, drive: Floats, constants: Floats, noise: Floats, picks: Ints
) -> None:
    """Eq. 2 to 9 over one step. A node joins a cell and its on-ramp to the next cell and an off-ramp.

    Demand is capped by the capacity and supply by the lower discharge rate: the capacity drop. A free node whose
    demand exceeds supply breaks down only by chance (min_p), and a congested one stays so until demand falls below
    supply: the hysteresis. A congested node scales all its inputs alike, and passes the noisy supply; a free one
    passes the noisy demand.
    """
    _, cells, particles = state.shape
    hours_per_mi, demand_noise, supply_noise, breakdown_below = constants[0], constants[1], constants[2], constants[3]
    mi_per_hour = ONE / hours_per_mi
    free_mph, room = begin_step(state, outputs, road, drive)
    entering = np.zeros(particles, np.float32)
    nodes = cell_numbers(0, cells - 1, 1)
    for substep in range(len(picks)):
        for c in nodes:
            density, ahead = state[at.DENSITY, c], state[at.DENSITY, c + 1]
            congested, queue = state[CONGESTED, c], state[RAMP_QUEUE, c]
            density_sum, flow_sum = outputs[at.DENSITY_VPMPL, c], outputs[at.FLOW_VPH, c]
            speed, room_here, room_ahead = free_mph[c], room[c], room[c + 1]
            flutter, chance = noise[picks[substep, 0, c] :], noise[picks[substep, 1, c] :]
            capacity, discharge = road[at.CAPACITY_VPH, c], road[at.DISCHARGE_VPH, c + 1]
            wave, jam = road[at.WAVE_MPH, c + 1], road[at.JAM_VPM, c + 1]
            arriving, staying = drive[at.ON_RAMP_VPH, c], ONE - drive[at.OFF_SHARE, c]
            demand_sd, supply_sd = demand_noise * road[at.LANES, c], supply_noise * road[at.LANES, c + 1]
            gain = hours_per_mi if c else ZERO  # the ghost keeps its density
            for p in range(particles):
                here, space, waiting = density[p], max(jam - ahead[p], ZERO), queue[p]
                sending = min(speed[p] * here, capacity * room_here[p])  # eq. 3
                merging = arriving + min(waiting * mi_per_hour, RAMP_CAPACITY_VPH)
                supply = min(wave * space, discharge) * room_ahead[p]  # eq. 4
                demand = max(staying * sending + merging, MIN_DEMAND_VPH)
                blocked = (demand > supply) & ((congested[p] > ZERO) | (chance[p] < breakdown_below))  # eq. 7, 8
                usual = supply if blocked else demand
                # Eq. 9. The noise is cut on both sides alike, or an empty road would gain speed from it.
                wobble = min(max(flutter[p] * (supply_sd if blocked else demand_sd), -usual), usual)
                inverse = ONE / demand
                scale = min(usual + wobble, space * mi_per_hour) * inverse  # eq. 5
                leaving = min(scale * sending, here * mi_per_hour)  # eq. 6
                merged = min(scale, ONE) * merging
                density_sum[p] += here
                flow_sum[p] += usual * inverse * sending
                congested[p] = ONE if blocked else ZERO
                queue[p] = min(max(waiting + hours_per_mi * (arriving - merged), ZERO), MAX_QUEUE_VPM)
                density[p] = max(here + gain * (entering[p] - leaving), ZERO)  # eq. 2
                entering[p] = staying * leaving + merged
    end_step(outputs, road, free_mph, len(picks))
