"""`blend`: a weighted mean of several methods, with weights per horizon that are learned on held-out data."""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.forecast.intervals import MIN_ERRORS, nonnegative_least_squares

MEMBERS = ("pooled_nn", "boosted", "moe", "gauss_markov", "persistence", "fmp_day", "fmp_week")
MIN_WEIGHT = 0.08  # a member with a smaller mean weight is not worth its training time
NEW_DAY_SHARE = 0.5  # of the weights after a further day; the rest is that of the contest
ITERATIONS = 8  # of reweighted least squares
MIN_ERROR = 0.05  # as a share of the mean error; keeps the weight of a row without error finite


def fit_weights(forecasts: dict[str, Floats], outcome: Floats) -> dict[str, Floats]:
    """Find the weights with which the blend has the least absolute error.

    Args:
        forecasts: Each member's forecast (station, issue, horizon), on data that it did not learn from.
        outcome: What happened, in the same shape and unit. NaN where unknown.

    Returns:
        Each member's weights (horizon,). They are not negative, and sum to 1 over the members. A member with little
        weight is left out.
    """
    weights = _fit_convex_weights(forecasts, outcome)
    kept = {name: forecasts[name] for name, weight in weights.items() if weight.mean() >= MIN_WEIGHT}
    if len(kept) == len(weights):
        return weights
    return _fit_convex_weights(kept, outcome)


def update_weights(weights: dict[str, Floats], forecasts: dict[str, Floats], outcome: Floats) -> dict[str, Floats]:
    """Move the members' `weights` toward those that were best on a further day. The rest is as in `fit_weights`."""
    members = {name: forecasts[name] for name in weights}
    outcome = np.where(np.isfinite(sum(members.values())), outcome, np.nan)
    if np.isfinite(outcome).sum(axis=(0, 1)).min() < MIN_ERRORS:
        return weights
    best = _fit_convex_weights(members, outcome)
    return {name: (1 - NEW_DAY_SHARE) * weights[name] + NEW_DAY_SHARE * best[name] for name in weights}


def combine(weights: dict[str, Floats], forecasts: dict[str, Floats]) -> Floats:
    """Blend the members' forecasts.

    Args:
        weights: Each member's weights (horizon,), from `fit_weights`.
        forecasts: The forecasts (station, issue, horizon) of at least those members.

    Returns:
        Their weighted mean, (station, issue, horizon).
    """
    return np.sum([weight * forecasts[name] for name, weight in weights.items()], axis=0, dtype=np.float32)


def _fit_convex_weights(forecasts: dict[str, Floats], outcome: Floats) -> dict[str, Floats]:
    """Minimise the absolute error at each horizon, by iteratively reweighted least squares.

    If the members' errors are E, the blend's error is Ew. The w ≥ 0 that minimise |Ew|² + (Σw − 1)² are proportional
    to the best w ≥ 0 that sum to 1. So an extra row of ones stands for the constraint.
    """
    weights = np.full((len(forecasts), outcome.shape[-1]), 1 / len(forecasts))  # (member, horizon)
    for column in range(outcome.shape[-1]):
        known = np.isfinite(outcome[..., column])
        errors = np.array([(forecast - outcome)[..., column][known] for forecast in forecasts.values()], float)
        if not errors.any():
            continue
        errors /= np.abs(errors).mean()
        target = np.append(np.zeros(known.sum()), 1.0)
        for _ in range(ITERATIONS):
            row_weights = (known.sum() * (np.abs(weights[:, column] @ errors) + MIN_ERROR)) ** -0.5
            solution = nonnegative_least_squares(np.column_stack([errors * row_weights, np.ones(len(errors))]), target)
            weights[:, column] = solution / solution.sum()
    return dict(zip(forecasts, weights.astype(np.float32), strict=True))
