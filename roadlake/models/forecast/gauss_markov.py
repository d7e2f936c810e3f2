"""A linear dynamical system with a transition matrix per time of day (Schnitzler et al., section 2).

The state is each station's departure from its profile, in units of its root mean square. A station's row of the
matrix has entries for its neighbours, for the mean of all stations, and for a running mean of its own state.
"""

import numpy as np
from scipy.ndimage import convolve1d

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.elastic_net import elastic_net
from roadlake.models.forecast.local import slot_grams
from roadlake.models.forecast.method import Method, Params, Plan, ahead
from roadlake.models.forecast.series import Series
from roadlake.models.threads import in_threads

DELTA = 3  # δ: rows up to so many intervals away count, with weight exp(−distance²/δ)
KERNEL = np.exp(-(np.arange(-DELTA, DELTA + 1) ** 2) / DELTA)
FOLDS = 4  # of days
PENALTIES = np.array([10, 30, 100, 1e6], np.float32)  # in rows; the last leaves the all-day row as it is
ALL_DAY_PENALTY = np.array(30, np.float32)
MIX_ROUNDS = 4
RUNNING_KEEP = np.float32(0.85)  # share of the running mean that is kept at each interval


def _profile_terms(series: Series) -> Floats:
    """(term, station, time) that may improve `recent`: the weekday's effect here and over the site, and fine detail."""
    usual = series.learned
    over_site = usual.week.sum(axis=0) / np.maximum(usual.recent.sum(axis=0), 1e-6) - 1
    return np.stack([usual.weekday_effect, usual.recent * np.clip(over_site, -1, 1), usual.day - usual.recent])


def _fit_mix(series: Series, truth: Floats) -> Floats:
    """How much of each term to believe: least absolute error over all stations, by reweighted least squares."""
    known = np.isfinite(truth)
    terms, rest = _profile_terms(series)[:, known], (truth - series.learned.recent)[known]
    weighted = terms
    for _ in range(MIX_ROUNDS):
        mix = np.linalg.lstsq(weighted @ terms.T, weighted @ rest, rcond=1e-3)[0]
        weighted = terms / (np.abs(rest - mix @ terms) + 0.2 * np.abs(rest).mean() + 1e-6)
    return np.clip(mix, 0, 1).astype(np.float32)


def _profile(series: Series, mix: Floats) -> Floats:
    return series.learned.recent + np.einsum("k,kst->st", mix, _profile_terms(series))


def _state(series: Series, profile: Floats, unit: Floats) -> tuple[Floats, Floats]:
    departure = np.where(series.age > 0, series.deviation, series.now - profile) / unit[:, None]
    return departure, series.trailing_mean(departure, -series.calendar.interval_s / np.log(RUNNING_KEEP))


def _fit(series: Series, truth: Floats, plan: Plan) -> Params:
    """Fits every station, whatever the plan: each needs its neighbours' forecasts for the next step."""
    mix = _fit_mix(series, truth)
    calendar, profile = series.calendar, _profile(series, mix)
    target = truth - profile
    squares = np.nansum(np.square(target), axis=1) / np.maximum(np.isfinite(target).sum(axis=1), 1)
    unit = np.maximum(np.sqrt(squares), 1e-3 * series.scale).astype(np.float32)
    departure, running = _state(series, profile, unit)
    inputs, site = series.neighbours.shape[1] + 2, departure.mean(axis=0)

    def fit_station(station: int) -> tuple[Floats, Floats]:
        issues = np.flatnonzero(np.isfinite(target[station, 1:] + series.last[station, :-1]))
        if not len(issues):
            return np.zeros((calendar.slots, inputs), np.float32), np.ones(calendar.slots, np.float32)
        x = np.vstack([departure[series.neighbours[station]][:, issues], site[issues], running[station, issues]])
        y = (target[station, issues + 1] / unit[station]).astype(np.float32)
        return fit_rows(x, y, calendar.slot[issues], calendar.day[issues] % FOLDS, calendar.slots)

    rows, noise = zip(*in_threads(fit_station, range(len(truth))), strict=True)
    return {"mix": mix, "unit": unit, "rows": np.stack(rows, axis=1), "noise": np.stack(noise, axis=1)}


def fit_rows(x: Floats, y: Floats, slot: Ints, fold: Ints, slots: int) -> tuple[Floats, Floats]:
    """One station's row (slot, input) of each matrix A_t, and its noise variance (slot,), from `x` (input, row).

    The elastic net of each time of day is shrunk toward the all-day row, by the penalty best on days left out.
    """
    all_day = elastic_net(x @ x.T, x @ y, ALL_DAY_PENALTY)
    data = np.vstack([x, y - all_day @ x])
    plain = slot_grams(data, fold * slots + slot, FOLDS * slots).reshape(FOLDS, slots, len(data), len(data))
    plain = np.ascontiguousarray(plain.transpose(2, 3, 0, 1))  # (input + 1, input + 1, fold, slot)
    near = convolve1d(plain, KERNEL, axis=-1, mode="wrap")
    whole = near.sum(axis=2, keepdims=True)
    learn = np.concatenate([whole - near, whole], axis=2)[:, :, None]  # each fold left out, then none
    weights = elastic_net(learn[:-1, :-1], learn[:-1, -1], PENALTIES[:, None, None])
    misfit = np.concatenate([weights, -np.ones_like(weights[:1])])[:, :, :FOLDS]
    left_out = (np.einsum("ijfs,jpfs->ipfs", plain, misfit) * misfit).sum(axis=(0, 2))  # (penalty, slot)
    best = len(PENALTIES) - 1 - left_out.sum(axis=1)[::-1].argmin()
    errors, counts = (
        convolve1d(v, KERNEL, mode="wrap") for v in (left_out[best], np.bincount(slot, None, slots) * 1.0)
    )
    noise = (errors + left_out[best].sum() / len(y)) / (counts + 1)
    return all_day + weights[:, best, -1].T, np.maximum(noise, 0).astype(np.float32)


def _predict(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
    profile = _profile(series, params["mix"])
    departure, running = (part[:, issues].T for part in _state(series, profile, params["unit"]))
    bound = series.scale / params["unit"]  # an unstable matrix must not run away
    found = []
    for step in range(plan.horizons[-1]):
        rows = params["rows"][series.calendar.slot[issues + step]]
        common = rows[..., -2] * departure.mean(axis=1, keepdims=True) + rows[..., -1] * running
        departure = np.einsum("tsk,tsk->ts", rows[..., :-2], departure[:, series.neighbours]) + common
        departure = np.clip(departure, -2 * bound, 2 * bound)
        running = RUNNING_KEEP * running + (1 - RUNNING_KEEP) * departure
        if step + 1 in plan.horizons:
            found.append((departure * params["unit"]).T[plan.stations])
    return ahead(profile, plan, issues) + np.stack(found, axis=-1)


def _spread(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
    """Kalman's prediction P ← A P Aᵀ + Q, within each station's neighbourhood and its own running mean."""
    starts, place = np.unique(series.calendar.slot[issues], return_inverse=True)
    result = np.zeros((len(plan.stations), len(starts), len(plan.horizons)), np.float32)
    for row, station in enumerate(plan.stations):
        near = series.neighbours[station]
        size, own = len(near) + 1, np.arange(len(near))
        inside = (series.neighbours[near][:, :, None] == near).astype(np.float32)  # (near, its neighbour, near)
        a, shock = np.zeros((2, len(params["rows"]), size, size), np.float32)
        a[:, :-1, :-1] = (params["rows"][:, near, None, :-2] @ inside)[:, :, 0]
        a[:, :-1, :-1] += params["rows"][:, near, -2, None] / len(series.now)
        a[:, 0, -1] = params["rows"][:, station, -1]
        shock[:, own, own] = np.sqrt(params["noise"][:, near])
        a[:, -1], shock[:, -1] = (1 - RUNNING_KEEP) * a[:, 0], (1 - RUNNING_KEEP) * shock[:, 0]
        a[:, -1, -1] += RUNNING_KEEP
        q, covariance = shock @ shock.transpose(0, 2, 1), np.zeros((len(starts), size, size), np.float32)
        for step in range(plan.horizons[-1]):
            slots = (starts + step) % len(a)
            covariance = a[slots] @ covariance @ a[slots].transpose(0, 2, 1) + q[slots]
            result[row][:, plan.horizons == step + 1] = np.sqrt(np.abs(covariance[:, :1, 0])) * params["unit"][station]
    return result[:, place]


GAUSS_MARKOV = Method(_fit, _predict, _spread)
