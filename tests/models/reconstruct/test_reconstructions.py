"""The reconstructions against cvxpy on the problem as printed, closed forms and their invariants."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

from roadlake.models.reconstruct import KEEP_THE_MEAN, METHODS, UNBOUNDED, Bounds, one_interval_delay


def night_counts(seed, signals=3, intervals=80):
    """Sparse counts with bursts and gaps: the smoothest signal through them goes negative."""
    rng = np.random.default_rng(seed)
    means = rng.poisson(rng.choice([0.7, 12], (signals, intervals), p=[0.8, 0.2])).astype(float)
    means[rng.random(means.shape) < 0.1] = np.nan
    return means


def as_printed(means, factor, bounds):
    """Eq. 3.12 for one signal, with unknowns in the gaps too."""
    z = cp.Variable((means.size, factor))
    known = np.isfinite(means)
    constraints = [cp.sum(z[known], axis=1) / factor == means[known]]
    constraints += [z >= bounds.low] if np.isfinite(bounds.low) else []
    constraints += [z <= bounds.high] if np.isfinite(bounds.high) else []
    cost = cp.sum_squares(cp.diff(cp.vec(z, order="C")))
    cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return np.where(known[:, None], z.value, np.nan).ravel()


@pytest.mark.parametrize("factor", [2, 3, 10])
@pytest.mark.parametrize(("bounds", "tolerance"), [(UNBOUNDED, 1e-6), (Bounds(), 2e-3), (Bounds(0, 14), 2e-3)])
def test_convex_equals_cvxpy(factor, bounds, tolerance):
    means = np.minimum(night_counts(factor), 14)
    expected = [as_printed(row, factor, bounds) for row in means]
    np.testing.assert_allclose(METHODS["convex"](means, factor, bounds), expected, atol=tolerance)


def test_the_solver_is_smoother_than_the_projection():
    means = night_counts(0)
    assert np.nanmin(METHODS["convex"](means, 10, UNBOUNDED)) < -1
    optimal = METHODS["convex"](means, 10, Bounds(optimal=True))
    projected = METHODS["convex"](means, 10, Bounds(optimal=False))
    assert np.nansum(np.diff(optimal) ** 2) < 0.99 * np.nansum(np.diff(projected) ** 2)


@pytest.mark.parametrize("name", KEEP_THE_MEAN)
@pytest.mark.parametrize("optimal", [True, False])
@pytest.mark.parametrize("factor", [1, 3, 7])
def test_means_and_bounds_are_kept(name, optimal, factor):
    means = night_counts(factor)
    fine = METHODS[name](means, factor, Bounds(optimal=optimal))
    np.testing.assert_allclose(fine.reshape(*means.shape, factor).mean(axis=2), means, atol=1e-9)
    assert np.nanmin(fine) >= 0


def test_total_variation_keeps_a_front_where_least_squares_rings():
    means = np.array([[65.0, 65, 65, 15, 15, 15, 40, 65, 65]])
    fine = METHODS["convex_tv"](means, 10)[0]
    np.testing.assert_allclose(fine[:60], np.repeat([65, 15], 30), atol=1e-3)
    np.testing.assert_allclose(fine[60:70], np.linspace(15, 65, 12)[1:-1], atol=1e-2)
    assert METHODS["convex"](means, 10).max() > 69


def test_total_variation_is_the_least_possible():
    means = night_counts(4)
    for fine, coarse in zip(METHODS["convex_tv"](means, 5), means, strict=True):
        variation = [np.abs(np.diff(row[np.isfinite(row)])).sum() for row in (fine, coarse)]
        assert variation[0] == pytest.approx(variation[1], rel=1e-5)


@pytest.mark.parametrize("name", ["linear", "spline", "hermite"])
def test_interpolators_recover_a_ramp_across_a_gap(name):
    truth = 20 + np.arange(40.0)[None]
    truth[:, 12:20] = np.nan
    np.testing.assert_allclose(METHODS[name](truth.reshape(1, 10, 4).mean(axis=2), 4), truth)


def test_kernel_is_the_weighted_average():
    means = night_counts(5, signals=1)[0]
    known = np.isfinite(means)
    distance = (np.arange(means.size * 4)[:, None] + 0.5) / 4 - (np.flatnonzero(known) + 0.5)
    weights = np.exp(-2 * distance**2)
    expected = np.where(np.repeat(known, 4), weights @ means[known] / weights.sum(axis=1), np.nan)
    np.testing.assert_allclose(METHODS["kernel"](means[None], 4)[0], expected, atol=1e-7)


def test_classic_gives_only_the_last_part():
    np.testing.assert_array_equal(METHODS["classic"](np.array([[4.0, 6]]), 2), [[np.nan, 4, np.nan, 6]])


@pytest.mark.parametrize("name", METHODS)
def test_empty_single_value_and_constant_signals(name):
    means = np.array([[np.nan] * 3, [np.nan, 7, np.inf], [5.0] * 3])
    expected = [[np.nan] * 3, [np.nan, 7, np.nan], [5.0] * 3]
    np.testing.assert_allclose(METHODS[name](means, 3)[:, 2::3], expected, atol=1e-4)
    assert METHODS[name](np.empty((0, 4)), 3).shape == (0, 12)
    assert METHODS[name](np.empty((2, 0)), 3).shape == (2, 0)
    with pytest.raises(ValueError, match="factor must be at least 1"):
        METHODS[name](means, 0)


@pytest.mark.parametrize("name", METHODS)
def test_one_interval_delay_knows_no_later_mean(name):
    means = 50 + night_counts(6, signals=2, intervals=20)
    delayed = one_interval_delay(METHODS[name], means, 4)
    for last in (0, 5, 15):
        then = METHODS[name](means[:, : last + 1], 4)[:, -4:]
        np.testing.assert_allclose(delayed[:, 4 * last : 4 * last + 4], then, atol=0.02)


def test_cvxpy_is_not_imported_while_no_bound_binds():
    script = (
        "import sys; from roadlake.models.reconstruct import METHODS;"
        "METHODS['convex']([[0, 0, 9, 10, 0]], 3); print('cvxpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
