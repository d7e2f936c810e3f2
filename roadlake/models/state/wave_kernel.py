"""The covariance of a traffic variable in space and time, and its fit to a corridor's readings.

The fit maximises the restricted likelihood of many short windows, each of a few neighbouring stations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import minimize

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.state.grid import fill_in_time
from roadlake.units import SECONDS_PER_HOUR

LOCAL_MI = 0.1  # the range of effects that belong to one place, such as a bend, a merge or a sensor's bias
LOCAL_S = 3600.0  # how long those effects last

FIT_STATIONS = 3  # neighbouring stations in a window
FIT_HALF_WIDTH = 4  # steps in a window on either side of the time at which the wave passes
FIT_WIDTH = 2 * FIT_HALF_WIDTH + 1
MAX_FIT_GROUPS = 12  # groups of neighbouring stations; the limit makes the fit cost the same on any corridor
MAX_FIT_WINDOWS = 600  # in each group
MIN_KNOWN_SHARE = 0.75  # of each station's values in a window; the rest are interpolated in time

# The optimiser works on the logarithm of each parameter's ratio to its initial value.
PRIOR_SD = 1.0  # of each log ratio
WAVE_SPEED_BOUNDS = (-0.7, 0.7)  # the wave speed stays between half and twice its initial value
OTHER_BOUNDS = (-4.0, 3.0)
DIFFERENCE_STEP = 1e-5  # for the numerical derivative of the covariances
MAX_ITERATIONS = 25
GRADIENT_TOLERANCE = 0.02


class WaveKernel(NamedTuple):
    """The covariance k(Δx, Δt) = wave + drift + local + noise. Each sd is in the unit of the variable.

        wave  = wave_sd² · (1 + r)·exp(−r),  r = ‖(Δx / wave_mi, (Δt − Δx / wave_mph) / wave_s)‖
        drift = drift_sd² · exp(−‖(Δx / drift_mi, Δt / drift_s)‖)
        local = local_sd² · exp(−(Δx / LOCAL_MI)² − |Δt| / LOCAL_S)

    The wave is a travelling pattern, and the drift describes queues that grow and clear. The noise belongs to a
    reading, not to the road. The field names are part of the stored parameter names.
    """

    wave_mph: float  # negative for waves that run against the traffic
    wave_sd: float
    wave_mi: float
    wave_s: float
    drift_sd: float
    drift_mi: float
    drift_s: float
    local_sd: float
    noise_sd: float

    def covariance(self, dx_mi: Floats, dt_s: Floats) -> Floats:
        """The covariance of the noise-free values at two points that are `dx_mi` and `dt_s` apart. They broadcast."""
        across_wave_s = dt_s - self.delay_s(dx_mi)
        wave_distance = np.sqrt((dx_mi / self.wave_mi) ** 2 + (across_wave_s / self.wave_s) ** 2)
        drift_distance = np.sqrt((dx_mi / self.drift_mi) ** 2 + (dt_s / self.drift_s) ** 2)
        local_correlation = np.exp(-((dx_mi / LOCAL_MI) ** 2) - np.abs(dt_s) / LOCAL_S)
        return (
            self.wave_sd**2 * (1 + wave_distance) * np.exp(-wave_distance)
            + self.drift_sd**2 * np.exp(-drift_distance)
            + self.local_sd**2 * local_correlation
        )

    def delay_s(self, dx_mi: Floats) -> Floats:
        """How much later the wave passes a place `dx_mi` downstream."""
        return dx_mi * (SECONDS_PER_HOUR / self.wave_mph)


def initial_kernel(wave_mph: float, sd: float, step_s: float) -> WaveKernel:
    """A kernel with typical proportions, for a variable whose standard deviation is `sd`."""
    return WaveKernel(
        wave_mph=wave_mph,
        wave_sd=0.4 * sd,
        wave_mi=1.0,
        wave_s=max(30.0, step_s),
        drift_sd=0.8 * sd,
        drift_mi=3.0,
        drift_s=1800.0,
        local_sd=0.2 * sd,
        noise_sd=0.2 * sd,
    )


class _WindowSummary(NamedTuple):
    """What the likelihood needs to know about the windows of each group of stations."""

    dx_mi: Floats  # (group, station, station, 1)
    dt_s: Floats  # (group, station, station, lag)
    scatter: Floats  # (group, n, n) the mean outer product of the windows, where n = stations × steps
    weight: Floats  # (group,) the approximate number of independent windows


def fit_kernel(position_mi: Floats, values: Floats, step_s: float, use: Bools, initial: WaveKernel) -> WaveKernel:
    """The kernel under which windows of `values`, (station, time), are most likely.

    Only windows that lie mostly where `use` is True count. If there are none, the result is `initial`. The mean of each
    window is left free (restricted likelihood). A weak prior ties the parameters to `initial`, and the waves keep their
    direction.
    """
    windows = _summarise_windows(position_mi, values, step_s, use, initial)
    if windows is None:
        return initial

    # A window's covariance matrix repeats the few values of a (station, station, lag) table, so only the table is
    # evaluated. `table_index` gives the place of each matrix element in the flattened tables of all groups.
    groups, stations, _, lags = windows.dt_s.shape
    station, step = np.divmod(np.arange(windows.scatter.shape[1]), FIT_WIDTH)
    station_pair = np.add.outer(station * stations, station)
    lag = np.subtract.outer(step, step) + 2 * FIT_HALF_WIDTH
    table_index = station_pair * lags + lag + np.arange(groups)[:, None, None] * stations**2 * lags
    same_reading = np.eye(stations)[..., None] * (windows.dt_s == 0)

    def covariance_tables(parameters: Floats) -> Floats:
        kernels = WaveKernel(*parameters.T[..., None, None, None, None])
        return kernels.covariance(windows.dx_mi, windows.dt_s) + kernels.noise_sd**2 * same_reading

    fitted = maximise_likelihood(np.array(initial), covariance_tables, table_index, windows.scatter, windows.weight)
    return WaveKernel(*fitted)


def _summarise_windows(
    position_mi: Floats, values: Floats, step_s: float, use: Bools, initial: WaveKernel
) -> _WindowSummary | None:
    """Cut windows that follow the initial wave out of `values`, and summarise them. None if there is no window."""
    stations = min(FIT_STATIONS, len(values))
    steps = values.shape[1]
    window_offsets = np.arange(-FIT_HALF_WIDTH, FIT_HALF_WIDTH + 1)
    offset_differences = np.arange(-2 * FIT_HALF_WIDTH, 2 * FIT_HALF_WIDTH + 1)
    summaries = []
    for rows in _station_groups(use & np.isfinite(values), stations):
        dx_mi = position_mi[rows] - position_mi[rows[stations // 2]]
        lag = np.rint(initial.delay_s(dx_mi) / step_s).astype(int)
        centre_step = np.arange(FIT_HALF_WIDTH - lag.min(), steps - FIT_HALF_WIDTH - lag.max())
        centre_step = centre_step[use[rows, centre_step[:, None] + lag].mean(axis=1) > 0.5]
        window_count = len(centre_step)
        centre_step = centre_step[:: window_count // MAX_FIT_WINDOWS + 1]

        row = np.arange(stations)[:, None]
        column = centre_step[:, None, None] + lag[:, None] + window_offsets  # (window, station, step)
        complete = np.isfinite(values[rows][row, column]).mean(axis=2).min(axis=1) >= MIN_KNOWN_SHARE
        if not complete.any():
            continue
        windows = fill_in_time(values[rows])[row, column][complete].reshape(complete.sum(), -1)
        windows = windows - windows.mean(axis=1, keepdims=True)
        summary = _WindowSummary(
            dx_mi=np.subtract.outer(dx_mi, dx_mi)[..., None],
            dt_s=(np.subtract.outer(lag, lag)[..., None] + offset_differences) * step_s,
            scatter=windows.T @ windows / len(windows),
            weight=window_count * complete.mean() / FIT_WIDTH,
        )
        summaries.append(summary)
    if not summaries:
        return None
    return _WindowSummary(*map(np.array, zip(*summaries, strict=True)))


def _station_groups(usable: Bools, stations: int) -> Ints:
    """(group, station) rows of neighbouring stations, spaced evenly through the `usable` readings, (station, time)."""
    candidates = sliding_window_view(np.arange(len(usable)), stations)
    cumulative_readings = np.cumsum(usable.sum(axis=1)[candidates].min(axis=1))
    quantiles = (np.arange(MAX_FIT_GROUPS) + 0.5) / MAX_FIT_GROUPS
    chosen = np.searchsorted(cumulative_readings, quantiles * cumulative_readings[-1])
    return candidates[np.unique(chosen)]


def maximise_likelihood(
    initial: Floats, covariance_tables: Callable[[Floats], Floats], table_index: Ints, scatter: Floats, weight: Floats
) -> list[float]:
    """The parameters that maximise the restricted likelihood of groups of readings.

    With the covariance matrix K and the scatter matrix S of a group, and 1 a vector of ones, the loss is

        log det K + log(1ᵀK⁻¹1) + trace(P·S),  where  P = K⁻¹ − K⁻¹11ᵀK⁻¹ / (1ᵀK⁻¹1)

    Its derivative with respect to K is P − P·S·P.

    Args:
        initial: (parameter,) the initial values. The first is the wave speed.
        covariance_tables: Turns sets of parameters, (set, parameter), into tables of covariances, (set, ...).
        table_index: (group, n, n) the place of each element of K in a flattened table.
        scatter: (group, n, n) S, the mean outer product of the group's readings.
        weight: (group,) the number of independent samples in each group.
    """
    # The first set of parameters is the current one. Each further set moves one parameter, for the derivative.
    offsets = np.vstack([np.zeros(len(initial)), DIFFERENCE_STEP * np.eye(len(initial))])

    def loss_and_gradient(log_ratio: Floats) -> tuple[float, Floats]:
        tables = covariance_tables(initial * np.exp(log_ratio + offsets)).reshape(len(offsets), -1)
        covariance = tables[0][table_index]
        precision = np.linalg.inv(covariance)
        row_sums = precision.sum(axis=2, keepdims=True)
        total = row_sums.sum(axis=1, keepdims=True)
        precision -= row_sums * row_sums.mT / total
        product = precision @ scatter
        loss = np.linalg.slogdet(covariance)[1] + np.log(total.ravel()) + np.trace(product, axis1=1, axis2=2)

        by_element = weight[:, None, None] * (precision - product @ precision)
        by_table_entry = np.bincount(table_index.ravel(), by_element.ravel(), tables.shape[1])
        gradient = (tables[1:] - tables[0]) @ by_table_entry / DIFFERENCE_STEP

        scale = weight.sum() + 1
        prior = log_ratio / PRIOR_SD**2
        return (weight @ loss + prior @ log_ratio) / scale, (gradient + 2 * prior) / scale

    bounds = [WAVE_SPEED_BOUNDS] + [OTHER_BOUNDS] * (len(initial) - 1)
    options = {"maxiter": MAX_ITERATIONS, "gtol": GRADIENT_TOLERANCE}
    best = minimize(loss_and_gradient, np.zeros(len(initial)), jac=True, bounds=bounds, options=options)
    return list(map(float, initial * np.exp(best.x)))
