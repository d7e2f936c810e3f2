"""Corridor state: speed.

The ensemble Kalman filter in its published form runs beside FilterPy's on Coric's NGSIM set-up (28 cells, 6 detectors,
200 members, steps of 0.625 s), with the same model, readings and noise. Their errors show that both do the same job.
Then each method, with its defaults, estimates four hours of a road with a station every half mile, at two lengths.
"""

from functools import partial

import numpy as np
from filterpy.kalman import EnsembleKalmanFilter

from benchmarks.harness import Section, best_time_s
from benchmarks.state_ngsim import corics_road
from roadlake.models.arrays import Floats
from roadlake.models.state import METHODS
from roadlake.models.state.enkf import INITIAL_SD_MPH, filter_speed
from roadlake.models.state.enkf_inputs import EnkfTuning, published_tuning
from roadlake.models.state.problem import Cells, Corridor
from roadlake.tasks.estimate.selection import CANDIDATES
from roadlake.units import KM_PER_MILE

FILTERED_STEPS = 60
SHORT_MI = 25
LONG_MI = 200


def _filterpy_speed(corridor: Corridor, cells: Cells, tuning: EnkfTuning) -> Floats:
    top = tuning.max_speed_mph
    size = len(cells.centre_mi) + 2
    hours_per_mile = corridor.step_s / tuning.cycles_per_step / 3600 / cells.length_mi
    detectors = 1 + np.searchsorted(cells.centre_mi, corridor.position_mi)

    def ctmv(speed: Floats, _: float) -> Floats:
        speed = speed.clip(0, top)
        behind = np.maximum(speed[:-1], top / 2)
        ahead = np.minimum(speed[1:], top / 2)
        speed[1:-1] -= hours_per_mile * np.diff(np.maximum(behind * (behind - top), ahead * (ahead - top)))
        return speed

    first = np.interp(np.arange(size), detectors, corridor.speed_mph[:, 0])
    peer = EnsembleKalmanFilter(
        first, INITIAL_SD_MPH**2 * np.eye(size), len(detectors), 1, tuning.members, lambda speed: speed[detectors], ctmv
    )
    peer.Q = np.diag(np.pad(np.full(size - 2, tuning.queue_noise_mph), 1, constant_values=tuning.ghost_noise_mph) ** 2)
    peer.R = tuning.reading_noise_mph**2 * np.eye(len(detectors))
    means = []
    for readings in np.repeat(corridor.speed_mph, tuning.cycles_per_step, axis=1).T:
        peer.predict()
        peer.update(readings)
        means.append(peer.x[1:-1].copy())
    return np.transpose(means)


def _wavy_road(length_mi: int) -> tuple[Corridor, Cells]:
    """Queues with waves in them, free flow between, and one reading in twenty missing."""
    random = np.random.default_rng(0)
    position_mi = np.arange(2 * length_mi + 1) / 2
    passage_s = 30 * np.arange(480) + 300 * position_mi[:, None]
    speed = np.minimum(65, 60 + 35 * np.sin(position_mi[:, None] / 2) + 10 * np.sin(passage_s / 70))
    speed = np.where(random.random(speed.shape) < 0.05, np.nan, speed + random.normal(0, 2, speed.shape))
    return Corridor.from_speeds(position_mi, speed, 30.0), Cells.between(0, length_mi)


def run(section: Section) -> None:
    corridor, cells, true_mph = corics_road(1, 0)
    corridor = corridor.during(0, FILTERED_STEPS)
    true_mph = true_mph[:, :FILTERED_STEPS]
    tuning = published_tuning(corridor, cells)
    filters = {
        "roadlake": lambda: filter_speed(corridor, cells, tuning, 0, "stepwise", "analysis")[0],
        "FilterPy": lambda: _filterpy_speed(corridor, cells, tuning),
    }
    ms = {}
    mae = {}
    for name, work in filters.items():
        mae[name] = float(KM_PER_MILE * np.abs(work().reshape(*true_mph.shape, -1).mean(axis=2) - true_mph).mean())
        ms[name] = 1000 * best_time_s(work, 2) / (FILTERED_STEPS * tuning.cycles_per_step)
    section.table(["filter", "ms per step", "MAE, km/h"], [(name, ms[name], mae[name]) for name in filters])
    section.target("times as fast as FilterPy", ms["FilterPy"] / ms["roadlake"], at_least=20)
    section.target("MAE ÷ FilterPy's", mae["roadlake"] / mae["FilterPy"], at_least=0.95, at_most=1.05)

    rows = []
    for name in CANDIDATES:
        short, long = (best_time_s(partial(METHODS[name], *_wavy_road(miles))) for miles in (SHORT_MI, LONG_MI))
        rows.append((name, 1000 * short, 1000 * long))
        growth = float(np.log(long / short) / np.log(LONG_MI / SHORT_MI))
        section.target(f"`{name}`: time grows as length to the power", growth, at_most=1.25)
    section.table(["method", f"ms for {SHORT_MI} miles", f"ms for {LONG_MI} miles"], rows)
