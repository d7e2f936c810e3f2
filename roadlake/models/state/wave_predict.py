"""Gaussian-process prediction from the readings near each place, on a regular time grid.

The kernel depends only on differences in space and time. Without gaps, the Kriging weights are therefore the same at
every step: there is one small solve for each stretch of road, followed by a sliding dot product. Missing readings are
removed from that solve exactly, by a Schur complement.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.compiled import compiled
from roadlake.models.state.wave_kernel import WaveKernel

# The steps used on either side of the wave's passage: for the nearest station in each direction, and for the next one.
HALF_WIDTHS = (4, 2)
STRETCH_STEPS = 6  # targets share a solve if the wave crosses them all within this many steps
# The edge of a queue may lie beyond the nearest station, and a stationary kernel does not expect that. So a farther
# station gets an unknown offset, whose sd is this multiple of the day's. It then adds its pattern, but hardly its mean.
FAR_OFFSET_SD = 1.5


class _Stencil(NamedTuple):
    """The readings that predict a stretch of road, relative to the predicted step. All arrays are (reading,)."""

    station: Ints
    lag: Ints  # in steps
    is_far: Bools  # whether a nearer station lies between this one and the stretch


def predict(
    kernel: WaveKernel,
    position_mi: Floats,
    values: Floats,
    step_s: float,
    target_mi: Floats,
    prior_mean: Floats,
    prior_sd: float,
    wanted: Bools,
) -> tuple[Floats, Floats]:
    """The mean and the variance of a reading taken at each target, both (target, time).

    Args:
        kernel: The covariance.
        position_mi: (station,) ascending.
        values: (station, time), NaN where missing.
        step_s: The length of a time step.
        target_mi: (target,) the positions to predict at.
        prior_mean: (target, time) the mean of the process around each point.
        prior_sd: The uncertainty of that mean.
        wanted: (target, time). A step that no target of a stretch wants keeps the prior mean, with variance 0.
    """
    mean = np.array(prior_mean, float)
    variance = np.zeros(prior_mean.shape)
    values = np.ascontiguousarray(values, float)
    stretch = _label_stretches(kernel, position_mi, step_s, target_mi)
    prior_variance = kernel.covariance(np.zeros(1), np.zeros(1)) + prior_sd**2 + kernel.noise_sd**2
    for label in np.unique(stretch[wanted.any(axis=1)]):
        rows = np.flatnonzero(stretch == label)
        stencil = _choose_stencil(kernel, position_mi, step_s, target_mi[rows])
        x_mi = position_mi[stencil.station, None]
        t_s = stencil.lag[:, None] * step_s
        identity = np.eye(len(stencil.lag))

        covariance = kernel.covariance(x_mi - x_mi.T, t_s - t_s.T) + prior_sd**2 + kernel.noise_sd**2 * identity
        same_station = np.equal.outer(stencil.station, stencil.station)
        covariance += (FAR_OFFSET_SD * prior_sd) ** 2 * stencil.is_far * same_station
        cross_covariance = kernel.covariance(x_mi - target_mi[rows], t_s) + prior_sd**2
        precision = np.ascontiguousarray(cho_solve(cho_factor(covariance), identity))
        weights = cross_covariance.T @ precision
        gapless_variance = prior_variance - (weights * cross_covariance.T).sum(axis=1)

        steps = np.flatnonzero(wanted[rows].any(axis=0))
        _apply_weights(
            values, stencil.station, stencil.lag, precision, weights, gapless_variance, rows, steps, mean, variance
        )
    return mean, variance


def _label_stretches(kernel: WaveKernel, position_mi: Floats, step_s: float, target_mi: Floats) -> Floats:
    """(target,) labels that are equal for targets that can share a solve.

    Such targets lie between the same two stations, or all at one station, and the wave crosses them quickly.
    """
    stations_up_to = np.searchsorted(position_mi, target_mi, side="right")
    stations_before = np.searchsorted(position_mi, target_mi)
    from_station_mi = target_mi - position_mi[np.maximum(stations_up_to - 1, 0)]
    section = np.abs(kernel.delay_s(from_station_mi)) // (STRETCH_STEPS * step_s)
    return stations_up_to + stations_before + section / (section.max(initial=0) + 1)


def _choose_stencil(kernel: WaveKernel, position_mi: Floats, step_s: float, target_mi: Floats) -> _Stencil:
    """The readings of the nearest stations around the time when the wave passes them, and around the same time."""
    before = int(np.searchsorted(position_mi, target_mi[0], side="left"))
    after = int(np.searchsorted(position_mi, target_mi[0], side="right"))
    readings = []
    for station in range(max(before - len(HALF_WIDTHS), 0), min(after + len(HALF_WIDTHS), len(position_mi))):
        stations_between = max(station - after, before - 1 - station, 0)
        half_width = HALF_WIDTHS[stations_between]
        passage = np.rint(kernel.delay_s(position_mi[station] - target_mi) / step_s).astype(int)
        along_wave = range(passage.min() - half_width, passage.max() + half_width + 1)
        simultaneous = range(1 - half_width, half_width)
        readings += [(station, lag, stations_between) for lag in sorted({*along_wave, *simultaneous})]
    columns = np.ascontiguousarray(np.transpose(readings))
    return _Stencil(station=columns[0], lag=columns[1], is_far=columns[2] > 0)


@compiled
def _apply_weights(
    values: Floats,
    station: Ints,
    lag: Ints,
    precision: Floats,
    weights: Floats,
    gapless_variance: Floats,
    rows: Ints,
    steps: Ints,
    mean: Floats,
    variance: Floats,
) -> None:
    """Apply `weights`, (target, reading), at each of `steps`. On entry, `mean` holds the prior mean.

    Let Q be the precision matrix, o the observed readings and m the missing ones. The missing ones are replaced by
    their expectation −Q_mm⁻¹ Q_mo y_o, and the variance grows by w_m Q_mm⁻¹ w_mᵀ. Both come from forward substitution
    with L, the Cholesky factor of Q_mm.
    """
    targets, size = weights.shape
    reading = np.empty(size)  # y, with 0 where missing
    known = np.empty(size)  # 1 where observed, and 0 where missing
    missing = np.empty(size, np.int64)
    cholesky = np.empty((size, size))
    solved = np.empty((size, targets + 2))  # L⁻¹ times these columns: each target's weights, Q·y and Q·known
    for step in steps:
        # Gather the readings.
        gaps = 0
        for i in range(size):
            column = step + lag[i]
            value = values[station[i], column] if 0 <= column < values.shape[1] else np.nan
            if np.isnan(value):
                reading[i] = 0.0
                known[i] = 0.0
                missing[gaps] = i
                gaps += 1
            else:
                reading[i] = value
                known[i] = 1.0

        # Factorise Q_mm and substitute forward, one row at a time.
        for a in range(gaps):
            i = missing[a]
            q_reading = 0.0
            q_known = 0.0
            for j in range(size):
                q_reading += precision[i, j] * reading[j]
                q_known += precision[i, j] * known[j]
            for k in range(targets):
                solved[a, k] = weights[k, i]
            solved[a, targets] = q_reading
            solved[a, targets + 1] = q_known
            diagonal = precision[i, i]
            for b in range(a):
                element = precision[i, missing[b]]
                for c in range(b):
                    element -= cholesky[a, c] * cholesky[b, c]
                element /= cholesky[b, b]
                cholesky[a, b] = element
                diagonal -= element * element
                for k in range(targets + 2):
                    solved[a, k] -= element * solved[b, k]
            cholesky[a, a] = np.sqrt(diagonal)
            for k in range(targets + 2):
                solved[a, k] /= cholesky[a, a]

        # Predict each target, and correct for the missing readings.
        for k in range(targets):
            prior = mean[rows[k], step]
            target_mean = prior
            target_variance = gapless_variance[k]
            for j in range(size):
                target_mean += weights[k, j] * (reading[j] - prior * known[j])
            for a in range(gaps):
                target_mean -= solved[a, k] * (solved[a, targets] - prior * solved[a, targets + 1])
                target_variance += solved[a, k] * solved[a, k]
            mean[rows[k], step] = target_mean
            variance[rows[k], step] = target_variance
