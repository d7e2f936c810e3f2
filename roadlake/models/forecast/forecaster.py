"""The trained model of one variable: the selected method, the methods stored beside it, and their intervals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.forecast import BLEND, METHODS, blend
from roadlake.models.forecast.intervals import Forecast, predict_interval
from roadlake.models.forecast.method import Params, Plan, at_horizons, at_issues, station_chunks
from roadlake.models.forecast.series import Series

MAX_FORECAST_RATIO = 1.5  # to the largest of the station's scale, its high profile and its present value


class FittedMethod(NamedTuple):
    stations: Ints  # the rows of the series that it covers
    params: Params


class PointForecast(NamedTuple):
    """A forecast without an interval. Both arrays are (plan station, issue, horizon)."""

    value: Floats
    is_fallback: Bools  # where the method had no forecast, so that persistence was used


class MethodForecast(NamedTuple):
    method: str
    forecast: Forecast
    is_fallback: Bools  # as in `PointForecast`


@dataclass(frozen=True)
class Forecaster:
    """The trained model of one variable. It holds only names and arrays, so that it can be stored without pickle.

    `selection.select_method` creates it, and `selection.fit_selected` adds the fits.

    Attributes:
        method: The selected method.
        also: Further methods whose forecasts are stored.
        stations: The rows of the series that have a past.
        horizons: Intervals ahead, ascending.
        fits: The fitted methods, by name. Baselines need no fit.
        blend_weights: Each member's weights (horizon,). Empty if `blend` is not used.
        intervals: Each method's prediction interval, from `fit_interval`.
        profile_interval: The interval of the profile alone, for a station without recent readings.
        new_station_ratios: (2, horizon) percentiles of outcome / latest reading, for a station without a past.
    """

    method: str
    also: list[str]
    stations: Ints
    horizons: Ints
    fits: dict[str, FittedMethod]
    blend_weights: dict[str, Floats]
    intervals: dict[str, Params]
    profile_interval: Params
    new_station_ratios: Floats

    def plan(self, method: str) -> Plan:
        """The stations and horizons that a method covers."""
        stations = self.fits[method].stations if method in self.fits else self.stations
        return Plan(stations, self.horizons)

    def params(self, method: str) -> Params:
        """A method's parameters. Empty if it was not fitted."""
        return self.fits[method].params if method in self.fits else {}

    def predict(self, series: Series, issues: Ints, methods: Sequence[str]) -> Iterator[MethodForecast]:
        """Each method's forecast, for the stations of its `plan`."""
        cache: dict[str, PointForecast] = {}  # a member of the blend may also be asked for by name

        def point_forecast(method: str) -> PointForecast:
            if method not in cache:
                cache[method] = predict_bounded(method, self.params(method), series, self.plan(method), issues)
            return cache[method]

        for method in methods:
            if method == BLEND:
                point = self._blend({member: point_forecast(member) for member in self.blend_weights})
            else:
                point = point_forecast(method)
            yield MethodForecast(method, self._add_interval(method, series, issues, point.value), point.is_fallback)

    def _blend(self, members: dict[str, PointForecast]) -> PointForecast:
        value = blend.combine(self.blend_weights, {name: member.value for name, member in members.items()})
        return PointForecast(value, np.logical_and.reduce([member.is_fallback for member in members.values()]))

    def _add_interval(self, method: str, series: Series, issues: Ints, value: Floats) -> Forecast:
        """Work on a chunk of stations at a time, because the interval's features are many times the forecast's size."""
        plan = self.plan(method)
        interval = self.intervals.get(method, {})
        predict_sd = METHODS[method].predict_sd if method in METHODS else None
        low = np.empty_like(value)
        high = np.empty_like(value)
        for rows in station_chunks(np.arange(len(value)), len(issues)):
            chunk_plan = plan._replace(stations=plan.stations[rows])
            method_sd = predict_sd(self.params(method), series, chunk_plan, issues) if predict_sd else None
            low[rows], high[rows] = predict_interval(
                interval, self.profile_interval, series, chunk_plan, issues, value[rows], method_sd
            )
        return Forecast(value, low, high)


def predict_bounded(method: str, params: Params, series: Series, plan: Plan, issues: Ints) -> PointForecast:
    """A method's forecast, clipped to plausible values. Where it has none, persistence is used."""
    value = METHODS[method].predict(params, series, plan, issues)
    is_fallback = ~np.isfinite(value)
    if is_fallback.any():
        value = np.where(is_fallback, METHODS["persistence"].predict({}, series, plan, issues), value)
    largest = np.maximum(series.scale[plan.stations, None, None], at_issues(series.now, plan, issues))
    largest = np.maximum(largest, at_horizons(series.profiles.high, plan, issues))
    return PointForecast(np.clip(value, 0, MAX_FORECAST_RATIO * largest).astype(np.float32), is_fallback)
