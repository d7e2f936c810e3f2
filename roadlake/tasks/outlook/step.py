"""Makes one day's outlook."""

import json
from collections.abc import Collection, Iterator
from datetime import date, timedelta
from typing import Any

import numpy as np
import polars as pl

from roadlake.data_lake.events import CAUSES, CLOSURE
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.ingest import STATIONS
from roadlake.data_lake.tables.outlook import OUTLOOK, TRAVEL_TIME_OUTLOOK
from roadlake.data_lake.tables.prepare import DETECTOR_HEALTH
from roadlake.models.arrays import Floats, spread_over
from roadlake.models.outlook.fitting import fit_outlook
from roadlake.models.outlook.history import DAYS_AHEAD, DayHistory, any_known
from roadlake.models.outlook.model import METHOD, OutlookModel, WeekAhead, predict_outlook
from roadlake.models.outlook.priors import FLOW_PRIORS, SPEED_PRIORS
from roadlake.models.outlook.profiles import BASELINES, plain_profiles
from roadlake.models.outlook.season import LastYear
from roadlake.models.threads import in_threads
from roadlake.tasks.outlook.events import EventPlaces
from roadlake.tasks.outlook.last_year import match_last_year
from roadlake.tasks.outlook.roads import Route, borrow_from_neighbours, disturbed_trips, routes_of, trip_speeds
from roadlake.tasks.outlook.rows import TRIP, Basis, ComingWeek, WeekValues, apply_closures, make_rows
from roadlake.tasks.outlook.window import VARIABLES, read_days
from roadlake.tasks.shared.contests import CONTEST_FACT, standing_contest
from roadlake.tasks.shared.network import stations_on
from roadlake.tasks.shared.text import format_count, format_list
from roadlake.tasks.steps import OUTLOOK_WINDOW_DAYS

PRIORS = {"speed_mph": SPEED_PRIORS, "flow_vph": FLOW_PRIORS, TRIP: SPEED_PRIORS}  # a trip is forecast as its speed
MODELS_FILE = "models.json"
MAX_SCORED_STATIONS = 500  # storing the baselines of more would add half to the table's size
MAX_HISTORY_GROWTH = 1.3  # a young site fits again when its history has grown by this factor since the contest


def run(site: Site, day: date) -> Output:
    """Forecast the week after the day, from the day and the weeks before it."""
    output = site.lake.output("outlook", day)
    first = site.lake.days("prepare", day - timedelta(OUTLOOK_WINDOW_DAYS), day)[0]
    stations = outlook_stations(site, first, day)
    if stations.is_empty():
        return output
    ids = stations["station_id"].to_list()
    lanes = stations["lanes"].cast(pl.Float64).to_numpy()
    routes = routes_of(stations)
    events = EventPlaces(site, day, stations)
    histories = _read_histories(site, first, day, ids, routes, events, (CLOSURE, *CAUSES))
    last_years = _read_last_year(site, day, ids, routes, events)
    models = _find_models(site, day, histories, output)

    week = ComingWeek.after(site, day)

    def forecast(variable: str) -> WeekValues:
        history = histories[variable]
        outlook = _predict(models.get(variable), history, variable, last_years.get(variable))
        borrowed = borrow_from_neighbours(routes, variable, outlook, lanes) if variable in VARIABLES else None
        week_values = WeekValues.of(week, outlook, _baselines(history))
        if borrowed is not None:
            week_values.basis[borrowed] = Basis.NEIGHBOURS
        return week_values

    values = dict(zip(histories, in_threads(forecast, histories), strict=True))
    histories.clear()  # frees their memory before the rows are made
    values[TRIP] = values[TRIP].as_trip_times(routes)
    for note in _basis_notes(ids, values, models):
        output.note(note)

    unclosed_p90_vph = values["flow_vph"].band[2].copy()
    closed = events.closures_ahead(week.grid, day + timedelta(DAYS_AHEAD))
    if closed and (unknown := apply_closures(values, closed, lanes, routes, week.grid.step_s)):
        output.note(
            f"A lane will be closed at {format_list([ids[row] for row in unknown])}, but the outlook cannot tell "
            "the effect. That needs counts, and `lanes` in stations.csv."
        )
    unclosed_p90_vph[values["flow_vph"].basis < Basis.LANE_CLOSURE] = np.nan
    trips = {TRIP: values.pop(TRIP)}
    output.add(OUTLOOK, make_rows(OUTLOOK, week, ids, values, unclosed_p90_vph=unclosed_p90_vph))
    if routes:
        names = [route.road.name for route in routes]
        output.add(TRAVEL_TIME_OUTLOOK, make_rows(TRAVEL_TIME_OUTLOOK, week, names, trips))
    return output


def outlook_stations(site: Site, first: date, day: date) -> pl.DataFrame:
    """The day's stations, and those that the inventory has never listed but that have reported since `first`.

    `lanes` is as listed, else the number of a station's lanes that have a detector, if there are several.
    """
    seen = site.lake.scan_days(DETECTOR_HEALTH, first, day).filter("in_station_total")
    lane_count = pl.col("lane").filter(pl.col("lane") > 0, pl.col("day") == pl.max("day")).n_unique()
    seen_lanes = seen.group_by("station_id").agg(seen_lanes=lane_count).collect()
    today = stations_on(site, day)
    known_ids = pl.concat([today.select("station_id"), site.lake.read(STATIONS, columns=["station_id"])])
    silent = seen_lanes.select("station_id").join(known_ids, on="station_id", how="anti")
    listed, counted = (pl.col(name) for name in ("lanes", "seen_lanes"))
    return (
        pl.concat([today, silent], how="diagonal")
        .join(seen_lanes, on="station_id", how="left")
        .with_columns(lanes=pl.coalesce(pl.when(listed > 0).then(listed), pl.when(counted > 1).then(counted)))
        .sort("station_id")
    )


def _read_histories(
    site: Site,
    first: date,
    last: date,
    ids: list[str],
    routes: list[Route],
    events: EventPlaces,
    kinds: Collection[str],
) -> dict[str, DayHistory]:
    days = read_days(site, first, last, ids)
    is_disturbed = events.disturb(days, kinds)
    histories = {variable: days.history(values, is_disturbed) for variable, values in days.values.items()}
    trips = days.history(trip_speeds(routes, days.values["speed_mph"]), disturbed_trips(routes, is_disturbed))
    return histories | {TRIP: trips}


def _read_last_year(
    site: Site, day: date, ids: list[str], routes: list[Route], events: EventPlaces
) -> dict[str, LastYear]:
    match = match_last_year(site, day)
    if match is None:
        return {}
    # Of so old events, only those that `prepare` applies are in the fingerprint.
    histories = _read_histories(site, match.first, match.last, ids, routes, events, [CLOSURE])
    return {name: LastYear(history, match.today, match.holiday_matches) for name, history in histories.items()}


def _find_models(site: Site, day: date, histories: dict[str, DayHistory], output: Output) -> dict[str, OutlookModel]:
    """The model of each variable that has values: from the standing contest, or fitted now and stored."""
    day_counts = {name: int(any_known(history.values, axis=(0, 2)).sum()) for name, history in histories.items()}
    contest = standing_contest(site, "outlook", day)
    stored = json.loads(site.lake.blob(contest, MODELS_FILE)) if contest and MODELS_FILE in contest.blobs else {}
    variables = [variable for variable, day_count in day_counts.items() if day_count]
    outgrown = [
        variable
        for variable in variables
        if variable not in stored or day_counts[variable] > MAX_HISTORY_GROWTH * stored[variable]["history_days"]
    ]

    def fit(variable: str) -> dict[str, Any]:
        return fit_outlook(histories[variable], PRIORS[variable]).to_json() | {"history_days": day_counts[variable]}

    fitted = dict(zip(outgrown, in_threads(fit, outgrown), strict=True))
    models = {variable: OutlookModel.from_json((stored | fitted)[variable]) for variable in variables}
    if fitted:
        output.blob(MODELS_FILE, json.dumps(fitted).encode())
    output.facts[CONTEST_FACT] = str(contest.day if contest and not fitted else day)
    output.facts["methods"] = {variable: model.method for variable, model in models.items()}
    return models


def _predict(model: OutlookModel | None, history: DayHistory, variable: str, last_year: LastYear | None) -> WeekAhead:
    if model:
        return predict_outlook(model, history, PRIORS[variable], last_year)
    shape = (len(history.values), DAYS_AHEAD, len(history.hours))
    value, low, high = np.full((3, *shape), np.nan, np.float32)
    return WeekAhead(value, low, high, np.zeros(shape, bool))


def _baselines(history: DayHistory) -> Floats:
    """(baseline, station, day ahead, slot), for the stations that will be scored."""
    baselines = np.full((len(BASELINES), len(history.values), DAYS_AHEAD, len(history.hours)), np.nan, np.float32)
    reporting = np.flatnonzero(any_known(history.values[:, -DAYS_AHEAD:], axis=(1, 2)))
    scored = reporting[spread_over(len(reporting), MAX_SCORED_STATIONS)]
    sample = history.of_stations(scored)
    for offset in range(DAYS_AHEAD if scored.size else 0):
        profiles = plain_profiles(sample, history.kinds.weekday[history.today + 1 + offset])
        baselines[:, scored, offset] = list(profiles.values())
    return baselines


def _basis_notes(ids: list[str], values: dict[str, WeekValues], models: dict[str, OutlookModel]) -> Iterator[str]:
    """Say what the outlook could not know."""
    is_known = {name: np.isfinite(values[name].band[0]) for name in VARIABLES}
    has_outlook = np.any(list(is_known.values()), axis=0)
    is_like = np.any([is_known[name] & (values[name].basis == Basis.LIKE_DAYS) for name in VARIABLES], axis=0)
    if (has_outlook.any(axis=0) & ~is_like.any(axis=0)).any():
        yield (
            "The history has no like day for part of the coming week. There, working days and days off stand for each "
            "other, with a wide band and the basis `other_days`."
        )
    if models and not any(model.day_count for model in models.values()):
        yield "The bands are assumed, until there is an earlier day to check them on."
    if missing := [ids[row] for row in np.flatnonzero(~has_outlook.any(axis=1))]:
        stations = format_count(len(missing), "station")
        yield f"No outlook for {stations} without usable values or near neighbours: {format_list(missing)}."
    for variable, model in models.items():
        if model.method != METHOD:
            yield f"For {variable.partition('_')[0]}, the plain `{model.method}` did better lately, and was used."
