"""The dense Kriging solver. It inverts the covariance once for a whole day, whatever is missing at each step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints, distinct_columns
from roadlake.models.kriging.gaps import Estimate, make_estimate, reporting_stations

BATCH_ENTRIES = 2_000_000  # matrix entries in memory at once
MIN_EIGENVALUE = 1e-3  # of a repaired covariance, as a share of its mean variance


class _StepBatch(NamedTuple):
    """Steps that have the same number of gaps. A pattern is a set of stations that are missing together."""

    steps: Ints  # (step,)
    missing_rows: Ints  # (pattern, gap) the stations that each pattern lacks
    pattern: Ints  # (step,) each step's pattern


def make_positive_definite(covariance: Floats) -> Floats:
    """The covariance itself, or the nearest valid one. Distances along streets need not give a valid covariance."""
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        floor = max(MIN_EIGENVALUE * eigenvalues.mean(), -eigenvalues[0])
        return (eigenvectors * np.maximum(eigenvalues, floor)) @ eigenvectors.T
    return covariance


def krige_with_covariance(covariance: Floats, values: Floats) -> Estimate:
    """Ordinary Kriging of every gap in (station, time) values, from the other stations at the same step.

    The result equals that of solving w = C⁻¹(b − λ1) at each step, but C is inverted only once. With the unknown mean
    integrated out, the precision is

        Q = C⁻¹ − C⁻¹11ᵀC⁻¹ / 1ᵀC⁻¹1.

    Given the observed stations o, the missing stations m then have mean −Qₘₘ⁻¹Qₘₒzₒ and covariance Qₘₘ⁻¹. Stations that
    are silent all day are a fixed linear function of the reporting ones, so they need no inversion of their own.
    """
    known = np.isfinite(values)
    reporting = reporting_stations(values)
    silent = ~reporting
    step_has_data = known.any(axis=0)
    if not step_has_data.any() or known.all():
        return make_estimate(values)
    covariance = make_positive_definite(covariance)
    inverse = np.linalg.inv(covariance[np.ix_(reporting, reporting)])
    precision = _precision_with_unknown_mean(inverse)
    silent_weights, min_silent_variance = _weights_of_silent_stations(covariance, inverse, reporting)

    filled = np.where(known[reporting], values[reporting], 0.0).astype(float)
    information = precision @ filled  # Qₘₒzₒ in the missing cells, because those are still 0
    reporting_variance = np.zeros(filled.shape)
    silent_variance = np.repeat(min_silent_variance[:, None], values.shape[1], axis=1)
    missing = ~known[reporting] & step_has_data
    for steps, missing_rows, pattern in _batch_steps(missing, len(silent_weights)):
        gap_covariance = np.linalg.inv(precision[missing_rows[:, :, None], missing_rows[:, None, :]])
        cells = (missing_rows[pattern], steps[:, None])
        filled[cells] = -(gap_covariance[pattern] @ information[cells][:, :, None])[:, :, 0]
        reporting_variance[cells] = gap_covariance.diagonal(axis1=1, axis2=2)[pattern]
        # A silent station inherits the uncertainty of the filled values that it is computed from.
        gap_weights = silent_weights.T[missing_rows]
        silent_variance[:, steps] += ((gap_covariance @ gap_weights) * gap_weights).sum(axis=1)[pattern].T

    mean = np.empty(values.shape)
    mean[reporting] = filled
    mean[silent] = silent_weights @ filled
    mean[:, ~step_has_data] = np.nan
    variance = np.empty(values.shape)
    variance[reporting] = reporting_variance
    variance[silent] = silent_variance
    return make_estimate(values, mean, np.sqrt(np.maximum(variance, 0)))


def leave_one_out_error(covariance: Floats, values: Floats) -> float:
    """The mean absolute error of Kriging each known value from the others.

    The error at station i is (Qz)ᵢ / Qᵢᵢ. Gaps are filled first, so the result is a little too low beside them.
    """
    precision = _precision_with_unknown_mean(np.linalg.inv(make_positive_definite(covariance)))
    error = precision @ krige_with_covariance(covariance, values).mean / precision.diagonal()[:, None]
    return float(np.abs(error[np.isfinite(values)]).mean())


def _precision_with_unknown_mean(inverse: Floats) -> Floats:
    """Q from C⁻¹."""
    return inverse - np.outer(inverse.sum(axis=1), inverse.sum(axis=0)) / inverse.sum()


def _weights_of_silent_stations(covariance: Floats, inverse: Floats, reporting: Bools) -> tuple[Floats, Floats]:
    """(silent, reporting) Kriging weights and (silent,) variances, for a step at which no other value is missing."""
    cross_covariance = covariance[np.ix_(~reporting, reporting)]
    simple_weights = cross_covariance @ inverse  # those of simple Kriging, which takes the mean as known
    weight_of_mean = 1 - simple_weights.sum(axis=1)
    weights = simple_weights + np.outer(weight_of_mean, inverse.sum(axis=1) / inverse.sum())
    simple_variance = covariance.diagonal()[~reporting] - (simple_weights * cross_covariance).sum(axis=1)
    return weights, simple_variance + weight_of_mean**2 / inverse.sum()


def _batch_steps(missing: Bools, silent_count: int) -> Iterator[_StepBatch]:
    """Group the steps of a (station, time) mask by their number of gaps, so that NumPy can solve a group at once."""
    gap_counts = missing.sum(axis=0)
    _, pattern_of_step = distinct_columns(missing)
    for gap_count in np.unique(gap_counts[gap_counts > 0]):
        matching_steps = np.flatnonzero(gap_counts == gap_count)
        batch_size = max(1, BATCH_ENTRIES // int(gap_count * (gap_count + silent_count)))
        for start in range(0, len(matching_steps), batch_size):
            steps = matching_steps[start : start + batch_size]
            _, first_use, pattern = np.unique(pattern_of_step[steps], return_index=True, return_inverse=True)
            missing_rows = np.nonzero(missing[:, steps[first_use]].T)[1].reshape(-1, gap_count)
            yield _StepBatch(steps, missing_rows, pattern)
