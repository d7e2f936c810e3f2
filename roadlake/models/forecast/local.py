"""What the methods with one model per station and horizon share: their inputs, their loop and least squares."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.method import Method, Params, Plan, fit_scaling, no_answer
from roadlake.models.forecast.profiles import Calendar
from roadlake.models.forecast.series import Series
from roadlake.models.threads import in_threads

MIN_ROWS = 24  # with fewer, a station and horizon get no model
RIDGE_ROWS = 20.0  # each standardised coefficient is pulled to zero with the weight of this many rows
INTERCEPT_RIDGE_ROWS = 0.5  # only enough to hold an expert that has no rows


class Rows(NamedTuple):
    """Examples for one station and horizon, in order of time."""

    x: Floats  # (input, row), standardised; input 0 is the constant 1
    now: Floats  # (row,) the station's present value
    issues: Ints  # (row,)
    horizon: int
    calendar: Calendar
    at: Callable[[Ints], "Rows"]  # the same station and horizon at other issues


Inputs = Callable[[Series, int, int, Ints], Floats]


def coric_inputs(series: Series, station: int, horizon: int, issues: Ints) -> Floats:
    """(input, issue): the neighbours' present values, their profiles at the time forecast, and the own companion.

    These are the 21 attributes of Coric's section 4.3.
    """
    near = series.neighbours[station]
    parts = [series.now[near].take(issues, axis=1), series.learned.day[near].take(issues + horizon, axis=1)]
    if series.companion is not None:
        parts.append(series.companion.now[station, issues][None])
    return np.concatenate(parts)


def local_method(
    fit_one: Callable[[Rows, Floats, Plan], Params],
    predict_one: Callable[[Params, Rows], Floats],
    inputs: Inputs = coric_inputs,
) -> Method:
    """A method from a learner of one station and horizon, whose parameters must always have the same shapes.

    The learner sees the *change* from the present value, so that shrinking it toward zero leads to persistence.
    Its parameters are stacked in the order of `params["fitted"]`, a mask over (plan station, horizon).
    """

    def rows_at(
        series: Series, station: int, horizon: int, model: Params, issues: Ints, x: Floats | None = None
    ) -> Rows:
        x = inputs(series, station, horizon, issues) if x is None else x
        standard = np.ones((len(x) + 1, len(issues)), np.float32)
        np.multiply(x - model["centre"][:, None], model["gain"][:, None], out=standard[1:])
        again = partial(rows_at, series, station, horizon, model)
        return Rows(standard, series.now[station, issues], issues, horizon, series.calendar, again)

    def fit(series: Series, truth: Floats, plan: Plan) -> Params:
        def fit_station(station: int) -> list[Params | None]:
            models: list[Params | None] = []
            for horizon in plan.horizons:
                issues = np.flatnonzero(np.isfinite(truth[station, horizon:] + series.last[station, :-horizon]))
                if len(issues) < MIN_ROWS:
                    models.append(None)
                    continue
                x = inputs(series, station, horizon, issues)
                scaling = fit_scaling(x)
                rows = rows_at(series, station, horizon, scaling, issues, x)
                change = (truth[station, issues + horizon] - rows.now).astype(np.float32)
                models.append(scaling | fit_one(rows, change, plan))
            return models

        table = in_threads(fit_station, plan.stations)
        models = [model for row in table for model in row if model is not None]
        fitted = np.array([[model is not None for model in row] for row in table])
        return {"fitted": fitted, **{key: np.stack([m[key] for m in models]) for key in (models[0] if models else ())}}

    def predict(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
        result = no_answer(plan, issues)
        for number, (row, column) in enumerate(np.argwhere(params["fitted"])):
            model = {key: value[number] for key, value in params.items() if key != "fitted"}
            rows = rows_at(series, plan.stations[row], plan.horizons[column], model, issues)
            result[row, :, column] = rows.now + predict_one(model, rows)
        return result

    return Method(fit, predict)


def solve_ridge(gram: Floats, moment: Floats) -> Floats:
    """Coefficients (..., input) from XᵀΓX (..., input, input) and XᵀΓy: Coric's eq. 4.14, with a small ridge."""
    penalty = np.full(gram.shape[-1], RIDGE_ROWS)
    penalty[0] = INTERCEPT_RIDGE_ROWS
    return np.linalg.solve(gram + np.diag(penalty), moment[..., None])[..., 0].astype(np.float32)


class Regression:
    """Ridge regressions of `y` (row,) on `x` (input, row) among which the rows are shared out."""

    def __init__(self, x: Floats, y: Floats) -> None:
        self.x, self.y, self._both = x, y, np.vstack([x, y])
        self._whole = self._both @ self._both.T

    def solve(self, membership: Floats) -> Floats:
        """Coefficients (k, input) for weights (k, row) that sum to one over k, so that the last comes free."""
        grams = [(self._both * weight) @ self._both.T for weight in membership[:-1]]
        stacked = np.array([*grams, self._whole - sum(grams)])
        return solve_ridge(stacked[:, :-1, :-1], stacked[:, :-1, -1])


def slot_grams(x: Floats, group: Ints, groups: int) -> Floats:
    """XᵀX (group, input, input) of the rows of `x` (input, row) in each group, such as a time of day."""
    order = np.argsort(group, kind="stable")
    sizes = np.bincount(group, minlength=groups)
    place = np.arange(len(group)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    padded = np.zeros((groups, sizes.max(), len(x)), np.float32)
    padded[group[order], place] = x.T[order]
    return padded.transpose(0, 2, 1) @ padded
