"""Issues a day's forecasts from a stored model: all of them for the nightly replay, or one for the command."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np

from roadlake.data_lake.site import Site
from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.bands import Forecast
from roadlake.models.forecast.forecaster import BASELINES
from roadlake.models.forecast.series import Series, latest
from roadlake.tasks.forecast.causal import causal_traffic
from roadlake.tasks.forecast.model import FORMAT, Model, each_series
from roadlake.tasks.forecast.retraining import model_before
from roadlake.tasks.forecast.roads import Roads
from roadlake.tasks.forecast.timeline import VARIABLES, Timeline, horizons_of, interval_of

OWN, PERSISTENCE, GRAPH, NO_SOURCE = range(4)


class Issued(NamedTuple):
    """One method's forecasts of one variable. The value is NaN where there is none."""

    method: str
    ids: list[str]
    forecast: Forecast
    source: Ints  # like the forecast: OWN, PERSISTENCE or GRAPH

    @property
    def source_names(self) -> list[str | None]:
        """The method behind each value of `source`, and behind `NO_SOURCE`."""
        return [self.method, "persistence", "graph_gp", None]


@dataclass(frozen=True)
class Issuer:
    site: Site
    day: date
    model: Model | None
    horizons: Ints
    timeline: Timeline  # from the day before, whose last hours are the first forecasts' inputs
    ids: list[str]  # the model's stations, then those that it has never seen
    inputs: dict[str, Floats]

    @classmethod
    def open(cls, site: Site, day: date, note: Callable[[str], None], until: datetime | None = None) -> "Issuer":
        model = _usable_model(site, day, note)
        horizons = next(iter(model.forecasters.values())).horizons if model else horizons_of(site.settings)
        timeline = Timeline.of(site, day - timedelta(1), day, int(horizons[-1]))
        frames = [causal_traffic(site, one, timeline.calendar.interval_s, until) for one in (day - timedelta(1), day)]
        known = model.ids if model else []
        ids = known + sorted({station for frame in frames for station in frame["station_id"].unique()} - set(known))
        return cls(site, day, model, horizons, timeline, ids, timeline.arrays(frames, ids))

    def issue(self, variable: str, issues: Ints, also: Sequence[str] = ()) -> Iterator[Issued]:
        """The chosen method's forecasts, then those of the other stored methods named."""
        if self.model is None or variable not in self.model.forecasters:
            yield self._completed(variable, issues, "persistence", np.zeros(0, int), None)
            return
        forecaster = self.model.forecasters[variable]
        names = list(dict.fromkeys([forecaster.chosen, *also]))
        for name, forecast, stood_in in forecaster.predict(self._series[variable], issues, names):
            rows = forecaster.plan(name).stations
            issued = Issued(name, [self.ids[row] for row in rows], forecast, stood_in.astype(np.int8))
            whole = len(rows) == len(forecaster.stations)
            yield self._completed(variable, issues, name, rows, issued) if whole else issued

    def baselines(self, variable: str, rows: Ints, issues: Ints) -> list[Issued]:
        """The plain methods at some of the model's stations, to score the others against."""
        if self.model is None or variable not in self.model.forecasters:
            return []
        forecaster, ids = replace(self.model.forecasters[variable], stations=rows, fits={}), [self.ids[r] for r in rows]
        found = forecaster.predict(self._series[variable], issues, BASELINES)
        return [Issued(name, ids, forecast, stood_in.astype(np.int8)) for name, forecast, stood_in in found]

    def issues_with_data(self) -> Ints:
        """The day's intervals from its first reading to its last."""
        times = self.timeline.times_of(self.day)
        seen = times[np.any([np.isfinite(self.inputs[name][:, times]).any(axis=0) for name in VARIABLES], axis=0)]
        return np.arange(seen[0], seen[-1] + 1) if len(seen) else seen

    @cached_property
    def _series(self) -> dict[str, Series]:
        if (model := self.model) is None:
            return {}
        inputs = {name: values[: len(model.ids)] for name, values in self.inputs.items()}
        return dict(each_series(inputs, self.timeline.calendar, model.pasts, model.neighbours))

    @cached_property
    def _roads(self) -> Roads:
        return Roads.on(self.site, self.day, self.model.ids if self.model else [])

    def _completed(self, variable: str, issues: Ints, method: str, rows: Ints, modelled: Issued | None) -> Issued:
        """Add the stations that the model does not know: their last reading, or else what the graph carries there."""
        others = np.setdiff1d(np.flatnonzero(np.isfinite(self.inputs[variable]).any(axis=1)), rows)
        last = latest(self.inputs[variable][others], self.timeline.calendar)[0][:, issues, None]
        factors, layers = np.full((2, len(self.horizons)), np.nan, np.float32), []
        if modelled and self.model:
            factors, layers = self.model.forecasters[variable].newcomer_band, [modelled]
            if kernel := self.model.kernels.get(variable):
                ids, carried = self._roads.carry(rows, modelled.forecast, kernel)
                layers.append(Issued(method, ids, carried, np.full(carried.value.shape, GRAPH, np.int8)))
        held = Forecast(np.repeat(last, len(self.horizons), axis=2), last * factors[0], last * factors[1])
        source = np.full(held.value.shape, PERSISTENCE, np.int8)
        return _overlaid([*layers, Issued(method, [self.ids[row] for row in others], held, source)])


def _overlaid(layers: list[Issued]) -> Issued:
    """A later layer wins wherever it has a value."""
    layers = [layer for layer in layers if layer.ids] or layers[:1]
    if len(layers) == 1:
        return layers[0]
    place = {station: row for row, station in enumerate(dict.fromkeys(s for layer in layers for s in layer.ids))}
    shape = (len(place), *layers[0].source.shape[1:])
    forecast, source = Forecast(*np.full((3, *shape), np.nan, np.float32)), np.zeros(shape, np.int8)
    for layer in layers:
        rows, has_value = [place[station] for station in layer.ids], np.isfinite(layer.forecast.value)
        for whole, part in zip((*forecast, source), (*layer.forecast, layer.source), strict=True):
            whole[rows] = np.where(has_value, part, whole[rows])
    return Issued(layers[0].method, list(place), forecast, source)


def _usable_model(site: Site, day: date, note: Callable[[str], None]) -> Model | None:
    record = model_before(site, day)
    if record is None:
        note("No model has been trained on earlier days, so forecasts are by persistence and have no band.")
    elif (record.facts.get("format"), record.facts.get("interval_s")) != (FORMAT, interval_of(site.settings)):
        note(
            f"The model of {record.day} is from another interval or release, so forecasts are by persistence. "
            f"Train it again: roadlake run --only train --date {record.day} --force"
        )
    else:
        return Model.load(site, record)
    return None
