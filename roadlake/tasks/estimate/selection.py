"""Which methods run on a corridor, which of them wins, and how much each one's spread must be scaled."""

from dataclasses import replace
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from roadlake.data_lake.settings.steps import EstimateSettings
from roadlake.models.arrays import CONGESTED_BELOW_MPH, Z_90
from roadlake.models.state import METHODS, trial
from roadlake.models.state.fusion.pooling import probes_of, with_stand_ins
from roadlake.models.state.problem import Cells, Corridor, State, StateMethod
from roadlake.tasks.shared.scores import Score, score

BASELINE = "linear"
CANDIDATES = (BASELINE, "asm", "wave_gp", "enkf")  # a tie goes to the earlier, simpler one
WITHOUT_A_TRIAL = "wave_gp"
NEED_STATIONS = ("lnctm_pf", "scm_pf")
CLEARLY_BETTER = 0.98
DEFAULT_ALSO = ("lnctm_pf",)
ALSO_BUDGET_CELL_HOURS = 96_000  # a night's worth for the default `also`: 400 miles of road all day
FINE_STEP_S, MAX_COARSENESS = 30.0, 10.0  # the budget shrinks with longer steps, by at most this factor


class Choice(NamedTuple):
    method: str
    calibrations: dict[str, trial.Calibration]  # empty where nothing could be hidden
    scores: list[Score]


def within_budget(cell_hours: dict[str, float], congestion: dict[str, float], step_s: float) -> set[str]:
    """The corridors that get the default `also`: the most congested first, and each that still fits."""
    # A filter costs as much per hour on a coarse feed, where it adds less and all else is cheap.
    covered, left = set(), ALSO_BUDGET_CELL_HOURS / min(max(step_s / FINE_STEP_S, 1), MAX_COARSENESS)
    for name in sorted(cell_hours, key=lambda name: (-congestion[name], name)):
        if cell_hours[name] <= left:
            covered.add(name)
            left -= cell_hours[name]
    return covered


def configured(name: str, settings: EstimateSettings) -> StateMethod:
    """The method with the site's options."""
    method = METHODS[name]
    options: dict[str, Any] = {}
    if "reconstruction" in signature(method).parameters:
        options["reconstruction"] = settings.reconstruction
    if name == "enkf":
        options |= {"mode": settings.enkf_mode, "published": settings.enkf_published}

    def run(corridor: Corridor, cells: Cells, seed: int = 0) -> State:
        return method(with_stand_ins(corridor, cells) if name in NEED_STATIONS else corridor, cells, seed, **options)

    return run


def _scores(road: str, method: str, errors: trial.Errors) -> list[Score]:
    half_band = Z_90 * trial.cross_calibrated_sd(errors)
    subsets = {
        "all": errors.true_mph >= 0,
        "congested": errors.true_mph < CONGESTED_BELOW_MPH,
        "probes": errors.probe_sd_mph > 0,
    }
    return [
        row
        for subset, keep in subsets.items()
        for row in score(
            errors.true_mph[keep],
            errors.speed_mph[keep],
            ((errors.speed_mph - half_band)[keep], (errors.speed_mph + half_band)[keep]),
            corridor=road,
            method=method,
            variable="speed_mph",
            subset=subset,
            chosen=False,
        )
    ]


def runs_backward(corridor: Corridor, cells: Cells) -> bool:
    """Whether held-back probes are clearly better predicted if a road with no stations is driven the other way.

    Waves in a queue run against the traffic, so a day with queues tells the direction.
    """
    probes = probes_of(corridor)
    mirrored = corridor._replace(probes=probes._replace(position_mi=-probes.position_mi))
    maes = []
    for road, its_cells in ((corridor, cells), (mirrored, cells._replace(centre_mi=-cells.centre_mi[::-1]))):
        if not (rounds := trial.plan_rounds(road)):
            return False
        errors = trial.try_method(METHODS["wave_gp"], road, its_cells, rounds, 0)
        maes.append(np.abs(errors.speed_mph - errors.true_mph).mean())
    return bool(maes[1] < CLEARLY_BETTER * maes[0])


def select_method(
    road: str, corridor: Corridor, cells: Cells, settings: EstimateSettings, also: tuple[str, ...], seed: int
) -> Choice:
    """Try the candidates, and those of `also`, on the same hidden stations and probes.

    The least MAE wins, even if it is that of a method in `also`: one that runs anyway costs nothing more to choose.
    """
    auto, rounds = settings.method == "auto", trial.plan_rounds(corridor)
    if not rounds:
        return Choice(WITHOUT_A_TRIAL if auto else settings.method, {}, [])
    names = dict.fromkeys((*(CANDIDATES if auto else (BASELINE, settings.method)), *also))
    errors = {name: trial.try_method(configured(name, settings), corridor, cells, rounds, seed) for name in names}
    scores = [row for name in names for row in _scores(road, name, errors[name])]
    mae = {row.method: round(row.value, 4) for row in scores if (row.subset, row.metric) == ("all", "mae")}
    chosen = min(mae, key=mae.__getitem__) if auto else settings.method
    calibrations = {name: trial.calibrate(errors[name]) for name in (chosen, *also)}
    return Choice(chosen, calibrations, [replace(row, chosen=row.method == chosen) for row in scores])
