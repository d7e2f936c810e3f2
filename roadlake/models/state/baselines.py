"""The two baselines: `linear` interpolation, and `asm`, Treiber and Helbing's adaptive smoothing method.

Neither has an error model, so both take their standard deviation from `interpolation_sd_mph`.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from roadlake.models.arrays import Floats
from roadlake.models.state.fusion.pooling import correct_with_probes, with_stand_ins
from roadlake.models.state.grid import interpolate
from roadlake.models.state.problem import Cells, Corridor, State
from roadlake.units import KM_PER_MILE, SECONDS_PER_HOUR

MIN_SD_MPH = 1.0  # the error that remains at a station
DEFAULT_VARIANCE_PER_MILE = 100.0  # mph² per mile, used where no two stations can be compared

# The published constants of the adaptive smoothing method.
FREE_WAVE_MPH = 70 / KM_PER_MILE
QUEUE_WAVE_MPH = -15 / KM_PER_MILE
CROSSOVER_MPH = 60 / KM_PER_MILE  # V_c
CROSSOVER_WIDTH_MPH = 20 / KM_PER_MILE  # ΔV

MIN_SPACING_MI = 0.01  # keeps the kernel's width above zero when all stations share a position
CUTOFF_WIDTHS = 7  # beyond this many kernel widths, a reading's weight is under 0.1% and is dropped
FALLBACK_WEIGHT = 1e-6  # of linear interpolation, which therefore matters only where no reading is near


def linear(corridor: Corridor, cells: Cells, seed: int = 0) -> State:
    """Draw a straight line between the nearest stations that report at each step, then correct it with the probes.

    Args:
        corridor: The measurements.
        cells: Where to estimate.
        seed: Not used.

    Returns:
        Speed and its standard deviation, (cell, time).
    """
    corridor = with_stand_ins(corridor, cells)
    speed_mph = interpolate(corridor.position_mi, corridor.speed_mph, cells.centre_mi)
    state = State(speed_mph, interpolation_sd_mph(corridor, cells))
    return correct_with_probes(state, corridor, cells)


def interpolation_sd_mph(corridor: Corridor, cells: Cells) -> Floats:
    """A simple error bar, (cell, time): speed is a random walk along the road, fixed at the stations that report.

    The variance per mile comes from the day's differences between neighbouring stations. Far from any station, the
    standard deviation is that of the day's speeds.
    """
    known = np.isfinite(corridor.speed_mph)
    reporting = known.any(axis=1)
    squared_differences = np.diff(corridor.speed_mph[reporting], axis=0) ** 2
    compared_mi = np.diff(corridor.position_mi[reporting]) @ np.isfinite(squared_differences).sum(axis=1)
    variance_per_mile = DEFAULT_VARIANCE_PER_MILE
    if compared_mi > 0:
        variance_per_mile = max(np.nansum(squared_differences) / compared_mi, MIN_SD_MPH**2)

    # The position of the nearest reporting station upstream and downstream of each gap between stations.
    reporting_mi = np.where(known, corridor.position_mi[:, None], np.nan)
    infinity = np.full((1, corridor.steps), np.inf)
    upstream_mi = np.fmax.accumulate(np.vstack([-infinity, reporting_mi]))
    downstream_mi = np.fmin.accumulate(np.vstack([reporting_mi, infinity])[::-1])[::-1]

    gap = np.searchsorted(corridor.position_mi, cells.centre_mi)
    centre_mi = cells.centre_mi[:, None]
    distance_mi = np.minimum(centre_mi - upstream_mi[gap], downstream_mi[gap] - centre_mi)
    max_variance = max(float(np.nanvar(corridor.speed_mph)), variance_per_mile / 2)
    return np.sqrt(np.minimum(variance_per_mile * distance_mi / 2, max_variance) + MIN_SD_MPH**2)


def asm(
    corridor: Corridor, cells: Cells, seed: int = 0, *, width_mi: float | None = None, width_s: float | None = None
) -> State:
    """Treiber and Helbing's adaptive smoothing method, with its published constants.

        V = w·V_queue + (1 − w)·V_free,  with  w = (1 + tanh((V_c − min(V_queue, V_free)) / ΔV)) / 2

    V_queue and V_free are means of the readings, weighted by exp(−|Δx| / σ − |Δt − Δx / c| / τ), where c is the wave
    speed in a queue or in free flow.

    Args:
        corridor: The measurements.
        cells: Where to estimate.
        seed: Not used.
        width_mi: σ. The default is half the mean spacing of the stations.
        width_s: τ. The default is half a step.

    Returns:
        Speed and its standard deviation, (cell, time).
    """
    corridor = with_stand_ins(corridor, cells)
    known = np.isfinite(corridor.speed_mph)
    reporting = np.flatnonzero(known.any(axis=1))
    spacing_mi = float(np.ptp(corridor.position_mi[reporting])) / max(len(reporting) - 1, 1)
    width_mi = width_mi or max(spacing_mi, MIN_SPACING_MI) / 2
    width_steps = (width_s or corridor.step_s / 2) / corridor.step_s
    cutoff_mi = CUTOFF_WIDTHS * width_mi
    fallback_mph = interpolate(corridor.position_mi, corridor.speed_mph, cells.centre_mi)
    speed_and_count = np.stack([np.where(known, corridor.speed_mph, 0.0), known], axis=1)

    def smooth_along(wave_mph: float) -> Floats:
        sums = FALLBACK_WEIGHT * np.stack([fallback_mph, np.ones(fallback_mph.shape)])
        for station in reporting:
            station_mi = corridor.position_mi[station]
            near = slice(*np.searchsorted(cells.centre_mi, [station_mi - cutoff_mi, station_mi + cutoff_mi]))
            dx_mi = station_mi - cells.centre_mi[near, None]
            lag = dx_mi / wave_mph * SECONDS_PER_HOUR / corridor.step_s
            space_weight = np.exp(-abs(dx_mi) / width_mi)
            sums[:, near] += _weighted_sums(speed_and_count[station], lag, width_steps, space_weight)
        return sums[0] / sums[1]

    queue_mph = smooth_along(QUEUE_WAVE_MPH)
    free_mph = smooth_along(FREE_WAVE_MPH)
    queue_weight = (1 + np.tanh((CROSSOVER_MPH - np.minimum(queue_mph, free_mph)) / CROSSOVER_WIDTH_MPH)) / 2
    state = State(free_mph + queue_weight * (queue_mph - free_mph), interpolation_sd_mph(corridor, cells))
    return correct_with_probes(state, corridor, cells)


def _weighted_sums(series: Floats, lag: Floats, width_steps: float, space_weight: Floats) -> Floats:
    """space_weight · Σ_k series[k] · exp(−|k − t − lag| / width), as (series, cell, time). `lag` is (cell, 1).

    The terms before and after t + lag are two exponentially decaying running sums, so the cost is linear in time.
    """
    whole_lag, fraction = np.divmod(lag, 1)
    steps = series.shape[1]
    decay = np.exp(-1 / width_steps)
    padding = int(np.abs(whole_lag).max(initial=0)) + 1
    series = np.pad(series, ((0, 0), (padding, padding)))
    forward = lfilter([1], [1, -decay], series)
    backward = lfilter([1], [1, -decay], series[:, ::-1])[:, ::-1]

    window_start = padding + whole_lag[:, 0].astype(int)
    before = sliding_window_view(forward, steps, axis=1)[:, window_start]
    after = sliding_window_view(backward, steps, axis=1)[:, window_start + 1]
    return space_weight * decay**fraction * before + space_weight * decay ** (1 - fraction) * after
