"""The forecasters' numerical parts, each against an independent library, a closed form or brute force."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.linear_model import ElasticNet
from sklearn.tree import DecisionTreeRegressor

from roadlake.models.forecast import blend, fmp_nn, pooled_nn, tree
from roadlake.models.forecast.gauss_markov import L1_RATIO, elastic_net
from roadlake.models.forecast.markov_switching import forward_backward
from roadlake.models.forecast.neighbours import choose_neighbours, most_correlated
from roadlake.models.forecast.profiles import (
    Calendar,
    bridge_gaps,
    compute_profiles,
    fold_days,
    prefer_undisturbed,
    quantiles,
)
from roadlake.models.forecast.selection import TrainingBudget
from roadlake.models.forecast.series import latest_reading
from roadlake.models.forecast.validation import choose_holdout


@pytest.mark.parametrize(("seed", "outputs", "depth"), [(0, 1, 4), (1, 3, 3), (2, 1, 6)])
def test_the_tree_is_scikit_learns_where_bins_lose_nothing(seed, outputs, depth):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 8, (5, 900)).astype(np.float32)
    y = np.sin(rng.normal(size=(outputs, 5)) @ x) + rng.normal(0, 0.1, (outputs, 900))
    grown, leaf = tree.grow(tree.bin_inputs(x), y, depth, 20)
    expected = DecisionTreeRegressor(max_depth=depth, min_samples_leaf=20).fit(x.T, y.T).predict(x.T)
    np.testing.assert_allclose(grown.total[leaf] / grown.size[leaf, None], expected.reshape(900, -1), atol=1e-4)
    np.testing.assert_array_equal(tree.find_leaves(grown.feature, grown.threshold, x), leaf)


def test_the_elastic_net_is_scikit_learns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, 80)) + rng.normal(size=80)
    y = x[0] - 2 * x[3] + rng.normal(size=80)
    penalties = np.array([1.0, 30.0, 1e4])
    found = elastic_net((x @ x.T)[..., None], (x @ y)[:, None], penalties, sweeps=60)
    for weights, penalty in zip(found.T, penalties, strict=True):
        peer = ElasticNet(penalty / 80, l1_ratio=L1_RATIO, fit_intercept=False, tol=1e-10).fit(x.T, y)
        np.testing.assert_allclose(weights, peer.coef_, atol=1e-6)


def test_forward_backward_sums_over_every_path():
    rng = np.random.default_rng(0)
    likelihood = rng.random((3, 5))
    transition = rng.dirichlet(np.ones(3), 3)
    posterior = np.zeros((3, 5))
    moves = np.zeros((3, 3))
    for path in product(range(3), repeat=5):
        weight = likelihood[path, range(5)].prod() * transition[path[:-1], path[1:]].prod()
        posterior[path, range(5)] += weight
        np.add.at(moves, (path[:-1], path[1:]), weight)
    for found, expected in zip(forward_backward(likelihood, transition), (posterior, moves), strict=True):
        np.testing.assert_allclose(found, expected / posterior[:, 0].sum())


def test_both_networks_derivatives_match_finite_differences():
    rng = np.random.default_rng(0)
    x = np.vstack([np.ones(7), rng.normal(size=(2, 7))])
    weights = rng.normal(size=3 * 4 + 1)
    numeric = approx_fprime(weights, lambda w: fmp_nn.forward(w, x)[0])
    np.testing.assert_allclose(fmp_nn.jacobian(weights, x, fmp_nn.forward(weights, x)[1]).T, numeric, atol=1e-5)

    network = [rng.normal(size=part.shape) for part in pooled_nn.new_network((3, 5, 4, 2), 3, rng)]
    group = rng.integers(0, 3, 7)
    y = rng.normal(size=(7, 2))
    weight = rng.random((7, 2))
    for index, found in enumerate(pooled_nn.gradients(network, x.T, group, y, weight)):

        def loss(flat, index=index):
            changed = [*network[:index], flat.reshape(network[index].shape), *network[index + 1 :]]
            return (weight * np.abs(pooled_nn.activations(changed, x.T, group)[-1] - y)).sum()

        np.testing.assert_allclose(found.ravel(), approx_fprime(network[index].ravel(), loss, 1e-6), atol=1e-3)


def test_the_blend_recovers_weights_despite_outliers_and_drops_a_useless_member():
    rng = np.random.default_rng(0)
    members = {name: rng.normal(size=(2, 500, 2)) for name in "abc"}
    outcome = members["a"] * [0.7, 0.2] + members["b"] * [0.3, 0.8]
    outcome[0, :20] += 30 * members["c"][0, :20]
    outcome[1, :50] = np.nan
    weights = blend.fit_weights(members, outcome)
    assert list(weights) == ["a", "b"]
    np.testing.assert_allclose([weights["a"], weights["b"]], [[0.7, 0.2], [0.3, 0.8]], atol=0.02)


@pytest.mark.filterwarnings("ignore:All-NaN")
def test_quantiles_are_numpys():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((200, 5)) < 0.6, np.nan, rng.random((200, 5)))
    np.testing.assert_allclose(quantiles(values, (0.15, 0.5)), np.nanquantile(values, (0.15, 0.5), axis=1), atol=1e-6)


def test_profiles_are_means_of_the_other_days():
    calendar = Calendar.regular(15 * 24, 3600)
    values = np.where(calendar.slot == 3, np.nan, calendar.day * 1.0)[None]  # each day holds its number
    found = compute_profiles(fold_days(values, calendar), calendar, np.array([-1.0]), np.arange(15))
    monday = 7 * 24
    saturday = 5 * 24
    assert found.every_day[0, monday] == pytest.approx(np.mean([d for d in range(15) if d != 7]))
    assert found.day[0, monday] == pytest.approx(np.mean([0, 1, 2, 3, 4, 8, 9, 10, 11, 14]))
    assert found.day[0, saturday] == pytest.approx(np.mean([6, 12, 13]))
    assert (found.week[0, monday], found.week[0, saturday], found.week[0, monday + 3]) == (7, 12, -1)


def test_profiles_bridge_only_holes_within_the_data_metric_limit():
    values = np.arange(30.0)[None]
    values[0, 5:8] = values[0, 15:19] = np.nan
    bridged = bridge_gaps(values, Calendar.regular(30, 300), 600)[0]
    np.testing.assert_allclose(bridged[5:8], [5, 6, 7])
    assert np.isnan(bridged[15:19]).all()


def test_a_reading_is_remembered_for_three_hours():
    last, age = latest_reading(np.array([[np.nan, 4, np.nan, np.nan, np.nan, 6]]), Calendar.regular(6, 3600))
    np.testing.assert_array_equal([last[0], age[0]], [[np.nan, 4, 4, 4, np.nan, 6], [3, 0, 1, 2, 3, 0]])


def test_neighbours_come_from_the_road_and_else_from_the_data():
    calendar = Calendar.regular(4 * 96, 900)
    values = np.random.default_rng(0).normal(50, 5, (31, len(calendar.day)))
    values[29] = values[0] + 1
    values[30] = np.nan
    past = fold_days(values, calendar)
    by_data = choose_neighbours(past)
    assert by_data[0, :2].tolist() == [0, 29] and 30 not in by_data[:30]
    by_road = choose_neighbours(past, np.column_stack([np.arange(29), np.arange(1, 30)]))
    assert sorted(by_road[0]) == list(range(10)) and set(range(11, 20)) < set(by_road[15])
    assert by_road[:, 0].tolist() == list(range(31))


@pytest.mark.parametrize("threads", ["1", "3"])
def test_the_most_correlated_have_the_largest_products_and_ties_go_to_the_earlier(threads, monkeypatch):
    monkeypatch.setenv("ROADLAKE_THREADS", threads)
    candidates = np.random.default_rng(0).uniform(-0.1, 0.1, (600, 40))
    candidates[300:] = 0
    candidates[::50] = 0.15
    assert most_correlated(candidates[:1], candidates, 10).tolist() == [list(range(0, 500, 50))]
    assert most_correlated(candidates[:1], candidates[301:350], 3).tolist() == [[0, 1, 2]]
    queries = np.random.default_rng(1).uniform(-0.1, 0.1, (20, 40))
    found = np.take_along_axis(queries @ candidates.T, most_correlated(queries, candidates, 5), 1)
    assert found == pytest.approx(-np.sort(-queries @ candidates.T)[:, :5], abs=1e-4)


def test_the_last_days_are_held_out_or_hours_of_a_single_day():
    calendar = Calendar.regular(10 * 24, 3600)
    assert set(calendar.day[choose_holdout(np.ones(240), calendar)]) == {8, 9}
    assert np.flatnonzero(choose_holdout(1 * (calendar.day == 0), calendar)).tolist() == list(range(1, 24, 3))


def test_a_metro_area_affords_only_the_cheap_methods():
    metro = TrainingBudget(4500, 8 * 288, 288, 12)
    corridor = TrainingBudget(228, 26 * 288, 288, 12)
    assert [metro.affords(name) for name in ("pooled_nn", "boosted", "moe", "gauss_markov")] == [True, *[False] * 3]
    assert all(map(corridor.affords, ("pooled_nn", "boosted", "moe", "gauss_markov")))


def test_a_disturbed_value_stays_in_the_profiles_only_where_no_like_day_is_left():
    calendar = Calendar.regular(6 * 2, 43200)  # Monday to Saturday
    values = np.arange(1.0, 13)[None]
    is_disturbed = (calendar.day == 1) | (calendar.day == 5) | (calendar.slot == 1)
    past = prefer_undisturbed(fold_days(values, calendar), fold_days(np.where(is_disturbed, np.nan, values), calendar))
    np.testing.assert_array_equal(past.values[0], [[1, np.nan, 5, 7, 9, 11], [2, 4, 6, 8, 10, 12]])


def test_a_further_day_moves_the_blends_weights_halfway_and_a_few_outcomes_do_not():
    rng = np.random.default_rng(0)
    outcome = rng.normal(50, 5, (2, 100, 1))
    forecasts = {"right": outcome + rng.normal(0, 0.01, outcome.shape), "wrong": outcome + 9, "other": outcome}
    weights = {"right": np.array([0.2]), "wrong": np.array([0.8])}
    updated = blend.update_weights(weights, forecasts, outcome)
    assert {name: weight[0] for name, weight in updated.items()} == pytest.approx(
        {"right": 0.6, "wrong": 0.4}, abs=0.01
    )
    outcome[:, 2:] = np.nan
    assert blend.update_weights(weights, forecasts, outcome) is weights
