"""`history_kriging`: Kriging weights learned from the station's own past, in place of a variogram.

Much of a station's error under any variogram is its own bias, which only its readings reveal. So each station with
gaps gets a regression on the neighbours that report during them, trained on the earlier days and the rest of today.
What the regression misses just before and after a gap is then carried into it.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.optimize import nnls

from roadlake.models.arrays import Floats, Ints, columns_by_pattern, spread_over
from roadlake.models.kriging.gaps import UNKNOWN_SPREAD, Estimate, Gaps, answer
from roadlake.models.kriging.history_inputs import GroupHistory, Inputs
from roadlake.models.kriging.neighbours import MIN_SHARED_STEPS, candidates, choose
from roadlake.models.kriging.own_series import krige_in_time

MAX_SETS = 6  # regressions per station; gaps with rarer sets of neighbours are left to the next method
MAX_ROWS = 2500  # training rows per regression
RIDGE = 30.0  # in rows: how much evidence it takes to move a weight away from the prior's
REWEIGHTINGS = 3
FOLDS = 4
CONTEXT_S = 5400.0  # residuals this near to a gap are carried into it
SD_PER_MEAN_ERROR = 1.3  # between a normal distribution's 1.25 and a Laplace distribution's 1.41
WILD_RESIDUAL = 4.0  # in sds


def history_kriging(gaps: Gaps) -> Estimate:
    """Answers for stations that have readings of their own, on earlier days or today."""
    history, asked = GroupHistory(gaps), gaps.asked
    mean, sd = np.full(gaps.values.shape, np.nan), np.full(gaps.values.shape, np.nan)
    for station in np.flatnonzero(asked.any(axis=1)).tolist():
        if np.isfinite(history.days[:, station]).sum() < MIN_SHARED_STEPS:
            continue
        for neighbours, steps in _neighbour_sets(history, station, np.flatnonzero(asked[station])):
            fit = _fit(history, station, neighbours, steps)
            if fit is not None:
                mean[station, steps], sd[station, steps] = fit
    return answer(gaps.values, mean, sd)


def _neighbour_sets(history: GroupHistory, station: int, steps: Ints) -> list[tuple[Ints, Ints]]:
    """The commonest sets of neighbours during the station's gaps, each with its steps."""
    ranked = candidates(history.days, history.gaps.layout, station)
    if not len(ranked):
        return [(ranked, steps)]
    chosen = choose(ranked, history.usable_today[np.ix_(ranked, steps)], history.gaps.layout, station)
    groups = sorted(columns_by_pattern(chosen), key=len, reverse=True)[:MAX_SETS]
    return [(ranked[chosen[:, group[0]]], steps[group]) for group in groups]


def _fit(history: GroupHistory, station: int, neighbours: Ints, steps: Ints) -> Estimate | None:
    """Mean and sd at today's `steps`; None if the station and these neighbours have too little in common."""
    own, step_s = history.days[:, station], history.gaps.step_s
    usable = history.usable(station, neighbours)
    paired = np.isfinite(own) & usable
    rows = np.flatnonzero(paired)
    if len(rows) < MIN_SHARED_STEPS:
        return None
    rows = rows[spread_over(len(rows), MAX_ROWS)]
    needed = np.zeros(own.shape[1], bool)
    needed[steps] = True
    needed |= paired[-1] & maximum_filter1d(needed, 2 * max(round(CONTEXT_S / step_s), MIN_SHARED_STEPS) + 1)
    inputs = history.inputs(station, neighbours, np.r_[rows, own[:-1].size + np.flatnonzero(needed)])
    mean, sd = np.full((2, own.shape[1]), np.nan)
    mean[needed], sd[needed] = _regress(inputs, own.take(rows))
    if not len(neighbours) and not paired[-1].any():
        # With nothing but its own past, one or two days cannot show how much days differ.
        sd = np.hypot(sd, UNKNOWN_SPREAD * mean / paired.any(axis=1).sum() ** 2)
    residual = np.where(paired[-1], np.clip((own[-1] - mean) / sd, -WILD_RESIDUAL, WILD_RESIDUAL), np.nan)
    shift, variance = krige_in_time(residual, step_s)
    return Estimate(np.where(usable[-1], mean + shift * sd, np.nan)[steps], (sd * np.sqrt(variance))[steps])


def _regress(inputs: Inputs, target: Floats) -> tuple[Floats, Floats]:
    """Ridge regression of what the prior misses, reweighted toward least absolute error.

    The first rows of `inputs` belong to `target`; returns mean and sd for the rest. The sd comes from errors on
    stretches of time that were left out, since a regression flatters itself most where it knows least.
    """
    rows = len(target)
    known, target = inputs.features[:, :rows], target - inputs.prior[:rows]
    blocks = [slice(rows * fold // FOLDS, rows * (fold + 1) // FOLDS) for fold in range(FOLDS)]
    weight, penalty = np.ones(rows, known.dtype), np.diag(RIDGE * inputs.stiffness)
    tiny = 1e-6 * (float(np.abs(inputs.prior).mean()) + 1e-6)
    for _ in range(REWEIGHTINGS):
        weighted = known * weight
        grams = np.array([weighted[:, block] @ known[:, block].T for block in blocks], float)
        pulls = np.array([weighted[:, block] @ target[block] for block in blocks], float)
        gram, pull = grams.sum(axis=0) + penalty, pulls.sum(axis=0)
        coefficients = np.linalg.solve(gram, pull).astype(known.dtype)
        error = np.abs(target - coefficients @ known)
        weight = 1 / np.maximum(error / (error.mean() + tiny), 0.5)
    without = np.linalg.solve(gram - grams, (pull - pulls)[:, :, None])[:, :, 0].astype(known.dtype)
    error = np.abs(target - np.concatenate([without[fold] @ known[:, block] for fold, block in enumerate(blocks)]))
    assumed = np.diag(np.sqrt(RIDGE) * (inputs.usual_spread > 0))
    design, sizes = np.vstack([inputs.spread[:, :rows].T, assumed]), np.r_[error, assumed @ inputs.usual_spread]
    spread = nnls(design, sizes)[0] @ inputs.spread[:, rows:]
    sd = SD_PER_MEAN_ERROR * np.maximum(spread, error.mean() / 5 + tiny)
    return inputs.prior[rows:] + coefficients @ inputs.features[:, rows:], sd
