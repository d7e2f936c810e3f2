"""Pascale's twin experiment: a freeway whose true state is simulated by the stochastic LN-CTM itself."""

from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.state.particle import base, lnctm
from roadlake.models.state.particle.filter import CellObservations, Localisation, StateSpaceModel, run_filter
from roadlake.models.state.problem import Cells, Corridor, Ramps

LINKS = 71
LINK_MI = 0.2
STEP_S = 30
SUBSTEPS = 6
STEPS = 700
SENSORS = np.linspace(1, LINKS, 12).round().astype(int)  # cells, counting the upstream ghost as 0
ON_RAMPS = np.arange(4, LINKS, 6)
OFF_RAMPS = np.arange(8, LINKS, 6)
SENSOR_SD_VPMPL = 10.0
SPEED_SD_MPH = 2.0
LOCAL = Localisation(block_cells=3, radius_cells=6.0)
WHOLE_ROAD = Localisation(block_cells=LINKS + 2, radius_cells=1.0)
NO_OBSERVATIONS = CellObservations(*np.empty((5, 0)))


class Twin(NamedTuple):
    model: StateSpaceModel
    truth: Floats  # (variable, cell, time)
    observations: CellObservations


def make_twin(seed: int) -> Twin:
    rng = np.random.default_rng(seed)
    cells = LINKS + 2
    lanes = np.full(cells, 5.0)
    lanes[30:38] = lanes[63:] = 4
    free, wave, discharge = (rng.uniform(*span, cells) for span in ((62, 68), (11, 14), (1850, 2000)))
    road = np.array(
        [free, wave, lanes * discharge * (1 / free + 1 / wave), lanes * discharge, lanes * discharge * 1.08, lanes]
    )
    rush = np.interp(np.arange(STEPS) * STEP_S / 60, [0, 50, 150, 230, 350], [0.6, 1, 1, 0.7, 0.6])
    inputs = np.zeros((STEPS, base.INPUT_COUNT, cells))
    inputs[:, base.REFERENCE_VPM, 0] = 7400 * rush / free[0]
    inputs[:, base.ON_RAMP_VPH, ON_RAMPS] = rush[:, None] * rng.uniform(650, 950, len(ON_RAMPS))
    inputs[:, base.OFF_SHARE, OFF_RAMPS] = rng.uniform(0.07, 0.1, len(OFF_RAMPS))
    constants = lnctm.make_constants(STEP_S / SUBSTEPS, LINK_MI)
    none = np.empty(0)
    model = StateSpaceModel(lnctm.advance, road, inputs, constants, SUBSTEPS, lnctm.DRAWS, 3, none, none)
    truth = run_filter(model, initial_particles(model, 1), NO_OBSERVATIONS, LOCAL, seed)[0]
    step, cell = (a.ravel() for a in np.meshgrid(np.arange(STEPS), SENSORS))
    read = (truth[base.DENSITY_VPMPL, cell, step] + rng.normal(0, SENSOR_SD_VPMPL, step.size)).clip(min=0)
    variable = np.full(step.size, base.DENSITY_VPMPL)
    sd = np.full(step.size, SENSOR_SD_VPMPL)
    return Twin(model, truth, CellObservations(step, variable, cell, read, sd))


def initial_particles(model: StateSpaceModel, particles: int) -> Floats:
    return lnctm.initial_state(model.road, np.full(LINKS + 2, model.inputs[0, base.REFERENCE_VPM, 0]), particles)


def as_corridor(twin: Twin, seed: int) -> tuple[Corridor, Cells]:
    """What an agency would have: Poisson counts and noisy speeds at the sensors, and ramps that nobody measures."""
    rng = np.random.default_rng(seed)
    cells = Cells.between(0, LINKS * LINK_MI, LINK_MI)
    flow = rng.poisson(twin.truth[base.FLOW_VPH, SENSORS] * STEP_S / 3600) * 3600 / STEP_S
    speed = rng.normal(twin.truth[base.SPEED_MPH, SENSORS], SPEED_SD_MPH).clip(min=1)
    nodes = np.r_[ON_RAMPS, OFF_RAMPS]
    ramps = Ramps(nodes * LINK_MI, np.isin(nodes, ON_RAMPS), np.full((len(nodes), STEPS), np.nan))
    corridor = Corridor.from_speeds(cells.centre_mi[SENSORS - 1], speed, STEP_S)
    return corridor._replace(lanes=twin.model.road[base.LANES, SENSORS], flow_vph=flow, ramps=ramps), cells
