"""Own code beside scikit-learn and SciPy.

These are the places where roadlake has its own code for something that a library offers. Each is timed on one thread,
on random data of the size that it has in a night. Most are many small problems, which our code solves together and a
library one call at a time. The library is given the nearest task that it can do, so the answers are not the same.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import curve_fit
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.linear_model import HuberRegressor, Ridge, enet_path
from sklearn.neural_network import MLPRegressor
from sklearn.tree import DecisionTreeRegressor
from threadpoolctl import threadpool_limits

from benchmarks.harness import Section, best_time_s
from roadlake.models.arrays import Floats
from roadlake.models.forecast import fmp_nn, gauss_markov, per_station, pooled_nn, profiles, tree
from roadlake.models.kriging import history, variogram
from roadlake.models.kriging.history_inputs import GapRegressors
from roadlake.models.probes.server import knn_gp

ROWS = 20 * 288  # of one station


class Pair(NamedTuple):
    task: str
    own: Callable[[], object]
    library: str
    theirs: Callable[[], object]


def _examples(inputs: int, rows: int) -> tuple[Floats, Floats]:
    """Correlated inputs (input, row), and a target that is not linear in them."""
    random = np.random.default_rng(0)
    x = (random.normal(size=(inputs, rows)) + random.normal(size=rows)).astype(np.float32)
    return x, (np.tanh(x[0]) * x[1] + random.normal(size=rows)).astype(np.float32)


def _tree() -> Pair:
    x, y = _examples(21, ROWS)
    peer = DecisionTreeRegressor(max_depth=tree.DEPTH, min_samples_leaf=tree.MIN_LEAF_ROWS)
    return Pair(
        "`tree`, and the gate of `moe`: one tree",
        lambda: tree.grow(tree.bin_inputs(x), y[None], tree.DEPTH, tree.MIN_LEAF_ROWS),
        "`DecisionTreeRegressor`",
        lambda: peer.fit(x.T, y),
    )


def _elastic_nets() -> Pair:
    x, y = _examples(12, 5 * 288 * 60)
    x, y = x.reshape(12, -1, 60), y.reshape(-1, 60)  # a problem for each of 5 folds and 288 times of day
    gram, moment = np.einsum("ipr,jpr->ijp", x, x), np.einsum("ipr,pr->ip", x, y)
    penalties = np.array([1e6, 100, 30, 10], np.float32)
    problems = [(np.asfortranarray(x[:, p].T), y[p], gram[..., p].copy(), moment[:, p].copy()) for p in range(len(y))]
    options = {"l1_ratio": gauss_markov.L1_RATIO, "alphas": penalties / 60, "check_input": False}
    return Pair(
        "`gauss_markov`: a station's elastic nets",
        lambda: gauss_markov.elastic_net(gram[:, :, None], moment[:, None], penalties[:, None]),
        "`enet_path`",
        lambda: [enet_path(x, y, precompute=gram, Xy=moment, **options) for x, y, gram, moment in problems],
    )


def _ridge() -> Pair:
    x, y = _examples(22, ROWS)
    return Pair(
        "`linear`, `tvc`: one regression",
        lambda: per_station.solve_ridge(x @ x.T, x @ y),
        "`Ridge`",
        lambda: Ridge(per_station.RIDGE_ROWS).fit(x.T, y),
    )


def _small_network() -> Pair:
    (x, y), units, training = _examples(6, 4000), 9, 3280
    with_constant = np.vstack([np.ones_like(y), x])
    weights = np.random.default_rng(0).normal(0, 0.3, units * (len(with_constant) + 1) + 1).astype(np.float32)
    peer = MLPRegressor(hidden_layer_sizes=(units,), activation="logistic", solver="lbfgs", random_state=0)
    return Pair(
        "`fmp_nn`: one network",
        lambda: fmp_nn.levenberg_marquardt(weights, with_constant, y, training),
        "`MLPRegressor`, L-BFGS",
        lambda: peer.fit(x.T[:training], y[:training]),
    )


def _pooled_network() -> Pair:
    random, hidden, stations = np.random.default_rng(0), (112, 64, 64), 200
    x = _examples(150, 64_000)[0].T.copy()
    y, station, batches = np.tanh(x[:, :12]), random.integers(stations, size=len(x)), np.arange(len(x)).reshape(-1, 320)
    network = pooled_nn.new_network((x.shape[1], *hidden, y.shape[1]), stations, random)
    return Pair(
        "`pooled_nn`: one epoch",
        lambda: pooled_nn.train(network, x, station, y, np.ones_like(y), batches),
        "`MLPRegressor`, which has no absolute error, missing target or embedding",
        lambda: MLPRegressor(hidden_layer_sizes=hidden, batch_size=batches.shape[1], max_iter=1).fit(x, y),
    )


def _quantiles() -> Pair:
    values, levels = np.random.default_rng(0).random((20, 288, 20), np.float32), (0.15, 0.5, 0.85)
    values[values < 0.1] = np.nan
    return Pair(
        "profiles: the quantiles of 20 stations",
        lambda: profiles.quantiles(values, levels),
        "`numpy.nanquantile`",
        lambda: np.nanquantile(values, levels, axis=-1),
    )


def _robust_regression() -> Pair:
    x, y = _examples(40, 2500)
    inputs = GapRegressors(np.ones_like(y), x, np.ones(len(x)), np.abs(x[:5]), np.ones(5))
    return Pair(
        "`history_kriging`: one robust fit, with its folds",
        lambda: history._regress(inputs, y),
        "`HuberRegressor`, without folds",
        lambda: HuberRegressor(alpha=30).fit(x.T, y),
    )


def _variogram() -> Pair:
    def exponential(lag_mi: Floats, nugget: float, sill: float, range_mi: float) -> Floats:
        return nugget + sill * (1 - np.exp(-lag_mi / range_mi))

    lag_mi = np.geomspace(0.3, 12, 12)
    seen = exponential(lag_mi, 2, 20, 2.5) * np.random.default_rng(0).normal(1, 0.05, len(lag_mi))
    return Pair(
        "one variogram",
        lambda: variogram._fit_kernel("exponential", lag_mi, seen, np.geomspace(0.3, 36, 24)),
        "`curve_fit`",
        lambda: curve_fit(exponential, lag_mi, seen, [1, 10, 2], sigma=seen, bounds=(0, np.inf)),
    )


def _local_processes() -> Pair:
    random = np.random.default_rng(0)
    speed_mph = random.uniform(20, 60, (20, 25))
    peer = GaussianProcessRegressor(Matern(nu=0.5), alpha=1e-3, optimizer=None)
    neighbourhoods = random.random((speed_mph.size, 12, 2))
    return Pair(
        f"`knn_gp`: {speed_mph.size} estimates",
        lambda: knn_gp(0.4 * np.arange(len(speed_mph)), speed_mph, 30, 55.0),
        "`GaussianProcessRegressor`, without the search",
        lambda: [peer.fit(near, near[:, 0]).predict(near[:1], return_std=True) for near in neighbourhoods],
    )


PAIRS = (
    _tree,
    _elastic_nets,
    _ridge,
    _small_network,
    _pooled_network,
    _quantiles,
    _robust_regression,
    _variogram,
    _local_processes,
)


def run(section: Section) -> None:
    rows = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for pair in (make() for make in PAIRS):
            own_s, their_s = best_time_s(pair.own), best_time_s(pair.theirs)
            rows.append((pair.task, 1000 * own_s, pair.library, 1000 * their_s, their_s / own_s))
    section.table(("task", "roadlake, ms", "library", "library, ms", "ratio"), rows)
    section.target("least ratio", min(row[-1] for row in rows), at_least=1)
