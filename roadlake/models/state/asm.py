"""`asm`: Treiber and Helbing's adaptive smoothing method, with its published constants."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from roadlake.models.arrays import Floats
from roadlake.models.state.fusion.pooling import nudged, with_stand_ins
from roadlake.models.state.grid import interpolate
from roadlake.models.state.linear import interpolation_sd_mph
from roadlake.models.state.problem import Cells, Corridor, State
from roadlake.units import KM_PER_MILE, SECONDS_PER_HOUR

FREE_WAVE_MPH = 70 / KM_PER_MILE
QUEUE_WAVE_MPH = -15 / KM_PER_MILE
CROSSOVER_MPH = 60 / KM_PER_MILE
CROSSOVER_WIDTH_MPH = 20 / KM_PER_MILE
MIN_SPACING_MI = 0.01
REACH = 7  # widths along the road beyond which a reading's weight, under 0.1%, is dropped
FALLBACK_WEIGHT = 1e-6  # of linear interpolation, which so decides only where no reading is in reach


def _weighted_sums(series: Floats, lag: Floats, width_steps: float, nearness: Floats) -> Floats:
    """nearness · Σ_k series[k] · exp(−|k − t − lag| / width), as (series, cell, time); `lag` is (cell, 1).

    The terms before and after t + lag are two running sums, each faded by its distance from that moment.
    """
    whole, part = np.divmod(lag, 1)
    reach, steps, fade = int(np.abs(whole).max(initial=0)) + 1, series.shape[1], np.exp(-1 / width_steps)
    series, row = np.pad(series, ((0, 0), (reach, reach))), reach + whole[:, 0].astype(int)
    before = sliding_window_view(lfilter([1], [1, -fade], series), steps, axis=1)[:, row]
    after = sliding_window_view(lfilter([1], [1, -fade], series[:, ::-1])[:, ::-1], steps, axis=1)[:, row + 1]
    return nearness * fade**part * before + nearness * fade ** (1 - part) * after


def asm(
    corridor: Corridor, cells: Cells, seed: int = 0, *, width_mi: float | None = None, width_s: float | None = None
) -> State:
    """V = w·V_queue + (1 − w)·V_free, with w = (1 + tanh((V_c − min(V_queue, V_free)) / ΔV)) / 2.

    Each V is the mean of the readings weighted by exp(−|Δx| / σ − |Δt − Δx / c| / τ), for its wave speed c. By default
    σ (`width_mi`) is half the mean spacing of the stations and τ (`width_s`) half the step.
    """
    corridor = with_stand_ins(corridor, cells)
    known = np.isfinite(corridor.speed_mph)
    reporting = np.flatnonzero(known.any(axis=1))
    spacing_mi = float(np.ptp(corridor.position_mi[reporting])) / max(len(reporting) - 1, 1)
    width_mi = width_mi or max(spacing_mi, MIN_SPACING_MI) / 2
    width_steps = (width_s or corridor.step_s / 2) / corridor.step_s
    fallback = interpolate(corridor.position_mi, corridor.speed_mph, cells.centre_mi)
    speed_and_count = np.stack([np.where(known, corridor.speed_mph, 0.0), known], axis=1)

    def smoothed(wave_mph: float) -> Floats:
        sums = FALLBACK_WEIGHT * np.stack([fallback, np.ones(fallback.shape)])
        for station in reporting:
            here_mi = corridor.position_mi[station]
            near = slice(*np.searchsorted(cells.centre_mi, [here_mi - REACH * width_mi, here_mi + REACH * width_mi]))
            dx_mi = here_mi - cells.centre_mi[near, None]
            lag = dx_mi / wave_mph * SECONDS_PER_HOUR / corridor.step_s
            sums[:, near] += _weighted_sums(speed_and_count[station], lag, width_steps, np.exp(-abs(dx_mi) / width_mi))
        return sums[0] / sums[1]

    queue, free = smoothed(QUEUE_WAVE_MPH), smoothed(FREE_WAVE_MPH)
    share = (1 + np.tanh((CROSSOVER_MPH - np.minimum(queue, free)) / CROSSOVER_WIDTH_MPH)) / 2
    return nudged(State(free + share * (queue - free), interpolation_sd_mph(corridor, cells)), corridor, cells)
