"""Training time of the mixture of experts.

`moe` beside a plain scikit-learn version of the same algorithm: the same inputs, first regimes, rounds of EM, ridge,
and depth and leaf size of the gate. Ten stations of PeMSD7 at 15 and 60 minutes, learned on 22 weekdays and scored on
5. CPU time on one thread, after compilation.
"""

import time

import numpy as np
import polars as pl
from scipy.stats import norm
from sklearn.linear_model import Ridge
from sklearn.tree import DecisionTreeClassifier
from threadpoolctl import threadpool_limits

from benchmarks.harness import Section
from roadlake.models.forecast import moe
from roadlake.models.forecast.method import Plan, at_horizons
from roadlake.models.forecast.neighbours import choose_neighbours
from roadlake.models.forecast.per_station import RIDGE_ROWS, coric_inputs
from roadlake.models.forecast.profiles import Calendar, fold_days
from roadlake.models.forecast.series import make_series
from tests.support.sites import SHARED_DATA

LEARNED_DAYS = 22
STATIONS = np.arange(0, 228, 23)
HORIZONS = np.array([3, 12])


def plain_moe(x, change, value, x_new):
    """Table 4.1 of the thesis, with its resampling of the gate's examples. Rows are examples."""
    rng = np.random.default_rng(0)
    centre = x.mean(axis=0)
    sd = x.std(axis=0)
    x = (x - centre) / sd
    x_new = (x_new - centre) / sd
    membership = moe.initial_membership(value, 2)
    prior = np.ones((2, len(x)))
    for _ in range(moe.EM_ITERATIONS):
        errors = np.array([change - Ridge(RIDGE_ROWS).fit(x, change, weight).predict(x) for weight in membership])
        noise = np.sqrt(np.average(errors**2, axis=1, weights=membership))
        membership = prior * (norm.pdf(errors, scale=noise[:, None]) + 1e-300)
        membership /= membership.sum(axis=0)
        regime = (rng.random(len(x)) < membership[1]).astype(int)
        tree = DecisionTreeClassifier(max_depth=moe.GATE_DEPTH, min_samples_leaf=moe.MIN_LEAF_ROWS, random_state=0)
        leaf = tree.fit(x, regime).apply(x)
        counts = np.array([np.bincount(leaf[regime == k], minlength=tree.tree_.node_count) for k in range(2)]) + 1
        gate = counts / counts.sum(axis=0)
        prior = gate[:, leaf]
    answers = [Ridge(RIDGE_ROWS).fit(x, change, weight).predict(x_new) for weight in membership]
    return (gate[:, tree.apply(x_new)] * answers).sum(axis=0)


def run(section: Section) -> None:
    wide = pl.read_csv(SHARED_DATA / "pemsd7" / "speed_mph.csv.gz", infer_schema_length=None)
    speeds = np.ascontiguousarray(wide.drop("timestamp").to_numpy().T, np.float32)
    calendar = Calendar.regular(speeds.shape[1], 300)
    calendar = calendar._replace(weekday=(calendar.day + 1) % 5)
    truth = np.where(calendar.day < LEARNED_DAYS, speeds, np.nan)
    past = fold_days(truth, calendar)
    series = make_series(speeds, calendar, past, choose_neighbours(past))
    plan = Plan(STATIONS, HORIZONS)
    issues = np.flatnonzero(calendar.day >= LEARNED_DAYS)[: -HORIZONS[-1]]

    def ours():
        plans = (plan._replace(stations=STATIONS[[row]]) for row in range(len(STATIONS)))  # so that no thread starts
        return np.concatenate(
            [moe.MOE.predict(moe.MOE.fit(series, truth, part), series, part, issues) for part in plans]
        )

    def plain():
        forecasts = np.empty((len(STATIONS), len(issues), len(HORIZONS)))
        for row, column in np.ndindex(len(STATIONS), len(HORIZONS)):
            station = STATIONS[row]
            horizon = HORIZONS[column]
            rows = np.flatnonzero(np.isfinite(truth[station, horizon:]))
            x, x_new = (coric_inputs(series, station, horizon, times).T.astype(float) for times in (rows, issues))
            value = truth[station, rows + horizon].astype(float)
            forecasts[row, :, column] = x_new[:, 0] + plain_moe(x, value - x[:, 0], value, x_new)
        return forecasts

    results = {}
    with threadpool_limits(1):
        for name, work, repeats in (("moe", ours, 4), ("scikit-learn", plain, 1)):
            times = []
            for _ in range(repeats):
                start = time.process_time()
                forecasts = work()
                times.append((time.process_time() - start) / len(STATIONS) / len(HORIZONS))
            results[name] = 1000 * min(times), float(np.abs(forecasts - at_horizons(speeds, plan, issues)).mean())
    section.table(["version", "ms per model", "mean absolute error, mph"], [[k, *v] for k, v in results.items()])
    section.target("times as fast", results["scikit-learn"][0] / results["moe"][0], at_least=30)
    section.target("error as a share of scikit-learn's", results["moe"][1] / results["scikit-learn"][1], at_most=1.01)
