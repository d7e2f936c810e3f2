"""`knn_gp` and the correction for silence, against scikit-learn, SciPy and closed forms."""

import numpy as np
import pytest
from scipy.stats import norm, poisson
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from roadlake.models.probes.knn_gp import SIGNAL_SD_MPH, Options, new_server, predict, receive
from roadlake.models.probes.server import Silence, knn_gp, probability_of_silent_speed, select_informative_places

WIDTHS = np.array([0.5, 90.0])  # miles, seconds
FIXED = ((-1, np.inf, *WIDTHS),)


def scattered_speeds(seed):
    random = np.random.default_rng(seed)
    position_mi = np.sort(random.uniform(0, 1, 6))
    reported = random.random((6, 12)) < 0.5
    return position_mi, np.where(reported, random.uniform(30, 50, (6, 12)), np.nan)


def exact(points, speeds, asked, noise):
    fitted = GaussianProcessRegressor(Options().level + Matern(WIDTHS, nu=0.5), alpha=noise, optimizer=None).fit(
        points, speeds - 400
    )
    mean, sd = fitted.predict(asked, return_std=True)
    return mean + 400, SIGNAL_SD_MPH * np.sqrt(sd**2 + noise)


@pytest.mark.parametrize(("seed", "noise"), [(0, 0.001), (1, 0.001), (2, 0.1)])
def test_it_is_the_exact_process_when_every_sample_is_a_neighbour(seed, noise):
    position_mi, speed = scattered_speeds(seed)
    speed += 360  # far from 0, where estimates are cut off
    served = knn_gp(position_mi, speed, 30, 400.0, options=Options(72, noise=noise, widths=FIXED))
    for now in (3, 11):
        place, step = np.nonzero(np.isfinite(speed[:, : now + 1]))
        asked = np.column_stack([position_mi, np.full(6, 30 * now)])
        mean, sd = exact(np.column_stack([position_mi[place], 30 * step]), speed[place, step], asked, noise)
        np.testing.assert_allclose(served.speed_mph[:, now], mean, atol=1e-6)
        np.testing.assert_allclose(served.sd_mph[:, now], sd, atol=1e-6)


@pytest.mark.parametrize(("neighbours", "budget", "radius_mi"), [(5, 2000, 1.0), (72, 7, 1.0), (8, 20, 0.3)])
def test_it_uses_the_nearest_of_the_latest_within_the_radius(neighbours, budget, radius_mi):
    position_mi, speed = scattered_speeds(3)
    speed += 360
    served = knn_gp(position_mi, speed, 30, 400.0, options=Options(neighbours, budget, radius_mi, widths=FIXED))
    step, place = (index[-budget:] for index in np.nonzero(np.isfinite(speed.T)))
    points = np.column_stack([position_mi[place], 30 * step])
    for here, estimate in zip(position_mi, served.speed_mph[:, -1], strict=True):
        order = np.argsort(np.linalg.norm((points - (here, 330)) / WIDTHS, axis=1))
        used = order[np.abs(points[order, 0] - here) <= radius_mi][:neighbours]
        assert estimate == pytest.approx(exact(points[used], speed[place, step][used], [[here, 330]], 0.001)[0])


@pytest.mark.parametrize(
    ("every_s", "width_mi"), [(30, 0.001), (100, 0.2), (200, 0.4), (300, 0.6), (450, 0.8), (550, 1.0), (700, 1.2)]
)
def test_widths_follow_table_2_1_and_memory_never_grows(every_s, width_mi):
    server = new_server([0.0], Options())
    results = np.empty((3, 1))
    for number in range(500):
        receive(server, 0, float(number * every_s), 0.0, 1.0)
    predict(server, 499.0 * every_s, *results)
    assert results[2, 0] == pytest.approx(width_mi) and server.samples.shape == (1, 12, 3)


def test_silence_is_equation_2_11():
    usual = norm.sf(50, 40, 8)
    nobody = poisson.pmf(0, 0.4)
    for steps in (1, 5):
        assert probability_of_silent_speed(40.0, 8.0, 50.0, np.inf, 0.4 * steps) == pytest.approx(
            usual / (usual + (1 - usual) * nobody**steps)
        )


def test_silence_ends_a_queue_sooner_the_more_reports_it_would_have_brought():
    speed = np.where(np.arange(60) < 20, 15.0, np.nan)[None]
    ended = [
        knn_gp([0.0], speed, 30, 55.0, top_mph=55.0, silence=Silence(50, np.inf, expected)).speed_mph[0]
        for expected in (0, 0.3, 20)
    ]
    assert [estimate[19] for estimate in ended] == pytest.approx([15] * 3, abs=0.2)
    assert ended[0][40] < 30 and ended[1][21] < 20 and ended[1][-1] > 54 and ended[2][20] > 54


def test_the_budget_goes_to_busy_uncertain_places_and_not_to_their_neighbours():
    server = new_server([0.0, 0.1, 3.0, 6.0, 9.0], Options())
    variance = np.array([1, 1, 1, 0.01, 1])
    demand = np.array([10.0, 9, 5, 50, 1])
    assert select_informative_places(server, variance, np.ones(5), demand, 2).tolist() == [1, 0, 1, 0, 0]


@pytest.mark.parametrize(
    ("position_mi", "options", "words"),
    [([1, 0], None, "ascend"), ([0], None, "row per place"), ([0, 1], Options(noise=0), "positive")],
)
def test_bad_input_is_named(position_mi, options, words):
    with pytest.raises(ValueError, match=words):
        knn_gp(position_mi, np.ones((2, 3)), 30, 55.0, options=options)
