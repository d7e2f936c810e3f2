"""`boosted`: gradient-boosted trees pooled over stations, with absolute-error loss.

There is a LightGBM model for each anchor horizon, stored as text under the horizon's number. The other horizons are
interpolated.
"""

from typing import Any

import lightgbm
import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.method import (
    Method,
    Params,
    Plan,
    WarmStart,
    anchor_horizons,
    interpolation_matrix,
    missing_forecast,
)
from roadlake.models.forecast.neighbours import find_leaders
from roadlake.models.forecast.pooled import (
    MIN_EXAMPLES,
    PooledExamples,
    PooledFeatures,
    draw_examples,
    predict_in_chunks,
)
from roadlake.models.forecast.series import Series
from roadlake.models.threads import in_threads

MAX_ROWS = 400_000  # bounds the time to train
ISSUE_SPACING_S = 900  # closer issues teach the trees nearly the same, so on average one is drawn in this time
MIN_THINNED_ROWS = 10_000  # but no fewer than this
MIN_TREES = 24
MAX_TREES = 150  # at `MAX_ROWS`; the number of trees grows with the square root of the number of rows
REFIT_ROW_SHARE = 0.4  # of the rows, after a warm start
REFIT_TREE_SHARE = 0.3  # of the trees, which are added to the earlier ones
ROWS_PER_LEAF = 600  # sets the number of leaves and of bins


def _lightgbm_settings(rows: int, trees: int, seed: int) -> dict[str, Any]:
    """The settings for a training set of `rows` rows. Fewer rows get smaller trees."""
    return {
        "objective": "l1",
        "feature_fraction": 0.25,
        "verbose": -1,
        # Sums in another order would give other trees. So each model has one thread, and the horizons run in parallel.
        "num_threads": 1,
        "force_col_wise": True,
        "deterministic": True,
        "learning_rate": max(0.15, 6 / trees),
        "max_bin": int(np.clip(rows // ROWS_PER_LEAF, 15, 63)),
        "bin_construct_sample_cnt": int(np.clip(rows // 20, 300, 20_000)),
        "num_leaves": int(np.clip(rows // ROWS_PER_LEAF, 7, 63)),
        "min_data_in_leaf": int(np.clip(rows // 200, 5, 100)),
        "seed": seed % 2**31,
    }


def _feature_table(features: PooledFeatures, examples: PooledExamples, at_issue: list[Floats], horizon: int) -> Floats:
    """(row, feature). The columns `at_issue` are computed once for all horizons."""
    return np.stack([*at_issue, *features.at_horizon(examples, horizon), *features.clock(examples)], dtype=np.float32).T


def _booster(params: Params, horizon: int) -> lightgbm.Booster:
    return lightgbm.Booster(model_str=params[str(horizon)].tobytes().decode())


def _fit(series: Series, truth: Floats, plan: Plan, start: WarmStart | None = None) -> Params:
    """Fit boosted trees to `truth` (station, time) at all stations. The result is empty if there is too little data."""
    leaders = find_leaders(series, truth, start)
    features = PooledFeatures(series, leaders)
    thinned_rows = np.isfinite(truth).sum() * series.calendar.interval_s / ISSUE_SPACING_S
    max_rows = int(min(max(thinned_rows, MIN_THINNED_ROWS), MAX_ROWS * plan.effort))
    rng = np.random.default_rng(plan.seed)
    examples = draw_examples(truth, plan.horizons, int(max_rows * (REFIT_ROW_SHARE if start else 1)), rng)
    at_issue = features.at_issue(examples)
    anchors = anchor_horizons(plan.horizons, series.calendar.interval_s)
    earlier = {horizon: _booster(start.params, horizon) for horizon in anchors} if start else {}
    feature_count = _feature_table(features, examples, at_issue, anchors[0]).shape[1] if start else None
    if start and earlier[anchors[0]].num_feature() != feature_count:  # the site has gained a variable or neighbours
        return _fit(series, truth, plan)

    def fit_horizon(horizon: int) -> Params:
        target = features.target(examples, truth, horizon)
        known = np.isfinite(target)
        rows = int(known.sum())
        if rows < MIN_EXAMPLES:
            return {}
        trees = int(np.clip(MAX_TREES * np.sqrt(rows / MAX_ROWS), MIN_TREES, MAX_TREES))
        settings = _lightgbm_settings(rows, trees, plan.seed)
        table = _feature_table(features, examples, at_issue, horizon)[known]
        if start:
            trees = round(trees * REFIT_TREE_SHARE)
        data = lightgbm.Dataset(table, target[known], params=settings)
        text = lightgbm.train(settings, data, trees, init_model=earlier.get(horizon)).model_to_string()
        return {str(horizon): np.frombuffer(text.encode(), np.uint8)}

    params = dict(leaders)
    for model in in_threads(fit_horizon, anchors):
        if not model:
            return {}
        params |= model
    return params


def _predict(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
    """The forecast (plan station, issue, horizon).

    Between anchor horizons the deviation from the profile is interpolated, so the forecast keeps the profile's shape.
    """
    if not params:
        return missing_forecast(plan, issues)
    features = PooledFeatures(series, params)
    anchors = anchor_horizons(plan.horizons, series.calendar.interval_s)
    boosters = [_booster(params, horizon) for horizon in anchors]

    def scaled_profile(examples: PooledExamples, horizons: Ints) -> Floats:
        station = examples.station[:, None]
        return series.feature_profiles.recent[station, examples.issue[:, None] + horizons] / series.scale[station]

    def predict_changes(examples: PooledExamples) -> Floats:
        at_issue = features.at_issue(examples)
        changes = [
            np.asarray(booster.predict(_feature_table(features, examples, at_issue, horizon), num_threads=1))
            for booster, horizon in zip(boosters, anchors, strict=True)
        ]
        deviation = np.column_stack(changes) - scaled_profile(examples, anchors)
        return deviation @ interpolation_matrix(anchors, plan.horizons) + scaled_profile(examples, plan.horizons)

    return predict_in_chunks(series, plan, issues, predict_changes)


BOOSTED = Method(_fit, _predict, refit=_fit)
