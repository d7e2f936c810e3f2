"""The names of docs/python.md stay as they are, and every method answers on plain arrays."""

import inspect
import re
from functools import cache
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

from roadlake.models import forecast, kriging, reconstruct, speed, state
from roadlake.models.forecast import blend
from roadlake.models.forecast.method import Plan
from roadlake.models.forecast.neighbours import choose_neighbours
from roadlake.models.forecast.profiles import Calendar, fold_days
from roadlake.models.forecast.series import make_series
from roadlake.models.kriging.gaps import Gaps, Layout
from roadlake.models.kriging.graph_gp import street_graph
from roadlake.models.probes.strategies import STRATEGIES, Traffic, replay
from roadlake.models.speed.loops import Loops
from roadlake.models.state.problem import Cells, Corridor

DOCS = Path(__file__).parents[1] / "docs"

# Released. A line may be added here, and a line may gain optional parameters at its end. None may change or go.
SURFACE = {
    "regularise.samples": [
        "Samples(first, start_s, interval_s, volume, occupancy, speed_mph, saturation)",
        "Samples.regular(interval_s, volume, occupancy=None, speed_mph=None, start_s=0.0)",
    ],
    "health.diagnose": ["diagnose(samples, station=None, mainline=None, max_lanes=None, max_speed_mph=100.0)"],
    "regularise.grid": ["regularise(samples, step_s, steps, max_gap_s=60.0)"],
    "regularise.akima": ["akima(times, values, at, max_gap=inf)"],
    "speed.loops": [
        "Loops(flow_vph, occupancy, measured_mph, step_s, station, corridor, leftness, lanes, limit_mph, field_ft, "
        "free_flow_mph=None, max_speed_mph=100.0)",
        "Loops.of(flow_vph, occupancy, step_s, station=None, limit_mph=65.0)",
    ],
    "speed": ["METHODS[name](loops)"],
    "speed.loop_fusion": ["loop_fusion(loops)"],
    "speed.coifman": ["coifman(loops, free_below=0.1)"],
    "reconstruct": [
        "METHODS[name](means, factor, bounds=Bounds())",
        "Bounds(low=0.0, high=inf, optimal=True)",
        "one_interval_delay(method, means, factor, bounds=Bounds())",
    ],
    "kriging": ["METHODS[name](gaps)"],
    "kriging.gaps": [
        "Gaps(values, step_s, layout=Layout(), history=None, speed_mph=None, past_speed_mph=None, "
        "history_weight=None, wanted=None, is_erratic=None)",
        "Layout(distance_mi=None, position_mi=None, graph=None, size=None)",
        "Layout.along(position_mi)",
    ],
    "kriging.ordinary": ["krige(values, distance_mi, variogram=None)"],
    "kriging.variogram": [
        "fit_variogram(values, distance_mi, kernel=None)",
        "Variogram(kernel, nugget, sill, range_mi)",
    ],
    "kriging.graph_gp": [
        "street_graph(nodes, from_node, to_node, length_mi=None)",
        "graph_krige(values, graph, kernel=None)",
        "fit_graph_kernel(values, graph)",
        "GraphKernel(alpha, beta, noise_variance, power=1, length_exponent=0.0, warp=1.0, shift=0.0, "
        "junction_exponent=0.0)",
    ],
    "state": ["METHODS[name](corridor, cells, seed=0)"],
    "state.problem": [
        "Corridor(step_s, position_mi, lanes, free_flow_mph, speed_mph, flow_vph, occupancy, ramps=None, "
        "probes=None, single_loop=None, probe_sd_mph=7.0)",
        "Corridor.from_speeds(position_mi, speed_mph, step_s, free_flow_mph=65.0)",
        "Corridor.from_probes(probes, step_s, steps)",
        "Ramps(position_mi, is_on, flow_vph)",
        "Probes(position_mi, time_s, speed_mph)",
        "Cells(centre_mi, length_mi)",
        "Cells.between(start_mi, end_mi, about_mi=0.1)",
        "State(speed_mph, speed_sd_mph, density_vpmpl=None, flow_vph=None, parameters=())",
    ],
    "state.wave_gp": ["krige_along_waves(position_mi, values, step_s, target_mi, speed_mph=None, kernels=None)"],
    "state.fusion.reconcile": ["reconcile(corridor)"],
    "forecast": ["METHODS[name].fit(series, truth, plan)", "METHODS[name].predict(params, series, plan, issues)"],
    "forecast.profiles": [
        "Calendar(day, weekday, slot, interval_s)",
        "Calendar.regular(intervals, interval_s, first_weekday=0)",
        "fold_days(values, calendar)",
    ],
    "forecast.neighbours": ["choose_neighbours(past, edges=None)"],
    "forecast.series": ["make_series(readings, calendar, past, neighbours, companion=None)"],
    "forecast.method": ["Plan(stations, horizons, seed=0, experts=2, effort=1.0)"],
    "forecast.blend": ["fit_weights(forecasts, outcome)", "combine(weights, forecasts)"],
    "probes.strategies": [
        "Traffic(step_s, position_mi, limit_mph, lanes, speed_mph, volume, usual_mph, usual_volume)",
        "STRATEGIES",
        "replay(traffic, strategy, penetration, seed=0, per_minute=1.0)",
        "travel_time_error(estimate_mph, true_mph)",
    ],
    "probes.server": [
        "knn_gp(position_mi, speed_mph, step_s, prior_mph, *, reports=None, top_mph=inf, silence=None, "
        "surprise_mph=None, demand=None, places_asked=0, options=None)",
        "Silence(low_mph, high_mph, reports)",
    ],
    "probes.knn_gp": ["Options(neighbours=12, budget=2000, radius_mi=1.0, noise=0.001, level=1.0, widths=...)"],
}
METHODS = {
    speed: "loop_fusion coifman",
    reconstruct: "classic stepwise linear spline hermite kernel convex convex_tv",
    kriging: "linear history neighbour_regression ordinary_kriging mmbk graph_gp wave_kriging history_kriging",
    state: "linear asm wave_gp enkf knn_gp lnctm_pf scm_pf",
    forecast: "persistence history fmp_day fmp_week linear tree tvc markov_switching moe fmp_nn gauss_markov boosted "
    "pooled_nn",
}
FILTER = "reconstruction='convex', particles=256, ahead=0"
STATE_OPTIONS = {
    "asm": "width_mi=None, width_s=None",
    "enkf": "reconstruction='convex', mode='analysis', published=False",
    "lnctm_pf": FILTER,
    "scm_pf": f"{FILTER}, kriging='wave', sensors=1.0",
}
RESULTS = {
    "health.diagnose.Diagnosis": "usable faults status reason masked_share",
    "regularise.grid.Gridded": "flow_vph occupancy speed_mph saturation gap_s measured",
    "speed.loops.LoopSpeed": "speed_mph length_ft free_flow_mph",
    "kriging.gaps.Estimate": "mean sd",
    "state.wave_gp.Kriged": "mean sd kernels",
    "probes.server.Served": "speed_mph sd_mph reports",
}
PAGES = {speed: "prepare", reconstruct: "reconstruct", kriging: "impute", state: "state", forecast: "forecast"}


def assert_takes(function, promised):
    """`function` begins with the `promised` parameters, of the same kind and default, and needs no others."""
    names = {"inf": np.inf, "Bounds": reconstruct.Bounds, "Layout": Layout}
    wanted = inspect.signature(eval(f"lambda {promised}: None", names)).parameters.values()
    actual = list(inspect.signature(function).parameters.values())
    assert [(one.name, one.kind) for one in actual[: len(wanted)]] == [(one.name, one.kind) for one in wanted]
    for promise, one in zip(wanted, actual, strict=False):
        if promise.default is not promise.empty:
            made_anew = promise.default is ... or repr(one.default) == "<factory>"
            assert one.default is not one.empty and (made_anew or one.default == promise.default), one.name
    assert all(one.default is not one.empty for one in actual[len(wanted) :])


@pytest.mark.parametrize(("module", "entry"), [(module, entry) for module in SURFACE for entry in SURFACE[module]])
def test_a_public_name_keeps_its_place_and_parameters(module, entry):
    name, parameters = re.fullmatch(r"([^(]+)(?:\((.*)\))?", entry).groups()
    found = import_module(f"roadlake.models.{module}")
    if name.startswith("METHODS"):
        part = name.partition(".")[2]
        for method in found.METHODS.values():
            assert_takes(getattr(method, part) if part else method, parameters)
    elif parameters is None:
        assert hasattr(found, name)
    else:
        assert_takes(attrgetter(name)(found), parameters)


def test_methods_keep_their_names_options_and_results():
    for family, names in METHODS.items():
        assert set(names.split()) <= set(family.METHODS)
    assert {"rs", "sl_ts", "h_ts", "fd_ts", "sas", "sas_fd", "sas_fd_sl", "ds", "ds_sl", "bds"} <= set(STRATEGIES)
    for name, options in STATE_OPTIONS.items():
        assert_takes(state.METHODS[name], f"corridor, cells, seed=0, *, {options}")
    for place, fields in RESULTS.items():
        module, _, name = place.rpartition(".")
        assert " ".join(getattr(import_module(f"roadlake.models.{module}"), name)._fields).startswith(fields)


def test_the_manual_lists_just_these_names_and_describes_every_method():
    listed, module = {}, None
    tables = re.findall(r"^\| module \|.*?\n\n|^\| module \|.*", (DOCS / "python.md").read_text("utf-8"), re.M | re.S)
    for new_module, entry in re.findall(r"^\| (?:`([\w.]+)` )?\| `(.*?)` \|", "".join(tables), re.M):
        module = new_module or module
        listed.setdefault(module, []).append(entry)
    assert listed == SURFACE
    for family, page in PAGES.items():
        text = (DOCS / "methods" / f"{page}.md").read_text("utf-8")
        assert [name for name in family.METHODS if f"`{name}`" not in text] == []


def queue_mph(position_mi, steps=80):
    """(place, time): a queue whose waves run upstream at 12 mph."""
    return 30 + 12 * np.sin((30 * np.arange(steps) + 300 * np.asarray(position_mi)[:, None]) / 400)


def beats_the_mean(estimate, truth):
    return np.abs(estimate - truth).mean() < 0.7 * np.abs(truth - truth.mean()).mean()


@pytest.mark.parametrize("name", speed.METHODS)
def test_loop_speed(name):
    true_mph = np.tile(np.where(np.arange(240) < 160, 60.0, 20.0), (3, 1))
    flow_vph = np.full(true_mph.shape, 1200.0)
    loops = Loops.of(flow_vph, flow_vph * 20 / 5280 / true_mph, step_s=30, limit_mph=60)
    assert beats_the_mean(speed.METHODS[name](loops).speed_mph, true_mph)


@pytest.mark.parametrize("name", reconstruct.METHODS)
def test_reconstruction(name):
    truth = queue_mph([0.0])
    fine = reconstruct.METHODS[name](truth.reshape(1, -1, 4).mean(axis=2), 4)
    assert fine.shape == truth.shape
    assert beats_the_mean(fine[:, 3::4], truth[:, 3::4])


@pytest.mark.parametrize("name", kriging.METHODS)
def test_filling_gaps(name):
    position_mi = 0.3 * np.arange(7)
    days = queue_mph(position_mi) + np.random.default_rng(0).normal(0, 0.5, (3, 7, 80))
    values, road = days[0].copy(), Layout.along(position_mi)
    values[3] = np.nan
    layout = Layout(road.distance_mi, road.position_mi, street_graph(7, np.arange(6), np.arange(1, 7)))
    mean, sd = kriging.METHODS[name](Gaps(values, 30, layout, history=days[1:]))
    assert beats_the_mean(mean[3], days[0, 3])
    assert (sd[3] > 0).all() and (mean[2] == values[2]).all()


@pytest.mark.parametrize("name", state.METHODS)
def test_corridor_state(name):
    position_mi, cells = 0.4 * np.arange(4), Cells.between(0, 1.2)
    found = state.METHODS[name](Corridor.from_speeds(position_mi, queue_mph(position_mi), step_s=30), cells)
    assert beats_the_mean(found.speed_mph, queue_mph(cells.centre_mi))
    assert (found.speed_sd_mph > 0).all()


@pytest.mark.parametrize("name", STRATEGIES)
def test_sampling(name):
    position_mi = 0.2 * np.arange(6)
    truth, each = queue_mph(position_mi), np.ones(6)
    volume, usual_mph = np.full(truth.shape, 40.0), np.full(truth.shape, 55.0)
    served = replay(Traffic(30, position_mi, 55 * each, 3 * each, truth, volume, usual_mph, volume), name, 0.5)
    assert served.reports.sum() > 0
    assert beats_the_mean(served.speed_mph, truth)


@cache
def forecast_by(name):
    """Of a fourth day of hours, from three: the forecasts and their outcomes."""
    calendar = Calendar.regular(4 * 24, 3600)
    values = 45 + 20 * np.sin(2 * np.pi * calendar.slot / 24) + np.random.default_rng(0).normal(size=(2, 4 * 24))
    learned = np.where(calendar.day < 3, values, np.nan)
    past = fold_days(learned, calendar)
    series, issues = make_series(values, calendar, past, choose_neighbours(past)), 3 * 24 + np.arange(23)
    method, plan = forecast.METHODS[name], Plan(np.arange(2), np.array([1]), effort=0.1)
    return method.predict(method.fit(series, learned, plan), series, plan, issues), values[:, issues[:, None] + 1]


@pytest.mark.parametrize("name", forecast.METHODS)
def test_forecast(name):
    found, outcome = forecast_by(name)
    assert found.shape == outcome.shape
    assert beats_the_mean(found, outcome)


def test_blend():
    members, outcome = {name: forecast_by(name)[0] for name in ("persistence", "fmp_day")}, forecast_by("fmp_day")[1]
    weights = blend.fit_weights(members, outcome)
    assert max(weights, key=lambda name: weights[name][0]) == "fmp_day"
    assert beats_the_mean(blend.combine(weights, members), outcome)
