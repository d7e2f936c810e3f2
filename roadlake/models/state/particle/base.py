"""What the two traffic models share: the layout of their arrays, and how a step begins and ends.

Both models have a ghost cell at each end. Inside the models, density and flow are for all lanes together. A ramp meets
the road at the node at the downstream end of its cell.

Each particle carries three disturbances, which let the filter follow events that the model does not know: a source of
unobserved vehicles, a factor on the free-flow speed, and a factor on the capacity.
"""

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.compiled import compiled
from roadlake.models.state.problem import Cells

# The rows of `road`, (property, cell).
FREE_MPH = 0
WAVE_MPH = 1
JAM_VPM = 2
DISCHARGE_VPH = 3
CAPACITY_VPH = 4
LANES = 5

# The rows of `inputs` for one step, (input, cell).
ON_RAMP_VPH = 0
OFF_SHARE = 1  # of the flow that leaves the cell
REFERENCE_VPM = 2  # the density that the nearest stations suggest
SOURCE_SD_VPM = 3
MISFIT_SHARE = 4  # this share of a particle's distance from the reference density is added to the sd of the source
SPEED_FACTOR_SD = 5
CAPACITY_FACTOR_SD = 6
INPUT_COUNT = 7

# The rows of `state`, (field, cell, particle). Each model puts further fields between density and the disturbances.
DENSITY = 0
SOURCE_NOISE = -3
SPEED_FACTOR_NOISE = -2
CAPACITY_FACTOR_NOISE = -1

# The rows of `outputs`, (variable, cell, particle). They are means over the step.
DENSITY_VPMPL = 0
FLOW_VPH = 1
SPEED_MPH = 2
OUTPUT_COUNT = 3

# The constants are float32, since a plain number would turn the arithmetic into float64.
ZERO = np.float32(0)
ONE = np.float32(1)
EMPTY_VPM = np.float32(1e-3)  # added to a density, so that the speed on an empty road is not 0 / 0
MIN_FACTOR = np.float32(0.2)  # on free-flow speed and on capacity
MAX_SPEED_FACTOR = np.float32(1.15)  # the two upper limits also set the model's substep
MAX_CAPACITY_FACTOR = np.float32(2)


def cell_of(position_mi: Floats, cells: Cells) -> Ints:
    """The cell of each position, counting the upstream ghost as 0. A position off the road gets the nearest cell."""
    return cells.holding(position_mi) + 1


@compiled
def cell_numbers(first: int, count: int, direction: int) -> Ints:
    """A range of cells as an array, for the models to loop over.

    With a plain range, LLVM checks once for the whole loop whether the rows that are read and written overlap. It
    finds that a cell's neighbour is written later, and does not vectorise the loop, which is ten times slower.
    """
    numbers = np.empty(count, np.int64)
    for k in range(count):
        numbers[k] = first + direction * k
    return numbers


@compiled
def begin_step(state: Floats, outputs: Floats, road: Floats, inputs: Floats) -> tuple[Floats, Floats]:
    """Set the ghost cells, apply the disturbances, and reset the sums in `outputs`.

    A particle far from the reference density gets a larger source, so a filter that has lost track can recover.

    Returns:
        The free-flow speed and the factor on capacity, both (cell, particle).
    """
    _, cells, particles = state.shape
    free_mph = np.empty((cells, particles), np.float32)
    capacity_factor = np.empty((cells, particles), np.float32)
    for c in range(cells):
        density = state[DENSITY, c]
        source_noise = state[SOURCE_NOISE, c]
        speed_noise = state[SPEED_FACTOR_NOISE, c]
        capacity_noise = state[CAPACITY_FACTOR_NOISE, c]
        reference = inputs[REFERENCE_VPM, c]
        source_sd = inputs[SOURCE_SD_VPM, c]
        misfit_share = inputs[MISFIT_SHARE, c]
        speed_sd = inputs[SPEED_FACTOR_SD, c]
        capacity_sd = inputs[CAPACITY_FACTOR_SD, c]
        fitted_mph = road[FREE_MPH, c]
        jam = road[JAM_VPM, c]
        is_ghost = c == 0 or c == cells - 1
        for p in range(particles):
            before = reference if is_ghost else density[p]
            source = source_noise[p] * (source_sd + misfit_share * abs(reference - before))
            density[p] = min(max(before + source, ZERO), jam)
            free_mph[c, p] = fitted_mph * min(max(ONE + speed_sd * speed_noise[p], MIN_FACTOR), MAX_SPEED_FACTOR)
            capacity_factor[c, p] = min(max(ONE + capacity_sd * capacity_noise[p], MIN_FACTOR), MAX_CAPACITY_FACTOR)
            outputs[DENSITY_VPMPL, c, p] = ZERO
            outputs[FLOW_VPH, c, p] = ZERO
    return free_mph, capacity_factor


@compiled
def end_step(outputs: Floats, road: Floats, free_mph: Floats, substeps: int) -> None:
    """Turn the sums of density and flow in `outputs` into means, and their ratio into Edie's speed."""
    per_substep = np.float32(1 / substeps)
    for c in range(outputs.shape[1]):
        density = outputs[DENSITY_VPMPL, c]
        flow = outputs[FLOW_VPH, c]
        speed = outputs[SPEED_MPH, c]
        per_substep_and_lane = per_substep / road[LANES, c]
        for p in range(len(speed)):
            speed[p] = (flow[p] + EMPTY_VPM * free_mph[c, p]) / (density[p] + EMPTY_VPM)
            density[p] *= per_substep_and_lane
            flow[p] *= per_substep
