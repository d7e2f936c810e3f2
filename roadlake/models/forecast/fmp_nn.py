"""A small network that joins the two mean profiles with recent values (Junger et al., sections IV-C to IV-E)."""

from functools import partial
from math import ceil

import numpy as np
from scipy.linalg.lapack import sposv
from scipy.special import expit

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.local import Rows, local_method
from roadlake.models.forecast.method import Method, Params, Plan
from roadlake.models.forecast.series import Series

RECENT_VALUES = 4
UNITS_PER_INPUT = 1.5
PATIENCE = 6  # training stops after so many epochs in a row without a better validation error
MAX_EPOCHS = 40
MAX_ROWS = 4000
VALIDATION_SHARE = 0.18  # the last rows; the paper's 15 parts to 70
FIRST_DAMPING, MAX_DAMPING = 10.0, 1e8


def junger_inputs(recent: int, series: Series, station: int, horizon: int, issues: Ints) -> Floats:
    """(input, issue): the 7-day and 1-day profiles at the time forecast, and the `recent` latest values."""
    profiles = [profile[station, issues + horizon] for profile in (series.learned.week, series.learned.day)]
    return np.array(profiles + [series.now[station, np.maximum(issues - lag, 0)] for lag in range(recent)])


def output(weights: Floats, x: Floats) -> tuple[Floats, Floats]:
    """The network's answer (row,) and its hidden units (unit, row). `x` (input, row) starts with the constant 1."""
    units = (len(weights) - 1) // (len(x) + 1)
    hidden = expit(weights[: units * len(x)].reshape(units, -1) @ x)
    return weights[-1 - units : -1] @ hidden + weights[-1], hidden


def jacobian(weights: Floats, x: Floats, hidden: Floats) -> Floats:
    """Derivatives (weight, row) of the answer."""
    slopes = weights[-1 - len(hidden) : -1, None] * hidden * (1 - hidden)
    return np.concatenate([(slopes[:, None] * x).reshape(-1, x.shape[1]), hidden, x[:1]])


def levenberg_marquardt(weights: Floats, x: Floats, y: Floats, training: int) -> Floats:
    """Least squares on the first `training` rows; returns the weights that did best on the rest."""

    def evaluate(trial: Floats) -> tuple[Floats, Floats]:
        answer, hidden = output(trial, x)
        return y - answer, hidden

    errors, hidden = evaluate(weights)
    best, least, worse, damping = weights, np.square(errors[training:]).sum(), 0, FIRST_DAMPING
    identity = np.eye(len(weights), dtype=np.float32)
    for _ in range(MAX_EPOCHS):
        slopes = jacobian(weights, x[:, :training], hidden[:, :training])
        curvature, descent = slopes @ slopes.T, slopes @ errors[:training]
        while True:
            _, step, failed = sposv(curvature + damping * identity, descent)
            tried = evaluate(weights + step)
            if not failed and np.square(tried[0][:training]).sum() < np.square(errors[:training]).sum():
                break
            if (damping := damping * 10) > MAX_DAMPING:
                return best
        weights, (errors, hidden), damping = weights + step, tried, damping / 3
        worse += 1
        if (validation := np.square(errors[training:]).sum()) < least:
            best, least, worse = weights, validation, 0
        if worse == PATIENCE:
            break
    return best


def _fit(rows: Rows, change: Floats, plan: Plan) -> Params:
    kept = np.linspace(0, len(change) - 1, min(len(change), int(MAX_ROWS * plan.effort))).astype(int)
    value = (rows.now + change)[kept]
    level, unit = value.mean(), value.std() + np.float32(1e-6)
    units = ceil(UNITS_PER_INPUT * (len(rows.x) - 1))
    weights = np.random.default_rng(plan.seed).normal(0, 0.3, units * (len(rows.x) + 1) + 1).astype(np.float32)
    weights[-1 - units :] *= 0.1
    training = round(len(kept) * (1 - VALIDATION_SHARE))
    weights = levenberg_marquardt(weights, rows.x[:, kept], (value - level) / unit, training)
    return {"weights": weights, "level": np.array(level), "unit": np.array(unit)}


def _predict(model: Params, rows: Rows) -> Floats:
    return model["level"] + model["unit"] * output(model["weights"], rows.x)[0] - rows.now


def fmp_network(recent: int) -> Method:
    """The method with a given number of recent values, the axis of the paper's Figure 4."""
    return local_method(_fit, _predict, partial(junger_inputs, recent))


FMP_NN = fmp_network(RECENT_VALUES)
