"""What agencies use today: interpolation, the usual value for the time of day, and PeMS's regression on neighbours."""

import numpy as np

from roadlake.models.arrays import Floats, mean_of_known
from roadlake.models.kriging.gaps import (
    CLOSEST_MI,
    UNKNOWN_SPREAD,
    Estimate,
    Gaps,
    answer,
    unknown_variance,
    variance_between_stations,
)
from roadlake.models.kriging.neighbours import candidates, choose
from roadlake.models.kriging.own_series import profile, steps_to_readings
from roadlake.models.kriging.regime import between_stations
from roadlake.models.kriging.variogram import KERNELS, fit_variogram
from roadlake.models.state.grid import fill_in_time


def linear(gaps: Gaps) -> Estimate:
    """Linear between the nearest reporting stations of a corridor, and in time where no station reports.

    Off a corridor the stations are weighted by inverse squared distance, or equally if there are no distances.
    """
    mean, variance = _across_stations(gaps)
    rows = (np.isnan(mean) & gaps.asked).any(axis=1)
    if rows.any():
        # A virtual station is bridged through an outage from its own estimates, and keeps their uncertainty.
        known = np.isfinite(mean[rows])
        variance[rows] = fill_in_time(np.where(np.isfinite(gaps.values[rows]), 0, variance[rows]))
        variance[rows] += _variance_in_time(mean[rows], np.minimum(*steps_to_readings(known)))
        mean[rows] = fill_in_time(mean[rows])
    return answer(gaps.values, mean, np.sqrt(variance))


def _across_stations(gaps: Gaps) -> tuple[Floats, Floats]:
    values, layout, known = gaps.values.astype(float), gaps.layout, np.isfinite(gaps.values)
    if not layout.related or not known.any():
        return values, np.full(values.shape, np.nan)
    if layout.distance_mi is None:
        level = mean_of_known(values, 0)
        return np.where(known, values, level), np.full(values.shape, variance_between_stations(values)) + 0 * level
    weight = np.maximum(layout.distance_mi, CLOSEST_MI) ** -2
    reach = weight @ known
    reach[reach == 0] = np.nan
    if layout.position_mi is not None:
        mean = between_stations(layout.position_mi, values)
    else:
        mean = np.where(known, values, weight @ np.where(known, values, 0) / reach)
    kernel, nugget, sill, range_mi = fit_variogram(values, layout.distance_mi, "exponential")
    return mean, 2 * (nugget + sill * (1 - KERNELS[kernel](reach**-0.5 / range_mi)))


def _variance_in_time(values: Floats, steps_away: Floats) -> Floats:
    """Each row's mean squared change over `steps_away`; wide beyond the lags that the row can show."""
    lags = 4 ** np.arange(int(np.log(max(values.shape[1], 1)) / np.log(4)) + 1)
    change = np.array([mean_of_known((values[:, lag:] - values[:, :-lag]) ** 2, 1) for lag in lags]).T
    variance = np.empty(values.shape)
    for row, own in enumerate(change):
        own = np.maximum.accumulate(np.nan_to_num(np.r_[0, own, np.nan], nan=unknown_variance(values[row])))
        variance[row] = np.interp(steps_away[row], np.r_[0, lags, 4 * lags[-1]], own)
    return variance


def history(gaps: Gaps) -> Estimate:
    """The station's mean at that time of day on the earlier days."""
    mean, sd = np.full(gaps.values.shape, np.nan), np.full(gaps.values.shape, np.nan)
    for station in np.flatnonzero(gaps.asked.any(axis=1)) if len(gaps.past) else []:
        past = gaps.past[:, station].astype(float)
        mean[station] = profile(past, gaps.weights, gaps.step_s)
        days = np.isfinite(past).any(axis=1).sum()
        # The spread about a mean of few days understates the spread of a new day.
        sd[station] = np.sqrt(mean_of_known((past - mean[station]) ** 2) * (days + 1) / max(days - 1, 1))
        sd[station] = np.hypot(sd[station], UNKNOWN_SPREAD * mean_of_known(past) / max(days, 1) ** 2)
    return answer(gaps.values, mean, sd)


def neighbour_regression(gaps: Gaps) -> Estimate:
    """The median of straight-line regressions on each reporting neighbour, as Caltrans PeMS fills its gaps."""
    days = np.concatenate([gaps.past, gaps.values[None]])
    mean, sd = np.full(gaps.values.shape, np.nan), np.full(gaps.values.shape, np.nan)
    asked = gaps.asked
    for station in np.flatnonzero(asked.any(axis=1)).tolist():
        ranked, steps = candidates(days, gaps.layout, station), np.flatnonzero(asked[station])
        chosen = choose(ranked, np.isfinite(gaps.values[np.ix_(ranked, steps)]), gaps.layout, station)
        used, answered = chosen.any(axis=1), chosen.any(axis=0)
        if not used.any():
            continue
        ranked, chosen, steps = ranked[used], chosen[used][:, answered], steps[answered]
        lines = np.array([_line(days[:, other].ravel(), days[:, station].ravel()) for other in ranked])
        offset, slope, spread = lines.T[:, :, None]
        guesses = np.sort(np.where(chosen, offset + slope * gaps.values[np.ix_(ranked, steps)], np.inf), axis=0)
        count, column = chosen.sum(axis=0), np.arange(len(steps))
        mean[station, steps] = (guesses[(count - 1) // 2, column] + guesses[count // 2, column]) / 2
        sd[station, steps] = (chosen * spread).sum(axis=0) / count
    return answer(gaps.values, mean, sd)


def _line(x: Floats, y: Floats) -> tuple[float, float, float]:
    """Offset, slope and residual sd of y on x."""
    both = np.isfinite(x) & np.isfinite(y)
    x, y = x[both].astype(float), y[both].astype(float)
    slope = float((x - x.mean()) @ y / (x.var() * len(x))) if np.ptp(x) > 0 else 0.0
    return float(y.mean() - slope * x.mean()), slope, float((y - slope * x).std())
