"""The inputs of the methods that learn one model for all stations, each in units of its station's scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.method import Params, Plan, station_chunks
from roadlake.models.forecast.series import Series, memory
from roadlake.models.threads import in_threads
from roadlake.units import SECONDS_PER_DAY

LAGS = (1, 2, 3, 4, 6, 9, 12, 18, 24)  # intervals
PROFILE_SHIFTS_S = (-1800, -900, 300, 1500, 2700, 5400, 7200)  # at which the profile around the present is an input
LOW = 0.7  # share of the scale under which a value counts as low; for a speed, a queue
CLOSEST = 3  # neighbours that are inputs one by one; the others enter through means and extremes
SINGLY = (3, 2)  # the same for leaders and followers
LINK_LAGS = (1, 3)
MIN_EXAMPLES = 40  # with fewer, no model is learned


class Examples(NamedTuple):
    """Pairs of a station and an issue. Arrays are (row,)."""

    station: Ints
    issue: Ints


class PooledInputs:
    """Inputs at any examples. Those of the present are the same for every horizon."""

    def __init__(self, series: Series, leaders: Params) -> None:
        self.series, self.leaders = series, leaders
        # A large site's grids are most of the memory of training, so few are alive at once besides those that stay.
        analogues, scale, near = series.analogues, series.scale[:, None], series.neighbours
        others = near[:, 1:] if near.shape[1] > 1 else near
        leading = _weighted(leaders["links"][0], leaders["link_weights"][0])
        self.around_usual, self.leading_usual = _around_and_leading(series.learned.recent / scale, others, leading)
        self.now, self.deviation = series.now / scale, series.deviation / scale
        self.trend = self.now - np.concatenate([self.now[:, :1], self.now[:, :1], self.now[:, :-2]], axis=1)
        self.site = self.deviation.mean(axis=0)
        self.grids = [
            series.trailing_mean(self.deviation, 21600),
            *(series.trailing_mean((self.now < LOW).astype(np.float32), seconds) for seconds in (1800, 7200)),
            series.trailing_mean(np.abs(np.diff(self.now, axis=1, prepend=self.now[:, :1])), 450),
            series.unrest_around / scale,
            leading @ (leading @ self.deviation),
            leading @ (leading @ self.trend),
            series.trailing_mean(self.deviation, 1800),
            series.trailing_mean(self.deviation, 5400),
            series.trailing_mean(self.now, 900) - self.now,
            series.roughness / scale,
            around := _mean_over(self.deviation, others),
            series.trailing_mean(around, 3600),
            *analogues,
        ]

    def present(self, at: Examples) -> list[Floats]:
        series, (station, issue) = self.series, at
        times, calendar = self.now.shape[1], series.calendar
        cell = station * times + issue
        now, scale = self.now.take(cell), series.scale[station]
        median = series.learned.median.take(cell) / scale
        columns = [now, self.deviation.take(cell), median - now]
        lagged = np.array([self.now.take(cell - np.minimum(lag, issue)) - now for lag in self.lags])
        columns += [*lagged, lagged.min(axis=0), lagged.max(axis=0), np.log(np.maximum(1.03 - now, 0.01))]
        low, high = (profile.take(cell) / scale - now for profile in (series.learned.low, series.learned.high))
        columns += [low, high, self.deviation.take(cell) / (high - low + 0.02)]
        for shift in sorted({round(seconds / calendar.interval_s) for seconds in PROFILE_SHIFTS_S} - {0}):
            columns.append(
                series.learned.median.take(cell + np.clip(shift, -issue, times - 1 - issue)) / scale - median
            )
        columns += [grid.take(cell) for grid in self.grids]
        near = series.neighbours[station].T * times + issue
        levels, trends = self.now.take(near), self.trend.take(near)
        for rank in range(1, min(CLOSEST + 1, len(near))):
            columns += [levels[rank] - now, trends[rank], self.deviation.take(near[rank])]
        columns += [levels.min(axis=0) - now, levels.max(axis=0) - now, levels.mean(axis=0) - now]
        columns += [trends.min(axis=0), trends.max(axis=0), trends.mean(axis=0)]
        columns += [self.site[issue], series.trailing_mean(self.site, 5400)[issue]]
        columns += [series.age.take(cell) / memory(calendar)]
        if (companion := series.companion) is not None:
            other, unit = companion.now.take(cell), companion.scale[station]
            before = companion.now.take(cell - np.minimum(2, issue))
            columns += [other / unit, (other - before) / unit, companion.deviation.take(cell) / unit]
        columns += [series.learned.week.take(cell) / scale - now, series.learned.weekday_effect.take(cell) / scale]
        return [*columns, np.log(scale), *self._linked(at, now)]

    def _linked(self, at: Examples, now: Floats) -> list[Floats]:
        """The level, latest changes and deviation of the leaders and followers: the first few, and their mean."""
        columns = []
        for links, weights, singly in zip(self.leaders["links"], self.leaders["link_weights"], SINGLY, strict=True):
            cells, weights = links[at.station].T * self.now.shape[1] + at.issue, weights[at.station].T
            levels = self.now.take(cells)
            changes = [levels - self.now.take(cells - np.minimum(lag, at.issue)) for lag in LINK_LAGS]
            for values in (levels - now, *changes, self.deviation.take(cells)):
                columns += [*values[:singly], (values * weights).sum(axis=0)]
        return columns

    def future(self, at: Examples, horizon: int) -> list[Floats]:
        """What is usual at the time forecast, measured from the present value."""
        usual = self.series.learned
        cell = at.station * self.now.shape[1] + at.issue
        now, scale, then = self.now.take(cell), self.series.scale[at.station], cell + horizon
        profiles = (usual.median, usual.recent, usual.week, usual.low, usual.high)
        columns = [profile.take(then) / scale - now for profile in profiles]
        columns += [usual.weekday_effect.take(then) / scale]
        columns += [profile.take(then) / scale - profile.take(cell) / scale for profile in (usual.median, usual.recent)]
        return columns + [grid.take(then) - grid.take(cell) for grid in (self.around_usual, self.leading_usual)]

    def change(self, at: Examples, truth: Floats, horizon: int) -> Floats:
        """What is learned: the change from the present value."""
        return ((truth[at.station, at.issue + horizon] - self.series.now[at]) / self.series.scale[at.station]).astype(
            np.float32
        )

    def clock(self, at: Examples) -> tuple[Floats, Ints]:
        """The share of the day gone, and the day of the week."""
        calendar = self.series.calendar
        return calendar.slot[at.issue] * np.float32(calendar.interval_s / SECONDS_PER_DAY), calendar.weekday[at.issue]

    @property
    def lags(self) -> list[int]:
        return [lag for lag in LAGS if lag <= memory(self.series.calendar)]


def _mean_over(grid: Floats, others: Ints) -> Floats:
    """Each station's mean of `grid` (station, time) over its `others` (station, k)."""
    return np.asarray(sum(grid[column] for column in others.T) / others.shape[1])


def _around_and_leading(grid: Floats, others: Ints, leading: csr_array) -> tuple[Floats, Floats]:
    return _mean_over(grid, others), leading @ grid


def _weighted(links: Ints, weights: Floats) -> csr_array:
    """The matrix (station, station) that takes the weighted mean over each station's `links` (station, k)."""
    starts = np.arange(0, links.size + 1, links.shape[1])
    return csr_array((weights.ravel(), links.ravel(), starts), shape=(len(links), len(links)), copy=True)


def draw_examples(truth: Floats, horizons: Ints, most: int, rng: np.random.Generator) -> Examples:
    """Up to `most` examples, from every station, that have a target at one of the horizons at least."""
    known = np.isfinite(truth)
    usable = np.zeros_like(known)
    for horizon in horizons:
        usable[:, : -horizons[-1]] |= known[:, horizon : known.shape[1] - horizons[-1] + horizon]
    cells = np.flatnonzero(usable)
    if len(cells) > most:
        cells = np.sort(rng.choice(cells, most, replace=False, shuffle=False))
    return Examples(*np.divmod(cells, truth.shape[1]))


def predict_in_chunks(series: Series, plan: Plan, issues: Ints, changes: Callable[[Examples], Floats]) -> Floats:
    """Forecasts (plan station, issue, horizon) from a function that gives scaled changes (row, horizon)."""

    def forecast(stations: Ints) -> Floats:
        at = Examples(np.repeat(stations, len(issues)), np.tile(issues, len(stations)))
        values = series.now[at][:, None] + changes(at) * series.scale[at.station, None]
        return values.reshape(len(stations), len(issues), -1).astype(np.float32)

    return np.concatenate(in_threads(forecast, station_chunks(plan.stations, len(issues))))
