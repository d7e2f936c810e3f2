"""`lnctm_pf` and `scm_pf` on simulated corridors whose truth is known, and on awkward input."""

import numpy as np
import pytest

from roadlake.models.reconstruct import METHODS as RECONSTRUCTIONS
from roadlake.models.state import METHODS
from roadlake.models.state.grid import interpolate
from roadlake.models.state.particle import base
from roadlake.models.state.particle.observations import leverage_scores, most_informative
from roadlake.models.state.particle.road import estimate_ramp_flows, fit_diagrams
from roadlake.models.state.problem import Cells, Corridor, Probes, Ramps
from tests.support import particle_twin

BOTH = pytest.mark.parametrize("name", ["lnctm_pf", "scm_pf"])
NAN = np.nan


@pytest.fixture(scope="module")
def twin():
    made = particle_twin.make_twin(5)
    return *particle_twin.as_corridor(made, 0), made.truth[:, 1:-1], made.model.road


def steady(position_mi, flow_vph, steps=60, speed_mph=60.0, step_s=30):
    speed = np.full((len(position_mi), steps), speed_mph)
    return Corridor.from_speeds(position_mi, speed, step_s)._replace(flow_vph=np.outer(flow_vph, np.ones(steps)))


def mae(estimate, truth):
    return np.abs(estimate - truth).mean()


@BOTH
def test_the_filter_beats_interpolation_and_its_band_holds(name, twin):
    corridor, cells, truth, _ = twin
    state = METHODS[name](corridor, cells)
    density = corridor.flow_vph / corridor.speed_mph / corridor.lanes[:, None]
    estimates = state.density_vpmpl, state.flow_vph, state.speed_mph
    for estimate, read, real in zip(estimates, (density, corridor.flow_vph, corridor.speed_mph), truth, strict=True):
        assert mae(estimate, real) < 0.95 * mae(interpolate(corridor.position_mi, read, cells.centre_mi), real)
    assert 0.8 < np.mean(np.abs(state.speed_mph - truth[base.SPEED_MPH]) < 1.645 * state.speed_sd_mph) < 0.99


@BOTH
def test_a_speed_only_feed_gives_speeds_and_no_invented_flow(name, twin):
    corridor, cells, truth, _ = twin
    state = METHODS[name](Corridor.from_speeds(corridor.position_mi, corridor.speed_mph, 30), cells)
    linear = interpolate(corridor.position_mi, corridor.speed_mph, cells.centre_mi)
    assert mae(state.speed_mph, truth[base.SPEED_MPH]) < 1.1 * mae(linear, truth[base.SPEED_MPH])
    assert state.flow_vph is None
    assert {row.name for row in state.parameters} == {"free_flow_mph", "model_step_s"}


def test_fitted_diagrams_are_near_the_true_ones(twin):
    corridor, _, _, road = twin
    true = road[:, particle_twin.SENSORS]
    fitted = fit_diagrams(corridor)
    np.testing.assert_allclose(fitted.free_flow_mph, true[base.FREE_MPH], rtol=0.04)
    np.testing.assert_allclose(fitted.discharge_vphpl * corridor.lanes, true[base.DISCHARGE_VPH], rtol=0.15)
    np.testing.assert_allclose(fitted.wave_mph, true[base.WAVE_MPH].mean(), rtol=0.25)
    assert (fitted.capacity_vphpl > fitted.discharge_vphpl).all()


@pytest.mark.parametrize(
    ("ramps", "on", "off"),
    [
        (None, dict.fromkeys(range(1, 11), 60), {}),
        ([(0.52, True, NAN)], {5: 600}, {}),
        ([(0.3, True, 1000), (0.7, False, NAN)], {3: 1000}, {7: 0.1}),
        ([(0.3, False, 300), (0.7, True, NAN), (5.0, True, 999)], {7: 900}, {3: 0.1}),
    ],
)
def test_unmeasured_ramps_take_what_conservation_leaves(ramps, on, off):
    corridor = steady([0.05, 1.05], [3000, 3600])
    cells = Cells.between(0, 1.1)
    if ramps:
        position_mi, is_on, flow = map(np.array, zip(*ramps, strict=True))
        corridor = corridor._replace(ramps=Ramps(position_mi, is_on, np.outer(flow, np.ones(corridor.steps))))
    for found, wanted in zip(estimate_ramp_flows(corridor, cells, np.ones((13, 60))), (on, off), strict=True):
        np.testing.assert_allclose(found[:, 30], [wanted.get(node, 0) for node in range(13)], atol=1e-6)


@BOTH
def test_probes_reveal_a_queue_between_two_stations(name):
    corridor = steady([0, 3], [4000, 4000])
    cells = Cells.between(0, 3)
    rng = np.random.default_rng(0)
    position_mi = rng.uniform(-1, 4, 1500)
    time_s = rng.uniform(-100, 2000, 1500)
    probes = Probes(position_mi, time_s, np.where(np.abs(position_mi - 1.5) < 0.5, 20.0, 60.0))
    blind, seeing = (METHODS[name](corridor._replace(probes=p), cells).speed_mph[:, 20:] for p in (None, probes))
    assert blind[12:18].mean() > 55
    assert seeing[12:18].mean() == pytest.approx(20, abs=6)
    assert seeing[:5].mean() > 50


def test_kriged_stand_ins_lower_the_error_at_missing_readings(twin):
    corridor, cells, truth, _ = twin
    corridor = corridor.during(60, 300)
    truth = truth[base.SPEED_MPH, particle_twin.SENSORS - 1, 60:300]
    lost = np.random.default_rng(0).random(truth.shape) < 0.6
    holed = corridor._replace(speed_mph=np.where(lost, NAN, corridor.speed_mph))
    error = {
        kriging: mae(METHODS["scm_pf"](holed, cells, kriging=kriging).speed_mph[particle_twin.SENSORS - 1], truth)
        for kriging in ("none", "ordinary", "wave")
    }
    assert error["wave"] < 0.9 * min(error["none"], error["ordinary"])


def test_leverage_finds_the_station_with_a_signal_of_its_own():
    rng = np.random.default_rng(0)
    speed = 50 + 5 * rng.standard_normal(300) + 0.1 * rng.standard_normal((8, 300))
    speed[5] = 50 + 9 * rng.standard_normal(300)
    np.testing.assert_allclose(leverage_scores(speed), np.where(np.arange(8) == 5, 1 / 2, 1 / 14), atol=0.01)
    kept = most_informative(Corridor.from_speeds(np.arange(8), speed, 30), 3 / 8)
    assert np.flatnonzero(kept).tolist() == [0, 5, 7]


@BOTH
def test_prediction_carries_a_platoon_downstream_and_leaves_the_past_alone(name):
    corridor = steady([0, 1, 2, 3], [1500] * 4)
    cells = Cells.between(0, 3)
    corridor.flow_vph[0, -2:] = 3500
    now, later = (METHODS[name](corridor, cells, ahead=steps) for steps in (0, 6))
    np.testing.assert_array_equal(later.flow_vph[:, :60], now.flow_vph)
    assert later.flow_vph[20, 60] < 1900
    assert later.flow_vph[20, 65] > 2700


@pytest.mark.parametrize("reconstruction", RECONSTRUCTIONS)
def test_five_minute_means_go_in_through_any_reconstruction(reconstruction, twin):
    corridor, cells, truth, _ = twin
    speed, flow, truth = (
        a[:, 60:260].reshape(len(a), 20, 10).mean(axis=2)
        for a in (corridor.speed_mph, corridor.flow_vph, truth[base.SPEED_MPH])
    )
    coarse = corridor.during(0, 20)._replace(step_s=300, speed_mph=speed, flow_vph=flow)
    state = METHODS["lnctm_pf"](coarse, cells, reconstruction=reconstruction)
    assert mae(state.speed_mph, truth) < 1.25 * mae(interpolate(corridor.position_mi, speed, cells.centre_mi), truth)


def test_threads_do_not_change_the_result_and_seeds_do(twin, monkeypatch):
    results = []
    for threads, seed in (("1", 0), ("3", 0), ("1", 1)):
        monkeypatch.setenv("ROADLAKE_THREADS", threads)
        results.append(METHODS["lnctm_pf"](*twin[:2], seed, particles=32).speed_mph)
    np.testing.assert_array_equal(results[0], results[1])
    assert not np.array_equal(results[0], results[2])


@BOTH
@pytest.mark.parametrize("seed", range(40))
def test_any_input_gives_a_finite_physical_state(name, seed):
    rng = np.random.default_rng(seed)
    stations = rng.choice([1, 2, 5])
    steps = rng.choice([1, 2, 9])
    step_s = rng.choice([5, 30, 90, 3600])
    corridor = steady(np.sort(rng.choice([0, 0.02, 0.5, 1], stations)), np.ones(stations), steps, step_s=step_s)
    for values, top in ((corridor.speed_mph, 100), (corridor.flow_vph, 9000)):
        values[:] = rng.choice([0, top]) * rng.random(values.shape)
        values[rng.random(values.shape) < rng.choice([0, 0.5, 1])] = NAN
    corridor.speed_mph[-1, -1] = rng.choice([0, 30, 99])
    ramps = Ramps(rng.random(2), np.array([True, False]), rng.choice([0, 5000, NAN], (2, steps)))
    cells = Cells.between(0, 1, rng.choice([0.1, 1]))
    state = METHODS[name](corridor._replace(ramps=ramps), cells, particles=16)
    for values in (a for a in state[:4] if a is not None):
        assert values.shape == (len(cells.centre_mi), steps)
        assert np.isfinite(values).all()
        assert values.min() >= 0
    assert state.speed_mph.max() < 125
    assert all(np.isfinite(row.value) for row in state.parameters)


@pytest.mark.parametrize(
    "option", [{"reconstruction": "cubic"}, {"kriging": "simple"}, {"sensors": 0}, {"particles": 0}, {"ahead": -1}]
)
def test_a_wrong_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        METHODS["scm_pf"](steady([0, 1], [900, 900]), Cells.between(0, 1), **option)
