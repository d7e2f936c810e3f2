"""`knn_gp` over a day, and what probes add to `wave_gp`.

750 places 0.4 miles apart, as in the thesis, each with a report in half of the day's 2,880 steps. The cost of a step is
the median CPU time of taking its reports and estimating at every place. The server is copied at each hour and the
copies are timed in turn, so that a change in the machine's speed hits all alike.
The exact process is scikit-learn's, on all the samples so far of just five places. `wave_gp` has
6 miles, 13 stations and a whole day.
"""

import time
from copy import deepcopy
from functools import partial

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from benchmarks.harness import Section, best_time_s
from roadlake.models.probes.knn_gp import Options, Server, new_server, predict, receive
from roadlake.models.simulate import STEP_S, STEPS_PER_DAY, SimulatedRoad, sample_probes, simulate
from roadlake.models.state import METHODS
from roadlake.models.state.fusion.reconcile import reconcile
from roadlake.models.state.problem import Cells, Corridor, Probes

PLACES = 750
SPACING_MI = 0.4
EXACT_PLACES = 5
HOURS = (1, 6, 12, 23)
TIMED_STEPS = 30
EXACT_HOURS = (1, 6)  # later ones take minutes


def _exact_ms(hour: int, random: np.random.Generator) -> float:
    place, step = np.nonzero(random.random((EXACT_PLACES, (hour + 1) * 3600 // STEP_S)) < 0.5)
    points = np.column_stack([place * SPACING_MI, step * STEP_S])
    exact = GaussianProcessRegressor(Matern([0.1, 1000], nu=0.5), alpha=Options().noise, optimizer=None)
    return 1000 * best_time_s(lambda: exact.fit(points, random.normal(size=len(points))).predict(points[-5:]))


def _step_ms_by_hour(random: np.random.Generator) -> list[float]:
    results = np.empty((3, PLACES))
    steps_in_hour = STEPS_PER_DAY // 24

    def step_ms(server: Server, step: int) -> float:
        heard = np.flatnonzero(random.random(PLACES) < 0.5).tolist()
        start = time.thread_time()
        for place in heard:
            receive(server, place, float(step * STEP_S), -10.0, 1.0)
        predict(server, float(step * STEP_S), *results)
        return 1000 * (time.thread_time() - start)

    server = new_server(SPACING_MI * np.arange(PLACES), Options())
    copies = {}
    for step in range(STEPS_PER_DAY):
        if step % steps_in_hour == 0:
            copies[step] = deepcopy(server)
        step_ms(server, step)
    turns = [[step_ms(copy, step + turn) for step, copy in copies.items()] for turn in range(TIMED_STEPS)]
    return np.median(turns, axis=0).tolist()


def _fused(corridor: Corridor, cells: Cells) -> None:
    METHODS["wave_gp"](reconcile(corridor)[0], cells)


def run(section: Section) -> None:
    random = np.random.default_rng(0)
    by_hour = _step_ms_by_hour(random)
    section.table(
        ["ms for a step in hour", *map(str, HOURS)],
        [
            ["`knn_gp`, 750 places", *(by_hour[hour] for hour in HOURS)],
            ["exact, 5 places", *(_exact_ms(hour, random) if hour in EXACT_HOURS else None for hour in HOURS)],
        ],
    )
    section.target(
        "`knn_gp`: the day's last six hours ÷ hours 1 to 6", np.mean(by_hour[18:]) / np.mean(by_hour[1:7]), at_most=1.2
    )

    traffic = simulate(SimulatedRoad(6.0, 3, 68.0, 1.7, 4.7), 1, random)
    cells = Cells.between(0, 6.0)
    at = np.linspace(1, 58, 13).astype(int)
    readings = traffic.speed_mph[0, at] + random.normal(0, 2, (len(at), STEPS_PER_DAY))
    stations = Corridor.from_speeds(cells.centre_mi[at], readings, STEP_S)
    rows = []
    for count in (0, 4000, 400_000):
        probes = Probes(*sample_probes(traffic.density_vpmpl[0], traffic.speed_mph[0], count, random))
        rows.append([f"{count:,}", best_time_s(partial(_fused, stations._replace(probes=probes), cells), 2)])
    section.table(["probes", "seconds for screening and `wave_gp`"], rows)
