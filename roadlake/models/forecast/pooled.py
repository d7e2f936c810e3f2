"""The features of the pooled methods, `boosted` and `pooled_nn`, which learn one model for all stations.

Every value is divided by its station's scale, so that stations can share a model. Most features are differences from
the present value, and so is the target. Stored models depend on the order of the features.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.method import Params, Plan, station_chunks
from roadlake.models.forecast.series import Series, absolute_changes, memory_intervals
from roadlake.models.threads import in_threads
from roadlake.units import SECONDS_PER_DAY

LAGS = (1, 2, 3, 4, 6, 9, 12, 18, 24)  # intervals back at which the station's value is a feature
LEADER_LAGS = (1, 3)  # the same for its leaders and followers
PROFILE_SHIFTS_S = (-1800, -900, 300, 1500, 2700, 5400, 7200)  # times from now at which the profile is a feature
LOW_SHARE = 0.7  # a value under this share of the scale counts as low; for speed, that is a queue
SEPARATE_NEIGHBOURS = 3  # this many have separate features; the others enter only through means and extremes
SEPARATE_LINKS = (3, 2)  # the same for leaders and for followers
MIN_EXAMPLES = 40  # with fewer, no model is fitted


class PooledExamples(NamedTuple):
    """Pairs of a station and an issue. They can index a (station, time) array directly."""

    station: Ints  # (row,)
    issue: Ints  # (row,)

    def select(self, rows: Ints | slice) -> "PooledExamples":
        return PooledExamples(self.station[rows], self.issue[rows])


class PooledFeatures:
    """Computes the features of any examples, as lists of columns (row,).

    A *cell* is an index into a flattened (station, time) array, so `cell - 1` is the interval before.
    """

    def __init__(self, series: Series, leaders: Params) -> None:
        """`leaders` holds what `find_leaders` returns."""
        self.series = series
        self.leaders = leaders
        # The (station, time) arrays are most of the memory that a large site needs for training. So those that need
        # large temporary arrays are computed first.
        analogues = series.analogues
        scale = series.scale[:, None]
        others = series.neighbours[:, 1:] if series.neighbours.shape[1] > 1 else series.neighbours
        leader_mean = _averaging_matrix(leaders["links"][0], leaders["link_weights"][0])
        profile = series.feature_profiles.recent / scale
        self.neighbour_profile = _mean_over(profile, others)
        self.leader_profile = leader_mean @ profile
        del profile

        self.now = series.now / scale
        self.deviation = series.deviation / scale
        # The change over the last two intervals.
        self.trend = self.now - np.concatenate([self.now[:, :1], self.now[:, :1], self.now[:, :-2]], axis=1)
        self.site_deviation = self.deviation.mean(axis=0)

        self.precomputed = [*map(series.compact, self._summaries(leader_mean, others)), *analogues]

    def _summaries(self, leader_mean: csr_array, others: Ints) -> Iterator[Floats]:
        """The (station, time) features that sum up some time or some stations. One at a time saves memory."""
        series = self.series
        scale = series.scale[:, None]
        average = series.moving_average  # its second argument is a time constant in seconds
        yield average(self.deviation, 21600)
        yield average((self.now < LOW_SHARE).astype(np.float32), 1800)
        yield average((self.now < LOW_SHARE).astype(np.float32), 7200)
        yield average(absolute_changes(self.now), 450)
        yield series.neighbour_roughness / scale
        yield leader_mean @ (leader_mean @ self.deviation)  # at the leaders' leaders
        yield leader_mean @ (leader_mean @ self.trend)
        yield average(self.deviation, 1800)
        yield average(self.deviation, 5400)
        yield average(self.now, 900) - self.now
        yield series.roughness / scale
        neighbour_deviation = _mean_over(self.deviation, others)
        yield neighbour_deviation
        yield average(neighbour_deviation, 3600)

    def at_issue(self, examples: PooledExamples) -> list[Floats]:
        """The features of the present, which are the same for every horizon."""
        series = self.series
        profiles = series.feature_profiles
        cell = self._cells(examples.station, examples.issue)
        now = self.now.take(cell)
        scale = series.scale[examples.station]
        return [
            now,
            self.deviation.take(cell),
            profiles.median.take(cell) / scale - now,
            *self._lag_features(examples, cell, now),
            np.log(np.maximum(1.03 - now, 0.01)),  # magnifies small drops from the scale, as at the end of free flow
            *self._profile_features(examples, cell, now),
            *(values.take(cell) for values in self.precomputed),
            *self._neighbour_features(examples, now),
            self.site_deviation[examples.issue],
            series.moving_average(self.site_deviation, 5400)[examples.issue],
            series.age.take(cell) / memory_intervals(series.calendar),
            *self._companion_features(examples, cell),
            profiles.week.take(cell) / scale - now,
            profiles.weekday_effect.take(cell) / scale,
            np.log(scale),
            *self._leader_features(examples, now),
        ]

    def at_horizon(self, examples: PooledExamples, horizon: int) -> list[Floats]:
        """The features of the time that is forecast: what is usual then, and how the usual changes until then."""
        profiles = self.series.feature_profiles
        cell = self._cells(examples.station, examples.issue)
        target = cell + horizon
        now = self.now.take(cell)
        scale = self.series.scale[examples.station]
        columns: list[Floats] = []
        for profile in (profiles.median, profiles.recent, profiles.week, profiles.low, profiles.high):
            columns.append(profile.take(target) / scale - now)
        columns.append(profiles.weekday_effect.take(target) / scale)
        for profile in (profiles.median, profiles.recent):
            columns.append(profile.take(target) / scale - profile.take(cell) / scale)
        for profile in (self.neighbour_profile, self.leader_profile):
            columns.append(profile.take(target) - profile.take(cell))
        return columns

    def clock(self, examples: PooledExamples) -> tuple[Floats, Ints]:
        """The time of day as a share of the day, and the day of the week."""
        calendar = self.series.calendar
        day_share = calendar.slot[examples.issue] * np.float32(calendar.interval_s / SECONDS_PER_DAY)
        return day_share, calendar.weekday[examples.issue]

    def target(self, examples: PooledExamples, truth: Floats, horizon: int) -> Floats:
        """What the models learn: the change from the present value, in units of the scale."""
        change = truth[examples.station, examples.issue + horizon] - self.series.now[examples]
        return (change / self.series.scale[examples.station]).astype(np.float32)

    def _cells(self, station: Ints, issue: Ints) -> Ints:
        return station * self.now.shape[1] + issue

    def _lag_features(self, examples: PooledExamples, cell: Ints, now: Floats) -> list[Floats]:
        """The station's earlier values, and their extremes."""
        lags = [lag for lag in LAGS if lag <= memory_intervals(self.series.calendar)]
        lagged = np.array([self.now.take(cell - np.minimum(lag, examples.issue)) - now for lag in lags])
        return [*lagged, lagged.min(axis=0), lagged.max(axis=0)]

    def _profile_features(self, examples: PooledExamples, cell: Ints, now: Floats) -> list[Floats]:
        """The usual range, the deviation relative to it, and the shape of the median profile around the present."""
        profiles = self.series.feature_profiles
        scale = self.series.scale[examples.station]
        low = profiles.low.take(cell) / scale - now
        high = profiles.high.take(cell) / scale - now
        columns: list[Floats] = [low, high, self.deviation.take(cell) / (high - low + 0.02)]

        median = profiles.median.take(cell) / scale
        shifts = {round(seconds / self.series.calendar.interval_s) for seconds in PROFILE_SHIFTS_S}
        last_time = self.now.shape[1] - 1
        for shift in sorted(shifts - {0}):
            shifted = cell + np.clip(shift, -examples.issue, last_time - examples.issue)
            columns.append(profiles.median.take(shifted) / scale - median)
        return columns

    def _neighbour_features(self, examples: PooledExamples, now: Floats) -> list[Floats]:
        """The value, trend and deviation of the first few neighbours, and extremes and means over all of them."""
        cells = self._cells(self.series.neighbours[examples.station].T, examples.issue)  # (neighbour, row)
        values = self.now.take(cells)
        trends = self.trend.take(cells)
        columns: list[Floats] = []
        for rank in range(1, min(SEPARATE_NEIGHBOURS + 1, len(cells))):
            columns += [values[rank] - now, trends[rank], self.deviation.take(cells[rank])]
        columns += [values.min(axis=0) - now, values.max(axis=0) - now, values.mean(axis=0) - now]
        columns += [trends.min(axis=0), trends.max(axis=0), trends.mean(axis=0)]
        return columns

    def _companion_features(self, examples: PooledExamples, cell: Ints) -> list[Floats]:
        """The value, trend and deviation of the companion variable."""
        companion = self.series.companion
        if companion is None:
            return []
        scale = companion.scale[examples.station]
        now = companion.now.take(cell)
        before = companion.now.take(cell - np.minimum(2, examples.issue))
        return [now / scale, (now - before) / scale, companion.deviation.take(cell) / scale]

    def _leader_features(self, examples: PooledExamples, now: Floats) -> list[Floats]:
        """The value, latest changes and deviation of the leaders and the followers: the first few, and their mean."""
        columns: list[Floats] = []
        sides = zip(self.leaders["links"], self.leaders["link_weights"], SEPARATE_LINKS, strict=True)
        for links, link_weights, separate in sides:
            cells = self._cells(links[examples.station].T, examples.issue)  # (link, row)
            weights = link_weights[examples.station].T
            values = self.now.take(cells)
            changes = [values - self.now.take(cells - np.minimum(lag, examples.issue)) for lag in LEADER_LAGS]
            for feature in (values - now, *changes, self.deviation.take(cells)):
                columns += [*feature[:separate], (feature * weights).sum(axis=0)]
        return columns


def _mean_over(values: Floats, others: Ints) -> Floats:
    """Each station's mean of `values` (station, time) over its `others` (station, k)."""
    return np.asarray(sum(values[other] for other in others.T) / others.shape[1])


def _averaging_matrix(links: Ints, weights: Floats) -> csr_array:
    """The matrix (station, station) that takes the weighted mean over each station's `links` (station, k)."""
    row_starts = np.arange(0, links.size + 1, links.shape[1])
    return csr_array((weights.ravel(), links.ravel(), row_starts), shape=(len(links), len(links)), copy=True)


def draw_examples(truth: Floats, horizons: Ints, max_rows: int, rng: np.random.Generator) -> PooledExamples:
    """Draw up to `max_rows` examples from all stations. Each has a target at one horizon or more."""
    known = np.isfinite(truth)
    issues = known.shape[1] - horizons[-1]
    usable = np.zeros_like(known)
    for horizon in horizons:
        usable[:, :issues] |= known[:, horizon : horizon + issues]
    cells = np.flatnonzero(usable)
    if len(cells) > max_rows:
        cells = np.sort(rng.choice(cells, max_rows, replace=False, shuffle=False))
    return PooledExamples(*np.divmod(cells, truth.shape[1]))


def predict_in_chunks(
    series: Series, plan: Plan, issues: Ints, predict_changes: Callable[[PooledExamples], Floats]
) -> Floats:
    """The forecast (plan station, issue, horizon), from a function that predicts scaled changes (row, horizon)."""

    def predict_stations(stations: Ints) -> Floats:
        examples = PooledExamples(np.repeat(stations, len(issues)), np.tile(issues, len(stations)))
        values = series.now[examples][:, None] + predict_changes(examples) * series.scale[examples.station, None]
        return values.reshape(len(stations), len(issues), -1).astype(np.float32)

    return np.concatenate(in_threads(predict_stations, station_chunks(plan.stations, len(issues))))
