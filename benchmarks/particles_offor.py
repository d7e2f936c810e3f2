"""Particle filter: Offor's experiment on SUMO.

Three lanes in segments of 0.5 km, with loops read each minute, a varying inflow, and a lane closure that the filter
is not told of (one in every 100 segments). The road of 20 segments is simulated car by car for 90 minutes. Those of
100 and 1,000 segments run for 3 hours in SUMO's mesoscopic mode. Readings are removed at random, except at the two
ends, and `scm_pf` is scored by its RMSE on the removed ones, with each kind of Kriging and with none. The filter was
tuned on other SUMO seeds.
"""

import time

import numpy as np

from benchmarks.harness import Section
from benchmarks.particles_sumo import motorway
from roadlake.models.arrays import Bools, Floats
from roadlake.models.state import METHODS
from roadlake.models.state.grid import interpolate
from roadlake.models.state.particle.observations import most_informative
from roadlake.models.state.problem import Cells, Corridor, State

SEED = 2
ROADS = ((20, 90, range(10, 80, 10)), (100, 180, range(10, 80, 20)), (1000, 180, (10, 40, 70)))
KRIGINGS = ("none", "ordinary", "wave")
CELLS_PER_SEGMENT = 3  # about the default of 0.1 mile
HORIZONS_MIN = (1, 2, 5, 10)


def filtered(corridor: Corridor, like: Corridor, **options: object) -> tuple[Floats, Floats]:
    """Speed and flow at the stations of `like`, each of which lies at the centre of a cell."""
    cell_mi = float(like.position_mi[0]) / CELLS_PER_SEGMENT
    cells = Cells(cell_mi * np.arange(CELLS_PER_SEGMENT, CELLS_PER_SEGMENT * len(like.lanes) + 1), cell_mi)
    state: State = METHODS["scm_pf"](corridor, cells, **options)
    return state.speed_mph[::CELLS_PER_SEGMENT], state.flow_vph[::CELLS_PER_SEGMENT]


def errors(estimates: tuple[Floats, Floats], truth: Corridor, where: Bools | slice = slice(None)) -> list[float]:
    pairs = zip(estimates, (truth.speed_mph, truth.flow_vph), strict=True)
    return [float(np.sqrt(np.nanmean((estimate - real)[where] ** 2))) for estimate, real in pairs]


def missing_readings(section: Section) -> None:
    rows = []
    for segments, minutes, shares in ROADS:
        truth = motorway(segments, minutes, SEED)
        gains = []
        for percent in shares:
            lost = np.random.default_rng(percent).random(truth.speed_mph.shape) < percent / 100
            lost[[0, -1]] = False
            speed, flow = np.where(lost, np.nan, [truth.speed_mph, truth.flow_vph])
            holed = truth._replace(speed_mph=speed, flow_vph=flow)
            linear = [interpolate(truth.position_mi, values, truth.position_mi) for values in (speed, flow)]
            scores = [errors(tuple(linear), truth, lost)]
            scores += [errors(filtered(holed, truth, kriging=kriging), truth, lost) for kriging in KRIGINGS]
            rows.append((segments, f"{percent}%", *np.transpose(scores).ravel().tolist()))
            gains.append(100 * (1 - np.divide(scores[-1], scores[1])))
        for variable, gain in zip(("speed", "flow"), np.mean(gains, axis=0), strict=True):
            section.target(f"{segments} segments: mean fall of the {variable} RMSE by Kriging, %", gain, at_least=23)
    names = ("interpolation", "no Kriging", "ordinary", "wave")
    section.table(("segments", "missing", *(f"{name}, {unit}" for unit in ("mph", "veh/h") for name in names)), rows)


def sensor_selection(section: Section, truth: Corridor) -> None:
    rows = []
    stations = len(truth.lanes)
    for share in (1, 0.5, 0.25):
        began = time.process_time()
        by_leverage = errors(filtered(truth, truth, sensors=share), truth)
        cpu_s = time.process_time() - began
        kept = int(most_informative(truth, share).sum())
        even = np.isin(np.arange(stations), np.linspace(0, stations - 1, kept).round())
        rows.append((kept, cpu_s, *by_leverage, *errors(filtered(truth.without(~even), truth), truth)))
    section.text("Sensor selection on 100 segments, scored at all stations, beside as many evenly spaced ones:")
    section.table(("stations", "CPU, s", "by leverage, mph", "veh/h", "evenly spaced, mph", "veh/h"), rows)


def prediction(section: Section, truth: Corridor) -> None:
    max_horizon = max(HORIZONS_MIN)
    scores = []
    for now in range(20, truth.steps - max_horizon, 5):
        known = truth.during(0, now)
        later = truth.during(now, now + max_horizon)
        predicted = [values[:, now:] for values in filtered(known, truth, ahead=max_horizon)]
        persisted = [
            interpolate(truth.position_mi, a, truth.position_mi)[:, -1:] for a in (known.speed_mph, known.flow_vph)
        ]
        steps = [np.s_[:, minutes - 1] for minutes in HORIZONS_MIN]
        scores.append([errors(tuple(predicted), later, step) + errors(tuple(persisted), later, step) for step in steps])
    section.text("Prediction on 20 segments, issued every 5 minutes, beside the last reading:")
    header = ("minutes ahead", "`scm_pf`, mph", "veh/h", "persistence, mph", "veh/h")
    pooled = np.sqrt(np.mean(np.square(scores), axis=0)).tolist()
    section.table(header, [(minutes, *row) for minutes, row in zip(HORIZONS_MIN, pooled, strict=True)])


def run(section: Section) -> None:
    missing_readings(section)
    sensor_selection(section, motorway(*ROADS[1][:2], SEED))
    prediction(section, motorway(*ROADS[0][:2], SEED))
