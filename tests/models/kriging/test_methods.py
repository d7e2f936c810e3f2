from dataclasses import replace

import numpy as np
import pytest

from roadlake.models.kriging import METHODS
from roadlake.models.kriging.gaps import Gaps, Layout
from roadlake.models.kriging.graph_gp import street_graph
from roadlake.models.kriging.history import krige_in_time
from tests.models.kriging.roads import POSITION_MI, STEP_S, corridor

CHAIN = street_graph(len(POSITION_MI), np.arange(11), np.arange(1, 12))


def mae(method, gaps, truth):
    return np.abs(METHODS[method](gaps).mean - truth)[np.isnan(gaps.values)].mean()


def awkward_days():
    gaps, _ = corridor(np.s_[3::4])
    layout = replace(gaps.layout, graph=CHAIN)
    gaps = replace(gaps, layout=layout)
    level = np.where(np.isnan(gaps.values), np.nan, 0)
    lone = np.where(np.arange(12)[:, None] == 0, gaps.values, np.nan)
    return {
        "sound": gaps,
        "one position": replace(gaps, layout=replace(Layout.along(np.zeros(12)), graph=CHAIN)),
        "constant": Gaps(level + 55, STEP_S, layout, np.full_like(gaps.history, 55), level + 55),
        "all zero": Gaps(level, STEP_S, layout, np.zeros_like(gaps.history)),
        "one live station": Gaps(lone, STEP_S, layout, gaps.history),
        "no live station": Gaps(level + np.nan, STEP_S, layout, gaps.history),
        "one step": Gaps(gaps.values[:, :1], STEP_S, layout, gaps.history[:, :, :1]),
        "hourly": Gaps(gaps.values[:, ::10], 3600, layout, gaps.history[:, :, ::10]),
        "no layout": Gaps(gaps.values, STEP_S),
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
def test_awkward_days_give_a_sound_answer_or_none(method):
    for name, gaps in awkward_days().items():
        known = np.isfinite(gaps.values)
        before = gaps.values.copy()
        mean, sd = METHODS[method](gaps)
        np.testing.assert_array_equal(gaps.values, before, name)
        np.testing.assert_array_equal(mean[known], before[known], name)
        assert (np.isfinite(mean) == (sd >= 0)).all(), name
        if name in ("sound", "one position", "constant", "all zero"):
            assert np.isfinite(mean).all(), name
        if name in ("constant", "all zero"):
            np.testing.assert_allclose(mean, before[0, 0], atol=1e-4, err_msg=name)
        if name == "no layout":
            assert np.isnan(mean[~known]).all()


def test_linear_is_interpolation_along_the_road_then_in_time():
    gaps, truth = corridor(np.s_[1::2])
    gaps.values[:, 11] = np.nan
    mean = METHODS["linear"](gaps).mean
    np.testing.assert_allclose(mean[:, 10], np.interp(POSITION_MI, POSITION_MI[::2], truth[::2, 10]))
    np.testing.assert_allclose(mean[:, 11], mean[:, [10, 12]].mean(axis=1))


def test_neighbour_regression_finds_an_exact_relation_and_outvotes_a_wrong_neighbour():
    common = np.random.default_rng(0).uniform(10, 60, (2, 1, 50))
    days = common * np.arange(1, 6)[:, None] + 7
    truth = days[1, 2].copy()
    days[1, 2] = np.nan
    days[1, 0] = 500
    gaps = Gaps(days[1], STEP_S, Layout.along(np.arange(5.0)), days[:1])
    np.testing.assert_allclose(METHODS["neighbour_regression"](gaps).mean[2], truth)


def test_waves_beat_interpolation_and_history_beats_both():
    gaps, truth = corridor(np.s_[1:-1:2])
    assert mae("history_kriging", gaps, truth) < 0.8 * mae("wave_kriging", gaps, truth)
    assert mae("wave_kriging", gaps, truth) < mae("linear", gaps, truth)


def test_an_outage_is_learned_from_the_rest_of_its_day():
    gaps, truth = corridor(np.s_[2::4, 100:130], history_days=0)
    assert mae("history_kriging", gaps, truth) < 0.8 * mae("linear", gaps, truth)


def test_off_a_corridor_history_kriging_uses_the_correlated_station_not_the_nearest():
    random = np.random.default_rng(0)
    inbound, outbound = random.normal(500, 100, (2, 6, 1, 24))
    days = np.concatenate([inbound, outbound.repeat(6, axis=1), inbound], axis=1) + random.normal(0, 5, (6, 8, 24))
    truth = days[-1].copy()
    days[-1, 0] = np.nan
    gaps = Gaps(days[-1], 3600, Layout(Layout.along(np.arange(8.0)).distance_mi), days[:-1])
    assert mae("history_kriging", gaps, truth) < 15


def test_kriging_in_time_is_close_to_the_exact_gaussian_posterior():
    lag = np.abs(np.arange(1500) - np.arange(1500)[:, None])
    covariance = 0.8 * 0.9**lag + 0.2 * np.eye(1500)
    series = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=1500)
    gap = np.arange(1500) % 100 // 10 == 4
    weights = np.linalg.solve(covariance[np.ix_(~gap, ~gap)], covariance[np.ix_(~gap, gap)])
    mean, variance = krige_in_time(np.where(gap, np.nan, series), 90)
    np.testing.assert_allclose(mean[gap], series[~gap] @ weights, atol=0.25)
    np.testing.assert_allclose(variance[gap], 1 - (weights * covariance[np.ix_(~gap, gap)]).sum(axis=0), atol=0.12)
