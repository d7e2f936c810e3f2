"""Which row of a traffic model's arrays holds what.

Both models have a ghost cell at each end. Inside them density and flow are for all lanes together. Ramps meet the
road at the node that ends their cell.
"""

from roadlake.models.arrays import Floats, Ints
from roadlake.models.state.problem import Cells

# road: (property, cell)
FREE_MPH, WAVE_MPH, JAM_VPM, DISCHARGE_VPH, CAPACITY_VPH, LANES = range(6)

# drive: (input, cell), for one step. GUIDE_VPM is the density that the nearest stations suggest. The rest scale the
# three disturbances: vehicles that come and go unseen, the free-flow speed, and the flow that a queue lets through.
ON_RAMP_VPH, OFF_SHARE, GUIDE_VPM, SOURCE_SD_VPM, MISFIT_SHARE, PACE_SD, ROOM_SD = range(7)

# state: (field, cell, particle). Each model puts its own fields between density and the disturbances.
DENSITY = 0
SOURCE, PACE, ROOM = -3, -2, -1

# outputs: (variable, cell, particle), means over the step
DENSITY_VPMPL, FLOW_VPH, SPEED_MPH = range(3)


def cell_of(position_mi: Floats, cells: Cells) -> Ints:
    """The cell that holds each place, counting the upstream ghost as 0. Places off the road go to its ends."""
    return cells.holding(position_mi) + 1
