"""The `reconstruct` step: each station's flow and speed at a fraction of the site's step.

`run` works in three stages:

1. Find the interval at which each station really reports, which may be longer than the site's step.
2. Score the methods on a sample of stations, and select one for the whole day. A variable on which that
   method loses to the baseline gets the baseline.
3. Reconstruct all stations, in chunks.

Nothing finer than a reporting interval was measured. So validation works one scale coarser: it pools successive
intervals, and compares each method's reconstruction of the pooled means with the intervals themselves.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.store.record import Record
from roadlake.data_lake.tables.estimation import RECONSTRUCTED
from roadlake.data_lake.tables.ingest import READINGS
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.data_lake.tables.summaries import RECONSTRUCT_SCORES
from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats, seed_from
from roadlake.models.means import mean_speed
from roadlake.models.reconstruct import KEEP_THE_MEAN, METHODS, Bounds
from roadlake.models.registry import may_fail
from roadlake.models.validation import rank_methods
from roadlake.tasks.shared.contests import standing_contest
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.resampling import scan_on_grid
from roadlake.tasks.shared.scores import Score, losing_notes, mark_fallbacks, score, score_frame

VARIABLES = ("flow_vph", "speed_mph")
BASELINE_METHOD = "stepwise"
DEFAULT_METHOD = "convex"
COSTLY_METHOD = "convex_tv"  # it always needs cvxpy
METHODS_FACT = "methods"  # in the record: the method of each variable

# Sizes, counted in fine values of one variable.
CHUNK_VALUES = 1_000_000  # reconstructed at a time, which bounds the memory
MAX_SOLVER_VALUES = 520_000  # on a larger day, `bounds = "auto"` projects, because cvxpy would be too slow
MAX_TOTAL_VARIATION_VALUES = 20_000  # on a larger day, `auto` leaves out `COSTLY_METHOD`

INTERVAL_TOLERANCE = 0.01  # an interval this close to a whole number of steps, as a share of its length, counts as one

VALIDATION_STATIONS = 16
POOLED_INTERVALS = 3  # validation averages this many intervals, and asks each method to recover them
MIN_SCORED_VALUES = 100  # with fewer, the scores are too noisy to replace the default method
MIN_GAIN = 0.02  # with a smaller margin over the default, the selected method would change from day to day
MIN_BASELINE_MAE = 0.05  # a smaller error is below the last stored digit, and is no evidence for any method


class ReportingInterval(NamedTuple):
    """A station reports means over `steps` steps. Its first whole interval begins `offset` steps into the grid."""

    steps: int = 1
    offset: int = 0


class StationValues(NamedTuple):
    """The observed values of some stations."""

    values: dict[str, Floats]  # for each variable: (station, step)
    intervals: list[ReportingInterval]  # for each station


class ReportedMeans(NamedTuple):
    """One variable at the stations that share a reporting interval, as they reported it."""

    interval: ReportingInterval
    rows: list[int]  # the stations' rows in `StationValues`
    padding_steps: int  # steps added before the grid, so that it begins with a whole interval
    means: Floats  # (station, reporting interval)


def run(site: Site, day: date) -> Output:
    """Write the day's rows of `reconstructed`, and the methods' scores."""
    output = site.lake.output("reconstruct", day)
    settings = site.settings.reconstruct
    has_value = pl.any_horizontal(pl.col(VARIABLES).is_not_null())
    observed = scan_on_grid(site, OBSERVED, day).select("station_id", "ts", *VARIABLES).filter(has_value)
    spans = observed.group_by("station_id").agg(first=pl.min("ts"), last=pl.max("ts")).collect(engine="streaming")
    if spans.is_empty():
        output.note("No station has a usable flow or speed, so there is nothing to reconstruct.")
        return output

    station_ids = sorted(spans["station_id"])
    grid = Grid.spanning(pl.concat([spans["first"], spans["last"]]), site.settings.step_s)
    fine_grid = Grid(grid.start_s, grid.step_s / settings.parts, grid.size * settings.parts)
    fine_values = len(station_ids) * fine_grid.size
    intervals = _find_reporting_intervals(site, day, grid)

    shuffled_ids = sorted(station_ids, key=lambda station: seed_from(day, station))
    sample = _read_stations(observed, grid, intervals, sorted(shuffled_ids[:VALIDATION_STATIONS]))
    candidates = _candidate_methods(settings.method, fine_values, standing_contest(site, "reconstruct", day))
    methods = _select_methods(settings.method, candidates, sample, output)
    output.facts[METHODS_FACT] = methods

    use_solver = settings.bounds == "solver" or (settings.bounds == "auto" and fine_values <= MAX_SOLVER_VALUES)
    bounds = Bounds(optimal=use_solver)
    stations_per_chunk = max(1, CHUNK_VALUES // fine_grid.size)
    for start in range(0, len(station_ids), stations_per_chunk):
        chunk_ids = station_ids[start : start + stations_per_chunk]
        chunk = _read_stations(observed, grid, intervals, chunk_ids)
        fine = {
            variable: _reconstruct(chunk, variable, method, settings.parts, bounds)
            for variable, method in methods.items()
        }
        rows = fine_grid.frame(chunk_ids, fine).filter(has_value)
        output.add(
            RECONSTRUCTED,
            rows.with_columns(method=pl.lit(methods["speed_mph"]), flow_method=pl.lit(methods["flow_vph"])),
        )
    return output


def _read_stations(
    observed: pl.LazyFrame, grid: Grid, intervals: dict[str, ReportingInterval], station_ids: list[str]
) -> StationValues:
    """Read the stations with these IDs, which must be sorted."""
    # The condition on the range lets the scan skip row groups.
    in_range = pl.col("station_id").is_between(pl.lit(station_ids[0]), pl.lit(station_ids[-1]))
    rows = observed.filter(in_range, pl.col("station_id").is_in(station_ids)).collect()
    return StationValues(
        values=grid.arrays(rows, station_ids, VARIABLES),
        intervals=[intervals.get(station, ReportingInterval()) for station in station_ids],
    )


def _reconstruct(stations: StationValues, variable: str, method: str, parts: int, bounds: Bounds) -> Floats:
    """Return the variable as (station, step × parts), NaN in the steps that were not observed."""
    values = stations.values[variable]
    fine = np.empty((len(values), values.shape[1] * parts))
    for reported in _recover_reported_means(stations, variable):
        factor = reported.interval.steps * parts
        start = reported.padding_steps * parts
        fine[reported.rows] = METHODS[method](reported.means, factor, bounds)[:, start : start + fine.shape[1]]
    fine[np.repeat(np.isnan(values), parts, axis=1)] = np.nan
    return fine


# Reporting intervals. `prepare` has already divided long readings among the site's steps, along a curve. That curve
# must not be taken for measurements, so the steps are averaged back into the intervals that were reported.


def _find_reporting_intervals(site: Site, day: date, grid: Grid) -> dict[str, ReportingInterval]:
    """Return each station's most common interval. One that is not a whole number of steps counts as one step."""
    length = pl.col("interval_s") / grid.step_s
    is_whole = (length - length.round()).abs() < INTERVAL_TOLERANCE * length
    steps = pl.when(is_whole).then(length.round()).otherwise(1).cast(pl.Int64)
    since_start_s = pl.col("ts").dt.epoch("ms") / 1000 - grid.start_s
    first_step = (since_start_s / grid.step_s).round().cast(pl.Int64)
    counts = site.lake.scan(READINGS, day).group_by("station_id", steps=steps, offset=first_step % steps).len()
    most_common = counts.collect(engine="streaming").sort("len", "steps", "offset").unique("station_id", keep="last")
    return {station: ReportingInterval(steps, offset) for station, steps, offset, _ in most_common.iter_rows()}


def _recover_reported_means(stations: StationValues, variable: str) -> Iterator[ReportedMeans]:
    """Group the stations by reporting interval, and average each group's steps over that interval."""
    values = stations.values[variable]
    for interval in sorted(set(stations.intervals)):
        rows = [row for row, candidate in enumerate(stations.intervals) if candidate == interval]
        steps_before = -interval.offset % interval.steps
        if interval.steps == 1:
            yield ReportedMeans(interval, rows, steps_before, values[rows])
            continue
        steps_after = -(steps_before + values.shape[1]) % interval.steps
        padded = np.pad(values[rows], ((0, 0), (steps_before, steps_after)), constant_values=np.nan)
        by_interval = padded.reshape(len(rows), -1, interval.steps)
        yield ReportedMeans(interval, rows, steps_before, _average_steps(by_interval, variable))


def _average_steps(values: Floats, variable: str) -> Floats:
    """Average (station, interval, step) over the steps that have a value."""
    if variable == "speed_mph":
        # `prepare` divides a speed so that the harmonic mean of its steps, with equal weights, is kept.
        equal_flows = np.ones_like(values)
        return mean_speed(values, equal_flows, partial(np.sum, axis=2))
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=2) / np.isfinite(values).sum(axis=2)


# Validation and selection.


class PooledValidation(NamedTuple):
    """The reported means of the sample, and each method's estimate of them from pooled intervals. Arrays are flat."""

    truth: dict[str, Floats]  # by variable
    estimates: dict[tuple[str, str], Floats]  # by (variable, method)


def _select_methods(setting: str, candidates: list[str], sample: StationValues, output: Output) -> dict[str, str]:
    """Score the candidates on the sample, write their scores, and return the name of each variable's method."""
    validation = _validate(candidates, sample)
    scores = _score_methods(validation)
    selected = _best_method(scores) if setting == "auto" else setting
    methods = _fall_back(selected, scores) if setting == "auto" else dict.fromkeys(VARIABLES, selected)
    scores = [replace(row, chosen=row.method == methods[row.variable]) for row in scores]
    if not scores:
        output.note(f"No station has {POOLED_INTERVALS} readings in a row, so `{selected}` was used without a score.")
    for note in losing_notes(scores, [BASELINE_METHOD], "reconstruct.method"):
        output.note(note)
    output.add(RECONSTRUCT_SCORES, score_frame(mark_fallbacks(scores, {BASELINE_METHOD} - {setting})))
    return methods


def _fall_back(selected: str, scores: list[Score]) -> dict[str, str]:
    """Each variable's method: the selected one, or the baseline if that has the smaller MAE."""
    mae = {(row.variable, row.method): row.value for row in scores if row.subset == "all" and row.metric == "mae"}
    methods = {}
    for variable in VARIABLES:
        if (variable, BASELINE_METHOD) in mae:
            losses = {name: mae.get((variable, name), np.inf) for name in (selected, BASELINE_METHOD)}
            methods[variable] = rank_methods(losses)[0]
    # A variable that the site does not measure follows the other one.
    return dict.fromkeys(VARIABLES, next(iter(methods.values()), selected)) | methods


def _candidate_methods(setting: str, fine_values: int, contest: Record | None) -> list[str]:
    """One method costs more than all the others together. Between contests, it competes only if it has won."""
    if setting != "auto":
        return list(dict.fromkeys([setting, BASELINE_METHOD]))
    has_lost = contest is not None and COSTLY_METHOD not in contest.facts.get(METHODS_FACT, {}).values()
    is_left_out = has_lost or fine_values > MAX_TOTAL_VARIATION_VALUES
    return [method for method in METHODS if method != COSTLY_METHOD or not is_left_out]


def _validate(methods: list[str], sample: StationValues) -> PooledValidation:
    """Pool the sample's intervals, and reconstruct them with each method."""
    truth = {}
    estimates = {}
    for variable in VARIABLES:
        # Each group is (station, pool, interval in the pool).
        groups = [_split_into_pools(reported.means) for reported in _recover_reported_means(sample, variable)]
        truth[variable] = np.concatenate(groups, axis=None)
        for method in methods:
            with may_fail(method):
                means = (group.mean(axis=2) for group in groups)
                fine = [METHODS[method](mean, POOLED_INTERVALS, Bounds(optimal=False)) for mean in means]
                estimates[variable, method] = np.concatenate(fine, axis=None)
    return PooledValidation(truth, estimates)


def _split_into_pools(means: Floats) -> Floats:
    """Reshape (station, interval) to (station, pool, interval in the pool). An incomplete last pool is dropped."""
    pools = means.shape[1] // POOLED_INTERVALS
    return means[:, : pools * POOLED_INTERVALS].reshape(len(means), pools, POOLED_INTERVALS)


def _score_methods(validation: PooledValidation) -> list[Score]:
    subsets = {
        "all": np.array(True),
        "congested": validation.truth["speed_mph"] < CONGESTED_BELOW_MPH,
    }
    scores = []
    for (variable, method), estimate in validation.estimates.items():
        for subset, in_subset in subsets.items():
            scores += score(
                np.where(in_subset, validation.truth[variable], np.nan),
                estimate,
                corridor=None,
                method=method,
                variable=variable,
                chosen=False,
                subset=subset,
            )
    return scores


def _best_method(scores: list[Score]) -> str:
    """Select among the methods that keep the mean, by their MAE relative to the baseline's, summed over variables."""
    maes = [row for row in scores if row.subset == "all" and row.metric == "mae" and row.n >= MIN_SCORED_VALUES]
    baseline_mae = {
        row.variable: row.value for row in maes if row.method == BASELINE_METHOD and row.value > MIN_BASELINE_MAE
    }
    losses: dict[str, float] = {}
    for row in maes:
        if row.method in KEEP_THE_MEAN and row.variable in baseline_mae:
            losses[row.method] = losses.get(row.method, 0) + row.value / baseline_mae[row.variable]
    if not losses:
        return DEFAULT_METHOD
    return rank_methods(losses, preferred=DEFAULT_METHOD, min_gain=MIN_GAIN)[0]
