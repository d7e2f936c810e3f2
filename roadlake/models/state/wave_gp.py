"""`wave_gp`: a space-time Gaussian process whose kernel follows traffic waves.

Patterns run against the traffic in a queue and with it in free flow, and are far larger in the queue. So there is a
kernel for each regime, fitted to the corridor's own day, and the local speed blends their predictions.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from roadlake.models.arrays import Floats, centred_window
from roadlake.models.state.fusion import scattered
from roadlake.models.state.fusion.pooling import all_samples, smoothed
from roadlake.models.state.grid import interpolate
from roadlake.models.state.problem import Cells, Corridor, Parameter, State
from roadlake.models.state.wave_kernel import WaveKernel, fit_kernel, starting_kernel
from roadlake.models.state.wave_predict import predict

QUEUE_WAVE_MPH = -12.0  # where the fits start
FREE_WAVE_MPH = 50.0
CROSSOVER_MPH = 50.0  # the two kernels weigh the same at this speed
CROSSOVER_WIDTH_MPH = 4.0
REGIME_WINDOW_S = 150.0  # the regime is judged on speeds averaged over this long
NEGLIGIBLE_SHARE = 0.05  # a regime with less weight than this is not computed
MIN_FUSED_SPREAD_MPH = 1.0
MIN_SPREAD = 1e-6  # keeps the kernel of a constant series invertible


class Kriged(NamedTuple):
    mean: Floats  # (target, time)
    sd: Floats  # (target, time), of a reading taken there, so a sensor's noise is included
    kernels: dict[str, WaveKernel]  # by regime: `queue`, `free`


def _queue_share(position_mi: Floats, speed_mph: Floats, step_s: float, target_mi: Floats) -> Floats:
    """The queue kernel's weight, 0 to 1, as (target, time)."""
    speed_mph = uniform_filter1d(
        interpolate(position_mi, speed_mph, target_mi), centred_window(REGIME_WINDOW_S, step_s), mode="nearest"
    )
    return _share_at(speed_mph)


def _share_at(speed_mph: Floats) -> Floats:
    share = expit((CROSSOVER_MPH - speed_mph) / CROSSOVER_WIDTH_MPH)
    return np.clip((share - NEGLIGIBLE_SHARE) / (1 - 2 * NEGLIGIBLE_SHARE), 0, 1)


def _fit(position_mi: Floats, values: Floats, step_s: float, share: Floats, wave_mph: float) -> WaveKernel:
    """The kernel of the regime that has weight `share`, (station, time)."""
    use, spread = (share > 0.5) & np.isfinite(values), max(float(np.nanstd(values)), MIN_SPREAD)
    if use.any():
        spread = max(float(values[use].std()), spread / 10)
    return fit_kernel(position_mi, values, step_s, use, starting_kernel(wave_mph, spread, step_s))


def queue_wave_mph(corridor: Corridor) -> float:
    """How fast waves run upstream in this corridor's queues, as a positive number; typical where there are none."""
    corridor = corridor.reporting()
    position_mi, speed_mph, step_s = corridor.position_mi, corridor.speed_mph, corridor.step_s
    share = _queue_share(position_mi, speed_mph, step_s, position_mi)
    return -_fit(position_mi, speed_mph, step_s, share, QUEUE_WAVE_MPH).wave_mph


def krige_along_waves(
    position_mi: Floats,
    values: Floats,
    step_s: float,
    target_mi: Floats,
    speed_mph: Floats | None = None,
    kernels: Mapping[str, WaveKernel] | None = None,
) -> Kriged:
    """Fit to `values`, (station, time) with NaN gaps, and predict at `target_mi` on the same time grid.

    Positions are miles along the direction of travel, in any order. `values` may be any variable that is comparable
    between stations: speed, occupancy, flow per lane. `speed_mph`, (station, time), tells queues from free flow;
    without it one kernel serves throughout. Predictions are not clipped, and are NaN if there is no value at all.
    `kernels` from an earlier result are used instead of a new fit. Time is linear in steps and in the length of road.
    """
    position_mi, target_mi, values = (np.asarray(array, float) for array in (position_mi, target_mi, values))
    reporting = np.flatnonzero(np.isfinite(values).any(axis=1))
    if not len(reporting) or not len(target_mi):
        nothing = np.full((len(target_mi), values.shape[1]), np.nan)
        return Kriged(nothing, nothing.copy(), {})
    reporting = reporting[np.argsort(position_mi[reporting], kind="stable")]
    places_mi, values = np.concatenate([position_mi[reporting], target_mi]), values[reporting]
    if speed_mph is None or not np.isfinite(speed_mph).any():
        queue: Floats = np.ones((len(places_mi), values.shape[1]))
    else:
        order = np.argsort(position_mi, kind="stable")
        queue = _queue_share(position_mi[order], speed_mph[order], step_s, places_mi)
    position_mi = position_mi[reporting]
    level, level_sd = interpolate(position_mi, values, target_mi), max(float(np.nanstd(values)), MIN_SPREAD)
    mean, variance, kernels = np.zeros(level.shape), np.zeros(level.shape), dict(kernels or {})
    for regime, wave_mph, share in (("queue", QUEUE_WAVE_MPH, queue), ("free", FREE_WAVE_MPH, 1 - queue)):
        at_stations, share = share[: len(values)], share[len(values) :]
        if share.any():
            if regime not in kernels:
                kernels[regime] = _fit(position_mi, values, step_s, at_stations, wave_mph)
            part = predict(kernels[regime], position_mi, values, step_s, target_mi, level, level_sd, share > 0)
            mean += share * part[0]
            variance += share * part[1]
    return Kriged(mean, np.sqrt(variance.clip(min=0)), kernels)


def _parameters(regime: str, fitted: Mapping[str, float]) -> list[Parameter]:
    return [Parameter(f"{regime}_{name}{'_mph' * name.endswith('_sd')}", value) for name, value in fitted.items()]


def _with_probes(corridor: Corridor, cells: Cells) -> State:
    """One process for readings and probes, each source with a noise of its own. Both decide the regime."""
    step_s = corridor.step_s
    samples = all_samples(corridor, scattered.NODES_POOLED * scattered.node_mi(step_s))
    level = smoothed(samples, cells, step_s, corridor.steps)
    level_sd, queue = max(float(samples.speed_mph.std()), MIN_FUSED_SPREAD_MPH), _share_at(level)
    mean, variance, parameters = np.zeros(level.shape), np.zeros(level.shape), []
    for regime, wave_mph, share in (("queue", QUEUE_WAVE_MPH, queue), ("free", FREE_WAVE_MPH, 1 - queue)):
        if not share.any():
            continue
        at_samples = share[cells.holding(samples.position_mi), samples.step]
        use = at_samples > 0.5
        spread = float(samples.speed_mph[use].std()) if use.sum() >= scattered.FIT_SAMPLES else level_sd
        start = starting_kernel(wave_mph, max(spread, MIN_FUSED_SPREAD_MPH), step_s)
        kernel = scattered.fit(samples, step_s, use, scattered.FusedKernel(start, corridor.probe_sd_mph))
        there = int(np.count_nonzero(at_samples))
        part = scattered.predict(kernel, samples, step_s, cells.centre_mi, level, level_sd, share > 0, there)
        mean += share * part[0]
        variance += share * part[1]
        parameters += _parameters(regime, kernel.road._asdict() | {"probe_sd": kernel.probe_sd})
    mean = mean.clip(samples.speed_mph.min(), samples.speed_mph.max())
    return State(mean, np.sqrt(variance.clip(min=0)), parameters=tuple(parameters))


def wave_gp(corridor: Corridor, cells: Cells, seed: int = 0) -> State:
    """Speed in every cell, with each regime's kernel as parameters."""
    if corridor.has_probes:
        return _with_probes(corridor, cells)
    speed_mph = corridor.speed_mph
    kriged = krige_along_waves(corridor.position_mi, speed_mph, corridor.step_s, cells.centre_mi, speed_mph)
    parameters = tuple(row for regime, its in kriged.kernels.items() for row in _parameters(regime, its._asdict()))
    return State(kriged.mean.clip(np.nanmin(speed_mph), np.nanmax(speed_mph)), kriged.sd, parameters=parameters)
