import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pykrige.ok import OrdinaryKriging
from scipy.spatial.distance import cdist

from roadlake.models.kriging import dense_solver
from roadlake.models.kriging.ordinary import krige
from roadlake.models.kriging.variogram import KERNELS, Variogram, fit_variogram

# PyKrige's range is the practical one: this many of ours.
PYKRIGE_RANGES = {"exponential": 3.0, "spherical": 1.0, "gaussian": 7 / 4}


def scattered(seed, stations=14, steps=9):
    random = np.random.default_rng(seed)
    points = random.uniform(0, 5, (stations, 2))
    values = random.normal(50, 10, (stations, steps))
    values[2:][random.random((stations - 2, steps)) < 0.3] = np.nan
    values[-2:] = np.nan
    return points, values


@pytest.mark.parametrize("kernel", PYKRIGE_RANGES)
def test_agrees_with_pykrige(kernel, monkeypatch):
    monkeypatch.setattr(dense_solver, "BATCH_ENTRIES", 40)
    points, values = scattered(0)
    mean, sd = krige(values, cdist(points, points), Variogram(kernel, 4.0, 90.0, 1.5))
    parameters = {"psill": 90.0, "range": 1.5 * PYKRIGE_RANGES[kernel], "nugget": 4.0}
    for step, column in enumerate(values.T):
        known = np.isfinite(column)
        peer = OrdinaryKriging(*points[known].T, column[known], kernel, parameters)
        expected, variance = peer.execute("points", *points[~known].T)
        np.testing.assert_allclose(mean[~known, step], expected, atol=1e-8, rtol=0)
        np.testing.assert_allclose(sd[~known, step] ** 2, variance, atol=1e-8, rtol=0)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(list(KERNELS)), st.floats(-100, 100))
def test_weights_sum_to_one_and_data_stand_even_at_duplicate_positions(seed, kernel, offset):
    points, values = scattered(seed)
    points[1] = points[-1] = points[0]
    distance = cdist(points, points)
    variogram = fit_variogram(values, distance, kernel)
    mean, sd = krige(values, distance, variogram)
    np.testing.assert_allclose(krige(values + offset, distance, variogram).mean, mean + offset, atol=1e-5)
    np.testing.assert_array_equal(mean[np.isfinite(values)], values[np.isfinite(values)])
    assert ((sd > 0) == np.isnan(values)).all()


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_fit_recovers_the_variogram_that_made_the_data(kernel):
    random = np.random.default_rng(3)
    points = random.uniform(0, 10, (80, 2))
    true = Variogram(kernel, 2.0, 20.0, 2.5)
    distance = cdist(points, points)
    values = np.linalg.cholesky(true.covariance(distance)) @ random.normal(size=(80, 500))
    assert fit_variogram(values, distance, kernel)[1:] == pytest.approx(true[1:], rel=0.25)


def test_leave_one_out_error_equals_leaving_each_out():
    points, _ = scattered(1)
    values = np.random.default_rng(1).normal(size=len(points))
    covariance = Variogram("matern", 0.1, 1.0, 2.0).covariance(cdist(points, points))
    each_hidden = np.where(np.eye(len(values)), np.nan, values[:, None])
    errors = dense_solver.krige_with_covariance(covariance, each_hidden).mean.diagonal() - values
    assert dense_solver.leave_one_out_error(covariance, values[:, None]) == pytest.approx(np.abs(errors).mean())


def test_distances_round_a_ring_road_give_a_valid_system():
    apart = np.abs(np.arange(12.0) - np.arange(12.0)[:, None])
    ring = np.minimum(apart, 12 - apart)
    variogram = Variogram("gaussian", 1e-4, 1.0, 5.0)
    assert np.linalg.eigvalsh(variogram.covariance(ring))[0] < 0
    truth = np.cos(np.arange(12) * np.pi / 6)
    mean, sd = krige(np.where(np.arange(12) == 1, np.nan, truth)[:, None], ring, variogram)
    assert truth[2] < mean[1, 0] < truth[0]
    assert sd[1, 0] > 0


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match=r"got \(3, 2\) and \(2, 2\)"):
        krige(np.ones((3, 2)), np.zeros((2, 2)))
    with pytest.raises(ValueError, match="unknown kernel 'cubic'"):
        fit_variogram(np.ones((2, 2)), np.zeros((2, 2)), "cubic")
