"""The step `train`: selects and fits the forecasting methods on a window of days that ends with the step's day.

1. Read the window, as many days as the site's size allows.
2. Select each variable's method, or confirm the winner of the contest that stands.
3. Fit the selected methods on the whole window, and store the model.
"""

from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.settings.steps import DEFAULT_ALSO
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.forecast import MOE_COEFFICIENTS, MOE_GATE_RULES
from roadlake.data_lake.tables.summaries import TRAIN_SCORES
from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats, Ints, seed_from
from roadlake.models.forecast.forecaster import Forecaster
from roadlake.models.forecast.graph_extrapolation import SENSORS_MEAN, method_of
from roadlake.models.forecast.method import WarmStart
from roadlake.models.forecast.neighbours import choose_neighbours
from roadlake.models.forecast.selection import SelectionConfig, fit_selected
from roadlake.models.kriging.graph_gp import GraphKernel
from roadlake.tasks.forecast.contest import confirm_winners, hold_contest
from roadlake.tasks.forecast.model_file import MODEL_FILE, MODEL_FORMAT, TrainedModel, series_by_variable
from roadlake.tasks.forecast.output_tables import MoeTables
from roadlake.tasks.forecast.station_graph import StationGraph
from roadlake.tasks.forecast.timeline import (
    SPEED,
    VARIABLES,
    forecast_horizons,
)
from roadlake.tasks.forecast.window import MIN_INTERVALS, TrainingWindow, read_window
from roadlake.tasks.shared.contests import CONTEST_FACT, standing_contest
from roadlake.tasks.shared.network import stations_on
from roadlake.tasks.shared.scores import mark_fallbacks, score, score_frame


def run(site: Site, day: date) -> Output:
    """Train the model of `day`, and write it with its validation scores and the tables of `moe`."""
    output = site.lake.output("train", day)
    window = read_window(site, day, output)
    if not window.outcomes:
        output.note(f"Fewer than {MIN_INTERVALS} intervals have a usable value, so no model was trained.")
        return output
    graph = StationGraph.read(site, day, window.ids)
    configs = _selection_configs(site, day, window)
    contest = standing_contest(site, "train", day)
    contest_model = TrainedModel.load(site, contest) if contest and contest.blobs else None
    selected = confirm_winners(site, day, contest_model, output) if contest_model else {}
    undecided = {variable: configs[variable] for variable in window.outcomes if variable not in selected}
    if undecided:
        selected |= hold_contest(window, graph, undecided, output)
    output.facts[CONTEST_FACT] = str(contest.day if contest and not undecided else day)
    model = _fit_model(window, graph, configs, selected, contest_model, output)
    _write_model(model, output)
    return output


def _selection_configs(site: Site, day: date, window: TrainingWindow) -> dict[str, SelectionConfig]:
    """Each variable's configuration. An `also` that the user has set runs for all stations, whatever it costs."""
    settings = site.settings.forecast
    if settings.also is None:
        also: tuple[str, ...] = DEFAULT_ALSO
        priority = _corridors_by_congestion(site, day, window)
    else:
        also = tuple(dict.fromkeys(settings.also))
        priority = None
    return {
        variable: SelectionConfig(
            horizons=forecast_horizons(site.settings),
            method=settings.method,
            also=also,
            priority=priority,
            excluded=("gauss_markov",) if variable == SPEED else (),
            experts=settings.experts,
            seed=seed_from(day, variable),
        )
        for variable in VARIABLES
    }


def _corridors_by_congestion(site: Site, day: date, window: TrainingWindow) -> list[Ints]:
    """The rows of each corridor, the most congested first. Then each station without a corridor, as a group of one."""
    congested_share = (window.outcomes[SPEED] < CONGESTED_BELOW_MPH).mean(axis=1) if SPEED in window.outcomes else 0.0
    groups = (
        pl.DataFrame({"station_id": window.ids, "congested_share": congested_share})
        .with_row_index("row")
        .join(stations_on(site, day), on="station_id", how="left", maintain_order="left")
        .group_by("corridor", single_row=pl.when(pl.col("corridor").is_null()).then("row"), maintain_order=True)
        .agg("row", pl.col("congested_share").mean().round(6))
        .sort(pl.col("corridor").is_not_null(), "congested_share", descending=True, maintain_order=True)
    )
    return [np.array(rows) for rows in groups["row"].to_list()]


def _fit_model(
    window: TrainingWindow,
    graph: StationGraph,
    configs: dict[str, SelectionConfig],
    selected: dict[str, Forecaster],
    contest_model: TrainedModel | None,
    output: Output,
) -> TrainedModel:
    """Fit the selected methods on the whole window, and a graph kernel if there are stations without a sensor."""
    pasts = window.pasts()
    neighbours = {variable: choose_neighbours(past, graph.edges) for variable, past in pasts.items()}
    forecasters = {}
    for variable, series in series_by_variable(window.inputs, window.calendar, pasts, neighbours):
        starts = _warm_starts(contest_model, variable, window.ids)
        truth = window.outcomes[variable]
        forecasters[variable] = fit_selected(selected[variable], series, truth, configs[variable], starts)
        del series  # frees its memory before the next series is built
    standing_kernels = contest_model.kernels if contest_model else {}
    kernels = {
        variable: standing_kernels.get(variable) or _select_kernel(graph, variable, window.outcomes[variable], output)
        for variable, forecaster in forecasters.items()
        if len(graph.reachable_from(forecaster.stations))
    }
    return TrainedModel(window.calendar.interval_s, window.ids, pasts, neighbours, forecasters, kernels)


def _warm_starts(contest_model: TrainedModel | None, variable: str, ids: list[str]) -> dict[str, WarmStart]:
    """The contest's fits, by method. A night goes on from these, not from the night before: there is no chain."""
    if contest_model is None or variable not in contest_model.forecasters:
        return {}
    row_of = {station: row for row, station in enumerate(contest_model.ids)}
    rows = np.array([row_of.get(station, -1) for station in ids])
    return {name: WarmStart(fit.params, rows) for name, fit in contest_model.forecasters[variable].fits.items()}


def _select_kernel(graph: StationGraph, variable: str, values: Floats, output: Output) -> GraphKernel:
    """The kernel for the stations without a sensor. Its scores, and those of the sensors' mean, are written."""
    kernel, truth, estimates = graph.select_kernel(values)
    for method, estimate in estimates.items():
        chosen = method == method_of(kernel)
        scores = score(
            truth, estimate, corridor=None, method=method, variable=variable, chosen=chosen, subset="no_sensor"
        )
        output.add(TRAIN_SCORES, score_frame(mark_fallbacks(scores, [SENSORS_MEAN])))
    return kernel


def _write_model(model: TrainedModel, output: Output) -> None:
    """Write the model's file, the tables of `moe`, and notes on what the model lacks."""
    output.blob(MODEL_FILE, model.to_bytes())
    output.facts["format"] = MODEL_FORMAT
    output.facts["interval_s"] = model.interval_s
    output.facts["methods"] = {variable: forecaster.method for variable, forecaster in model.forecasters.items()}
    for variable, forecaster in model.forecasters.items():
        if MoeTables.available(model, variable):
            tables = MoeTables(model, variable)
            output.add(MOE_GATE_RULES, tables.gate_rules())
            output.add(MOE_COEFFICIENTS, tables.coefficients())
        if not forecaster.intervals.get(forecaster.method):
            output.note(f"Too little data could be held out to give the forecasts of {variable} a prediction interval.")
        if any(len(forecaster.plan(method).stations) < len(forecaster.stations) for method in forecaster.also):
            output.note("`moe` covers only the most congested corridors. Set `forecast.also` to cover all.")
