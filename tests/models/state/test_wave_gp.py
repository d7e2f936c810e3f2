"""The Gaussian process against a dense solve, and on fields drawn from its own kernel."""

import numpy as np
import pytest

from roadlake.models.state import wave_predict
from roadlake.models.state.wave_gp import krige_along_waves
from roadlake.models.state.wave_kernel import WaveKernel, fit_kernel, initial_kernel

KERNEL = WaveKernel(-9.0, 8.0, 1.2, 45.0, 5.0, 2.0, 1200.0, 1.0, 2.0)


def covariance_of(position_mi, steps):
    x = np.repeat(position_mi, steps)
    t = np.tile(np.arange(steps) * 30.0, len(position_mi))
    return KERNEL.covariance(np.subtract.outer(x, x), np.subtract.outer(t, t)) + KERNEL.noise_sd**2 * np.eye(len(x))


@pytest.fixture(scope="module")
def drawn():
    position_mi = np.arange(5) * 0.3
    steps = 400
    field = np.linalg.cholesky(covariance_of(position_mi, steps)) @ np.random.default_rng(0).normal(size=5 * steps)
    return position_mi, 30 + field.reshape(5, steps)


@pytest.mark.parametrize("missing", [0.0, 0.3, 0.9])
def test_it_equals_the_dense_process_when_every_reading_is_in_the_stencil(monkeypatch, missing):
    steps = 12
    prior_mean = 40.0
    prior_sd = 7.0
    random = np.random.default_rng(1)
    monkeypatch.setattr(wave_predict, "HALF_WIDTHS", (steps, steps))
    position_mi = np.array([0.0, 0.5])
    target_mi = np.array([0.1, 0.2, 0.45])
    values = np.where(random.random((2, steps)) < missing, np.nan, random.normal(30, 9, (2, steps)))
    everywhere = np.ones((3, steps), bool)
    mean, variance = wave_predict.predict(
        KERNEL, position_mi, values, 30.0, target_mi, prior_mean * everywhere, prior_sd, everywhere
    )

    joint = covariance_of(np.concatenate([position_mi, target_mi]), steps) + prior_sd**2
    known = np.flatnonzero(np.isfinite(values))
    asked = np.arange(2 * steps, 5 * steps)
    weights = np.linalg.solve(joint[np.ix_(known, known)], joint[np.ix_(known, asked)])
    np.testing.assert_allclose(mean.ravel(), prior_mean + (values.ravel()[known] - prior_mean) @ weights)
    explained = (weights * joint[np.ix_(known, asked)]).sum(axis=0)
    np.testing.assert_allclose(variance.ravel(), np.diag(joint)[asked] - explained)


def test_the_fit_finds_the_kernel_that_drew_the_data(drawn):
    position_mi, values = drawn
    fitted = fit_kernel(position_mi, values, 30.0, np.isfinite(values), initial_kernel(-12.0, values.std(), 30.0))
    assert fitted.wave_mph == pytest.approx(KERNEL.wave_mph, rel=0.05)
    assert fitted.noise_sd == pytest.approx(KERNEL.noise_sd, rel=0.2)
    assert fitted.wave_sd == pytest.approx(KERNEL.wave_sd, rel=0.3)


def test_the_band_holds_nine_in_ten_hidden_values(drawn):
    position_mi, values = drawn
    kriged = krige_along_waves(position_mi[::2], values[::2], 30.0, position_mi[1::2])
    assert 0.85 < np.mean(np.abs(kriged.mean - values[1::2]) < 1.645 * kriged.sd) < 0.95


def test_order_origin_and_unit_do_not_matter(drawn):
    position_mi, values = drawn
    target_mi = np.array([0.5, 0.1, 1.4])
    order = [3, 0, 4, 1, 2]
    plain = krige_along_waves(position_mi, values, 30.0, target_mi, values)
    moved = krige_along_waves(position_mi[order] - 64, 100 * values[order] + 7, 30.0, target_mi - 64, values[order])
    np.testing.assert_allclose((moved.mean - 7) / 100, plain.mean, atol=0.1)
    np.testing.assert_allclose(moved.sd / 100, plain.sd, atol=0.1)


def test_the_sd_grows_in_an_outage_and_kernels_can_be_reused(drawn):
    position_mi, values = drawn
    whole = krige_along_waves(position_mi, values, 30.0, position_mi)
    values = values.copy()
    values[2, 50:110] = np.nan
    values[:, 200:260] = np.nan
    holed = krige_along_waves(position_mi, values, 30.0, position_mi, kernels=whole.kernels)
    assert holed.kernels == whole.kernels
    assert np.isfinite(holed.mean).all()
    assert holed.sd[2, 20] == pytest.approx(whole.sd[2, 20])
    assert holed.sd[2, 20] < holed.sd[2, 80] < holed.sd[2, 230]


def test_no_values_give_no_estimate():
    kriged = krige_along_waves(np.arange(3.0), np.full((3, 8), np.nan), 30.0, np.array([0.5]))
    assert kriged.mean.shape == (1, 8) and np.isnan(kriged.mean).all()
