"""`history_kriging`: Kriging whose weights are learned from the station's past, in place of a variogram.

Under any variogram, much of a station's error is its own bias, which only its readings can reveal. So:

1. Each station with gaps gets a robust ridge regression on the neighbours that report during those gaps. It is trained
   on the earlier days and the rest of today. `history_inputs` builds its features.
2. The regression's residuals just before and after a gap are Kriged in time, into the gap.
"""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import maximum_filter1d
from scipy.optimize import nnls

from roadlake.models.arrays import Bools, Floats, Ints, columns_by_pattern, spread_over
from roadlake.models.kriging.gaps import ASSUMED_RELATIVE_SD, Estimate, Gaps, make_estimate
from roadlake.models.kriging.history_inputs import GapRegressors, GroupHistory
from roadlake.models.kriging.neighbours import MIN_SHARED_STEPS, rank_neighbours, select_neighbours
from roadlake.models.kriging.time_series import steps_to_readings

MAX_NEIGHBOUR_SETS = 6  # regressions per station; gaps with a rarer set of neighbours are left to the next method
MAX_TRAINING_ROWS = 2500  # per regression
RIDGE = 30.0  # in rows: the evidence that it takes to move a coefficient away from the prior
REWEIGHTING_ITERATIONS = 3
MIN_RELATIVE_ERROR = 0.5  # as a share of the mean error; limits the weight of a row that fits almost exactly
FOLDS = 4  # of the cross-validation that gives the sd
SD_PER_MEAN_ERROR = 1.3  # between a normal distribution's 1.25 and a Laplace distribution's 1.41
MAX_ERROR_REDUCTION = 5  # no cell's expected error is smaller than the mean error divided by this

RESIDUAL_WINDOW_S = 5400.0  # residuals this near to a gap are Kriged into it
MAX_RESIDUAL_SDS = 4.0  # larger residuals are clipped
MIN_RESIDUALS = 12  # needed to fit their autocovariance
AUTOCOVARIANCE_LAG_S = 900.0  # the lag at which the decay of the residuals' correlation is measured
CORRELATION_BOUNDS = (0.01, 0.98)  # keep the fitted autoregression stationary and its equations solvable


def history_kriging(gaps: Gaps) -> Estimate:
    """Regress each station on its neighbours, and Krige the residuals on either side of a gap into it.

    Args:
        gaps: The values to fill. A station needs readings of its own, on earlier days or in the rest of today.
            With `position_mi` and speeds, the neighbours are lagged along the traffic waves.

    Returns:
        `mean` and `sd`, both (station, time).
    """
    history = GroupHistory(gaps)
    to_fill = gaps.to_fill
    mean = np.full(gaps.values.shape, np.nan)
    sd = np.full(gaps.values.shape, np.nan)
    for station in np.flatnonzero(to_fill.any(axis=1)).tolist():
        if np.isfinite(history.days[:, station]).sum() < MIN_SHARED_STEPS:
            continue
        for neighbours, steps in _neighbour_sets(history, station, np.flatnonzero(to_fill[station])):
            estimate = _estimate_steps(history, station, neighbours, steps)
            if estimate is not None:
                mean[station, steps] = estimate.mean
                sd[station, steps] = estimate.sd
    return make_estimate(gaps.values, mean, sd)


def _neighbour_sets(history: GroupHistory, station: int, steps: Ints) -> list[tuple[Ints, Ints]]:
    """The most common sets of neighbours during the station's gaps, each with the steps at which it applies."""
    layout = history.gaps.layout
    ranked = rank_neighbours(history.days, layout, station)
    is_erratic = history.gaps.is_erratic
    if is_erratic is not None and not is_erratic[ranked].all():
        ranked = ranked[~is_erratic[ranked]]
    if not len(ranked):
        return [(ranked, steps)]
    selected = select_neighbours(ranked, history.usable_today[np.ix_(ranked, steps)], layout, station)
    most_common = sorted(columns_by_pattern(selected), key=len, reverse=True)[:MAX_NEIGHBOUR_SETS]
    return [(ranked[selected[:, columns[0]]], steps[columns]) for columns in most_common]


def _estimate_steps(history: GroupHistory, station: int, neighbours: Ints, steps: Ints) -> Estimate | None:
    """Mean and sd at today's `steps`, or None if the station and these neighbours share too few readings."""
    readings = history.days[:, station]  # (day, time), with today last
    step_count = readings.shape[1]
    step_s = history.gaps.step_s
    usable = history.usable(station, neighbours)
    trainable = np.isfinite(readings) & usable
    training_cells = np.flatnonzero(trainable)
    if len(training_cells) < MIN_SHARED_STEPS:
        return None
    training_cells = training_cells[spread_over(len(training_cells), MAX_TRAINING_ROWS)]

    # Predict the gaps, and also the readings around them, which give the residuals.
    predicted = np.zeros(step_count, bool)
    predicted[steps] = True
    window_steps = max(round(RESIDUAL_WINDOW_S / step_s), MIN_SHARED_STEPS)
    predicted |= trainable[-1] & maximum_filter1d(predicted, 2 * window_steps + 1)
    predicted_cells = readings[:-1].size + np.flatnonzero(predicted)
    regressors = history.regressors(station, neighbours, np.r_[training_cells, predicted_cells])
    mean = np.full(step_count, np.nan)
    sd = np.full(step_count, np.nan)
    mean[predicted], sd[predicted] = _regress(regressors, readings.take(training_cells))
    if not len(neighbours) and not trainable[-1].any():
        # The station has only its past, and one or two days cannot show how much days differ.
        day_count = trainable.any(axis=1).sum()
        sd = np.hypot(sd, ASSUMED_RELATIVE_SD * mean / day_count**2)

    residual = np.clip((readings[-1] - mean) / sd, -MAX_RESIDUAL_SDS, MAX_RESIDUAL_SDS)
    residual_mean, residual_variance = krige_in_time(np.where(trainable[-1], residual, np.nan), step_s)
    mean = np.where(usable[-1], mean + residual_mean * sd, np.nan)
    sd = sd * np.sqrt(residual_variance)
    return Estimate(mean[steps], sd[steps])


def _regress(regressors: GapRegressors, target: Floats) -> Estimate:
    """Train on the first `len(target)` rows of `regressors`, and predict the remaining rows.

    This is a ridge regression of target − prior. Iterative reweighting moves it toward the least absolute error. The sd
    comes from cross-validation on blocks of time, because training errors are too small where the data are fewest.
    """
    row_count = len(target)
    features = regressors.features[:, :row_count]
    target = target - regressors.prior[:row_count]
    folds = [slice(row_count * fold // FOLDS, row_count * (fold + 1) // FOLDS) for fold in range(FOLDS)]
    penalty = np.diag(RIDGE * regressors.relative_penalty)
    tiny_error = 1e-6 * (float(np.abs(regressors.prior).mean()) + 1e-6)

    # The normal equations (XᵀWX + penalty) b = XᵀWy are summed by fold, so that a fold can be subtracted again.
    weight = np.ones(row_count, features.dtype)
    for _ in range(REWEIGHTING_ITERATIONS):
        weighted = features * weight
        fold_grams = np.array([weighted[:, fold] @ features[:, fold].T for fold in folds], float)
        fold_moments = np.array([weighted[:, fold] @ target[fold] for fold in folds], float)
        gram = fold_grams.sum(axis=0) + penalty
        moment = fold_moments.sum(axis=0)
        coefficients = np.linalg.solve(gram, moment).astype(features.dtype)
        error = np.abs(target - coefficients @ features)
        weight = 1 / np.maximum(error / (error.mean() + tiny_error), MIN_RELATIVE_ERROR)

    fold_coefficients = np.linalg.solve(gram - fold_grams, (moment - fold_moments)[:, :, None])
    fold_coefficients = fold_coefficients[:, :, 0].astype(features.dtype)
    out_of_fold = np.concatenate([fold_coefficients[index] @ features[:, fold] for index, fold in enumerate(folds)])
    sd = _predict_sd(regressors, np.abs(target - out_of_fold), tiny_error)
    return Estimate(regressors.prior[row_count:] + coefficients @ regressors.features[:, row_count:], sd)


def _predict_sd(regressors: GapRegressors, error: Floats, tiny_error: float) -> Floats:
    """The sd of the rows to predict, by non-negative regression of the training rows' absolute errors."""
    row_count = len(error)
    # Extra rows draw the coefficients toward their prior, which matters if the history has no queue.
    prior_rows = np.diag(np.sqrt(RIDGE) * (regressors.error_prior > 0))
    design = np.vstack([regressors.error_features[:, :row_count].T, prior_rows])
    coefficients, _ = nnls(design, np.r_[error, prior_rows @ regressors.error_prior])
    expected_error = coefficients @ regressors.error_features[:, row_count:]
    return SD_PER_MEAN_ERROR * np.maximum(expected_error, error.mean() / MAX_ERROR_REDUCTION + tiny_error)


def krige_in_time(residual: Floats, step_s: float) -> tuple[Floats, Floats]:
    """The mean and variance in the NaN gaps of a (time,) series of residuals, whose variance is about 1.

    The model is a first-order autoregression plus white noise, fitted to the autocovariance of the series. Its
    precision is tridiagonal, so the mean takes one banded solve. The variance uses the nearest reading on each side.
    """
    step_count = len(residual)
    known = np.isfinite(residual)
    if known.sum() < MIN_RESIDUALS:
        return np.zeros(step_count), np.ones(step_count)
    filled = np.where(known, residual, 0.0)
    long_lag = int(np.clip(AUTOCOVARIANCE_LAG_S / step_s, 2, step_count // 3))
    at_lag_0 = _autocovariance(filled, known, 0)
    at_lag_1 = _autocovariance(filled, known, 1)
    at_long_lag = _autocovariance(filled, known, long_lag)
    if at_lag_1 <= 0:
        return np.zeros(step_count), np.ones(step_count)

    phi = float(np.clip(at_long_lag / at_lag_1, *CORRELATION_BOUNDS) ** (1 / (long_lag - 1)))  # the AR(1) coefficient
    signal_variance = float(np.clip(at_lag_1 / phi / at_lag_0, *CORRELATION_BOUNDS))
    noise_variance = 1 - signal_variance
    innovation_variance = signal_variance * (1 - phi**2)

    # The posterior precision in banded form: the superdiagonal, then the diagonal.
    precision = np.array([np.full(step_count, -phi), np.full(step_count, 1 + phi**2)]) / innovation_variance
    precision[1, [0, -1]] = 1 / innovation_variance
    precision[1] += known / noise_variance
    mean = solveh_banded(precision, filled / noise_variance)

    steps_back, steps_forward = steps_to_readings(known)
    unexplained_by_previous = 1 - signal_variance * phi ** (2.0 * steps_back)
    unexplained_by_next = 1 - signal_variance * phi ** (2.0 * steps_forward)
    return mean, noise_variance + signal_variance / (1 / unexplained_by_previous + 1 / unexplained_by_next - 1)


def _autocovariance(filled: Floats, known: Bools, lag: int) -> Floats:
    """The mean product of the known values that are `lag` steps apart. `filled` is 0 where not `known`."""
    end = len(filled) - lag
    pair_count = (known[lag:] & known[:end]).sum()
    return filled[lag:] @ filled[:end] / max(pair_count, 1)
