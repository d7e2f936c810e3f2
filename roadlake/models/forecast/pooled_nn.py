"""Neural networks pooled over stations, which give all horizons at once, with absolute-error loss."""

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast import perceptron
from roadlake.models.forecast.leaders import find_leaders
from roadlake.models.forecast.method import Method, Params, Plan, fit_scaling, no_answer
from roadlake.models.forecast.pooled import MIN_EXAMPLES, Examples, PooledInputs, draw_examples, predict_in_chunks
from roadlake.models.forecast.series import Series
from roadlake.models.threads import in_threads

MAX_ROWS = 1_400_000
MAX_MEMBERS = 8  # networks from different seeds are averaged: two, and up to so many as rows grow to MAX_ROWS
LARGE_ROWS = 100_000
HIDDEN = {False: (64, 32), True: (112, 64, 64)}  # by whether there are LARGE_ROWS
EPOCHS = {False: 6, True: 3}
BATCH_ROWS = (32, 320)
HARMONICS = (1, 2, 3, 4, 6, 12, 24)  # of the day
INPUT_CHUNK = 40_000


def _table(inputs: PooledInputs, at: Examples, horizons: Ints) -> Floats:
    """(input, row)"""
    day_share, weekday = inputs.clock(at)
    columns = inputs.present(at)
    for horizon in np.unique(horizons[np.round(np.array([0.2, 0.55, 1]) * (len(horizons) - 1)).astype(int)]):
        columns += inputs.future(at, horizon)
    angle = (2 * np.pi * day_share).astype(np.float32)
    columns += [wave(harmonic * angle) for harmonic in HARMONICS for wave in (np.sin, np.cos)]
    return np.stack([*columns, *(weekday == np.arange(7)[:, None])], dtype=np.float32)


def _squashed(table: Floats, scaling: Params) -> Floats:
    """(row, input). Queues make the inputs' tails long; asinh shortens them, and bounds the harm of a wild one."""
    return np.ascontiguousarray(np.arcsinh((table - scaling["centre"][:, None]) * scaling["gain"][:, None]).T)


def _fit(series: Series, truth: Floats, plan: Plan) -> Params:
    leaders = find_leaders(series, truth)
    inputs, rng = PooledInputs(series, leaders), np.random.default_rng(plan.seed)
    at = draw_examples(truth, plan.horizons, int(MAX_ROWS * plan.effort), rng)
    if (rows := len(at.issue)) < MIN_EXAMPLES:
        return {}
    chunks = -(-rows // INPUT_CHUNK)
    params = fit_scaling(_table(inputs, Examples(at.station[::chunks], at.issue[::chunks]), plan.horizons))
    x = np.empty((rows, len(params["gain"])), np.float32)
    for part in np.array_split(np.arange(rows), chunks):
        x[part] = _squashed(_table(inputs, Examples(at.station[part], at.issue[part]), plan.horizons), params)
    change = np.column_stack([inputs.change(at, truth, horizon) for horizon in plan.horizons])
    del inputs
    params["unit"] = np.nanstd(change, keepdims=True) + np.float32(1e-6)
    # Errors count in the variable's own unit, so a busy station weighs more.
    weight = np.isfinite(change) * (series.scale[at.station] / series.scale[at.station].mean())[:, None]
    y, large = np.nan_to_num(change / params["unit"], copy=False), rows >= LARGE_ROWS
    batch = int(np.clip(rows // 60, *BATCH_ROWS))

    def fit_member(member: int) -> Params:
        rng = np.random.default_rng([plan.seed, member])
        network = perceptron.new_network((x.shape[1], *HIDDEN[large], y.shape[1]), len(truth), rng)
        order = np.concatenate([rng.permutation(rows)[: rows - rows % batch] for _ in range(EPOCHS[large])])
        network = perceptron.train(network, x, at.station, y, weight, order.reshape(-1, batch))
        return {f"layer{index}": part for index, part in enumerate(network)}

    count = round((2 + (MAX_MEMBERS - 2) * rows / MAX_ROWS) * plan.effort)
    members = in_threads(fit_member, range(max(1, count)))
    return leaders | params | {key: np.stack([member[key] for member in members]) for key in members[0]}


def _predict(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
    if not params:
        return no_answer(plan, issues)
    inputs = PooledInputs(series, params)
    layers = [params[f"layer{index}"] for index in range(sum(key.startswith("layer") for key in params))]

    def changes(at: Examples) -> Floats:
        x = _squashed(_table(inputs, at, plan.horizons), params)
        answers = [perceptron.activations(list(network), x, at.station)[-1] for network in zip(*layers, strict=True)]
        return np.mean(answers, axis=0) * params["unit"]

    return predict_in_chunks(series, plan, issues, changes)


POOLED_NN = Method(_fit, _predict)
