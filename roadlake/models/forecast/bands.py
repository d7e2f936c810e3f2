"""10th and 90th percentiles around any method's forecast, learned from its errors on held-back data.

The size of the error is regressed on a few cues of difficulty. The band is that size times the quantiles of the
errors so normalised, taken apart for low, middle and high forecasts, since a speed near free flow can only fall.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.method import Params, Plan, ahead, interpolation
from roadlake.models.forecast.series import Series

LEVELS = (0.1, 0.9)
CLASS_EDGES = np.array([0.5, 0.85], np.float32)  # forecast as a share of the station's scale
MIN_ERRORS = 20  # with fewer at some horizon, there is no band
MIN_IN_CLASS = 150  # a class with fewer errors takes the quantiles of all
SMALLEST_SIZE = 2e-3  # as a share of the scale
ROUNDS = 3
DOUBT_S = 900.0  # time constant with which a silent station's band widens
FEW_ERRORS = 200  # with so many errors, the regression and a constant size count equally


class Forecast(NamedTuple):
    """Arrays are (station, issue, horizon)."""

    value: Floats
    low: Floats
    high: Floats


def usual_cues(series: Series, plan: Plan, issues: Ints, value: Floats) -> Floats:
    """(cue, station, issue, horizon) that need no reading, in units of the scale. Cue 1 is the forecast itself."""
    scale, usual = series.scale[plan.stations, None, None], series.learned
    level = value / scale
    spread = (ahead(usual.high, plan, issues) - ahead(usual.low, plan, issues)) / scale
    return np.stack([np.ones_like(level), level, np.sqrt(level), np.maximum(1 - level, 0), spread])


def all_cues(series: Series, plan: Plan, issues: Ints, value: Floats, own_spread: Floats | None) -> Floats:
    """`usual_cues`, then those that come from the readings."""
    now, roughness, deviation, unrest = (
        grid[plan.stations][:, issues, None]
        for grid in (series.now, series.roughness, series.deviation, series.unrest_around)
    )
    live = [value - now, value - ahead(series.learned.median, plan, issues), roughness, deviation, unrest]
    live.append(np.zeros_like(now) if own_spread is None else own_spread)
    sizes = np.abs(np.stack(np.broadcast_arrays(*live))) / series.scale[plan.stations, None, None]
    return np.concatenate([usual_cues(series, plan, issues, value), sizes])


def fit_band(cues: Floats, errors: Floats, horizons: Ints) -> Params:
    """From `errors` (station, issue, horizon): outcome less forecast, in units of the scale, NaN where unknown."""
    sizes, quantiles = [], []
    for column in range(len(horizons)):
        known = np.isfinite(errors[..., column])
        if known.sum() < MIN_ERRORS:
            return {}
        x, error = cues[..., column][:, known].astype(float), errors[..., column][known]
        sizes.append(_fit_size(x, np.abs(error)))
        ratio, kind = error / (sizes[-1] @ x), np.searchsorted(CLASS_EDGES, x[1])
        members = [ratio[kind == k] for k in range(len(CLASS_EDGES) + 1)]
        # Weibull's positions, rank / (n + 1), are those at which a new error has the stated chance.
        pools = [part if len(part) >= MIN_IN_CLASS else ratio for part in members]
        quantiles.append([np.quantile(pool, LEVELS, method="weibull") for pool in pools])
    return {"horizons": horizons, "size": np.array(sizes), "quantiles": np.array(quantiles)}


def _fit_size(x: Floats, size: Floats) -> Floats:
    """Non-negative coefficients, reweighted so that the fit is as good, relatively, for small errors as for large."""
    weights = np.ones(len(size))
    for _ in range(ROUNDS):
        coefficients = nonnegative_fit(x * weights, size * weights)
        coefficients[0] += SMALLEST_SIZE
        weights = 1 / (coefficients @ x + 0.1 * size.mean())
    coefficients[0] += size.mean() * FEW_ERRORS / len(size)
    return coefficients


def nonnegative_fit(x: Floats, y: Floats) -> Floats:
    """Least squares of `y` (row,) on `x` (input, row) with no negative coefficient, through the small Gram matrix."""
    gram = x @ x.T
    root = np.linalg.cholesky(gram + (1e-9 * np.trace(gram) + 1e-30) * np.eye(len(x)))
    return nnls(root.T, np.linalg.solve(root, x @ y), maxiter=50 * len(x))[0]


def reach(band: Params, cues: Floats, horizons: Ints) -> Floats:
    """(2, station, issue, horizon): from the forecast down and up to the percentiles, in units of the scale."""
    if not band:
        return np.full((2, *cues.shape[1:]), np.nan, np.float32)
    spread = interpolation(band["horizons"], horizons)
    size = np.einsum("ch,csih->sih", (band["size"].T @ spread).astype(np.float32), cues)
    quantiles = (band["quantiles"].T @ spread).astype(np.float32)  # (2, class, horizon)
    quantiles = np.stack([np.minimum(quantiles[0], 0), np.maximum(quantiles[1], 0)])
    return size * quantiles[:, np.searchsorted(CLASS_EDGES, cues[1]), np.arange(len(horizons))]


def with_band(
    band: Params, blind: Params, series: Series, plan: Plan, issues: Ints, value: Floats, own_spread: Floats | None
) -> Forecast:
    """While a station is silent, its band widens to at least `blind`, the band of its profile alone."""
    cues = all_cues(series, plan, issues, value, own_spread)
    offsets, age = reach(band, cues, plan.horizons), series.age[plan.stations][:, issues, None]
    if blind and age.any():
        wide = reach(blind, cues[: blind["size"].shape[1]], plan.horizons)
        doubt = 1 - np.exp(-age * np.float32(series.calendar.interval_s / DOUBT_S))
        offsets = offsets + doubt * np.where(np.abs(wide) > np.abs(offsets), wide - offsets, 0)
    low, high = value + offsets * series.scale[plan.stations, None, None]
    return Forecast(value, np.maximum(low, 0), high)
