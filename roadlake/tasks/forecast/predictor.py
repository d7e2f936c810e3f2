"""Issues a day's forecasts from a stored model: all of them for the nightly replay, or a single issue on demand."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.data_lake.events import CLOSURE
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import DETECTORS_SEEN
from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.forecast.baselines import BASELINES
from roadlake.models.forecast.forecaster import Forecaster, MethodForecast
from roadlake.models.forecast.graph_extrapolation import GRAPH_GP, SENSORS_MEAN, method_of
from roadlake.models.forecast.intervals import Forecast
from roadlake.models.forecast.series import Series, latest_reading
from roadlake.tasks.forecast.causal import causal_traffic
from roadlake.tasks.forecast.day_cache import DayCache
from roadlake.tasks.forecast.model_file import MODEL_FORMAT, TrainedModel, series_by_variable
from roadlake.tasks.forecast.retraining import model_before
from roadlake.tasks.forecast.station_graph import StationGraph
from roadlake.tasks.forecast.timeline import (
    FLOW,
    VARIABLES,
    ForecastDay,
    Timeline,
    forecast_horizons,
    forecast_interval_s,
    station_ids,
)
from roadlake.tasks.shared.events import closed_steps
from roadlake.tasks.shared.grid import Grid

# Where a forecast value comes from. These are indices into `IssuedForecast.source_names`.
FROM_METHOD = 0
FROM_PERSISTENCE = 1
FROM_GRAPH = 2
FROM_CLOSURE = 3
FROM_SENSORS_MEAN = 4
NO_SOURCE = 5


class IssuedForecast(NamedTuple):
    """One method's forecasts of one variable."""

    method: str
    ids: list[str]
    forecast: Forecast  # (station, issue, horizon), NaN where there is none
    source: Ints  # (station, issue, horizon) one of the FROM_ constants

    @property
    def source_names(self) -> list[str | None]:
        """The method's name for each value of `source`."""
        return [self.method, "persistence", GRAPH_GP, CLOSURE, SENSORS_MEAN, None]

    def rows_of(self, ids: Sequence[str]) -> Ints:
        """The row of each of these stations, or -1 if it has none."""
        row_of = {station: row for row, station in enumerate(self.ids)}
        return np.array([row_of.get(station, -1) for station in ids], int)


@dataclass(frozen=True)
class Predictor:
    """A day's inputs, and the newest model whose data end before that day. Create it with `Predictor.open`."""

    site: Site
    day: date
    model: TrainedModel | None
    horizons: Ints
    timeline: Timeline  # starts the day before, whose last hours are the inputs of the first forecasts
    ids: list[str]  # the model's stations, and then those that are new to it
    inputs: dict[str, Floats]  # by variable, (station, time)

    @classmethod
    def open(cls, site: Site, day: date, note: Callable[[str], None], until: datetime | None = None) -> "Predictor":
        """Load the model, and the readings up to `until`. If there is no usable model, `note` is told why."""
        return cls.with_model(site, day, _load_model(site, day, note), until)

    @classmethod
    def with_model(
        cls, site: Site, day: date, model: TrainedModel | None, until: datetime | None = None
    ) -> "Predictor":
        """Like `open`, for a model that the caller has chosen."""
        horizons = next(iter(model.forecasters.values())).horizons if model else forecast_horizons(site.settings)
        day_before = day - timedelta(1)
        timeline = Timeline.spanning(site, day_before, day, int(horizons[-1]))
        cache = DayCache(site, day_before, day)
        days = {day_before: cache.inputs(day_before)}
        if until is None:
            days[day] = cache.inputs(day)
        else:
            days[day] = ForecastDay.from_rows(site, day, causal_traffic(site, day, timeline.calendar.interval_s, until))
        model_ids = model.ids if model else []
        ids = model_ids + sorted(station_ids(days.values()) - set(model_ids))
        return cls(site, day, model, horizons, timeline, ids, timeline.arrays(days.items(), ids))

    def outcomes(self) -> dict[str, Floats]:
        """What happened on the day: each variable as (station, time)."""
        outcomes = DayCache(self.site, self.day, self.day).outcomes(self.day)
        return self.timeline.arrays([(self.day, outcomes)], self.ids)

    def forecaster(self, variable: str) -> Forecaster | None:
        """The model of a variable, if there is any."""
        return self.model.forecasters.get(variable) if self.model else None

    def predict(self, variable: str, issues: Ints, also: Sequence[str] = ()) -> Iterator[IssuedForecast]:
        """Yield the selected method's forecasts, and then those of the stored methods in `also`.

        A method that covers all of the model's stations is extended to the site's other stations.
        """
        forecaster = self.forecaster(variable)
        if forecaster is None:
            no_interval = np.full((2, len(self.horizons)), np.nan, np.float32)
            yield self._persistence("persistence", variable, issues, self.rows_with_data(variable), no_interval)
            return
        methods = list(dict.fromkeys([forecaster.method, *also]))
        for result in forecaster.predict(self._series[variable], issues, methods):
            rows = forecaster.plan(result.method).stations
            issued = self._label(result, rows)
            if len(rows) == len(forecaster.stations):
                issued = self._add_other_stations(issued, forecaster, variable, issues)
            yield self._keep_closed(issued, variable, issues)

    def predict_baselines(self, variable: str, rows: Ints, issues: Ints) -> list[IssuedForecast]:
        """The baselines' forecasts at some of the model's stations, to compare the other methods with."""
        forecaster = self.forecaster(variable)
        if forecaster is None:
            return []
        return self._predict_at_own_stations(replace(forecaster, stations=rows, fits={}), variable, issues, BASELINES)

    def predict_with_members(self, variable: str, issues: Ints) -> list[IssuedForecast]:
        """The selected method's forecasts at the model's own stations, and then those of the blend's members."""
        forecaster = self.forecaster(variable)
        if forecaster is None:
            return []
        methods = dict.fromkeys([forecaster.method, *forecaster.blend_weights])
        return self._predict_at_own_stations(forecaster, variable, issues, list(methods))

    def _predict_at_own_stations(
        self, forecaster: Forecaster, variable: str, issues: Ints, methods: Sequence[str]
    ) -> list[IssuedForecast]:
        results = forecaster.predict(self._series[variable], issues, methods)
        return [self._keep_closed(self._label(result, forecaster.stations), variable, issues) for result in results]

    def rows_with_data(self, variable: str) -> Ints:
        """The stations that have a reading of the variable."""
        return np.flatnonzero(np.isfinite(self.inputs[variable]).any(axis=1))

    def issues_with_data(self) -> Ints:
        """The day's intervals from its first reading to its last."""
        times = self.timeline.times_of(self.day)
        has_reading = [np.isfinite(self.inputs[variable][:, times]).any(axis=0) for variable in VARIABLES]
        times = times[np.any(has_reading, axis=0)]
        return np.arange(times[0], times[-1] + 1) if len(times) else times

    @cached_property
    def _series(self) -> dict[str, Series]:
        model = self.model
        if model is None:
            return {}
        inputs = {variable: values[: len(model.ids)] for variable, values in self.inputs.items()}
        return dict(series_by_variable(inputs, self.timeline.calendar, model.pasts, model.neighbours))

    @cached_property
    def _graph(self) -> StationGraph:
        return StationGraph.read(self.site, self.day, self.model.ids if self.model else [])

    @cached_property
    def _closed(self) -> Bools:
        """(station, time) where a closure that events.csv lists for the day covers all lanes."""
        timeline = self.timeline
        first = timeline.times_of(self.day)[0]
        grid = Grid(timeline.grids[self.day].start_s, timeline.calendar.interval_s, len(timeline.start_us) - first)
        detectors = self.site.lake.read(DETECTORS_SEEN, self.day).filter("in_station_total")
        steps = closed_steps(self.site, self.day, detectors, grid.ts, grid.step_s)
        closed = np.zeros((len(self.ids), len(timeline.start_us)), bool)
        if steps.height:
            closed[:, first:] = grid.arrays(steps.with_columns(closed=pl.lit(1)), self.ids, ["closed"])["closed"] > 0
        return closed

    def _keep_closed(self, issued: IssuedForecast, variable: str, issues: Ints) -> IssuedForecast:
        """A station that is listed as closed, and has no traffic now, has none until the closure's listed end."""
        if variable != FLOW or not self._closed.any():
            return issued
        is_empty_now = self._closed[:, issues] & (self.inputs[FLOW][:, issues] == 0)
        rows = np.flatnonzero(is_empty_now.any(axis=1) & np.isin(self.ids, issued.ids))
        stays_empty = is_empty_now[rows, :, None] & self._closed[rows][:, issues[:, None] + self.horizons]
        flow_vph = np.where(stays_empty, np.float32(0), np.float32(np.nan))
        source = np.full(flow_vph.shape, FROM_CLOSURE, np.int8)
        ids = [self.ids[row] for row in rows]
        return _overlay([issued, IssuedForecast(issued.method, ids, Forecast(flow_vph, flow_vph, flow_vph), source)])

    def _label(self, result: MethodForecast, rows: Ints) -> IssuedForecast:
        """Add the stations' IDs and each value's source to a method's result."""
        source = np.where(result.is_fallback, np.int8(FROM_PERSISTENCE), np.int8(FROM_METHOD))
        return IssuedForecast(result.method, [self.ids[row] for row in rows], result.forecast, source)

    def _add_other_stations(
        self, issued: IssuedForecast, forecaster: Forecaster, variable: str, issues: Ints
    ) -> IssuedForecast:
        """A station that the model does not know gets its latest reading, or else a forecast from the graph."""
        layers = [issued]
        kernel = self.model.kernels.get(variable) if self.model else None
        if kernel:
            ids, forecast = self._graph.extrapolate(forecaster.stations, issued.forecast, kernel)
            code = FROM_GRAPH if method_of(kernel) == GRAPH_GP else FROM_SENSORS_MEAN
            source = np.full(forecast.value.shape, code, np.int8)
            layers.append(IssuedForecast(issued.method, ids, forecast, source))
        new_rows = np.setdiff1d(self.rows_with_data(variable), forecaster.stations)
        layers.append(self._persistence(issued.method, variable, issues, new_rows, forecaster.new_station_ratios))
        return _overlay(layers)

    def _persistence(self, method: str, variable: str, issues: Ints, rows: Ints, ratios: Floats) -> IssuedForecast:
        """The latest reading at `rows`, listed under `method`. Multiplying by `ratios` gives its interval."""
        last, _ = latest_reading(self.inputs[variable][rows], self.timeline.calendar)
        last = last[:, issues, None]
        forecast = Forecast(np.repeat(last, len(self.horizons), axis=2), last * ratios[0], last * ratios[1])
        source = np.full(forecast.value.shape, FROM_PERSISTENCE, np.int8)
        return IssuedForecast(method, [self.ids[row] for row in rows], forecast, source)


def _overlay(layers: list[IssuedForecast]) -> IssuedForecast:
    """Merge forecasts for different or overlapping stations. A later layer wins wherever it has a value."""
    layers = [layer for layer in layers if layer.ids] or layers[:1]
    if len(layers) == 1:
        return layers[0]
    ids = list(dict.fromkeys(station for layer in layers for station in layer.ids))
    shape = (len(ids), *layers[0].source.shape[1:])
    forecast = Forecast(*np.full((3, *shape), np.nan, np.float32))
    merged = IssuedForecast(layers[0].method, ids, forecast, np.zeros(shape, np.int8))
    for layer in layers:
        rows = merged.rows_of(layer.ids)
        has_value = np.isfinite(layer.forecast.value)
        for target, values in zip((*merged.forecast, merged.source), (*layer.forecast, layer.source), strict=True):
            target[rows] = np.where(has_value, values, target[rows])
    return merged


def _load_model(site: Site, day: date, note: Callable[[str], None]) -> TrainedModel | None:
    record = model_before(site, day)
    if record is None:
        note("No model has been trained on earlier days, so forecasts are by persistence, with no prediction interval.")
        return None
    same_format = record.facts.get("format") == MODEL_FORMAT
    same_interval = record.facts.get("interval_s") == forecast_interval_s(site.settings)
    if not (same_format and same_interval):
        note(
            f"The model of {record.day} is from another interval or release, so forecasts are by persistence. "
            f"Train it again: roadlake run --only train --date {record.day} --force"
        )
        return None
    return TrainedModel.load(site, record)
