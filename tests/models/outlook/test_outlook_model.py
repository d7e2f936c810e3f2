"""The outlook on arrays whose truth is known."""

from datetime import date, timedelta

import numpy as np
import pytest
from sklearn.linear_model import QuantileRegressor

from roadlake.models.outlook import fitting
from roadlake.models.outlook.bottleneck import WORK_ZONE_LANE_VPH, serve_demand
from roadlake.models.outlook.fitting import Examples, fit_outlook
from roadlake.models.outlook.history import DayHistory, DayKinds
from roadlake.models.outlook.model import METHOD, OutlookModel, predict_outlook
from roadlake.models.outlook.priors import FLOW_PRIORS, SPEED_PRIORS
from roadlake.models.outlook.profiles import MIDDLE, _SortedDays, plain_profiles
from roadlake.models.outlook.season import LastYear

MONDAY = date(2025, 3, 17)
HOURS = np.arange(24)
WORKING = 200 + 1500 * np.exp(-((HOURS - 8) ** 2) / 6) + 1200 * np.exp(-((HOURS - 17) ** 2) / 8)
DAY_OFF = 200 + 700 * np.exp(-((HOURS - 14) ** 2) / 30)
PRIOR = OutlookModel.from_priors(FLOW_PRIORS)


def flows(days, stations=4, holidays=(), noise=0.0, seed=0):
    kinds = DayKinds.of(MONDAY, days, [MONDAY + timedelta(day) for day in holidays])
    values = np.where(kinds.is_off[:days, None], DAY_OFF, WORKING) * np.linspace(1, 2, stations)[:, None, None]
    values = (values * np.random.default_rng(seed).normal(1, noise, values.shape)).astype(np.float32)
    return DayHistory(values, np.zeros(values.shape, bool), kinds)


def predict(history, last_year=None):
    return predict_outlook(PRIOR, history, FLOW_PRIORS, last_year)


def test_the_plain_profiles_are_medians_of_the_last_ten_like_days():
    history = flows(84, noise=0.1, holidays=[79])
    profiles = plain_profiles(history, 2)
    working_days = [day for day in range(84) if day % 7 < 5 and day != 79]
    np.testing.assert_allclose(profiles["day_profile"], np.median(history.values[:, working_days[-10:]], 1), 1e-6)
    np.testing.assert_allclose(profiles["week_profile"], np.median(history.values[:, 9:79:7], 1), 1e-6)


def test_a_holiday_is_a_day_off_and_a_bridge_day_lies_between():
    value = predict(flows(28, holidays=[31])).value[0, :, 8]
    np.testing.assert_allclose(value[[1, 3, 5]], [WORKING[8], DAY_OFF[8], DAY_OFF[8]], rtol=0.02)
    assert 1.5 * DAY_OFF[8] < value[4] < 0.8 * WORKING[8]


def test_a_new_station_takes_its_weekend_from_the_others_and_a_dead_one_keeps_its_outlook():
    history = flows(68)
    history.values[0, :64] = np.nan
    history.values[3, 14:] = np.nan
    week = predict(history)
    np.testing.assert_allclose(week.value[0, 0], DAY_OFF, rtol=0.03)
    np.testing.assert_allclose(week.value[3, 3], 2 * WORKING, rtol=0.03)
    assert week.is_unlike.any(axis=(1, 2)).tolist() == [True, False, False, False]


def test_a_lasting_change_is_followed_unless_an_event_explains_it():
    history = flows(32, noise=0.02)
    history.values[0, -4:] *= 0.6
    assert predict(history).value[0, 0].sum() / WORKING.sum() == pytest.approx(0.65, abs=0.1)
    history.is_disturbed[0, -4:] = True
    assert predict(history).value[0, 0].sum() / WORKING.sum() > 0.85


def test_a_fitted_model_beats_the_profiles_on_drifting_levels_and_its_band_holds():
    history = flows(64, stations=20, noise=0.04)
    history.values[:] *= np.exp(np.cumsum(np.random.default_rng(1).normal(0, 0.03, (20, 64, 1)), axis=1))
    model = OutlookModel.from_json(fit_outlook(history.until(49), FLOW_PRIORS).to_json())
    assert model.method == METHOD
    errors = []
    inside = []
    for day in range(49, 63):
        week = predict_outlook(model, history.until(day), FLOW_PRIORS)
        outcome = history.values[:, day + 1]
        plain = plain_profiles(history.until(day), history.kinds.weekday[day + 1])["day_profile"]
        errors.append(np.abs([week.value[:, 0] - outcome, plain - outcome]).mean(axis=(1, 2)))
        inside.append((week.low[:, 0] <= outcome) & (outcome <= week.high[:, 0]))
    own, baseline = np.mean(errors, axis=0)
    assert own < 0.75 * baseline
    assert np.mean(inside) == pytest.approx(0.8, abs=0.05)


def test_trees_learn_what_no_weighted_sum_can_and_correct_only_the_next_day():
    """After a day that was unusual in either direction, a station is high."""
    history = flows(26, stations=100, noise=0.01)
    shocks = np.random.default_rng(2).choice([-0.2, 0, 0, 0, 0.2], (100, 26, 1))
    history.values[:] *= 1 + shocks + np.abs(np.roll(shocks, 1, axis=1)) / 2
    past = history.until(24)
    model = fit_outlook(past, FLOW_PRIORS)
    with_trees, without = (predict_outlook(one, past, FLOW_PRIORS).value for one in (model, model._replace(trees=None)))
    errors = [np.abs(value[:, 0] - history.values[:, 25]).mean() for value in (with_trees, without)]
    assert errors[0] < 0.97 * errors[1]
    np.testing.assert_array_equal(with_trees[:, 1:], without[:, 1:])


def test_a_plain_profile_is_published_when_it_does_better():
    history = flows(42)
    history.values[:] *= np.random.default_rng(0).uniform(0.5, 1.5, (4, 7, 24))[:, np.arange(42) % 7]
    model = fit_outlook(history, FLOW_PRIORS)
    assert model.method == "week_profile"
    np.testing.assert_allclose(predict_outlook(model, history, FLOW_PRIORS).value, history.values[:, -7:])


def test_the_regression_agrees_with_an_exact_median_regression(monkeypatch):
    monkeypatch.setattr(fitting, "PRIOR_ROWS", 1e-6)
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(3, 600))
    residual = np.array([0.5, -0.2, 0.1]) @ terms + 0.3 * rng.standard_t(2, 600)
    examples = Examples(terms, residual, None, None, None, np.ones(600), None, None, None)
    exact = QuantileRegressor(alpha=0, fit_intercept=False).fit(terms.T, residual).coef_
    np.testing.assert_allclose(fitting._median_regression(examples, np.zeros(3), np.zeros(3)), exact, atol=0.02)


def test_last_years_season_and_holiday_are_carried_over():
    year_ago = flows(25)
    year_ago.values[:, 15:] *= 1.2
    plain = predict(flows(29)).value
    season = predict(flows(29), LastYear(year_ago, 14, {})).value
    np.testing.assert_allclose(season[:, 3:] / plain[:, 3:], 1.14, atol=0.02)

    year_ago = flows(25, holidays=[16])
    year_ago.values[:, 16] = year_ago.values[:, 9]  # a holiday on which people work
    holiday = predict(flows(29, holidays=[30]), LastYear(year_ago, 14, {2: 16})).value
    assert holiday[0, 1].sum() == pytest.approx(WORKING.sum(), rel=0.1)
    assert holiday[0, 1, 8] > 0.7 * WORKING[8]


@pytest.mark.parametrize("seed", range(12))
def test_any_history_gives_an_ordered_band_wherever_a_station_has_had_a_value(seed):
    rng = np.random.default_rng(seed)
    shape = (rng.integers(1, 5), rng.integers(1, 12), rng.choice([1, 3, 24, 96]))
    values = (rng.gamma(0.5, 300, shape) * rng.integers(0, 2, (shape[0], 1, 1))).astype(np.float32)
    values[rng.random(shape) < rng.random()] = np.nan
    values[:, rng.random(shape[1]) < 0.3] = np.nan
    kinds = DayKinds.of(MONDAY + timedelta(seed), shape[1], [MONDAY + timedelta(int(day)) for day in rng.choice(30, 4)])
    history = DayHistory(values, rng.random(shape) < 0.2, kinds)
    priors = (FLOW_PRIORS, SPEED_PRIORS)[seed % 2]
    value, low, high, _ = predict_outlook(fit_outlook(history, priors), history, priors)
    assert (np.isfinite(value) == np.isfinite(values).any(axis=1, keepdims=True)).all()
    assert ((low >= 0) & (low <= value) & (value <= high) & np.isfinite(high))[np.isfinite(value)].all()


def test_the_queue_behind_a_closed_lane_keeps_every_vehicle():
    served = serve_demand(np.full(5, WORK_ZONE_LANE_VPH + 300), 2, np.array([0, 1, 1, 0, 0]), 3600)
    np.testing.assert_allclose(served.flow_vph - WORK_ZONE_LANE_VPH, [300, 0, 0, 900, 300])
    np.testing.assert_allclose(served.wait_min[:3], 60 * np.array([0, 150, 450]) / WORK_ZONE_LANE_VPH)


def test_the_sorted_days_give_the_mean_of_the_middle_of_the_weighted_values():
    rng = np.random.default_rng(0)
    values = rng.uniform(0, 9000, (3, 12, 4)).astype(np.float32)
    values[rng.random(values.shape) < 0.2] = np.nan
    history = DayHistory(values, rng.random(values.shape) < 0.3, DayKinds.of(date(2025, 3, 17), 12))
    by_weekday = rng.uniform(0.1, 1, 7)
    days = np.tile(np.arange(12), (3, 1))
    (means,) = _SortedDays(history, days, np.ones(days.shape, bool)).means(by_weekday, MIDDLE)
    for station, slot in np.ndindex(3, 4):
        weights = by_weekday[np.arange(12) % 7] * 0.5 ** ((11 - np.arange(12)) / 20)
        weights *= np.where(history.is_disturbed[station, :, slot], 0.1, 1)
        known = np.isfinite(values[station, :, slot])
        levels = np.linspace(*MIDDLE, 4000)
        middle = np.quantile(values[station, known, slot], levels, weights=weights[known], method="inverted_cdf")
        assert means[station, slot] == pytest.approx(middle.mean(), rel=1e-3)
