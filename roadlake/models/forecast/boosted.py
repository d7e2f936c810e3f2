"""Gradient-boosted trees pooled over stations, with absolute-error loss: one LightGBM model per anchor horizon."""

import lightgbm
import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.leaders import find_leaders
from roadlake.models.forecast.method import Method, Params, Plan, anchors, interpolation, no_answer
from roadlake.models.forecast.pooled import MIN_EXAMPLES, Examples, PooledInputs, draw_examples, predict_in_chunks
from roadlake.models.forecast.series import Series
from roadlake.models.threads import in_threads

MAX_ROWS = 400_000
TREES = (24, 150)  # at least and at most; in between, their number grows with the root of the number of rows
ROWS_PER_LEAF = 600
FIXED = {
    "objective": "l1",
    "feature_fraction": 0.25,
    "verbose": -1,
    # One thread each, since sums taken in another order would give other trees. Horizons run side by side instead.
    "num_threads": 1,
    "force_col_wise": True,
    "deterministic": True,
}


def _table(inputs: PooledInputs, at: Examples, present: list[Floats], horizon: int) -> Floats:
    return np.stack([*present, *inputs.future(at, horizon), *inputs.clock(at)], dtype=np.float32).T


def _fit(series: Series, truth: Floats, plan: Plan) -> Params:
    leaders = find_leaders(series, truth)
    inputs, rng = PooledInputs(series, leaders), np.random.default_rng(plan.seed)
    at = draw_examples(truth, plan.horizons, int(MAX_ROWS * plan.effort), rng)
    present = inputs.present(at)

    def fit_horizon(horizon: int) -> Params:
        change = inputs.change(at, truth, horizon)
        known = np.isfinite(change)
        if (rows := int(known.sum())) < MIN_EXAMPLES:
            return {}
        trees = int(np.clip(TREES[1] * np.sqrt(rows / MAX_ROWS), *TREES))
        settings = FIXED | {
            "learning_rate": max(0.15, 6 / trees),
            "max_bin": int(np.clip(rows // ROWS_PER_LEAF, 15, 63)),
            "bin_construct_sample_cnt": int(np.clip(rows // 20, 300, 20_000)),
            "num_leaves": int(np.clip(rows // ROWS_PER_LEAF, 7, 63)),
            "min_data_in_leaf": int(np.clip(rows // 200, 5, 100)),
            "seed": plan.seed % 2**31,
        }
        table = _table(inputs, at, present, horizon)[known]
        data = lightgbm.Dataset(table, change[known], params=settings)
        text = lightgbm.train(settings, data, trees).model_to_string()
        return {str(horizon): np.frombuffer(text.encode(), np.uint8)}

    models = in_threads(fit_horizon, anchors(plan.horizons, series.calendar.interval_s))
    return leaders | {key: text for model in models for key, text in model.items()} if all(models) else {}


def _predict(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
    """Between anchors, what is interpolated is the departure from the profile, which keeps the profile's turns."""
    if not params:
        return no_answer(plan, issues)
    inputs, known = PooledInputs(series, params), anchors(plan.horizons, series.calendar.interval_s)
    boosters = [lightgbm.Booster(model_str=params[str(horizon)].tobytes().decode()) for horizon in known]

    def changes(at: Examples) -> Floats:
        present = inputs.present(at)
        found = [
            np.asarray(booster.predict(_table(inputs, at, present, horizon), num_threads=1))
            for booster, horizon in zip(boosters, known, strict=True)
        ]
        rows, issue = at.station[:, None], at.issue[:, None]
        usual, usual_known = (
            series.learned.recent[rows, issue + h] / series.scale[rows] for h in (plan.horizons, known)
        )
        return (np.column_stack(found) - usual_known) @ interpolation(known, plan.horizons) + usual

    return predict_in_chunks(series, plan, issues, changes)


BOOSTED = Method(_fit, _predict)
