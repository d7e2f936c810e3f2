"""The step `forecast`: replays a day with the newest model whose data end before it, and scores the result."""

from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.forecast import FORECASTS, FORECASTS_ALSO
from roadlake.data_lake.tables.summaries import FORECAST_SCORES
from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.bands import Forecast
from roadlake.tasks.forecast.issuing import Issued, Issuer
from roadlake.tasks.forecast.rows import PREFIXES, forecast_rows
from roadlake.tasks.forecast.scores import horizon_scores
from roadlake.tasks.forecast.timeline import SPEED, VARIABLES, read_outcomes
from roadlake.tasks.shared.scores import Score, score_frame

MAX_SCORED_STATIONS = 400


def run(site: Site, day: date) -> Output:
    output = site.lake.output("forecast", day)
    issuer = Issuer.open(site, day, output.note)
    # The whole day is computed even where part has no data, so that no sum's order depends on later readings.
    whole_day, issues = issuer.timeline.times_of(day), issuer.issues_with_data()
    if not len(issues):
        output.note("The day has no usable reading, so no forecast was issued.")
        return output
    kept = slice(issues[0] - whole_day[0], issues[-1] - whole_day[0] + 1)
    outcomes = issuer.timeline.arrays([read_outcomes(site, day)], issuer.ids)

    chosen: dict[str, Issued] = {}
    also: dict[str, dict[str, Issued]] = {}
    for variable in VARIABLES:
        forecaster = issuer.model.forecasters.get(variable) if issuer.model else None
        stored = forecaster.also if forecaster else []
        # A station that is new today has no profile, and so is left out of a comparison with them.
        rows = forecaster.stations if forecaster else np.flatnonzero(np.isfinite(issuer.inputs[variable]).any(axis=1))
        rows = rows[:: max(1, -(-len(rows) // MAX_SCORED_STATIONS))]
        for issued in issuer.issue(variable, whole_day, stored):
            issued = issued._replace(
                forecast=Forecast(*(part[:, kept] for part in issued.forecast)), source=issued.source[:, kept]
            )
            chosen.setdefault(variable, issued)
            if issued.method in stored:
                also.setdefault(issued.method, {})[variable] = issued
        compared = [chosen[variable], *(one[variable] for one in also.values() if variable in one)]
        compared += issuer.baselines(variable, rows, issues)
        output.add(FORECAST_SCORES, score_frame(_scores(issuer, variable, rows, issues, compared, outcomes)))

    listed_as = {
        f"{PREFIXES[variable]}_listed_as": pl.when(pl.col(variable).is_not_null() & (issued.method not in also)).then(
            pl.lit(issued.method)
        )
        for variable, issued in chosen.items()
    }
    for frame in forecast_rows(issuer, issues, chosen):
        output.add(FORECASTS, frame.with_columns(**listed_as))
    for method, by_variable in also.items():
        by_variable |= {variable: issued for variable, issued in chosen.items() if issued.method == method}
        for frame in forecast_rows(issuer, issues, by_variable):
            output.add(FORECASTS_ALSO, frame.with_columns(method=pl.lit(method)))
    return output


def _scores(
    issuer: Issuer, variable: str, rows: Ints, issues: Ints, compared: list[Issued], outcomes: dict[str, Floats]
) -> list[Score]:
    """Each method on the same stations, `rows`; one that lacks some is left out. The first is the chosen one."""
    outcome, speed = (outcomes[name][rows][:, issues[:, None] + issuer.horizons] for name in (variable, SPEED))
    minutes = issuer.horizons * issuer.timeline.calendar.interval_s // 60
    scores: dict[str, list[Score]] = {}
    for issued in compared:
        place = {station: row for row, station in enumerate(issued.ids)}
        own = [place.get(issuer.ids[row], -1) for row in rows]
        if issued.method not in scores and -1 not in own:
            forecast = Forecast(*(part[own] for part in issued.forecast))
            scores[issued.method] = horizon_scores(
                forecast, outcome, speed, minutes, method=issued.method, variable=variable, chosen=not scores
            )
    return [score for part in scores.values() for score in part]
