"""The covariance of a traffic variable in space and time, and its fit to a corridor's own readings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.state.grid import fill_in_time
from roadlake.units import SECONDS_PER_HOUR

LOCAL_MI = 0.1  # reach of what is peculiar to one place: a bend, a merge, a sensor's bias
LOCAL_S = 3600.0  # and how long it lasts
FIT_STATIONS = 3  # neighbours in one window of the likelihood
FIT_GROUPS = 12  # at most this many sets of neighbours, so the fit costs the same on any corridor
FIT_WINDOWS = 600  # at most this many windows for each set
FIT_HALF_WIDTH = 4  # steps either side of the wave's passage
FIT_KNOWN_SHARE = 0.75  # of a station's values in a window; the rest are bridged in time
PRIOR_SD = 1.0  # of each log parameter around its starting value
MAX_ITERATIONS = 25


class WaveKernel(NamedTuple):
    """k(Δx, Δt) = wave + drift + local + noise. Each sd is in the variable's own unit.

    wave  = wave_sd² · (1 + r)·exp(−r), r = ‖(Δx / wave_mi, (Δt − Δx / wave_mph) / wave_s)‖: a travelling pattern
    drift = drift_sd² · exp(−‖(Δx / drift_mi, Δt / drift_s)‖): queues that grow and clear
    local = local_sd² · exp(−(Δx / LOCAL_MI)² − |Δt| / LOCAL_S)
    Noise belongs to a reading, not to the road.
    """

    wave_mph: float  # negative: against the traffic
    wave_sd: float
    wave_mi: float
    wave_s: float
    drift_sd: float
    drift_mi: float
    drift_s: float
    local_sd: float
    noise_sd: float

    def covariance(self, dx_mi: Floats, dt_s: Floats) -> Floats:
        """Between the noise-free values at two points `dx_mi` and `dt_s` apart; the two broadcast."""
        across_s = dt_s - self.delay_s(dx_mi)
        wave = np.sqrt((dx_mi / self.wave_mi) ** 2 + (across_s / self.wave_s) ** 2)
        drift = np.sqrt((dx_mi / self.drift_mi) ** 2 + (dt_s / self.drift_s) ** 2)
        local = np.exp(-((dx_mi / LOCAL_MI) ** 2) - np.abs(dt_s) / LOCAL_S)
        return (
            self.wave_sd**2 * (1 + wave) * np.exp(-wave) + self.drift_sd**2 * np.exp(-drift) + self.local_sd**2 * local
        )

    def delay_s(self, dx_mi: Floats) -> Floats:
        """How much later the wave passes a place `dx_mi` downstream."""
        return dx_mi * (SECONDS_PER_HOUR / self.wave_mph)


def starting_kernel(wave_mph: float, spread: float, step_s: float) -> WaveKernel:
    """Typical proportions for a variable whose sd is `spread`."""
    return WaveKernel(
        wave_mph, 0.4 * spread, 1.0, max(30.0, step_s), 0.8 * spread, 3.0, 1800.0, 0.2 * spread, 0.2 * spread
    )


class _Windows(NamedTuple):
    """Short stretches of a few neighbouring stations' readings, summarised for the likelihood."""

    dx_mi: Floats  # (group, station, station, 1)
    dt_s: Floats  # (group, station, station, lag)
    scatter: Floats  # (group, n, n) mean outer product of the windows, n = stations × steps
    weight: Floats  # (group,) about how many independent windows that is


def _windows(position_mi: Floats, values: Floats, step_s: float, use: Bools, start: WaveKernel) -> _Windows | None:
    stations, steps = min(FIT_STATIONS, len(values)), values.shape[1]
    within = np.arange(-FIT_HALF_WIDTH, FIT_HALF_WIDTH + 1)
    sets = np.lib.stride_tricks.sliding_window_view(np.arange(len(values)), stations)
    amount = np.cumsum((use & np.isfinite(values)).sum(axis=1)[sets].min(axis=1))
    picks = np.searchsorted(amount, (np.arange(FIT_GROUPS) + 0.5) / FIT_GROUPS * amount[-1])
    groups = []
    for rows in sets[np.unique(picks)]:
        dx_mi = position_mi[rows] - position_mi[rows[stations // 2]]
        lag = np.rint(start.delay_s(dx_mi) / step_s).astype(int)
        centre = np.arange(FIT_HALF_WIDTH - lag.min(), steps - FIT_HALF_WIDTH - lag.max())
        centre = centre[use[rows, centre[:, None] + lag].mean(axis=1) > 0.5]
        count = len(centre)
        centre = centre[:: count // FIT_WINDOWS + 1]
        index = np.arange(stations)[:, None], centre[:, None, None] + lag[:, None] + within
        whole = np.isfinite(values[rows][index]).mean(axis=2).min(axis=1) >= FIT_KNOWN_SHARE
        if whole.any():
            window = fill_in_time(values[rows])[index][whole].reshape(whole.sum(), -1)
            window = window - window.mean(axis=1, keepdims=True)
            apart = np.subtract.outer(lag, lag)[..., None] + np.arange(-2 * FIT_HALF_WIDTH, 2 * FIT_HALF_WIDTH + 1)
            scatter, weight = window.T @ window / len(window), count * whole.mean() / len(within)
            groups.append((np.subtract.outer(dx_mi, dx_mi)[..., None], apart * step_s, scatter, weight))
    return _Windows(*map(np.array, zip(*groups, strict=True))) if groups else None


def fit_kernel(position_mi: Floats, values: Floats, step_s: float, use: Bools, start: WaveKernel) -> WaveKernel:
    """The kernel that makes windows of `values`, (station, time), most likely; `start` where there are too few.

    Only windows that lie mostly where `use` holds count. Each window's level is left free (restricted likelihood), and
    a weak prior ties the parameters to `start`, whose wave direction is kept.
    """
    windows = _windows(position_mi, values, step_s, use, start)
    if windows is None:
        return start
    groups, stations, _, lags = windows.dt_s.shape
    station, step = np.divmod(np.arange(windows.scatter.shape[1]), 2 * FIT_HALF_WIDTH + 1)
    # A window's matrix repeats the few values of a (station, station, lag) table, so only those are evaluated.
    entry = np.add.outer(station * stations, station) * lags + np.subtract.outer(step, step) + 2 * FIT_HALF_WIDTH
    entry = entry + np.arange(groups)[:, None, None] * stations**2 * lags
    same_reading = np.eye(stations)[..., None] * (windows.dt_s == 0)

    def tables(parameters: Floats) -> Floats:
        kernels = WaveKernel(*parameters.T[..., None, None, None, None])
        return kernels.covariance(windows.dx_mi, windows.dt_s) + kernels.noise_sd**2 * same_reading

    return WaveKernel(*most_likely(np.array(start), tables, entry, windows.scatter, windows.weight))


def most_likely(
    start: Floats, tables: Callable[[Floats], Floats], entry: Ints, scatter: Floats, weight: Floats
) -> list[float]:
    """The parameters, a wave speed first, that maximise the restricted likelihood of some groups of readings.

    `tables` turns parameters, (set, parameter), into covariances, (set, ...). Flattened and indexed by `entry`,
    (group, n, n), one set gives each group's matrix. `scatter` is its mean outer product and `weight` its size.
    """
    nudge = 1e-5
    nudges = np.vstack([np.zeros(len(start)), nudge * np.eye(len(start))])

    def loss_and_gradient(log_ratio: Floats) -> tuple[float, Floats]:
        table = tables(start * np.exp(log_ratio + nudges)).reshape(len(nudges), -1)
        matrix = table[0][entry]
        precision = np.linalg.inv(matrix)
        sums = precision.sum(axis=2, keepdims=True)
        total = sums.sum(axis=1, keepdims=True)
        precision -= sums * sums.mT / total
        explained = precision @ scatter
        loss = np.linalg.slogdet(matrix)[1] + np.log(total.ravel()) + np.trace(explained, axis1=1, axis2=2)
        slope = weight[:, None, None] * (precision - explained @ precision)
        gradient = (table[1:] - table[0]) @ np.bincount(entry.ravel(), slope.ravel(), table.shape[1]) / nudge
        scale = weight.sum() + 1
        prior = log_ratio / PRIOR_SD**2
        return (weight @ loss + prior @ log_ratio) / scale, (gradient + 2 * prior) / scale

    bounds = [(-0.7, 0.7)] + [(-4.0, 3.0)] * (len(start) - 1)
    options = {"maxiter": MAX_ITERATIONS, "gtol": 0.02}
    best = minimize(loss_and_gradient, np.zeros(len(start)), jac=True, bounds=bounds, options=options)
    return list(map(float, start * np.exp(best.x)))
