"""The velocity cell transmission model, CTM-v (Work et al. 2008; Coric, eq. 3.14 and 3.15).

Godunov's scheme for the conservation of vehicles, with speed as the state. Density ρ is a share of jam density.
Speed is v_max·(1 − ρ) up to ρ = w / v_max, and w·(1/ρ − 1) beyond, so that waves in a queue run upstream at w
(Smulders's diagram). With w = v_max it is Greenshields's line throughout, and the update is exactly the published
one, with R(v) = v² − v_max·v = −v_max × flow.
"""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.compiled import compiled
from roadlake.units import SECONDS_PER_HOUR


def stable_substeps(duration_s: float, cell_mi: float, top_mph: float) -> int:
    """The fewest equal steps in `duration_s` in which nothing crosses more than one cell (the CFL condition)."""
    return max(1, int(np.ceil(duration_s * top_mph / SECONDS_PER_HOUR / cell_mi - 1e-9)))


@compiled
def advance(speed: Floats, substeps: int, hours_per_mile: float, top_mph: float, wave_mph: float) -> None:
    """Move `speed`, float32 (cell, member), on by `substeps`, in place. `hours_per_mile` is Δt / Δx.

    The first and last rows are ghost cells, which keep their values. Speeds lie between 0 and `top_mph`.
    """
    cells, members = speed.shape
    one, ratio, top, wave = np.float32(1), np.float32(hours_per_mile), np.float32(top_mph), np.float32(wave_mph)
    knee = wave / top
    critical = min(knee, np.float32(0.5))
    density, inflow = np.empty_like(speed), np.empty_like(speed)
    for i in range(cells):
        for n in range(members):
            v = speed[i, n]
            density[i, n] = one - v / top if v >= top - wave else wave / (v + wave)
    for _ in range(substeps):
        for i in range(cells - 1):
            behind, ahead, passing = density[i], density[i + 1], inflow[i + 1]
            for n in range(members):
                sending, receiving = min(behind[n], critical), max(ahead[n], critical)
                passing[n] = min(top * sending * (one - sending), top * min(receiving, knee) * (one - receiving))
        for i in range(1, cells - 1):
            here, entering, leaving = density[i], inflow[i], inflow[i + 1]
            for n in range(members):
                here[n] += ratio * (entering[n] - leaving[n])
    for i in range(1, cells - 1):
        for n in range(members):
            rho = density[i, n]
            speed[i, n] = top * (one - rho) if rho <= knee else wave * (one / rho - one)
