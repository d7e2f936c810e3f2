"""The velocity cell transmission model, CTM-v (Work et al. 2008; Coric, eq. 3.14 and 3.15).

This is Godunov's scheme for the conservation of vehicles, with speed as the state. Density ρ is a share of the jam
density. The fundamental diagram is Smulders's, in which waves in a queue run upstream at the speed w:

    v = v_max·(1 − ρ)    for ρ ≤ w / v_max
    v = w·(1/ρ − 1)      for higher densities

With w = v_max this is Greenshields's diagram, and the update is exactly the published one, with
R(v) = v² − v_max·v = −v_max × flow.
"""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.compiled import compiled
from roadlake.units import SECONDS_PER_HOUR


def stable_substeps(duration_s: float, cell_mi: float, max_speed_mph: float) -> int:
    """The fewest equal steps in `duration_s` in which nothing crosses more than one cell (the CFL condition)."""
    return max(1, int(np.ceil(duration_s * max_speed_mph / SECONDS_PER_HOUR / cell_mi - 1e-9)))


@compiled
def advance(speed: Floats, substeps: int, hours_per_mile: float, max_speed_mph: float, wave_mph: float) -> None:
    """Advance `speed`, float32 (cell, member), by `substeps`, in place. `hours_per_mile` is Δt / Δx.

    The first and last rows are ghost cells, which keep their values. Speeds must lie between 0 and `max_speed_mph`.
    """
    cells, members = speed.shape
    unit = np.float32(1)  # a plain 1 would turn the arithmetic into float64
    dt_dx = np.float32(hours_per_mile)
    v_max = np.float32(max_speed_mph)
    w = np.float32(wave_mph)
    branch_density = w / v_max  # where the two branches of the diagram meet
    critical_density = min(branch_density, np.float32(0.5))

    density = np.empty_like(speed)
    for i in range(cells):
        for n in range(members):
            v = speed[i, n]
            density[i, n] = unit - v / v_max if v >= v_max - w else w / (v + w)

    inflow = np.empty_like(speed)
    for _ in range(substeps):
        for i in range(cells - 1):
            upstream = density[i]
            downstream = density[i + 1]
            flux = inflow[i + 1]
            for n in range(members):
                sending = min(upstream[n], critical_density)
                receiving = max(downstream[n], critical_density)
                demand = v_max * sending * (unit - sending)
                supply = v_max * min(receiving, branch_density) * (unit - receiving)
                flux[n] = min(demand, supply)
        for i in range(1, cells - 1):
            cell_density = density[i]
            entering = inflow[i]
            leaving = inflow[i + 1]
            for n in range(members):
                cell_density[n] += dt_dx * (entering[n] - leaving[n])

    for i in range(1, cells - 1):
        for n in range(members):
            rho = density[i, n]
            speed[i, n] = v_max * (unit - rho) if rho <= branch_density else w * (unit / rho - unit)
