"""From a trial to a filled day: rank the methods for each kind of gap, and fill with the best that has an answer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Z_90, Bools, Floats, Ints
from roadlake.models.kriging.calibrate import factors, remote_sd, scaled, situations
from roadlake.models.kriging.gaps import Gaps, Layout
from roadlake.models.kriging.regime import queue_share_of
from roadlake.models.kriging.trial import (
    DEAD_STATION,
    KINDS,
    NETWORK_OUTAGE,
    Trial,
    estimate_in_range,
    far_from,
    kinds_of,
)

BASELINES = ("linear", "neighbour_regression", "history")
BY_TIME_OF_DAY = ("history_kriging", "history")  # all that can inform a long silence of the whole group
MIN_SHARED = 0.25  # of the hidden cells: a method that answers fewer is not compared, and comes last
SHORTEST_WAVE_MI = 0.1  # no wave can be followed over less road, such as across a station's lanes
MAX_MMBK_CELLS = 20_000  # stations × steps; above this `mmbk` runs only when asked for


class Verdict(NamedTuple):
    methods: tuple[str, ...]
    ranking: Ints  # (kind, rank) indices into `methods`, best first
    factors: Floats  # (kind, method, situation) multipliers of the sd


class Filled(NamedTuple):
    """All (station, time)."""

    mean: Floats
    sd: Floats
    method: Ints  # index into the verdict's methods; −1 where the value was known, or could not be filled


class MethodScore(NamedTuple):
    method: str
    metric: str
    value: float
    n: int


def candidate_methods(layouts: Sequence[Layout], steps: int) -> tuple[str, ...]:
    """The methods that suit any of these layouts, in the order to use them when no trial can tell."""
    along = any(layout.position_mi is not None for layout in layouts)
    with_distances = sum(len(layout.distance_mi) for layout in layouts if layout.distance_mi is not None)
    suited = {
        "history_kriging": True,
        "wave_kriging": any(
            np.ptp(each.position_mi) > SHORTEST_WAVE_MI for each in layouts if each.position_mi is not None
        ),
        "graph_gp": any(layout.graph is not None for layout in layouts),
        "ordinary_kriging": with_distances > 0,
        "mmbk": not along and 0 < with_distances * steps <= MAX_MMBK_CELLS,
    }
    return (*(name for name, suits in suited.items() if suits), *BASELINES)


def judge(trial: Trial, methods: Sequence[str], first: str | None = None) -> Verdict:
    """Rank by mean absolute error on the same cells, with `first` ahead regardless, and calibrate every method."""
    ranking, multipliers = [], []
    for kind in KINDS:
        own = trial.kind == kind
        error, sd, situation = trial.error[:, own], trial.sd[:, own], trial.situation[:, own]
        compared, cells = _comparable(error)
        loss = np.full(len(methods), np.inf)
        loss[compared] = np.abs(error[np.ix_(compared, cells)]).sum(axis=1)
        loss[[method == first for method in methods]] = -1
        ranking.append(np.argsort(loss, kind="stable"))
        multipliers.append([factors(*parts, trial.station[own]) for parts in zip(error, sd, situation, strict=True)])
    return Verdict(tuple(methods), np.array(ranking), np.array(multipliers))


def _comparable(error: Floats) -> tuple[Bools, Bools]:
    """Which methods can be compared, and the cells that all of those answered."""
    answered = np.isfinite(error)
    compared, cells = np.zeros(len(error), bool), np.ones(error.shape[1], bool)
    for method in np.argsort(-answered.sum(axis=1), kind="stable"):
        if (cells & answered[method]).sum() >= max(MIN_SHARED * len(cells), 1):
            compared[method], cells = True, cells & answered[method]
    return compared, cells


def scores(trial: Trial, methods: Sequence[str], subset: Bools) -> list[MethodScore]:
    """MAE, RMSE and the share within ±1.645 sd, on the cells of `subset` that the compared methods all answered."""
    compared, shared = _comparable(trial.error[:, subset])
    cells, found = np.flatnonzero(subset)[shared], []
    for method in np.flatnonzero(compared).tolist():
        error = np.abs(trial.error[method, cells])
        inside = error <= Z_90 * _sd_calibrated_elsewhere(trial, method, np.unique(trial.kind[cells]))[cells]
        values = {"mae": error.mean(), "rmse": np.sqrt((error**2).mean()), "coverage": inside.mean()}
        found += [MethodScore(methods[method], metric, float(value), len(cells)) for metric, value in values.items()]
    return found


def _sd_calibrated_elsewhere(trial: Trial, method: int, kinds: Ints) -> Floats:
    """Each half of the stations scaled by the errors of the other, or coverage would be 90% by construction."""
    error, sd, situation = trial.error[method], trial.sd[method], trial.situation[method]
    calibrated = np.full(len(sd), np.nan)
    for kind in kinds:
        cells = np.flatnonzero(trial.kind == kind)
        odd = np.unique(trial.station[cells], return_inverse=True)[1] % 2 == 1
        for half, other in ((cells[odd], cells[~odd]), (cells[~odd], cells[odd])):
            scale = factors(error[other], sd[other], situation[other], trial.station[other])
            calibrated[half] = scaled(sd[half], scale[situation[half]])
    return calibrated


def fill(gaps: Gaps, verdict: Verdict) -> Filled:
    """Every asked gap from the best-ranked method that has an answer for it, with a calibrated sd. Else NaN."""
    known, asked = np.isfinite(gaps.values), gaps.asked
    filled = Filled(gaps.values.astype(float), np.where(known, 0.0, np.nan), np.full(known.shape, -1, np.int8))
    if not asked.any():
        return filled
    kind, queue = kinds_of(gaps), queue_share_of(gaps)
    # The trial's outages are short, and what wins there may only be drawing a line from end to end.
    by_time_of_day = np.array([method in BY_TIME_OF_DAY for method in verdict.methods])
    orders = np.vstack([verdict.ranking, np.argsort(~by_time_of_day, kind="stable")])
    long_silence = (kind == NETWORK_OUTAGE) & far_from(known.max(axis=0), gaps.step_s)
    order = np.where(long_silence, len(KINDS), kind)
    kind = np.where(long_silence, DEAD_STATION, kind)
    remote = np.broadcast_to(remote_sd(gaps)[:, None], known.shape)
    for ranked in orders.T:
        for method in np.unique(ranked):
            wanted = asked & (filled.method < 0) & (ranked == method)[order]
            if wanted.any():
                mean, sd = estimate_in_range(verdict.methods[method], replace(gaps, wanted=wanted))
                done = wanted & np.isfinite(mean)
                factor = verdict.factors[kind[done], method, situations(mean[done], queue[done], gaps.values)]
                filled.mean[done], filled.method[done] = mean[done], method
                filled.sd[done] = np.hypot(
                    scaled(sd[done], factor, mean[done]), 0 if by_time_of_day[method] else remote[done]
                )
    return filled
