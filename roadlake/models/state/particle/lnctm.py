"""The stochastic link-node cell transmission model, LN-CTM (Pascale, Gomes and Nicoli, section 2).

A node joins a cell and its on-ramp to the next cell and an off-ramp.

- Capacity drop: demand is limited by the capacity, and supply by the lower discharge rate.
- Hysteresis: a free node whose demand exceeds its supply breaks down only by chance (the paper's min_p). A congested
  node stays congested until demand falls below supply.
- A free node passes its demand. A congested node passes its supply, and reduces all its inflows in proportion. Both
  flows are noisy.
"""

from statistics import NormalDist

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.compiled import compiled
from roadlake.models.state.particle import base
from roadlake.models.state.particle.base import ONE, ZERO, begin_step, cell_numbers, end_step
from roadlake.units import SECONDS_PER_HOUR

# This model's fields of the state. They belong to the node at the downstream end of the cell.
CONGESTED = 1  # 1 or 0
RAMP_QUEUE = 2  # the vehicles waiting on the on-ramp, as a density over one cell
FIELD_COUNT = 6
DRAWS = 2  # normal values per cell and substep: for the flow and for the breakdown

# The paper's values, which apply to a step of PAPER_STEP_S.
PAPER_STEP_S = 5.0
BREAKDOWN_CHANCE = 0.4  # p_h
DEMAND_NOISE_VPHPL = 100.0
SUPPLY_NOISE_VPHPL = 400.0

MIN_DEMAND_VPH = np.float32(1e-3)  # avoids a division by zero
RAMP_CAPACITY_VPH = np.float32(2000)  # the most that a ramp's queue adds to its demand
MAX_QUEUE_VPM = np.float32(500)  # further vehicles are dropped


def make_constants(substep_s: float, cell_mi: float, noise: float = 1.0, breakdown: float = BREAKDOWN_CHANCE) -> Floats:
    """The constants of `advance`: the `breakdown` chance and `noise` times the paper's noises, for `substep_s`."""
    chance = 1 - (1 - breakdown) ** (substep_s / PAPER_STEP_S)
    # A standard normal value lies below this threshold with that chance.
    threshold = NormalDist().inv_cdf(chance) if 0 < chance < 1 else np.inf * (chance - 0.5)
    noise_scale = noise * np.sqrt(PAPER_STEP_S / substep_s)
    dt_dx = substep_s / SECONDS_PER_HOUR / cell_mi
    return np.array([dt_dx, noise_scale * DEMAND_NOISE_VPHPL, noise_scale * SUPPLY_NOISE_VPHPL, threshold], np.float32)


def initial_state(road: Floats, density_vpm: Floats, particles: int) -> Floats:
    """Identical particles with these densities, (cell,), and no queue on any ramp."""
    state = np.zeros((FIELD_COUNT, len(density_vpm), particles), np.float32)
    state[base.DENSITY] = density_vpm[:, None]
    state[CONGESTED] = (density_vpm * road[base.FREE_MPH] > road[base.CAPACITY_VPH])[:, None]
    return state


@compiled
def advance(
    state: Floats, outputs: Floats, road: Floats, inputs: Floats, constants: Floats, noise: Floats, noise_offsets: Ints
) -> None:
    """Equations 2 to 9 over one step. `filter.StateSpaceModel` describes the arguments."""
    _, cells, particles = state.shape
    dt_dx = constants[0]  # hours per mile
    demand_noise_vphpl = constants[1]
    supply_noise_vphpl = constants[2]
    breakdown_threshold = constants[3]
    dx_dt = ONE / dt_dx
    free_mph, capacity_factor = begin_step(state, outputs, road, inputs)
    inflow = np.zeros(particles, np.float32)  # into the current cell, from the node before it
    nodes = cell_numbers(0, cells - 1, 1)
    for substep in range(len(noise_offsets)):
        for c in nodes:
            # The cell upstream of the node.
            density = state[base.DENSITY, c]
            free_speed = free_mph[c]
            capacity = road[base.CAPACITY_VPH, c]
            factor = capacity_factor[c]
            demand_sd = demand_noise_vphpl * road[base.LANES, c]
            density_sum = outputs[base.DENSITY_VPMPL, c]
            flow_sum = outputs[base.FLOW_VPH, c]
            density_gain = dt_dx if c else ZERO  # the ghost cell keeps its density

            # The cell downstream of the node.
            next_density = state[base.DENSITY, c + 1]
            next_factor = capacity_factor[c + 1]
            discharge = road[base.DISCHARGE_VPH, c + 1]
            wave = road[base.WAVE_MPH, c + 1]
            jam = road[base.JAM_VPM, c + 1]
            supply_sd = supply_noise_vphpl * road[base.LANES, c + 1]

            # The node.
            congested = state[CONGESTED, c]
            ramp_queue = state[RAMP_QUEUE, c]
            ramp_arrivals = inputs[base.ON_RAMP_VPH, c]
            through_share = ONE - inputs[base.OFF_SHARE, c]
            flow_draw = noise[noise_offsets[substep, 0, c] :]
            breakdown_draw = noise[noise_offsets[substep, 1, c] :]

            for p in range(particles):
                rho = density[p]
                space = max(jam - next_density[p], ZERO)
                waiting = ramp_queue[p]
                mainline_demand = min(free_speed[p] * rho, capacity * factor[p])  # eq. 3
                ramp_demand = ramp_arrivals + min(waiting * dx_dt, RAMP_CAPACITY_VPH)
                supply = min(wave * space, discharge) * next_factor[p]  # eq. 4
                demand = max(through_share * mainline_demand + ramp_demand, MIN_DEMAND_VPH)

                may_break_down = (congested[p] > ZERO) | (breakdown_draw[p] < breakdown_threshold)
                is_congested = (demand > supply) & may_break_down  # eq. 7 and 8
                mean_flow = supply if is_congested else demand
                flow_sd = supply_sd if is_congested else demand_sd
                # Eq. 9. The noise is clipped equally on both sides. Otherwise an empty road would gain speed from it.
                flow_noise = min(max(flow_draw[p] * flow_sd, -mean_flow), mean_flow)

                inverse_demand = ONE / demand
                served_share = min(mean_flow + flow_noise, space * dx_dt) * inverse_demand  # eq. 5
                outflow = min(served_share * mainline_demand, rho * dx_dt)  # eq. 6
                ramp_flow = min(served_share, ONE) * ramp_demand

                density_sum[p] += rho
                flow_sum[p] += mean_flow * inverse_demand * mainline_demand
                congested[p] = ONE if is_congested else ZERO
                ramp_queue[p] = min(max(waiting + dt_dx * (ramp_arrivals - ramp_flow), ZERO), MAX_QUEUE_VPM)
                density[p] = max(rho + density_gain * (inflow[p] - outflow), ZERO)  # eq. 2
                inflow[p] = through_share * outflow + ramp_flow
    end_step(outputs, road, free_mph, len(noise_offsets))
