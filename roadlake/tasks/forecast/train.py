"""The step `train`: chooses and fits the forecasting methods on a window of days that ends with its own."""

from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.settings.steps import DEFAULT_ALSO
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.forecast import MOE_COEFFICIENTS, MOE_GATE_RULES
from roadlake.data_lake.tables.summaries import TRAIN_SCORES
from roadlake.models.arrays import CONGESTED_BELOW_MPH, Ints, seed_from
from roadlake.models.forecast.forecaster import Forecaster, Wishes, choose, fit
from roadlake.models.forecast.method import ahead
from roadlake.models.forecast.neighbours import choose_neighbours
from roadlake.models.forecast.trial import hold_back
from roadlake.tasks.forecast.experts import expert_tables
from roadlake.tasks.forecast.model import FILE, FORMAT, Model, each_series
from roadlake.tasks.forecast.roads import Roads
from roadlake.tasks.forecast.scores import horizon_scores
from roadlake.tasks.forecast.timeline import SPEED, VARIABLES, horizons_of
from roadlake.tasks.forecast.window import MIN_INTERVALS, Window, known_count, read_window
from roadlake.tasks.shared.network import stations_on
from roadlake.tasks.shared.scores import score_frame


def run(site: Site, day: date) -> Output:
    output = site.lake.output("train", day)
    window = read_window(site, day, output)
    if not window.outcomes:
        output.note(f"Fewer than {MIN_INTERVALS} intervals have a usable value, so no model was trained.")
        return output
    roads = Roads.on(site, day, window.ids)
    wishes = _wishes(site, day, window)
    chosen = _choose(window, roads, wishes, output)

    pasts = window.pasts()
    neighbours = {name: choose_neighbours(past, roads.edges) for name, past in pasts.items()}
    fitted = {}
    for name, series in each_series(window.inputs, window.calendar, pasts, neighbours):
        fitted[name] = fit(chosen[name], series, window.outcomes[name], wishes[name])
        del series  # before the next is made
    kernels = {
        name: roads.fit_kernel(window.outcomes[name])
        for name, forecaster in fitted.items()
        if len(roads.reached_from(forecaster.stations))
    }
    model = Model(window.calendar.interval_s, window.ids, pasts, neighbours, fitted, kernels)
    output.blob(FILE, model.to_bytes())
    output.facts |= {"format": FORMAT, "interval_s": model.interval_s}
    output.facts["methods"] = {name: forecaster.chosen for name, forecaster in fitted.items()}
    for name, forecaster in fitted.items():
        for table, frame in zip((MOE_GATE_RULES, MOE_COEFFICIENTS), expert_tables(model, name), strict=True):
            output.add(table, frame)
        if not forecaster.bands.get(forecaster.chosen):
            output.note(f"Too little data could be held back to give the forecasts of {name} a band.")
        if any(len(forecaster.plan(method).stations) < len(forecaster.stations) for method in forecaster.also):
            output.note("`moe` covers only the most congested corridors. Set `forecast.also` to cover all.")
    return output


def _wishes(site: Site, day: date, window: Window) -> dict[str, Wishes]:
    settings = site.settings.forecast
    common = Wishes(
        horizons_of(site.settings),
        settings.method,
        tuple(dict.fromkeys(DEFAULT_ALSO if settings.also is None else settings.also)),
        _most_congested_first(site, day, window) if settings.also is None else None,
        experts=settings.experts,
    )
    return {
        name: common._replace(excluded=("gauss_markov",) if name == SPEED else (), seed=seed_from(day, name))
        for name in VARIABLES
    }


def _most_congested_first(site: Site, day: date, window: Window) -> list[Ints]:
    """The rows of each corridor. A station on none is a group by itself."""
    slow = (window.outcomes[SPEED] < CONGESTED_BELOW_MPH).mean(axis=1) if SPEED in window.outcomes else 0.0
    groups = (
        pl.DataFrame({"station_id": window.ids, "slow": slow})
        .with_row_index("row")
        .join(stations_on(site, day), on="station_id", how="left", maintain_order="left")
        .group_by("corridor", alone=pl.when(pl.col("corridor").is_null()).then("row"), maintain_order=True)
        .agg("row", pl.col("slow").mean().round(6))
        .sort(pl.col("corridor").is_not_null(), "slow", descending=True, maintain_order=True)
    )
    return [np.array(rows) for rows in groups["row"].to_list()]


def _choose(window: Window, roads: Roads, wishes: dict[str, Wishes], output: Output) -> dict[str, Forecaster]:
    """Hold back the window's end, choose each variable's method on it, and store the scores."""
    held = hold_back(np.sum([known_count(values) for values in window.outcomes.values()], axis=0), window.calendar)
    pasts = window.pasts(without=held)
    neighbours = {name: choose_neighbours(past, roads.edges) for name, past in pasts.items()}
    chosen = {}
    for name, series in each_series(window.inputs, window.calendar, pasts, neighbours):
        chosen[name], trial = choose(series, window.outcomes[name], held, wishes[name])
        del series  # before the next is made
        has_speed = SPEED in window.outcomes
        speed = ahead(window.outcomes[SPEED], trial.plan, trial.issues) if has_speed else trial.outcome * np.nan
        minutes = trial.plan.horizons * window.calendar.interval_s // 60
        for method, forecast in trial.forecasts.items():
            won = method == chosen[name].chosen
            scores = horizon_scores(forecast, trial.outcome, speed, minutes, method=method, variable=name, chosen=won)
            output.add(TRAIN_SCORES, score_frame(scores))
    return chosen
