"""The dense Kriging solver: one factorisation for a whole day, whatever is missing at each step."""

from collections.abc import Iterator

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints, distinct_columns
from roadlake.models.kriging.gaps import Estimate, answer

BATCH_ENTRIES = 2_000_000  # matrix entries held at once
MIN_EIGENVALUE = 1e-3  # share of the mean variance, for a covariance that has to be repaired


def positive_definite(covariance: Floats) -> Floats:
    """The covariance itself, or its nearest valid one: distances along streets need not give a valid kernel."""
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        level, vectors = np.linalg.eigh(covariance)
        return (vectors * np.maximum(level, max(MIN_EIGENVALUE * level.mean(), -level[0]))) @ vectors.T
    return covariance


def krige_with(covariance: Floats, values: Floats) -> Estimate:
    """Ordinary Kriging of every gap in (station, time) values from the other stations at the same step.

    This equals w = C⁻¹(b − λ1) solved per step, but inverts C once. With the unknown mean integrated out the
    precision is Q = C⁻¹ − C⁻¹11ᵀC⁻¹ / 1ᵀC⁻¹1, and the missing stations m have mean −Qₘₘ⁻¹Qₘₒzₒ and covariance Qₘₘ⁻¹.
    Stations that are never known are a fixed linear map of the rest, so they cost nothing per pattern.
    """
    known = np.isfinite(values)
    live, informed = known.any(axis=1), known.any(axis=0)
    if not informed.any() or known.all():
        return answer(values)
    covariance = positive_definite(covariance)
    inverse = np.linalg.inv(covariance[np.ix_(live, live)])
    precision = _without_mean(inverse)
    cross = covariance[np.ix_(~live, live)]
    simple = cross @ inverse
    shortfall = 1 - simple.sum(axis=1)
    weights = simple + np.outer(shortfall, inverse.sum(axis=1) / inverse.sum())
    least_variance = covariance.diagonal()[~live] - (simple * cross).sum(axis=1) + shortfall**2 / inverse.sum()

    missing = ~known[live] & informed
    filled = np.where(known[live], values[live], 0.0).astype(float)
    pull = precision @ filled
    live_variance = np.zeros(filled.shape)
    dark_variance = np.repeat(least_variance[:, None], values.shape[1], axis=1)
    for steps, rows, pattern in _batches(missing, len(weights)):
        conditional = np.linalg.inv(precision[rows[:, :, None], rows[:, None, :]])
        cells = rows[pattern], steps[:, None]
        filled[cells] = -(conditional[pattern] @ pull[cells][:, :, None])[:, :, 0]
        live_variance[cells] = conditional.diagonal(axis1=1, axis2=2)[pattern]
        reach = weights.T[rows]
        dark_variance[:, steps] += ((conditional @ reach) * reach).sum(axis=1)[pattern].T

    mean, variance = np.empty(values.shape), np.empty(values.shape)
    mean[live], mean[~live] = filled, weights @ filled
    variance[live], variance[~live] = live_variance, dark_variance
    mean[:, ~informed] = np.nan
    return answer(values, mean, np.sqrt(np.maximum(variance, 0)))


def leave_one_out_error(covariance: Floats, values: Floats) -> float:
    """The mean absolute error of Kriging each known value from the others: (Qz)ᵢ / Qᵢᵢ, a little low beside gaps."""
    precision = _without_mean(np.linalg.inv(positive_definite(covariance)))
    error = precision @ krige_with(covariance, values).mean / precision.diagonal()[:, None]
    return float(np.abs(error[np.isfinite(values)]).mean())


def _without_mean(inverse: Floats) -> Floats:
    return inverse - np.outer(inverse.sum(axis=1), inverse.sum(axis=0)) / inverse.sum()


def _batches(missing: Bools, dark: int) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Steps with equally many gaps: the steps, the (pattern, gap) rows that are missing, and each step's pattern."""
    count, number = missing.sum(axis=0), distinct_columns(missing)[1]
    for size in np.unique(count[count > 0]):
        alike = np.flatnonzero(count == size)
        length = max(1, BATCH_ENTRIES // int(size * (size + dark)))
        for start in range(0, len(alike), length):
            steps = alike[start : start + length]
            _, first, pattern = np.unique(number[steps], return_index=True, return_inverse=True)
            yield steps, np.nonzero(missing[:, steps[first]].T)[1].reshape(-1, size), pattern
