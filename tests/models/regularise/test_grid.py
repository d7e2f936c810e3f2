from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import Akima1DInterpolator

from roadlake.models.regularise.grid import regularise
from roadlake.models.regularise.samples import Samples
from roadlake.models.regularise.validity import MAX_HORIZON_DEPENDENCE, horizon_dependence, profile_errors


def traffic(seed, size, rate=6.0):
    rng = np.random.default_rng(seed)
    volume = rng.poisson(rate, (2, size)).astype(float)
    return volume, rng.uniform(0, 1, volume.shape), np.where(volume > 0, rng.uniform(5, 80, volume.shape), np.nan)


def test_readings_on_the_grid_come_back_unchanged():
    volume, occupancy, speed = traffic(0, 200, rate=2)
    grid = regularise(Samples.regular(30, volume, occupancy, speed), 30, 200)
    np.testing.assert_array_equal(grid.flow_vph, 120 * volume)
    np.testing.assert_array_equal(grid.occupancy, occupancy)
    np.testing.assert_allclose(grid.speed_mph, speed, rtol=1e-12)
    assert grid.measured.all() and not grid.gap_s.any()


@pytest.mark.parametrize(("interval_s", "start_s"), [(20, 0), (30, 21), (45, 0), (60, 7), (300, 0), (900, 0)])
@pytest.mark.parametrize("step_s", [30, 300])
def test_every_vehicle_lands_in_a_step_and_values_stay_in_range(interval_s, start_s, step_s):
    volume, occupancy, speed = traffic(interval_s, 120, rate=1.5)
    volume[:, :10] = volume[:, -10:] = 0  # a step that is cut by the edge of the data is scaled or dropped
    grid = regularise(Samples.regular(interval_s, volume, occupancy, speed, start_s), step_s, 4000)
    np.testing.assert_allclose(np.nansum(grid.flow_vph, 1) * step_s / 3600, volume.sum(1))
    assert np.nanmin(grid.flow_vph) >= 0 and 0 <= np.nanmin(grid.occupancy) <= np.nanmax(grid.occupancy) <= 1
    np.testing.assert_array_equal(grid.speed_mph > 0, grid.flow_vph > 0)
    assert grid.measured.any() == (interval_s <= step_s)


@pytest.mark.parametrize(("jitter_s", "period_s"), [(5, 30.0), (9, 30.0), (2, 30.3), (2, 29.7)])
def test_a_skewed_clock_neither_loses_vehicles_nor_adds_noise(jitter_s, period_s):
    stamps = 60 + period_s * np.arange(1000) + np.random.default_rng(1).uniform(-jitter_s, jitter_s, 1000)
    grid = regularise(replace(Samples.regular(30, np.full((1, 1000), 10.0)), start_s=stamps), 30, 1100)
    flow = grid.flow_vph[~np.isnan(grid.flow_vph)]
    assert flow.sum() / 120 == pytest.approx(10_000, abs=10)  # one reading, at the two edges
    assert flow.std() < 0.03 * 1200


def test_short_holes_follow_scipy_and_long_ones_stay_wholly_empty():
    times = 30.0 * np.arange(100)
    volume = 10 + 5 * np.sin(times / 400)[None]
    volume[0, 10] = volume[0, 30:34] = volume[0, 50:55] = np.nan
    grid = regularise(Samples.regular(30, volume), 30, 100)
    real = ~np.isnan(volume[0])
    expected = 120 * Akima1DInterpolator(times[real], volume[0, real])(times)
    expected[50:55] = np.nan
    np.testing.assert_allclose(grid.flow_vph[0], expected)
    assert grid.gap_s[0, 29:35].tolist() == [0, 30, 60, 60, 30, 0]
    np.testing.assert_array_equal(grid.measured[0], real)
    assert not np.isnan(regularise(Samples.regular(30, volume), 30, 100, max_gap_s=600).flow_vph).any()
    np.testing.assert_allclose(regularise(Samples.regular(30, volume), 30, 100, max_gap_s=0).flow_vph, 120 * volume)


def test_a_coarse_feed_bridges_one_lost_reading_but_not_two():
    volume = np.array([[100, np.nan, 120, 130, np.nan, np.nan, 90]])
    assert np.isnan(regularise(Samples.regular(3600, volume), 3600, 7).flow_vph[0]).tolist() == [0, 0, 0, 0, 1, 1, 0]


def test_speeds_combine_by_the_flow_weighted_harmonic_mean():
    samples = Samples.regular(30, np.array([[10.0, 5.0]]), speed_mph=np.array([[60.0, 20.0]]))
    assert regularise(samples, 60, 1).speed_mph[0, 0] == pytest.approx(15 / (10 / 60 + 5 / 20))


def test_a_reading_that_lacks_only_its_speed_is_not_given_one():
    samples = Samples.regular(30, np.full((1, 3), 5.0), speed_mph=np.array([[60, np.nan, 60]]))
    assert np.isnan(regularise(samples, 30, 3).speed_mph[0, 1])


def test_the_validity_test_passes_a_tight_limit_and_fails_a_loose_one():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1, 30, 1440))
    gap_s = np.zeros((1, 30, 1440))
    np.testing.assert_allclose(profile_errors(values, gap_s, [1, 25], 60, 600), 29 / 30, rtol=0.02)
    for day, start in zip(np.repeat(range(30), 3), rng.integers(0, 1400, 90), strict=True):
        gap_s[0, day, start : start + 30] = 60 * np.minimum(np.arange(1, 31), np.arange(30, 0, -1))
    values += gap_s * (gap_s > 60) / 60  # interpolation strays as it leaves the readings behind
    assert horizon_dependence(values, gap_s, [1, 5, 10, 25], 60, 600) < MAX_HORIZON_DEPENDENCE
    assert horizon_dependence(values, gap_s, [1, 5, 10, 25], 300, 600) > MAX_HORIZON_DEPENDENCE
