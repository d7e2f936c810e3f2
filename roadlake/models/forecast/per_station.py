"""The frame for methods with one model per station and horizon: their inputs, their loop, and ridge regression.

Such a method supplies only two functions, which fit and apply a single model. `per_station_method` does the rest.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.method import Method, Params, Plan, fit_scaling, missing_forecast
from roadlake.models.forecast.profiles import Calendar
from roadlake.models.forecast.series import Series
from roadlake.models.threads import in_threads

MIN_ROWS = 24  # a station and horizon with fewer training rows get no model
RIDGE_ROWS = 20.0  # the ridge penalty: each standardised coefficient is shrunk to 0 with the weight of this many rows
INTERCEPT_RIDGE_ROWS = 0.5  # only enough to keep the system solvable for an expert without rows


class StationExamples(NamedTuple):
    """The examples of one station and horizon, in order of time. Each issue is a row."""

    x: Floats  # (input, row), standardised; input 0 is the constant 1
    now: Floats  # (row,) the station's present value
    issues: Ints  # (row,)
    horizon: int
    calendar: Calendar
    with_issues: Callable[[Ints], "StationExamples"]  # the same station and horizon at other issues

    @property
    def slots(self) -> Ints:
        """(row,) the time of day of each issue."""
        return self.calendar.slot[self.issues]


InputFunction = Callable[[Series, int, int, Ints], Floats]  # (series, station, horizon, issues) to (input, issue)


def coric_inputs(series: Series, station: int, horizon: int, issues: Ints) -> Floats:
    """(input, issue): the 21 attributes of Coric's section 4.3.

    They are the neighbours' present values, the neighbours' profiles at the time that is forecast, and the present
    value of the station's companion variable.
    """
    neighbours = series.neighbours[station]
    inputs = [
        series.now[neighbours].take(issues, axis=1),
        series.feature_profiles.day[neighbours].take(issues + horizon, axis=1),
    ]
    if series.companion is not None:
        inputs.append(series.companion.now[station, issues][None])
    return np.concatenate(inputs)


def per_station_method(
    fit_model: Callable[[StationExamples, Floats, Plan], Params],
    predict_change: Callable[[Params, StationExamples], Floats],
    inputs: InputFunction = coric_inputs,
) -> Method:
    """Build a `Method` from a learner for a single station and horizon.

    The learner predicts the *change* from the present value, so that shrinking its coefficients leads to persistence.

    Args:
        fit_model: `fit_model(examples, change, plan)` returns a model's parameters, always of the same shapes.
        predict_change: `predict_change(model, examples)` returns the change (row,).
        inputs: Returns the inputs, before they are standardised.
    """

    def make_examples(
        series: Series, station: int, horizon: int, scaling: Params, issues: Ints, x: Floats | None = None
    ) -> StationExamples:
        if x is None:
            x = inputs(series, station, horizon, issues)
        standardised = np.ones((len(x) + 1, len(issues)), np.float32)
        np.multiply(x - scaling["centre"][:, None], scaling["gain"][:, None], out=standardised[1:])
        with_issues = partial(make_examples, series, station, horizon, scaling)
        return StationExamples(standardised, series.now[station, issues], issues, horizon, series.calendar, with_issues)

    def fit(series: Series, truth: Floats, plan: Plan) -> Params:
        """Fit a model for each station and horizon of `plan`, to `truth` (station, time)."""

        def fit_horizon(station: int, horizon: int) -> Params | None:
            issues = np.flatnonzero(np.isfinite(truth[station, horizon:] + series.last[station, :-horizon]))
            if len(issues) < MIN_ROWS:
                return None
            x = inputs(series, station, horizon, issues)
            scaling = fit_scaling(x)
            examples = make_examples(series, station, horizon, scaling, issues, x)
            change = (truth[station, issues + horizon] - examples.now).astype(np.float32)
            return scaling | fit_model(examples, change, plan)

        def fit_station(station: int) -> list[Params | None]:
            return [fit_horizon(station, horizon) for horizon in plan.horizons]

        return _stack_models(in_threads(fit_station, plan.stations))

    def predict(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
        """The forecast (plan station, issue, horizon). It is NaN for a station and horizon without a model."""
        forecast = missing_forecast(plan, issues)
        for index, (row, column) in enumerate(np.argwhere(params["fitted"])):
            model = {key: stacked[index] for key, stacked in params.items() if key != "fitted"}
            examples = make_examples(series, plan.stations[row], plan.horizons[column], model, issues)
            forecast[row, :, column] = examples.now + predict_change(model, examples)
        return forecast

    return Method(fit, predict)


def _stack_models(by_station: list[list[Params | None]]) -> Params:
    """Stack the models' parameters along a new first axis, in the order of the mask `fitted` (station, horizon)."""
    params = {"fitted": np.array([[model is not None for model in by_horizon] for by_horizon in by_station])}
    models = [model for by_horizon in by_station for model in by_horizon if model is not None]
    if models:
        for key in models[0]:
            params[key] = np.stack([model[key] for model in models])
    return params


def solve_ridge(gram: Floats, moment: Floats) -> Floats:
    """Coefficients (..., input) from XᵀΓX (..., input, input) and XᵀΓy: Coric's eq. 4.14, with a small ridge."""
    penalty = np.full(gram.shape[-1], RIDGE_ROWS)
    penalty[0] = INTERCEPT_RIDGE_ROWS
    return np.linalg.solve(gram + np.diag(penalty), moment[..., None])[..., 0].astype(np.float32)


def grams_by_group(x: Floats, group: Ints, groups: int) -> Floats:
    """XᵀX (group, input, input) of the rows of `x` (input, row) in each group, such as a time of day."""
    order = np.argsort(group, kind="stable")
    sizes = np.bincount(group, minlength=groups)
    index_in_group = np.arange(len(group)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    padded = np.zeros((groups, sizes.max(), len(x)), np.float32)
    padded[group[order], index_in_group] = x.T[order]
    return padded.transpose(0, 2, 1) @ padded
