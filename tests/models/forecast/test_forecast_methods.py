"""What every method promises, and what each should find in data made to suit it."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter
from sklearn.linear_model import Ridge

from roadlake.models.forecast import METHODS, moe
from roadlake.models.forecast.intervals import LEVEL_CLASSES, fit_interval, interval_offsets
from roadlake.models.forecast.method import Plan, WarmStart, at_horizons
from roadlake.models.forecast.neighbours import choose_neighbours, find_leaders
from roadlake.models.forecast.per_station import RIDGE_ROWS, coric_inputs
from roadlake.models.forecast.profiles import Calendar, fold_days
from roadlake.models.forecast.selection import SelectionConfig, fit_selected, select_method
from roadlake.models.forecast.series import make_series
from roadlake.models.forecast.validation import choose_holdout

CALENDAR = Calendar.regular(14 * 96, 900)
LEARNED = CALENDAR.day < 10
ISSUES = np.flatnonzero(~LEARNED)[:-4]
PLAN = Plan(np.arange(3), np.array([1, 2, 4]))
AR_COEFFICIENT = 0.8
NOISE = 3.0


def series_of(values, learned=LEARNED):
    truth = np.where(learned, values, np.nan)
    past = fold_days(truth, CALENDAR)
    return make_series(values, CALENDAR, past, choose_neighbours(past)), truth


@cache
def waves(stations=3):
    """A daily wave plus an AR(1) deviation at each station."""
    noise = np.random.default_rng(0).normal(0, NOISE, (stations, len(CALENDAR.day)))
    return 100 + 50 * np.sin(2 * np.pi * CALENDAR.slot / 96) + lfilter([1], [1, -AR_COEFFICIENT], noise)


@cache
def fitted(name):
    return METHODS[name].fit(*series_of(waves()), PLAN)


def forecast(name, values, plan=PLAN):
    series, truth = series_of(values)
    params = METHODS[name].fit(series, truth, plan)
    predicted = METHODS[name].predict(params, series, plan, ISSUES)
    return params, series, predicted, np.abs(predicted - at_horizons(values, plan, ISSUES)).mean()


@pytest.mark.parametrize("name", METHODS)
def test_a_forecast_depends_only_on_readings_up_to_its_issue(name):
    cut = ISSUES[130]
    other = waves().copy()
    other[:, cut + 1 :] = np.random.default_rng(1).choice([np.nan, 5, 300], other[:, cut + 1 :].shape)
    before, after = (METHODS[name].predict(fitted(name), series_of(v)[0], PLAN, ISSUES) for v in (waves(), other))
    assert np.isfinite(after).all()
    np.testing.assert_array_equal(before[:, :131], after[:, :131])
    alone = METHODS[name].predict(fitted(name), series_of(other)[0], PLAN, np.array([cut]))
    np.testing.assert_allclose(alone[:, 0], before[:, 130], rtol=1e-4)


@pytest.mark.parametrize("name", [name for name in METHODS if name != "persistence"])
def test_every_method_beats_persistence_an_hour_at_horizons(name):
    series, _ = series_of(waves())
    outcome = at_horizons(waves(), PLAN, ISSUES)
    error = METHODS[name].predict(fitted(name), series, PLAN, ISSUES) - outcome
    baseline_error = METHODS["persistence"].predict({}, series, PLAN, ISSUES) - outcome
    assert np.abs(error[..., -1]).mean() < 0.8 * np.abs(baseline_error[..., -1]).mean()


def test_linear_is_scikit_learns_ridge_and_a_mixture_of_one_expert():
    plan = Plan(np.array([1]), np.array([2]), experts=1)
    _, series, predicted, _ = forecast("linear", waves(), plan)
    rows = np.flatnonzero(LEARNED)[:-2]
    x, new = (coric_inputs(series, 1, 2, times).T.astype(float) for times in (rows, ISSUES))
    ridge = Ridge(RIDGE_ROWS).fit((x - x.mean(0)) / x.std(0), waves()[1, rows + 2] - x[:, 0])
    np.testing.assert_allclose(predicted.ravel(), new[:, 0] + ridge.predict((new - x.mean(0)) / x.std(0)), atol=0.01)
    np.testing.assert_allclose(forecast("moe", waves(), plan)[2], predicted, atol=1e-3)


def two_regimes():
    """Station 0 follows station 1 while station 2 is above 50, and mirrors it, far lower, otherwise."""
    rng = np.random.default_rng(2)
    driver = rng.uniform(0, 20, len(CALENDAR.day))
    switch = rng.choice([30.0, 70.0], len(CALENDAR.day))
    follower = np.roll(np.where(switch > 50, 60 + driver, 30 - driver), 1) + rng.normal(0, 0.5, len(driver))
    return np.array([follower, driver, switch])


@pytest.mark.parametrize("experts", [2, 3])
def test_the_mixture_finds_regimes_that_one_regression_cannot(experts):
    plan = Plan(np.array([0]), np.array([1]), experts=experts)
    assert forecast("moe", two_regimes(), plan)[3] < 0.4 * forecast("linear", two_regimes(), plan)[3]


def test_the_rules_and_coefficients_read_out_give_the_forecasts():
    params, series, predicted, _ = forecast("moe", waves(), Plan(np.array([0]), np.array([2]), experts=3))
    x = coric_inputs(series, 0, 2, ISSUES)
    leaves = moe.gate_leaves(params)
    holds = ((x[leaves.feature] > leaves.threshold[..., None] + 1e-4) == leaves.above[..., None]) | (
        leaves.feature[..., None] < 0
    )
    inside = holds.all(axis=1)
    assert len(inside) > 2 and (inside.sum(axis=0) == 1).all()
    answers = moe.expert_coefficients(params)[0] @ np.vstack([np.ones(len(ISSUES)), x])
    np.testing.assert_allclose((leaves.probability.T @ inside * answers).sum(axis=0), predicted.ravel(), atol=0.01)


def test_gauss_markov_has_the_variance_of_an_autoregression():
    sd = METHODS["gauss_markov"].predict_sd(fitted("gauss_markov"), series_of(waves())[0], PLAN, ISSUES)
    expected = NOISE * np.sqrt((1 - AR_COEFFICIENT ** (2 * PLAN.horizons)) / (1 - AR_COEFFICIENT**2))
    ratio = sd.mean(axis=(0, 1)) / expected
    assert np.ptp(ratio) < 0.1 and 1 < ratio.mean() < 1.3  # the profile's own error comes on top


@pytest.mark.parametrize(("name", "limit"), [("gauss_markov", 0.7), ("tvc", 0.8)])
def test_coefficients_that_turn_with_the_time_of_day_are_learned(name, limit):
    driver = np.random.default_rng(3).normal(0, 10, len(CALENDAR.day))
    values = 100 + np.array([np.roll(np.where(CALENDAR.slot < 48, driver, -driver), 1), driver])
    plan = Plan(np.array([0]), np.array([1]))
    assert forecast(name, values, plan)[3] < limit * forecast("linear", values, plan)[3]


def test_the_station_that_changes_first_is_the_leader():
    values = waves().copy()
    values[0] = np.roll(values[2], 2)
    links = find_leaders(*series_of(values))["links"]
    assert (links[0, 0, 0], links[1, 2, 0]) == (2, 0)


def test_intervals_hold_four_outcomes_in_five_and_widen_while_a_station_has_no_readings():
    series, truth = series_of(waves(15))
    holdout = choose_holdout(np.isfinite(truth).sum(axis=0), CALENDAR) & LEARNED
    config = SelectionConfig(PLAN.horizons, "gauss_markov")
    forecaster = select_method(series_of(waves(15), LEARNED & ~holdout)[0], truth, holdout, config)[0]
    forecaster = fit_selected(forecaster, series, truth, config)
    _, normal, _ = next(forecaster.predict(series, ISSUES, ["gauss_markov"]))
    outcome = at_horizons(waves(15), forecaster.plan("gauss_markov"), ISSUES)
    np.testing.assert_allclose(((normal.low <= outcome) & (outcome <= normal.high)).mean(axis=(0, 1)), 0.8, atol=0.05)

    silent = np.where(LEARNED, waves(15), np.nan)
    _, widened, _ = next(forecaster.predict(series_of(silent)[0], ISSUES, ["gauss_markov"]))
    assert ((widened.low <= outcome) & (outcome <= widened.high))[..., 0].mean() > 0.7
    assert (widened.high - widened.low)[..., 0].mean() > 1.2 * (normal.high - normal.low)[..., 0].mean()


def test_intervals_are_calibrated_apart_for_congested_and_free_traffic_and_released_ones_still_apply():
    rng = np.random.default_rng(0)
    is_congested = rng.random((4, 2000, 1)) < 0.15
    errors = np.where(is_congested, rng.exponential(0.2, is_congested.shape), rng.normal(0, 0.02, is_congested.shape))
    features = np.stack([np.ones(errors.shape), np.full(errors.shape, 0.7)])  # these do not tell the two apart
    horizons = np.array([1])
    interval = fit_interval(features, errors, horizons, is_congested)
    low, high = interval_offsets(interval, features, horizons, is_congested)
    assert (errors > high)[is_congested].mean() == pytest.approx(0.1, abs=0.01)
    assert ((low <= errors) & (errors <= high))[~is_congested].mean() == pytest.approx(0.8, abs=0.01)

    released = interval | {"quantiles": interval["quantiles"][:, :LEVEL_CLASSES]}
    np.testing.assert_allclose(interval_offsets(released, features, horizons, is_congested)[1], high[~is_congested][0])


def test_a_default_also_takes_whole_groups_within_the_budget(monkeypatch):
    monkeypatch.setattr("roadlake.models.forecast.selection.MAX_NIGHTLY_WORK", 2.5 * 3 * (LEARNED.sum() + 1500))
    series, truth = series_of(waves())
    config = SelectionConfig(PLAN.horizons, "persistence", ("moe",))
    forecaster, _ = select_method(series, truth, CALENDAR.day == 9, config)
    for priority, covered in (([[2], [0, 1]], [2]), ([[2, 1, 0]], [0, 1]), (None, [0, 1, 2])):
        assert (
            fit_selected(forecaster, series, truth, config._replace(priority=priority)).plan("moe").stations.tolist()
            == covered
        )


@pytest.mark.parametrize("name", ["boosted", "pooled_nn"])
def test_a_warm_start_keeps_what_was_learned_when_the_stations_change(name):
    values = np.vstack([waves(4)[3], waves()[::-1][:2]])  # a new station, and two in another order
    series, truth = series_of(values)
    method = METHODS[name]

    def error(params):
        return np.abs(method.predict(params, series, PLAN, ISSUES) - at_horizons(values, PLAN, ISSUES)).mean()

    warm = method.refit(series, truth, PLAN, WarmStart(fitted(name), np.array([-1, 2, 1])))
    assert error(warm) < 1.05 * error(method.fit(series, truth, PLAN))
    assert error(warm) != error(fitted(name))


@pytest.mark.parametrize("name", ["boosted", "pooled_nn"])
def test_a_model_of_other_features_is_no_warm_start(name):
    series, truth = series_of(waves(5))
    plan = PLAN._replace(stations=np.arange(5))
    warm = METHODS[name].refit(series, truth, plan, WarmStart(fitted(name), np.array([0, 1, 2, -1, -1])))
    np.testing.assert_equal(warm, METHODS[name].fit(series, truth, plan))
