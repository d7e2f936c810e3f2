"""`linear` and `tvc`: linear regressions on Coric's attributes, one per station and horizon.

`linear` is the mixture of experts with a single regime (Coric, section 4.3, LR). In `tvc` the coefficients vary with
the time of day (Coric, eq. 4.20).
"""

import numpy as np
from scipy.ndimage import convolve1d

from roadlake.models.arrays import Floats
from roadlake.models.forecast.method import Params, Plan
from roadlake.models.forecast.per_station import (
    RIDGE_ROWS,
    StationExamples,
    grams_by_group,
    per_station_method,
    solve_ridge,
)

TVC_KERNEL = (0.3, 0.6, 1.0, 0.6, 0.3)  # weights of the rows from adjacent times of day


def _fit_linear(examples: StationExamples, change: Floats, plan: Plan) -> Params:
    x = examples.x
    return {"weights": solve_ridge(x @ x.T, x @ change)}


def _predict_linear(model: Params, examples: StationExamples) -> Floats:
    return model["weights"] @ examples.x


def _fit_tvc(examples: StationExamples, change: Floats, plan: Plan) -> Params:
    """Fit the all-day regression, and then a correction for each time of day to its residuals.

    A time of day has about as many rows as coefficients, so the ridge shrinks it toward the all-day regression.
    """
    x = examples.x
    all_day = solve_ridge(x @ x.T, x @ change)
    residual = change - all_day @ x
    grams = grams_by_group(np.concatenate([x, residual[None]]), examples.slots, examples.calendar.slots)
    grams = convolve1d(grams, TVC_KERNEL, axis=0, mode="wrap")
    grams[:, 0, 0] += RIDGE_ROWS  # the correction's intercept is shrunk too
    return {"weights": all_day + solve_ridge(grams[:, :-1, :-1], grams[:, :-1, -1])}


def _predict_tvc(model: Params, examples: StationExamples) -> Floats:
    return (model["weights"][examples.slots].T * examples.x).sum(axis=0)


LINEAR = per_station_method(_fit_linear, _predict_linear)
TVC = per_station_method(_fit_tvc, _predict_tvc)
