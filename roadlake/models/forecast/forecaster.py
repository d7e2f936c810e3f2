"""One variable's trained model: the chosen method, those stored beside it, and their bands."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.forecast import AUTO, BLEND, METHODS, blend
from roadlake.models.forecast.bands import LEVELS, MIN_ERRORS, Forecast, with_band
from roadlake.models.forecast.budget import TRIAL_EFFORT, Size
from roadlake.models.forecast.method import Params, Plan, anchors, interpolation, station_chunks
from roadlake.models.forecast.series import Series
from roadlake.models.forecast.trial import Trial, answer, run_trial

BASELINES = ("persistence", "history", "fmp_day", "fmp_week")  # cost nothing, so they are always scored


class Wishes(NamedTuple):
    horizons: Ints  # intervals ahead, ascending
    method: str = AUTO
    also: tuple[str, ...] = ()
    # Groups of rows, the most deserving first: `also` covers as many as a night affords. None: all, at any cost.
    priority: Sequence[Ints] | None = None
    excluded: tuple[str, ...] = ()  # methods that `auto` does not try
    experts: int = 2
    seed: int = 0


@dataclass(frozen=True)
class Forecaster:
    """Nested plain arrays and nothing else, so that it can be stored without pickle."""

    chosen: str
    also: list[str]
    stations: Ints  # rows of the series that have a past
    horizons: Ints
    fits: dict[str, dict[str, Any]]  # by method: its "stations" and its "params"
    weights: dict[str, Floats]  # of the blend's members, (horizon,)
    bands: dict[str, Params]
    blind_band: Params
    newcomer_band: Floats  # (2, horizon) percentiles of outcome / last reading, for a station with no past

    def plan(self, name: str) -> Plan:
        return Plan(self.fits[name]["stations"] if name in self.fits else self.stations, self.horizons)

    def predict(self, series: Series, issues: Ints, names: Sequence[str]) -> Iterator[tuple[str, Forecast, Bools]]:
        """Each method's forecast for the stations of its `plan`, and where persistence stood in for it."""
        answers: dict[str, tuple[Floats, Bools]] = {}
        for name in names:
            for part in self.weights if name == BLEND else [name]:
                if part not in answers:
                    answers[part] = answer(part, self._params(part), series, self.plan(part), issues)
            if name == BLEND:
                value = blend.combine(self.weights, {part: answers[part][0] for part in self.weights})
                missing = np.logical_and.reduce([answers[part][1] for part in self.weights])
            else:
                value, missing = answers[name]
            yield name, self._banded(name, series, issues, value), missing

    def _params(self, name: str) -> Params:
        return self.fits.get(name, {}).get("params", {})

    def _banded(self, name: str, series: Series, issues: Ints, value: Floats) -> Forecast:
        plan, result = self.plan(name), Forecast(value, np.empty_like(value), np.empty_like(value))
        spread = METHODS[name].spread if name in METHODS else None
        for rows in station_chunks(np.arange(len(value)), len(issues)):
            part = plan._replace(stations=plan.stations[rows])
            own = spread(self._params(name), series, part, issues) if spread else None
            band = self.bands.get(name, {})
            _, result.low[rows], result.high[rows] = with_band(
                band, self.blind_band, series, part, issues, value[rows], own
            )
        return result


def choose(series: Series, truth: Floats, held: Bools, wishes: Wishes) -> tuple[Forecaster, Trial]:
    """Compare methods on the `held` times (time,) of `truth` (station, time), at a sample of the stations.

    The profiles of `series` must not draw on those times. The forecaster has its bands, and needs `fit` before use.
    """
    known = np.isfinite(truth)
    stations, size = _size(series, truth, wishes)
    allowed = [name for name in METHODS if name not in wishes.excluded]
    blended = wishes.method == AUTO or BLEND in (wishes.method, *wishes.also)
    members = [name for name in blend.MEMBERS if blended and name in allowed and size.affords(name)]
    rivals = [name for name in allowed if wishes.method == AUTO and size.stations_afforded(name)]
    names = [name for name in METHODS if name in (*BASELINES, wishes.method, *wishes.also, *members, *rivals)]
    on_both_sides = np.flatnonzero(known[:, held].any(axis=1) & known[:, ~held].any(axis=1))
    sample = np.sort(np.random.default_rng(wishes.seed).permutation(on_both_sides)[: size.trial_stations])
    plan = Plan(sample, anchors(wishes.horizons, series.calendar.interval_s), wishes.seed, wishes.experts, TRIAL_EFFORT)
    trial = run_trial(series, truth, held, plan, names, members)

    chosen, to_all = wishes.method, interpolation(plan.horizons, wishes.horizons)
    if chosen == AUTO:
        enough = np.isfinite(trial.outcome).sum() >= MIN_ERRORS
        chosen = trial.best([*filter(size.affords, rivals), BLEND]) if enough else "persistence"
    weights: dict[str, Floats] = {}
    if BLEND in (chosen, *wishes.also):
        found = trial.weights or {"persistence": np.ones(len(plan.horizons), np.float32)}
        weights = {name: weight @ to_all for name, weight in found.items()}
    bands = {name: band for name, band in trial.bands.items() if name in (chosen, *wishes.also, *BASELINES)}
    if len(np.unique(series.calendar.day[known.any(axis=0)])) == 1:
        # Hours held out of a lone day don't show how days differ, and flatter every method that learns the day.
        bands = dict.fromkeys(bands, bands["persistence"]) if bands else {}
    newcomers = _newcomer_band(series, trial) @ to_all
    also = list(wishes.also)
    return Forecaster(chosen, also, stations, wishes.horizons, {}, weights, bands, trial.blind_band, newcomers), trial


def fit(forecaster: Forecaster, series: Series, truth: Floats, wishes: Wishes) -> Forecaster:
    """Fit what `choose` chose, and the methods in `also`, on all of `truth`."""
    stations, size = _size(series, truth, wishes)
    covered = {name: _covered(stations, wishes.priority, size.stations_afforded(name)) for name in forecaster.also}
    covered |= dict.fromkeys((forecaster.chosen, *forecaster.weights), stations)
    plans = {
        name: Plan(rows, wishes.horizons, wishes.seed, wishes.experts, size.effort) for name, rows in covered.items()
    }
    fits = {
        name: {"stations": plan.stations, "params": METHODS[name].fit(series, truth, plan)}
        for name, plan in plans.items()
        if name != BLEND
    }
    return replace(forecaster, fits=fits)


def _size(series: Series, truth: Floats, wishes: Wishes) -> tuple[Ints, Size]:
    known = np.isfinite(truth)
    stations = np.flatnonzero(known.any(axis=1))
    return stations, Size(len(stations), int(known.any(axis=0).sum()), series.calendar.slots, len(wishes.horizons))


def _covered(stations: Ints, priority: Sequence[Ints] | None, afforded: int) -> Ints:
    """Whole groups while they fit; of a first group that does not, as much as does."""
    if priority is None or not 0 < afforded < len(stations):
        return stations
    groups = [rows for group in priority if len(rows := np.intersect1d(group, stations))]
    whole = int(np.searchsorted(np.cumsum([len(group) for group in groups]), afforded, side="right"))
    return np.sort(np.concatenate(groups[:whole]) if whole else groups[0][:afforded])


def _newcomer_band(series: Series, trial: Trial) -> Floats:
    last = series.last[trial.plan.stations][:, trial.issues, None]
    ratios = trial.outcome / np.where(last > 0, last, np.nan)
    if np.isfinite(ratios).sum(axis=(0, 1)).min() < MIN_ERRORS:
        return np.full((2, ratios.shape[-1]), np.nan, np.float32)
    low, high = np.nanquantile(ratios, LEVELS, axis=(0, 1))
    return np.array([np.minimum(low, 1), np.maximum(high, 1)], np.float32)
