"""Which methods run on a corridor, which of them is selected, and how their error bars are calibrated."""

from dataclasses import replace
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from roadlake.data_lake.settings.steps import EstimateSettings
from roadlake.models.arrays import CONGESTED_BELOW_MPH, Z_90
from roadlake.models.registry import may_fail
from roadlake.models.state import METHODS
from roadlake.models.state.cross_validation import (
    HeldOutSpeeds,
    SdCalibration,
    calibrate,
    cross_calibrated_sd,
    cross_validate,
    plan_folds,
)
from roadlake.models.state.fusion.pooling import probes_of, with_stand_ins
from roadlake.models.state.problem import Cells, Corridor, State, StateMethod
from roadlake.models.validation import rank_methods
from roadlake.tasks.estimate.roads import mirror_cells
from roadlake.tasks.shared.scores import Score, score

BASELINE = "linear"  # it is always scored
CANDIDATES = (BASELINE, "asm", "wave_gp", "enkf")  # for `auto`; a tie goes to the earlier, simpler method
FALLBACK_METHOD = "wave_gp"  # for `auto` on a corridor where nothing can be hidden
NEED_STATIONS = ("lnctm_pf", "scm_pf")  # these get virtual stations on a road that has only probes
MAX_REVERSED_MAE_RATIO = 0.98  # a road is reversed only if that lowers the error to less than this share

DEFAULT_ALSO = ("lnctm_pf",)
ALSO_BUDGET_CELL_HOURS = 96_000  # what the default `also` may cost in a night: 400 miles of road for a whole day
# A particle filter costs as much per hour on a feed with long steps, where it adds less and everything else is cheap.
FULL_BUDGET_STEP_S = 30.0  # the budget shrinks in proportion to longer steps
MAX_BUDGET_DIVISOR = 10.0


class CorridorSelection(NamedTuple):
    """The result of cross-validation on one corridor."""

    method: str
    calibrations: dict[str, SdCalibration]  # for that method and those of `also`; empty if nothing could be hidden
    scores: list[Score]


def select_method(
    road: str, corridor: Corridor, cells: Cells, settings: EstimateSettings, also: tuple[str, ...], seed: int
) -> CorridorSelection:
    """Cross-validate the candidates and the methods of `also` on the same hidden stations and probes.

    With `auto`, the lowest MAE wins. It may be a method of `also`, which runs anyway and so costs nothing more.
    """
    is_auto = settings.method == "auto"
    folds = plan_folds(corridor)
    if not folds:
        return CorridorSelection(FALLBACK_METHOD if is_auto else settings.method, {}, [])

    candidates = CANDIDATES if is_auto else (BASELINE, settings.method)
    held_out = {}
    scores = []
    for name in dict.fromkeys((*candidates, *also)):
        with may_fail(name, required=name in (BASELINE, settings.method)):
            held_out[name] = cross_validate(configure_method(name, settings), corridor, cells, folds, seed)
            scores += _score_method(road, name, held_out[name])

    mae = {row.method: row.value for row in scores if row.subset == "all" and row.metric == "mae"}
    selected = rank_methods(mae)[0] if is_auto else settings.method
    calibrations = {name: calibrate(held_out[name]) for name in (selected, *also) if name in held_out}
    return CorridorSelection(selected, calibrations, [replace(row, chosen=row.method == selected) for row in scores])


def configure_method(name: str, settings: EstimateSettings) -> StateMethod:
    """The method of that name, with the site's options."""
    method = METHODS[name]
    options: dict[str, Any] = {}
    if "reconstruction" in signature(method).parameters:
        options["reconstruction"] = settings.reconstruction
    if name == "enkf":
        options["mode"] = settings.enkf_mode
        options["published"] = settings.enkf_published

    def run(corridor: Corridor, cells: Cells, seed: int = 0) -> State:
        if name in NEED_STATIONS:
            corridor = with_stand_ins(corridor, cells)
        return method(corridor, cells, seed, **options)

    return run


def _score_method(road: str, method: str, held_out: HeldOutSpeeds) -> list[Score]:
    """A method's scores on all held-out speeds, on the congested ones, and on the probes."""
    half_width_mph = Z_90 * cross_calibrated_sd(held_out)
    low_mph = held_out.speed_mph - half_width_mph
    high_mph = held_out.speed_mph + half_width_mph
    subsets = {
        "all": held_out.true_mph >= 0,
        "congested": held_out.true_mph < CONGESTED_BELOW_MPH,
        "probes": held_out.probe_sd_mph > 0,
    }
    scores = []
    for subset, keep in subsets.items():
        scores += score(
            held_out.true_mph[keep],
            held_out.speed_mph[keep],
            (low_mph[keep], high_mph[keep]),
            corridor=road,
            method=method,
            variable="speed_mph",
            subset=subset,
            chosen=False,
        )
    return scores


def runs_backward(corridor: Corridor, cells: Cells) -> bool:
    """Whether the held-out probes of a road without stations are clearly better predicted in the other direction.

    Waves in a queue run against the traffic, so a day with queues shows the direction of travel.
    """
    forward_mae = _wave_gp_mae(corridor, cells)
    if forward_mae is None:
        return False
    probes = probes_of(corridor)
    mirrored = corridor._replace(probes=probes._replace(position_mi=-probes.position_mi))
    backward_mae = _wave_gp_mae(mirrored, mirror_cells(cells))
    return backward_mae is not None and backward_mae < MAX_REVERSED_MAE_RATIO * forward_mae


def _wave_gp_mae(corridor: Corridor, cells: Cells) -> float | None:
    """The cross-validated error of `wave_gp` in mph, or None if nothing can be hidden."""
    folds = plan_folds(corridor)
    if not folds:
        return None
    held_out = cross_validate(METHODS["wave_gp"], corridor, cells, folds, seed=0)
    return float(np.abs(held_out.speed_mph - held_out.true_mph).mean())


def corridors_within_budget(cell_hours: dict[str, float], congestion: dict[str, float], step_s: float) -> set[str]:
    """The corridors that get the default `also`: each that still fits the budget, starting with the most congested."""
    remaining = ALSO_BUDGET_CELL_HOURS / min(max(step_s / FULL_BUDGET_STEP_S, 1), MAX_BUDGET_DIVISOR)
    covered = set()
    for name in sorted(cell_hours, key=lambda name: (-congestion[name], name)):
        if cell_hours[name] <= remaining:
            covered.add(name)
            remaining -= cell_hours[name]
    return covered
