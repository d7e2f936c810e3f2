"""Like days, stoppages and the delay of filled speeds, on arrays."""

from dataclasses import replace

import numpy as np
import pytest

from roadlake.models.kriging import METHODS
from roadlake.models.kriging.delay import correct_for_spread, excess_pace, fit_spread_share
from roadlake.models.kriging.gaps import Gaps, Layout
from roadlake.models.kriging.like_days import like_days
from roadlake.models.kriging.stoppages import (
    EMPTY,
    MOVING,
    STANDING,
    UNKNOWN,
    find_stoppages,
    infer_stoppages,
    measured_states,
)

HOUR = np.arange(288) / 12
OUTAGE = (HOUR >= 6) & (HOUR < 10)


def speed_days(random, count):
    """(day, station, time) with a morning queue whose time and length differ from day to day."""
    middle_h = random.normal(8, 0.25, (count, 1, 1))
    half_length_h = random.uniform(0.3, 1, (count, 1, 1))
    return np.where(np.abs(HOUR - middle_h) < half_length_h, 25, 67) + random.normal(0, 2, (count, 6, 288))


def test_outages_get_the_mean_delay_and_an_honest_interval():
    random = np.random.default_rng(0)
    days = np.array([speed_days(random, 9) for _ in range(30)])
    filled = np.array(
        [like_days(Gaps(np.where(OUTAGE, np.nan, case[0]), 300, history=case[1:]), True) for case in days]
    )
    mean, sd = filled.swapaxes(0, 1)[..., OUTAGE]
    truth = days[:, 0][..., OUTAGE]
    assert excess_pace(mean).sum() == pytest.approx(excess_pace(truth).sum(), rel=0.12)
    assert 0.85 < (np.abs(mean - truth) <= 1.645 * sd).mean() < 0.95


@pytest.mark.parametrize("gap", [(HOUR >= 12) & (HOUR < 17), HOUR < 2, HOUR >= 22])
def test_a_slow_day_stays_slow_through_an_outage(gap):
    days = np.random.default_rng(0).normal(66, 1.5, (5, 6, 288))
    mean = like_days(Gaps(np.where(gap, np.nan, days[0] * 0.55), 300, history=days[1:]), True).mean
    assert 34 < mean[:, gap].mean() < 41


def test_a_queue_at_one_edge_fades_and_one_incident_in_the_history_leaves_no_trace():
    days = np.random.default_rng(0).normal(66, 1.5, (6, 6, 288))
    days[0][:, (HOUR > 5.5) & (HOUR < 6)] = 20
    days[3][:, (HOUR > 8) & (HOUR < 10)] = 8
    mean = like_days(Gaps(np.where(OUTAGE, np.nan, days[0]), 300, history=days[1:]), True).mean
    assert mean[:, 72].max() < 30
    assert mean[:, (HOUR > 8.5) & (HOUR < 10)].min() > 60


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(20))
def test_like_days_answers_wherever_a_day_has_a_value_and_stays_physical(seed):
    random = np.random.default_rng(seed)
    step_s = random.choice([20, 30, 300, 3600])
    shape = (random.integers(2, 7), random.integers(1, 4), random.integers(1, 60))
    days = random.poisson(random.choice([0, 0.5, 60]), shape).astype(np.float32)
    days[random.random(shape) < random.choice([0.2, 0.9])] = np.nan
    mean, sd = like_days(Gaps(days[0], step_s, history=days[1:]), is_speed=seed % 2 == 0)
    assert np.isfinite(mean[np.isfinite(days).any(axis=0)]).all()
    assert (np.isfinite(mean) == (sd >= 0)).all()
    assert not ((mean < 0) | (mean > np.nan_to_num(days).max() + 1e-3)).any()


def test_the_correction_for_spread_restores_the_delay_and_leaves_free_flow_alone():
    true_mph = 25 * np.random.default_rng(0).lognormal(-0.045, 0.3, 5000)
    mean_mph = np.full(5000, 25.0)
    sd_mph = np.full(5000, true_mph.std())
    corrected_mph = correct_for_spread(mean_mph, sd_mph, fit_spread_share(mean_mph, sd_mph, true_mph))
    flow = true_mph / (true_mph + 12)
    assert flow @ excess_pace(mean_mph) < 0.96 * (flow @ excess_pace(true_mph))
    assert flow @ excess_pace(corrected_mph) == pytest.approx(flow @ excess_pace(true_mph), rel=0.01)
    assert correct_for_spread(np.array([66.0]), np.array([9.0]), 1.0) == 66


def test_a_closure_is_told_from_an_empty_night_and_from_a_lane_that_closes_every_day():
    flow_vph = np.tile(np.where(HOUR < 5, 0.0, 900), (4, 2, 1))
    flow_vph[:, 1, OUTAGE] = 0
    flow_vph[2:, 0, OUTAGE] = 0
    expected = np.zeros(flow_vph.shape, bool)
    expected[2:, 0] = OUTAGE
    assert (find_stoppages(flow_vph, np.ones(4, bool), 300) == expected).all()
    assert find_stoppages(flow_vph[3:], np.ones(1, bool), 300)[0, 0, OUTAGE].all()  # a first day has only its edges


@pytest.mark.parametrize(
    ("road", "expected", "is_doubtful"),
    [
        ((STANDING, STANDING), STANDING, False),
        ((EMPTY, EMPTY), EMPTY, False),
        ((STANDING, EMPTY), STANDING, True),
        ((MOVING, STANDING), STANDING, True),
        ((MOVING, EMPTY), MOVING, True),
        ((MOVING, MOVING), MOVING, False),
    ],
)
def test_a_silent_station_takes_the_state_of_those_either_side(road, expected, is_doubtful):
    measured = np.repeat([[road[1]], [road[0]], [UNKNOWN]], 20, axis=1)
    stoppages = infer_stoppages(measured, np.array([1.0, 0.0, 0.5]), 30)
    assert (stoppages.state[2] == expected).all()
    assert (stoppages.is_doubtful[2] == is_doubtful).all()


def test_a_covered_loop_stands_and_a_stop_lasts_through_a_gap_but_a_brief_one_does_not_spread():
    flow_vph = np.array([[0, 0, np.nan, np.nan, 0, 900, np.nan]])
    measured = measured_states(flow_vph, flow_vph * np.nan, 1 - flow_vph / 1000, np.zeros((1, 7), bool))
    assert infer_stoppages(measured, None, 300).state.tolist() == [[STANDING] * 5 + [MOVING, UNKNOWN]]
    assert infer_stoppages(measured, None, 30).state[0, 2] == UNKNOWN


def test_an_erratic_station_is_no_neighbour_of_a_regression():
    rng = np.random.default_rng(0)
    days = 1000 + rng.normal(0, 200, (4, 1, 288)) + rng.normal(0, 10, (4, 5, 288))
    today = days[-1].copy()
    today[2, 100:130] = np.nan
    today[1, 100:130] = 50  # a miscount that was too short to be found
    gaps = Gaps(today, 300, Layout.along(np.arange(5) * 0.5), days[:-1])

    def error(gaps):
        return np.abs(METHODS["history_kriging"](gaps).mean - days[-1])[2, 100:130].mean()

    assert error(replace(gaps, is_erratic=np.arange(5) == 1)) < 30 < 100 < error(gaps)
    assert error(replace(gaps, is_erratic=np.ones(5, bool))) == error(gaps)
