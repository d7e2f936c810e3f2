"""`enkf`: an ensemble Kalman filter on CTM-v, fed by readings reconstructed from their interval means (Coric, ch. 3).

As published it loses to plain interpolation. The default form adds noise that is correlated along the road,
localisation, a fixed-lag smoother, and the wave speed that the corridor's queues really have.
"""

from typing import Literal

import numpy as np

from roadlake.models import reconstruct
from roadlake.models.arrays import Floats
from roadlake.models.reconstruct.base import CAUSAL_WINDOW_INTERVALS
from roadlake.models.state.ctmv import stable_substeps
from roadlake.models.state.enkf_tuning import FREE_SHARE, QUEUE_SHARE, Tuning, fitted_tuning, published_tuning
from roadlake.models.state.ensemble import Dynamics, Observations, run_parts
from roadlake.models.state.fusion.pooling import pooled, probes_of, with_stand_ins
from roadlake.models.state.grid import at_places, fill_along, fill_in_time, interpolate
from roadlake.models.state.linear import interpolation_sd_mph
from roadlake.models.state.problem import Cells, Corridor, Parameter, State
from roadlake.units import SECONDS_PER_HOUR

Mode = Literal["analysis", "delay"]
FIRST_SD_MPH = 2.0  # of the first ensemble, around the first readings
DRAWS_AT_ONCE = 1 << 18  # random numbers; bounds memory, and stays in cache
PROBE_BIN_MI = 0.02  # probes closer than this, or than a cell, are one observation
REPORTED = ("top_mph", "wave_mph", "queue_noise_mph", "free_noise_mph", "reading_noise_mph", "correlation_mi")


def _dynamics(corridor: Corridor, cells: Cells, tuning: Tuning) -> Dynamics:
    part_s = corridor.step_s / tuning.parts
    substeps = stable_substeps(part_s, cells.length_mi, tuning.top_mph)
    noise_mph = np.outer([tuning.queue_noise_mph, tuning.free_noise_mph], np.ones(len(cells.centre_mi) + 2))
    if tuning.ghost_noise_mph is not None:
        noise_mph[:, [0, -1]] = tuning.ghost_noise_mph
    return Dynamics(
        substeps=substeps,
        hours_per_mile=part_s / substeps / SECONDS_PER_HOUR / cells.length_mi,
        top_mph=float(tuning.top_mph),
        wave_mph=float(tuning.wave_mph),
        neighbour_correlation=float(np.exp(-cells.length_mi / tuning.correlation_mi)) if tuning.correlation_mi else 0.0,
        queue_noise_mph=noise_mph[0],
        free_noise_mph=noise_mph[1],
        queue_mph=QUEUE_SHARE * tuning.top_mph,
        free_mph=FREE_SHARE * tuning.top_mph,
        pull=float(tuning.pull),
    )


def _observations(corridor: Corridor, fine_mph: Floats, cells: Cells, tuning: Tuning, mode: Mode) -> Observations:
    """`fine_mph`, (station, part), and the probes, with empty parts at the end that let the smoother finish."""
    position_mi = corridor.position_mi
    fine_mph = np.pad(fine_mph, ((0, 0), (0, tuning.smoother_parts)), constant_values=np.nan)
    centre_mi = cells.with_ghosts_mi
    place = np.interp(position_mi, centre_mi, np.arange(len(centre_mi)))
    gaps = np.diff(place, prepend=0, append=len(centre_mi) - 1)
    reach = tuning.reach * np.maximum(gaps[:-1], gaps[1:]).clip(min=1)
    background = fill_along(position_mi, fine_mph)
    background = at_places(position_mi, fill_in_time(background) if mode == "analysis" else background, centre_mi)
    part, station = np.nonzero(np.isfinite(fine_mph.T))
    variance = np.full(len(part), float(tuning.reading_noise_mph) ** 2)
    probes = pooled(probes_of(corridor), corridor.step_s / tuning.parts, max(cells.length_mi, PROBE_BIN_MI))
    probe_place = np.interp(probes.position_mi, centre_mi, np.arange(len(centre_mi)))
    probe_variance = probes.probe_variance * corridor.probe_sd_mph**2 + tuning.reading_noise_mph**2
    probe_reach = np.full(len(probe_place), tuning.reach * max(tuning.correlation_mi / cells.length_mi, 1))
    part = np.append(part, probes.step)
    order = np.argsort(part, kind="stable")
    return Observations(
        first=np.searchsorted(part[order], np.arange(fine_mph.shape[1] + 1)),
        place=np.append(place[station], probe_place)[order],
        speed_mph=np.append(fine_mph[station, part[: len(station)]], probes.speed_mph)[order],
        variance=np.append(variance, probe_variance)[order],
        reach=np.append(reach[station], probe_reach)[order],
        background_mph=np.ascontiguousarray(background.T),
    )


def _revised_and_first(
    method: reconstruct.Reconstruction, means: Floats, parts: int, bounds: reconstruct.Bounds
) -> tuple[Floats, Floats]:
    """Each interval as reconstructed once the next mean is known, and when its own is the last; (station, part)."""
    padded = np.pad(means, ((0, 0), (CAUSAL_WINDOW_INTERVALS - 1, 1)), constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, CAUSAL_WINDOW_INTERVALS, axis=1)
    fine = method(windows.reshape(-1, CAUSAL_WINDOW_INTERVALS), parts, bounds).reshape(*windows.shape, parts)
    return fine[:, 1:, -2].reshape(len(means), -1), fine[:, :-1, -1].reshape(len(means), -1)


def filter_speed(
    corridor: Corridor, cells: Cells, tuning: Tuning, seed: int, reconstruction: str, mode: Mode
) -> tuple[Floats, Floats]:
    """The ensemble's mean (mph) and variance in every part of every step, (cell, time × parts)."""
    if mode not in ("analysis", "delay"):
        raise ValueError(f"mode must be 'analysis' or 'delay', not {mode!r}")
    if mode == "delay":
        tuning = tuning._replace(smoother_parts=0)
    corridor = corridor.reporting()
    random, model = np.random.default_rng(seed), _dynamics(corridor, cells, tuning)
    shape, parts = (len(cells.centre_mi) + 2, tuning.members), tuning.parts
    first_mph = interpolate(corridor.position_mi, corridor.speed_mph, cells.with_ghosts_mi)[:, :1]
    first_mph = first_mph + FIRST_SD_MPH * random.standard_normal(shape)
    history = np.tile(first_mph.astype(np.float32), (tuning.smoother_parts + 1, 1, 1))
    total = corridor.steps * parts + tuning.smoother_parts
    mean, variance = np.empty((total, shape[0])), np.empty((total, shape[0]))

    def run(ensembles: Floats, seen: Observations, start: int, stop: int, into: tuple[Floats, Floats]) -> None:
        at_once = max(1, DRAWS_AT_ONCE // (shape[0] * shape[1]))
        for begin in range(start, stop, at_once):
            end = min(begin + at_once, stop)
            noise = random.standard_normal((end - begin, *shape), np.float32)
            readings = seen.first[end] - seen.first[begin]
            jitter = random.standard_normal((readings, tuning.members * tuning.perturbed), np.float32)
            run_parts(ensembles, begin, model, seen, noise, jitter, *into)

    method, bounds = reconstruct.METHODS[reconstruction], reconstruct.Bounds(optimal=False)
    if mode == "analysis":
        fine_mph = method(corridor.speed_mph, parts, bounds) if parts > 1 else corridor.speed_mph
        run(history, _observations(corridor, fine_mph, cells, tuning, mode), 0, total, (mean, variance))
    else:
        signals = _revised_and_first(method, corridor.speed_mph, parts, bounds)
        revised, first = (_observations(corridor, signal, cells, tuning, mode) for signal in signals)
        unreported = np.empty_like(mean), np.empty_like(mean)
        for start in range(0, total, parts):  # Table 3.1: report from a copy, then redo the interval for the next one
            run(history.copy(), first, start, start + parts, (mean, variance))
            run(history, revised, start, start + parts, unreported)
    kept = slice(corridor.steps * parts), slice(1, -1)
    return mean[kept].T.clip(min=0), variance[kept].T


def enkf(
    corridor: Corridor,
    cells: Cells,
    seed: int = 0,
    *,
    reconstruction: str = "convex",
    mode: Mode = "analysis",
    published: bool = False,
) -> State:
    """Speed in every cell. In `delay` mode a step is estimated from the readings up to its own end, with no smoother.

    `reconstruction` is any name in `models.reconstruct.METHODS`. `published` selects Coric's form and constants.
    """
    corridor = with_stand_ins(corridor, cells)
    tuning = (published_tuning if published else fitted_tuning)(corridor, cells)
    by_part = filter_speed(corridor, cells, tuning, seed, reconstruction, mode)
    mean, variance = (array.reshape(len(array), -1, tuning.parts).mean(axis=2) for array in by_part)
    parameters = [Parameter(name, getattr(tuning, name)) for name in REPORTED]
    model_step_s = corridor.step_s / tuning.parts / _dynamics(corridor, cells, tuning).substeps
    parameters.append(Parameter("model_step_s", model_step_s))
    # The ensemble knows nothing of the ramps and bottlenecks between stations, which cost more the wider the gap.
    unmodelled_mph = tuning.reading_noise_mph if published else interpolation_sd_mph(corridor, cells)
    return State(mean, np.sqrt(variance + unmodelled_mph**2), parameters=tuple(parameters))
