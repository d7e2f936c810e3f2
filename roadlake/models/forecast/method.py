"""The signature that all forecasting methods share, and a few helpers for writing one.

An *issue* is the index of the interval at whose end a forecast is made. A *horizon* is a number of intervals ahead.
So the forecast of an issue and a horizon is for the interval `issue + horizon`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.series import Series

Params = dict[str, np.ndarray]  # plain arrays, stored without pickle; the keys are part of the model file's format

MIN_RELATIVE_SD = 1e-4  # an input counts as constant if its standard deviation is under this share of its mean
CHUNK_ROWS = 40_000  # pairs of a station and an issue that are processed at once, which bounds the memory
ANCHOR_HORIZONS_S = (300, 900, 1800, 3600)  # costly work is done at these horizons, and interpolated between them


class Plan(NamedTuple):
    """What a model is to forecast. Give `predict` the same plan as `fit`.

    Attributes:
        stations: (plan station,) the rows of the series to forecast.
        horizons: (horizon,) how many intervals ahead, ascending.
        seed: The seed of all random numbers.
        experts: The number of regimes of `moe` and `markov_switching`.
        effort: The share of its usual number of training rows that a costly method may use.
    """

    stations: Ints
    horizons: Ints
    seed: int = 0
    experts: int = 2
    effort: float = 1.0


class WarmStart(NamedTuple):
    """An earlier fit of a method to the same variable and horizons.

    Attributes:
        params: Its parameters.
        rows: (station,) the row that each station of the series had then, or -1 for a new station.
    """

    params: Params
    rows: Ints


class Method(NamedTuple):
    """A forecasting method. All values are in the unit of the series.

    Attributes:
        fit: `fit(series, truth, plan)` learns from `truth` (station, time), which is NaN where nothing is to be
            learned. It returns the parameters, a dict of arrays.
        predict: `predict(params, series, plan, issues)` returns (plan station, issue, horizon): the value at
            `issue + horizon`, from the series up to and including `issue`. It is NaN where the method has no
            forecast. `issues` (issue,) holds indices on the time axis.
        predict_sd: Like `predict`, but returns the forecast's standard deviation. Most methods have none.
        refit: Like `fit`, but a costly method goes on from a `WarmStart`, with a fraction of the work.
    """

    fit: Callable[[Series, Floats, Plan], Params]
    predict: Callable[[Params, Series, Plan, Ints], Floats]
    predict_sd: Callable[[Params, Series, Plan, Ints], Floats] | None = None
    refit: Callable[[Series, Floats, Plan, WarmStart], Params] | None = None


def at_issues(values: Floats, plan: Plan, issues: Ints) -> Floats:
    """`values` (station, time) at the times of issue, as (plan station, issue, 1)."""
    return values[plan.stations][:, issues, None]


def at_horizons(values: Floats, plan: Plan, issues: Ints) -> Floats:
    """`values` (station, time) at the times that are forecast, as (plan station, issue, horizon)."""
    return values[plan.stations][:, issues[:, None] + plan.horizons]


def missing_forecast(plan: Plan, issues: Ints) -> Floats:
    """A forecast (plan station, issue, horizon) that is NaN everywhere."""
    return np.full((len(plan.stations), len(issues), len(plan.horizons)), np.nan, np.float32)


def anchor_horizons(horizons: Ints, interval_s: int) -> Ints:
    """A few of `horizons`, including the first and the last, between which the others can be interpolated."""
    nearest = np.abs(horizons * interval_s - np.array(ANCHOR_HORIZONS_S)[:, None]).argmin(axis=1)
    return np.unique(horizons[[0, *nearest, -1]])


def interpolation_matrix(known: Ints, wanted: Ints) -> Floats:
    """The matrix (known, wanted) that interpolates values linearly from some horizons to others."""
    return np.array([np.interp(wanted, known, basis) for basis in np.eye(len(known))], np.float32)


def fit_scaling(x: Floats) -> Params:
    """The `centre` and `gain` (input,) that standardise `x` (input, row). A constant input gets the gain 0."""
    centre = x.mean(axis=1)
    centred = x - centre[:, None]
    sd = np.sqrt(np.einsum("ir,ir->i", centred, centred) / x.shape[1])  # several times as fast as `std`
    varies = sd > MIN_RELATIVE_SD * np.abs(centre) + 1e-6
    gain = np.where(varies, 1 / np.maximum(sd, 1e-6), 0)
    return {"centre": centre, "gain": gain.astype(np.float32)}


def station_chunks(stations: Ints, rows_per_station: int) -> list[Ints]:
    """Split `stations` into chunks that are small enough to process at once."""
    size = max(1, CHUNK_ROWS // rows_per_station)
    return [stations[first : first + size] for first in range(0, len(stations), size)]
