import numpy as np
import pytest
from scipy.sparse.csgraph import laplacian

from roadlake.models.forecast.graph_extrapolation import method_of, select_kernel
from roadlake.models.kriging.graph_gp import GraphKernel, fit_graph_kernel, graph_krige, street_graph


def streets(side, seed=0):
    """A grid of streets of random lengths."""
    node = np.arange(side * side).reshape(side, side)
    start = np.r_[node[:-1].ravel(), node[:, :-1].ravel()]
    end = np.r_[node[1:].ravel(), node[:, 1:].ravel()]
    return street_graph(side * side, start, end, np.random.default_rng(seed).uniform(0.1, 0.5, len(start)))


def dense_kernel(graph, kernel):
    weights = graph.toarray()
    weights[weights > 0] = (weights[weights > 0] / np.median(graph.data)) ** -kernel.length_exponent
    damping = np.maximum((weights > 0).sum(axis=1) / 2, 1) ** -kernel.junction_exponent
    weights *= np.outer(damping, damping)
    inner = kernel.beta * (laplacian(weights) + np.eye(len(weights)) / kernel.alpha**2)
    return np.linalg.matrix_power(np.linalg.inv(inner), kernel.power) + kernel.noise_variance * np.eye(len(weights))


@pytest.mark.parametrize("power", [1, 2, 3])
@pytest.mark.parametrize("side", [6, 11], ids=["dense", "sparse"])
def test_agrees_with_the_dense_kriging_equations(power, side):
    graph = streets(side)
    kernel = GraphKernel(3.0, 0.4, 0.3, power, 0.5, junction_exponent=0.7)
    random = np.random.default_rng(power)
    values = np.where(random.random((30, 3)) < 0.5, np.nan, random.normal(5, 2, (30, 3)))
    mean, sd = graph_krige(values, graph, kernel)
    covariance = dense_kernel(graph, kernel)[:30, :30]
    for step, column in enumerate(values.T):
        known = np.isfinite(column)
        system = np.pad(covariance[np.ix_(known, known)], (0, 1), constant_values=1)
        system[-1, -1] = 0
        right = np.vstack([covariance[np.ix_(known, ~known)], np.ones((~known).sum())])
        weights = np.linalg.solve(system, right)
        np.testing.assert_allclose(mean[~known, step], column[known] @ weights[:-1])
        np.testing.assert_allclose(sd[~known, step] ** 2, covariance.diagonal()[~known] - (weights * right).sum(axis=0))


def test_the_fit_predicts_as_well_as_the_true_kernel_with_honest_intervals():
    graph = streets(14)
    true = GraphKernel(3.0, 0.2, 2.0, 2, 0.5)
    random = np.random.default_rng(0)
    truth = 100 + np.linalg.cholesky(dense_kernel(graph, true)) @ random.normal(size=(196, 40))
    hidden = random.random(196) < 0.4
    values = np.where(hidden[:, None], np.nan, truth)
    mean, sd = graph_krige(values, graph)
    error = np.abs(mean - truth)[hidden]
    assert error.mean() < 1.05 * np.abs(graph_krige(values, graph, true).mean - truth)[hidden].mean()
    assert 0.85 < (error < 1.645 * sd[hidden]).mean() < 0.95


def test_skewed_counts_are_warped_and_stay_positive():
    graph = streets(10)
    random = np.random.default_rng(0)
    values = np.exp(
        5 + np.linalg.cholesky(dense_kernel(graph, GraphKernel(3.0, 1.0, 0.1))) @ random.normal(size=(100, 4))
    )
    values[::3] = np.nan
    kernel = fit_graph_kernel(values, graph)
    assert kernel.warp < 1
    assert graph_krige(values, graph, kernel).mean.min() > 0


def test_a_part_with_no_sensor_gets_the_mean_and_the_widest_interval():
    graph = street_graph(14, np.r_[0:11, 12], np.r_[1:12, 13])
    values = np.r_[10 + np.arange(12.0), np.nan, np.nan][:, None]
    values[5] = np.nan
    mean, sd = graph_krige(values, graph)
    assert mean[[5, 12], 0] == pytest.approx([15, 15.5], abs=1)
    assert sd[12, 0] > np.nanstd(values) > sd[5, 0]


def test_repeated_edges_loops_and_unknown_lengths():
    graph = street_graph(4, np.array([0, 1, 1, 2, 2]), np.array([1, 0, 1, 1, 3]), np.array([3, 1, 2, np.nan, 0]))
    assert graph.toarray().tolist() == [[0, 1, 0, 0], [1, 0, 2, 0], [0, 2, 0, 0.1], [0, 0, 0.1, 0]]


def test_forecasts_use_the_graph_only_where_it_beats_the_mean_of_the_sensors():
    graph = street_graph(41, np.arange(40), np.arange(1, 41))
    random = np.random.default_rng(0)
    smooth = 100 + 10 * np.arange(40.0)[:, None] + random.normal(0, 3, (40, 6))
    assert method_of(select_kernel(smooth, graph).kernel) == "graph_gp"

    shuffled = random.permutation(smooth)
    kernel = select_kernel(shuffled, graph).kernel
    assert method_of(kernel) == "mean"
    mean, sd = graph_krige(np.vstack([shuffled, np.full(6, np.nan)]), graph, kernel)
    np.testing.assert_allclose(mean[-1], shuffled.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(sd[-1], shuffled.std(), rtol=0.05)
