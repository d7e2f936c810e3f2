"""Corridor state on NGSIM US-101, where the speed of every cell is known.

Lane 2, 200 cells of 3.05 m by 500 steps of 5 s. Errors are MAE in km/h over all cells. The first table gives each
method, with its defaults, the three detectors of Wu, Cheng, Chen, Qiu and Sun's comparison. There is only this one
field, and it was among the data on which the form of `wave_gp`'s kernel was chosen.

The second table redoes Coric's Table 3.3: cells of about 20 m, a detector in every fifth, interval means with noise of
1 km/h, and the published filter and constants, averaged over two seeds. The thesis has lane 1 at 0.6 s. This field is
at 5 s, so the shortest interval is 5 s, and the filter's steps are averaged to 5 s before they are scored.
"""

from typing import get_args

import numpy as np

from benchmarks.harness import Section
from roadlake.data_lake.settings.steps import EstimateSettings
from roadlake.models import reconstruct
from roadlake.models.arrays import Floats
from roadlake.models.state import METHODS
from roadlake.models.state.enkf import filter_speed
from roadlake.models.state.enkf_inputs import Mode, fitted_tuning, published_tuning
from roadlake.models.state.grid import interpolate
from roadlake.models.state.problem import Cells, Corridor
from roadlake.tasks.estimate.selection import CANDIDATES, select_method
from roadlake.units import KM_PER_MILE
from tests.support.sites import SHARED_DATA

STEP_S = 5.0
CELL_MI = 10 / 5280
LENGTH_MI = 2000 / 5280
THREE_DETECTORS = [9, 99, 189]
BEST_PUBLISHED_KMH = 4.35
TOP_MPH = 105 / KM_PER_MILE
FINE_CELLS = 7  # a cell of 21 m, nearest to the thesis's 20 m
CYCLES_IN_5_S = 8  # a cycle of 0.625 s, nearest to the thesis's 0.6 s
INTERVAL_STEPS = (1, 2, 5)
SEEDS = (0, 1)
THESIS_24_S = {
    "delay": (9.06, 5.73, 5.26, 5.84, 5.31, 5.24, 5.49),
    "analysis": (9.06, 5.73, 5.27, 5.26, 5.34, 5.26, 5.57),
}
THESIS_COLUMNS = ("classic", "stepwise", "linear", "spline", "hermite", "convex", "kernel")


def field_mph() -> Floats:
    return np.loadtxt(SHARED_DATA / "ngsim" / "speed_kmh.csv", delimiter=",") / KM_PER_MILE


def _mae_kmh(speed_mph: Floats, true_mph: Floats) -> float:
    return float(np.abs(speed_mph - true_mph).mean() * KM_PER_MILE)


def corics_road(interval_steps: int, seed: int) -> tuple[Corridor, Cells, Floats]:
    """What the detectors report, the cells, and their true speed at 5 s."""
    field = field_mph()
    count = len(field) // FINE_CELLS
    true_mph = field[: count * FINE_CELLS].reshape(count, FINE_CELLS, -1).mean(axis=1)
    cells = Cells.between(0, count * FINE_CELLS * CELL_MI, FINE_CELLS * CELL_MI)
    means = true_mph[1::5].reshape(len(true_mph[1::5]), -1, interval_steps).mean(axis=2)
    means = means + np.random.default_rng(seed).normal(size=means.shape) / KM_PER_MILE
    return Corridor.from_speeds(cells.centre_mi[1::5], means, STEP_S * interval_steps, TOP_MPH), cells, true_mph


def _filter_mae_kmh(interval_steps: int, reconstruction: str, mode: Mode, published: bool = True) -> float:
    errors = []
    for seed in SEEDS:
        corridor, cells, true_mph = corics_road(interval_steps, seed)
        if published:
            tuning = published_tuning(corridor, cells)._replace(cycles_per_step=CYCLES_IN_5_S * interval_steps)
        else:
            tuning = fitted_tuning(corridor, cells, cycle_s=STEP_S)
        mean, _ = filter_speed(corridor, cells, tuning, seed, reconstruction, mode)
        errors.append(_mae_kmh(mean.reshape(*true_mph.shape, -1).mean(axis=2), true_mph))
    return float(np.mean(errors))


def _interpolation_mae_kmh(interval_steps: int) -> float:
    errors = []
    for seed in SEEDS:
        corridor, cells, true_mph = corics_road(interval_steps, seed)
        fine_mph = reconstruct.METHODS["convex"](corridor.speed_mph, interval_steps)
        errors.append(_mae_kmh(interpolate(corridor.position_mi, fine_mph, cells.centre_mi), true_mph))
    return float(np.mean(errors))


def run(section: Section) -> None:
    true_mph = field_mph()
    cells = Cells.between(0, LENGTH_MI, CELL_MI)
    corridor = Corridor.from_speeds(cells.centre_mi[THREE_DETECTORS], true_mph[THREE_DETECTORS], STEP_S)
    mae = {name: _mae_kmh(METHODS[name](corridor, cells).speed_mph, true_mph) for name in CANDIDATES}
    chosen = select_method("US-101", corridor, cells, EstimateSettings(), (), 0).method
    section.table(["method", "three detectors"], [*mae.items(), ("best published (Wu et al.)", BEST_PUBLISHED_KMH)])
    section.target(
        f"three detectors, the method that `auto` chooses (`{chosen}`)", mae[chosen], at_most=BEST_PUBLISHED_KMH
    )

    rows: list[list[object]] = []
    for mode in get_args(Mode)[::-1]:
        for steps in INTERVAL_STEPS:
            rows.append(
                [mode, f"{steps * STEP_S:g} s", *(_filter_mae_kmh(steps, name, mode) for name in reconstruct.METHODS)]
            )
        thesis = dict(zip(THESIS_COLUMNS, THESIS_24_S[mode], strict=True))
        rows.append([mode, "24 s, in the thesis", *map(thesis.get, reconstruct.METHODS)])
    section.table(["mode", "interval", *reconstruct.METHODS], rows)
    section.table(
        ["fed by `convex`", *(f"{steps * STEP_S:g} s" for steps in INTERVAL_STEPS)],
        [
            [
                "`enkf`, default form in parts of 5 s",
                *(_filter_mae_kmh(n, "convex", "analysis", False) for n in INTERVAL_STEPS),
            ],
            ["`linear`", *map(_interpolation_mae_kmh, INTERVAL_STEPS)],
        ],
    )
