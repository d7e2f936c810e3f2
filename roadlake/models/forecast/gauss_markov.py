"""`gauss_markov`: a linear dynamical system with a transition matrix per time of day (Schnitzler et al., section 2).

    x(t + 1) = A(t) x(t) + w(t),   w(t) ~ N(0, Q(t))

The state x is each station's deviation from its profile, divided by the deviation's root mean square. A station's row
of A has entries only for its neighbours, for the mean of all stations, and for a running mean of the station's state.
The readings give the present state, so a forecast needs only the prediction step of the Kalman filter.

The parameters:
    mix    (3,) the weights of the terms that refine the profile
    unit   (station,) the root mean square of the deviation
    rows   (slot, station, neighbours + 2) the entries of A
    noise  (slot, station) the diagonal of Q
"""

import numpy as np
from scipy.ndimage import convolve1d

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.method import Method, Params, Plan, at_horizons
from roadlake.models.forecast.per_station import grams_by_group
from roadlake.models.forecast.series import Series
from roadlake.models.threads import in_threads

DELTA = 3  # δ: a time of day also learns from rows up to δ intervals away, with the weight exp(−distance² / δ)
KERNEL = np.exp(-(np.arange(-DELTA, DELTA + 1) ** 2) / DELTA)
FOLDS = 4  # of days, for cross-validation
PENALTIES = np.array([10, 30, 100, 1e6], np.float32)  # candidates, in rows; the last leaves the all-day fit unchanged
ALL_DAY_PENALTY = np.array(30, np.float32)
L1_RATIO = 0.5  # ρ of the elastic net
SWEEPS = 12  # of coordinate descent
MIX_ITERATIONS = 4  # of reweighted least squares
RUNNING_DECAY = np.float32(0.85)  # the share of the running mean that is kept at each interval


def _profile_terms(series: Series) -> Floats:
    """(term, station, time): corrections that may improve the smoothed profile `recent`.

    They are the weekday's effect at the station, its effect over the whole site, and the detail lost in smoothing.
    """
    profiles = series.feature_profiles
    site_effect = profiles.week.sum(axis=0) / np.maximum(profiles.recent.sum(axis=0), 1e-6) - 1
    return np.stack(
        [profiles.weekday_effect, profiles.recent * np.clip(site_effect, -1, 1), profiles.day - profiles.recent]
    )


def _fit_mix(series: Series, truth: Floats) -> Floats:
    """The terms' weights with the least absolute error over all stations, by iteratively reweighted least squares."""
    known = np.isfinite(truth)
    terms = _profile_terms(series)[:, known]
    deviation = (truth - series.feature_profiles.recent)[known]
    weighted_terms = terms
    for _ in range(MIX_ITERATIONS):
        mix = np.linalg.lstsq(weighted_terms @ terms.T, weighted_terms @ deviation, rcond=1e-3)[0]
        weighted_terms = terms / (np.abs(deviation - mix @ terms) + 0.2 * np.abs(deviation).mean() + 1e-6)
    return np.clip(mix, 0, 1).astype(np.float32)


def _refined_profile(series: Series, mix: Floats) -> Floats:
    return series.feature_profiles.recent + np.einsum("k,kst->st", mix, _profile_terms(series))


def _state(series: Series, profile: Floats, rms: Floats) -> tuple[Floats, Floats]:
    """The state and its running mean, both (station, time)."""
    state = np.where(series.age > 0, series.deviation, series.now - profile) / rms[:, None]
    time_constant_s = -series.calendar.interval_s / np.log(RUNNING_DECAY)
    return state, series.moving_average(state, time_constant_s)


def _fit(series: Series, truth: Floats, plan: Plan) -> Params:
    """Fit A and Q for all stations, also those outside the plan, because each step needs the neighbours' forecasts."""
    calendar = series.calendar
    mix = _fit_mix(series, truth)
    profile = _refined_profile(series, mix)
    target = truth - profile
    mean_square = np.nansum(np.square(target), axis=1) / np.maximum(np.isfinite(target).sum(axis=1), 1)
    rms = np.maximum(np.sqrt(mean_square), 1e-3 * series.scale).astype(np.float32)
    state, running_mean = _state(series, profile, rms)
    site_mean = state.mean(axis=0)
    inputs = series.neighbours.shape[1] + 2

    def fit_station(station: int) -> tuple[Floats, Floats]:
        issues = np.flatnonzero(np.isfinite(target[station, 1:] + series.last[station, :-1]))
        if not len(issues):
            return np.zeros((calendar.slots, inputs), np.float32), np.ones(calendar.slots, np.float32)
        x = np.vstack([state[series.neighbours[station]][:, issues], site_mean[issues], running_mean[station, issues]])
        y = (target[station, issues + 1] / rms[station]).astype(np.float32)
        return _fit_transition_rows(x, y, calendar.slot[issues], calendar.day[issues] % FOLDS, calendar.slots)

    rows, noise = zip(*in_threads(fit_station, range(len(truth))), strict=True)
    return {"mix": mix, "unit": rms, "rows": np.stack(rows, axis=1), "noise": np.stack(noise, axis=1)}


def _fit_transition_rows(x: Floats, y: Floats, slot: Ints, fold: Ints, slots: int) -> tuple[Floats, Floats]:
    """A station's row (slot, input) of each A, and its noise variance (slot,), from `x` (input, row) and `y` (row,).

    Each time of day gets an elastic net on the residuals of the all-day fit, so it is shrunk toward that fit.
    Cross-validation over days chooses one penalty for the station.
    """
    all_day = elastic_net(x @ x.T, x @ y, ALL_DAY_PENALTY)
    data = np.vstack([x, y - all_day @ x])
    grams = grams_by_group(data, fold * slots + slot, FOLDS * slots).reshape(FOLDS, slots, len(data), len(data))
    grams = np.ascontiguousarray(grams.transpose(2, 3, 0, 1))  # (input + 1, input + 1, fold, slot)

    # Fit every penalty and slot at once: without each fold in turn, and then on all folds.
    smoothed = convolve1d(grams, KERNEL, axis=-1, mode="wrap")
    all_folds = smoothed.sum(axis=2, keepdims=True)
    training = np.concatenate([all_folds - smoothed, all_folds], axis=2)[:, :, None]
    weights = elastic_net(training[:-1, :-1], training[:-1, -1], PENALTIES[:, None, None])

    # With v = (weights, −1), the squared error on the fold that was left out is vᵀ G v.
    v = np.concatenate([weights, -np.ones_like(weights[:1])])[:, :, :FOLDS]
    squared_errors = (np.einsum("ijfs,jpfs->ipfs", grams, v) * v).sum(axis=(0, 2))  # (penalty, slot)
    best = len(PENALTIES) - 1 - squared_errors.sum(axis=1)[::-1].argmin()  # a tie goes to the larger penalty

    # The noise is the mean squared error near each slot. The all-day mean counts as an extra row.
    local_errors = convolve1d(squared_errors[best], KERNEL, mode="wrap")
    local_rows = convolve1d(np.bincount(slot, minlength=slots).astype(float), KERNEL, mode="wrap")
    noise = (local_errors + squared_errors[best].sum() / len(y)) / (local_rows + 1)
    return all_day + weights[:, best, -1].T, np.maximum(noise, 0).astype(np.float32)


def elastic_net(gram: Floats, moment: Floats, penalty: Floats, sweeps: int = SWEEPS) -> Floats:
    """Solve many small elastic nets at once (Zou and Hastie 2005). scikit-learn would need a call for each.

    Coordinate descent minimises ½ wᵀGw − mᵀw + λ (ρ |w|₁ + ½ (1 − ρ) |w|²), with ρ = `L1_RATIO`.

    Args:
        gram: G, (input, input, ...).
        moment: m, (input, ...).
        penalty: λ > 0. It is broadcast with the further axes of G and m.
        sweeps: How often each coordinate is updated.

    Returns:
        w, (input, ...).
    """
    weights = np.zeros((len(moment), *np.broadcast_shapes(moment.shape[1:], penalty.shape)), gram.dtype)
    l1_penalty = L1_RATIO * penalty
    l2_penalty = (1 - L1_RATIO) * penalty
    for _ in range(sweeps):
        for i in range(len(moment)):
            weights[i] = 0
            residual_correlation = moment[i] - np.einsum("j...,j...->...", gram[i], weights)
            soft_thresholded = residual_correlation - np.clip(residual_correlation, -l1_penalty, l1_penalty)
            weights[i] = soft_thresholded / (gram[i, i] + l2_penalty)
    return weights


def _predict(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
    """The forecast (plan station, issue, horizon), by repeating x ← A x from the present state."""
    rms = params["unit"]
    profile = _refined_profile(series, params["mix"])
    state, running_mean = _state(series, profile, rms)
    state = state[:, issues].T  # (issue, station)
    running_mean = running_mean[:, issues].T
    limit = 2 * (series.scale / rms)  # keeps the state bounded if a matrix is unstable
    deviations = []
    for step in range(plan.horizons[-1]):
        rows = params["rows"][series.calendar.slot[issues + step]]
        from_means = rows[..., -2] * state.mean(axis=1, keepdims=True) + rows[..., -1] * running_mean
        from_neighbours = np.einsum("tsk,tsk->ts", rows[..., :-2], state[:, series.neighbours])
        state = np.clip(from_neighbours + from_means, -limit, limit)
        running_mean = RUNNING_DECAY * running_mean + (1 - RUNNING_DECAY) * state
        if step + 1 in plan.horizons:
            deviations.append((state * rms).T[plan.stations])
    return at_horizons(profile, plan, issues) + np.stack(deviations, axis=-1)


def _predict_sd(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
    """The forecast's standard deviation, by repeating P ← A P Aᵀ + Q from P = 0, within each neighbourhood."""
    start_slots, slot_index = np.unique(series.calendar.slot[issues], return_inverse=True)
    sd = np.zeros((len(plan.stations), len(start_slots), len(plan.horizons)), np.float32)
    for row, station in enumerate(plan.stations):
        transition, noise = _neighbourhood_system(params, series, station)
        covariance: Floats = np.zeros((len(start_slots), *transition.shape[1:]), np.float32)
        for step in range(plan.horizons[-1]):
            slots = (start_slots + step) % len(transition)
            covariance = transition[slots] @ covariance @ transition[slots].transpose(0, 2, 1) + noise[slots]
            sd[row][:, plan.horizons == step + 1] = np.sqrt(np.abs(covariance[:, :1, 0])) * params["unit"][station]
    return sd[:, slot_index]


def _neighbourhood_system(params: Params, series: Series, station: int) -> tuple[Floats, Floats]:
    """A and Q (slot, state, state) for a reduced state: the station, its neighbours, and then its running mean."""
    rows = params["rows"]
    neighbours = series.neighbours[station]
    shape = (len(rows), len(neighbours) + 1, len(neighbours) + 1)

    # (neighbour, entry of its row, neighbour): which state of the neighbourhood each entry refers to, if any.
    entry_to_state = (series.neighbours[neighbours][:, :, None] == neighbours).astype(np.float32)
    transition = np.zeros(shape, np.float32)
    transition[:, :-1, :-1] = (rows[:, neighbours, None, :-2] @ entry_to_state)[:, :, 0]
    transition[:, :-1, :-1] += rows[:, neighbours, -2, None] / len(series.now)  # each state's share of the site's mean
    transition[:, 0, -1] = rows[:, station, -1]
    transition[:, -1] = (1 - RUNNING_DECAY) * transition[:, 0]
    transition[:, -1, -1] += RUNNING_DECAY

    diagonal = np.arange(len(neighbours))
    noise_root = np.zeros(shape, np.float32)
    noise_root[:, diagonal, diagonal] = np.sqrt(params["noise"][:, neighbours])
    noise_root[:, -1] = (1 - RUNNING_DECAY) * noise_root[:, 0]
    return transition, noise_root @ noise_root.transpose(0, 2, 1)


GAUSS_MARKOV = Method(_fit, _predict, _predict_sd)
