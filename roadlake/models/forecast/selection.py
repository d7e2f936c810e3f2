"""Model selection: which methods a night can afford, which of them wins, and the final fit.

Call `select_method` with the end of the data held out, and then `fit_selected` with all of it. What is affordable
depends only on the size of the site, never on the clock, so every machine selects the same method.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.forecast import AUTO, BLEND, METHODS, blend
from roadlake.models.forecast.baselines import BASELINES
from roadlake.models.forecast.forecaster import FittedMethod, Forecaster
from roadlake.models.forecast.intervals import LEVELS, MIN_ERRORS
from roadlake.models.forecast.method import Params, Plan, WarmStart, anchor_horizons, at_issues, interpolation_matrix
from roadlake.models.forecast.series import Series
from roadlake.models.forecast.validation import HoldoutResult, validate
from roadlake.models.registry import may_fail
from roadlake.models.validation import error_quantile

# The work of the per-station methods is counted in rows of a `moe` fit. A row takes about a microsecond.
MAX_NIGHTLY_WORK = 32_000_000  # for each method and variable
FIT_OVERHEAD_ROWS = 1500  # the fixed cost of a fit
RELATIVE_WORK = {"linear": 0.3, "tree": 0.5, "tvc": 3.0, "markov_switching": 1.5, "moe": 1.0, "fmp_nn": 2.0}
# These methods run for all stations or for none, up to a number of stations × intervals in a day.
MAX_DAILY_VALUES = {"boosted": 400_000, "gauss_markov": 100_000}
LARGE_SITE_EFFORT = 0.45  # `Plan.effort` on a site that is too large for `boosted`

VALIDATION_VALUES = 300_000  # stations × intervals in the sample on which the methods are compared
MIN_VALIDATION_STATIONS = 8
MAX_VALIDATION_STATIONS = 64
VALIDATION_EFFORT = 0.25  # `Plan.effort` while the methods are compared


class SelectionConfig(NamedTuple):
    """What to select and fit.

    Attributes:
        horizons: Intervals ahead, ascending.
        method: A method's name, `blend`, or `auto` for the one that does best.
        also: Further methods to fit.
        priority: Groups of rows, the most important first. `also` covers as many groups as a night can afford.
            With None, it covers all stations at any cost.
        excluded: Methods that neither `auto` nor the blend may use.
        experts: As in `Plan`.
        seed: As in `Plan`.
    """

    horizons: Ints
    method: str = AUTO
    also: tuple[str, ...] = ()
    priority: Sequence[Ints] | None = None
    excluded: tuple[str, ...] = ()
    experts: int = 2
    seed: int = 0


class TrainingBudget(NamedTuple):
    """The size of the training data, and what a night can afford at that size."""

    stations: int
    intervals: int  # with data, in the whole window
    slots: int  # intervals in a day
    horizons: int

    def affordable_stations(self, method: str) -> int:
        """For how many stations a method can be trained and run each night."""
        if method in RELATIVE_WORK:
            work_per_station = RELATIVE_WORK[method] * self.horizons * (self.intervals + FIT_OVERHEAD_ROWS)
            return min(self.stations, max(1, int(MAX_NIGHTLY_WORK / work_per_station)))
        too_large = self.stations * self.slots > MAX_DAILY_VALUES.get(method, float("inf"))
        return 0 if too_large else self.stations

    def affords(self, method: str) -> bool:
        """Whether a method can run for every station."""
        return self.affordable_stations(method) == self.stations

    @property
    def effort(self) -> float:
        """`Plan.effort` for the final fit."""
        return 1.0 if self.affords("boosted") else LARGE_SITE_EFFORT

    @property
    def validation_stations(self) -> int:
        """On how many stations the methods are compared."""
        wanted = np.clip(VALIDATION_VALUES // self.intervals, MIN_VALIDATION_STATIONS, MAX_VALIDATION_STATIONS)
        return min(self.stations, int(wanted))


def select_method(
    series: Series, truth: Floats, holdout: Bools, config: SelectionConfig
) -> tuple[Forecaster, HoldoutResult]:
    """Compare the methods on held-out data at a sample of the stations, and select one.

    Args:
        series: The inputs. Their profiles must not use the held-out times.
        truth: (station, time), NaN where unknown.
        holdout: (time,) the times that are held out.
        config: What to select.

    Returns:
        A forecaster that has its intervals but still needs `fit_selected`, and the result of the validation.
    """
    known = np.isfinite(truth)
    stations, budget = _stations_and_budget(series, known, config)
    allowed = [name for name in METHODS if name not in config.excluded]
    candidates = []
    if config.method == AUTO:
        candidates = [name for name in allowed if budget.affordable_stations(name)]
    blend_members = []
    if config.method in (AUTO, BLEND) or BLEND in config.also:
        blend_members = [name for name in blend.MEMBERS if name in allowed and budget.affords(name)]

    needed = {*BASELINES, config.method, *config.also, *blend_members, *candidates}
    plan = _validation_plan(series, known, holdout, config, budget)
    result = validate(series, truth, holdout, plan, [name for name in METHODS if name in needed], blend_members)

    if config.method != AUTO:
        method = config.method
    elif np.isfinite(result.outcome).sum() < MIN_ERRORS:
        method = "persistence"
    else:
        method = result.best_method([*filter(budget.affords, candidates), BLEND])

    to_all_horizons = interpolation_matrix(plan.horizons, config.horizons)
    blend_weights: dict[str, Floats] = {}
    if BLEND in (method, *config.also):
        anchor_weights = result.blend_weights or {"persistence": np.ones(len(plan.horizons), np.float32)}
        blend_weights = {name: weights @ to_all_horizons for name, weights in anchor_weights.items()}
    days = len(np.unique(series.calendar.day[known.any(axis=0)]))
    forecaster = Forecaster(
        method=method,
        also=list(config.also),
        stations=stations,
        horizons=config.horizons,
        fits={},
        blend_weights=blend_weights,
        intervals=_intervals_to_store(result, {method, *config.also, *BASELINES}, days),
        profile_interval=result.profile_interval,
        new_station_ratios=_new_station_ratios(series, result) @ to_all_horizons,
    )
    return forecaster, result


def fit_selected(
    forecaster: Forecaster,
    series: Series,
    truth: Floats,
    config: SelectionConfig,
    starts: Mapping[str, WarmStart] | None = None,
) -> Forecaster:
    """Fit the selected method, the blend's members and the methods in `also` on all of `truth` (station, time).

    A method that can go on from an earlier fit does so, if `starts` has one under its name.
    """
    stations, budget = _stations_and_budget(series, np.isfinite(truth), config)
    covered = {}
    for name in forecaster.also:
        covered[name] = _stations_by_priority(stations, config.priority, budget.affordable_stations(name))
    for name in (forecaster.method, *forecaster.blend_weights):
        covered[name] = stations

    fits = {}
    for name, rows in covered.items():
        if name != BLEND:
            plan = Plan(rows, config.horizons, config.seed, config.experts, budget.effort)
            with may_fail(name, required=name in (forecaster.method, *forecaster.blend_weights)):
                fits[name] = FittedMethod(rows, _fit_method(name, series, truth, plan, (starts or {}).get(name)))
    return replace(forecaster, fits=fits, also=[name for name in forecaster.also if name in (BLEND, *fits)])


def _fit_method(name: str, series: Series, truth: Floats, plan: Plan, start: WarmStart | None) -> Params:
    method = METHODS[name]
    if method.refit and start and start.params:
        return method.refit(series, truth, plan, start)
    return method.fit(series, truth, plan)


def _stations_and_budget(series: Series, known: Bools, config: SelectionConfig) -> tuple[Ints, TrainingBudget]:
    """The stations with a known value, and the budget for them."""
    stations = np.flatnonzero(known.any(axis=1))
    intervals = int(known.any(axis=0).sum())
    return stations, TrainingBudget(len(stations), intervals, series.calendar.slots, len(config.horizons))


def _validation_plan(
    series: Series, known: Bools, holdout: Bools, config: SelectionConfig, budget: TrainingBudget
) -> Plan:
    """The anchor horizons, at a random sample of the stations that have both training and held-out values."""
    eligible = np.flatnonzero(known[:, holdout].any(axis=1) & known[:, ~holdout].any(axis=1))
    sample = np.random.default_rng(config.seed).permutation(eligible)[: budget.validation_stations]
    horizons = anchor_horizons(config.horizons, series.calendar.interval_s)
    return Plan(np.sort(sample), horizons, config.seed, config.experts, VALIDATION_EFFORT)


def _intervals_to_store(result: HoldoutResult, methods: set[str], days: int) -> dict[str, Params]:
    """The prediction intervals of `methods`. With only one day of data, all of them get that of persistence.

    Hours that are held out of a single day do not show how days differ. So they make every method that learns from
    that day look better than it is.
    """
    intervals = {name: interval for name, interval in result.intervals.items() if name in methods}
    if days == 1 and intervals:
        return dict.fromkeys(intervals, intervals["persistence"])
    return intervals


def _new_station_ratios(series: Series, result: HoldoutResult) -> Floats:
    """(2, horizon): the lower and the upper percentile of outcome / latest reading. NaN if there are too few."""
    last = at_issues(series.last, result.plan, result.issues)
    ratios = result.outcome / np.where(last > 0, last, np.nan)
    if np.isfinite(ratios).sum(axis=(0, 1)).min() < MIN_ERRORS:
        return np.full((2, ratios.shape[-1]), np.nan, np.float32)
    by_horizon = np.moveaxis(ratios, -1, 0)
    low, high = np.transpose([error_quantile(values[np.isfinite(values)], LEVELS) for values in by_horizon])
    return np.array([np.minimum(low, 1), np.maximum(high, 1)], np.float32)


def _stations_by_priority(stations: Ints, priority: Sequence[Ints] | None, affordable: int) -> Ints:
    """As many whole groups of `priority` as are affordable. If even the first is too large, a part of it."""
    if priority is None or not 0 < affordable < len(stations):
        return stations
    groups = [np.intersect1d(group, stations) for group in priority]
    groups = [group for group in groups if len(group)]
    whole_groups = int(np.searchsorted(np.cumsum([len(group) for group in groups]), affordable, side="right"))
    if whole_groups == 0:
        return groups[0][:affordable]
    return np.sort(np.concatenate(groups[:whole_groups]))
