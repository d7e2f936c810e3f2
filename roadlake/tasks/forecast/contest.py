"""Which method `train` fits for each variable: the winner of tonight's contest, or of the one that stands.

A contest holds out the end of the window, and compares all methods on it. On the other nights the contest's own model
forecasts the day, which it has never seen, beside the baselines. That gives the night's scores, and corrects the
blend's weights. If the winner has become much worse, that variable gets a contest after all.
"""

from dataclasses import replace
from datetime import date

import numpy as np

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.summaries import TRAIN_SCORES
from roadlake.models.forecast import BLEND, blend
from roadlake.models.forecast.baselines import BASELINES
from roadlake.models.forecast.forecaster import Forecaster
from roadlake.models.forecast.method import anchor_horizons, at_horizons
from roadlake.models.forecast.neighbours import choose_neighbours
from roadlake.models.forecast.selection import SelectionConfig, select_method
from roadlake.models.forecast.validation import HoldoutResult, choose_holdout
from roadlake.tasks.forecast.model_file import TrainedModel, series_by_variable
from roadlake.tasks.forecast.output_tables import horizon_scores
from roadlake.tasks.forecast.predictor import Predictor
from roadlake.tasks.forecast.replay import score_forecasts
from roadlake.tasks.forecast.station_graph import StationGraph
from roadlake.tasks.forecast.timeline import SPEED
from roadlake.tasks.forecast.window import TrainingWindow, count_known
from roadlake.tasks.shared.scores import Score, losing_notes, mark_fallbacks, score_frame

MAX_CHECKED_FORECASTS = 20_000  # stations × issues at which the standing winner is scored
MIN_ISSUE_SPACING_S = 900  # closer issues have nearly the same errors
# The contest's model is up to a week older than the one in use, and may never have seen a weekend. So only a clear
# failure counts.
MAX_ERROR_OVER_PERSISTENCE = 1.25
MIN_COVERAGE = 0.55  # of an interval that should hold 80%


def hold_contest(
    window: TrainingWindow, graph: StationGraph, configs: dict[str, SelectionConfig], output: Output
) -> dict[str, Forecaster]:
    """Select a method for each variable in `configs`, and write the scores."""
    counts = np.sum([count_known(values) for values in window.outcomes.values()], axis=0)
    holdout = choose_holdout(counts, window.calendar)
    pasts = window.pasts(holdout)
    neighbours = {variable: choose_neighbours(past, graph.edges) for variable, past in pasts.items()}
    selected = {}
    for variable, series in series_by_variable(window.inputs, window.calendar, pasts, neighbours):
        if variable in configs:
            selected[variable], result = select_method(series, window.outcomes[variable], holdout, configs[variable])
            scores = _holdout_scores(window, variable, selected[variable].method, result)
            _write_scores(scores, configs[variable].method, output)
        del series  # frees its memory before the next series is built
    return selected


def confirm_winners(site: Site, day: date, contest_model: TrainedModel, output: Output) -> dict[str, Forecaster]:
    """Score a contest's winners on the day, and return those that still hold. Only their scores are written."""
    predictor = Predictor.with_model(site, day, contest_model)
    issues = predictor.issues_with_data()
    calendar = predictor.timeline.calendar
    stride = -(-len(issues) * len(contest_model.ids) // MAX_CHECKED_FORECASTS)
    issues = issues[:: max(stride, calendar.intervals_in(MIN_ISSUE_SPACING_S))]
    outcomes = predictor.outcomes()
    shown_minutes = anchor_horizons(predictor.horizons, calendar.interval_s) * calendar.interval_s // 60

    confirmed = {}
    for variable, forecaster in contest_model.forecasters.items():
        if not forecaster.intervals.get(forecaster.method):  # the contest had too little data
            continue
        forecasts = predictor.predict_with_members(variable, issues) if len(issues) else []
        scores = score_forecasts(predictor, variable, issues, forecasts[:1], outcomes) if forecasts else []
        scores = [row for row in scores if row.horizon_min in shown_minutes]
        if _has_failed(scores):
            output.note(f"`{forecaster.method}` forecast {variable} far worse than before, so all methods competed.")
            continue
        _write_scores(scores, site.settings.forecast.method, output)
        weights = forecaster.blend_weights
        if weights and forecasts:
            ids = [contest_model.ids[row] for row in forecaster.stations]
            members = {issued.method: issued.forecast.value[issued.rows_of(ids)] for issued in forecasts}
            outcome = at_horizons(outcomes[variable], forecaster.plan(BLEND), issues)
            weights = blend.update_weights(weights, members, outcome)
        confirmed[variable] = replace(forecaster, fits={}, blend_weights=weights)
    return confirmed


def _has_failed(scores: list[Score]) -> bool:
    """Whether the winner has clearly lost to persistence, or its intervals hold far too little."""
    overall = [row for row in scores if row.subset == "all"]
    error = sum(row.value for row in overall if row.metric == "mae" and row.chosen)
    persistence_error = sum(row.value for row in overall if row.metric == "mae" and row.method == "persistence")
    coverages = [row.value for row in overall if row.metric == "coverage" and row.chosen]
    is_uncalibrated = bool(coverages) and np.mean(coverages) < MIN_COVERAGE
    return bool(error > MAX_ERROR_OVER_PERSISTENCE * persistence_error or is_uncalibrated)


def _holdout_scores(window: TrainingWindow, variable: str, selected_method: str, result: HoldoutResult) -> list[Score]:
    if SPEED in window.outcomes:
        speed_mph = at_horizons(window.outcomes[SPEED], result.plan, result.issues)
    else:
        speed_mph = np.full_like(result.outcome, np.nan)
    horizons_min = result.plan.horizons * window.calendar.interval_s // 60
    scores = []
    for method, forecast in result.forecasts.items():
        chosen = method == selected_method
        scores += horizon_scores(
            forecast, result.outcome, speed_mph, horizons_min, method=method, variable=variable, chosen=chosen
        )
    return scores


def _write_scores(scores: list[Score], setting: str, output: Output) -> None:
    """`setting` is `forecast.method`."""
    output.add(TRAIN_SCORES, score_frame(mark_fallbacks(scores, set(BASELINES) - {setting})))
    if any(row.chosen and row.method == setting for row in scores):
        for note in losing_notes(scores, BASELINES, "forecast.method"):
            output.note(note)
