"""The command `roadlake forecast`: a single issue of forecasts, at any moment."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.forecast import FORECASTS
from roadlake.models.forecast.series import memory_intervals
from roadlake.tasks.forecast.output_tables import LISTED_AS_COLUMNS, forecast_frames
from roadlake.tasks.forecast.predictor import Predictor
from roadlake.tasks.forecast.timeline import VARIABLES, forecast_interval_s
from roadlake.units import MICROSECONDS

YEARS = range(1900, 2200)  # a year outside this range is a typing error


def forecast_at(site: Site, moment: datetime, note: Callable[[str], None]) -> pl.DataFrame:
    """The rows of `forecasts` that are issued at the end of the last interval that is complete at `moment`.

    `note` receives any warnings, such as that there is no model yet.
    """
    if moment.year not in YEARS:
        raise UsageError(f"--at: the year {moment.year} is not between {YEARS[0]} and {YEARS[-1]}.")
    # The last complete interval is the one that contains this time.
    interval_ago = moment.astimezone(UTC) - timedelta(seconds=forecast_interval_s(site.settings))
    day = interval_ago.astimezone(site.zone).date()
    notes: list[str] = []  # kept back, so that an error is not preceded by notes
    predictor = Predictor.open(site, day, notes.append, until=moment.astimezone(UTC))
    issue = int(np.searchsorted(predictor.timeline.start_us, interval_ago.timestamp() * MICROSECONDS, side="right")) - 1

    if not _has_recent_reading(predictor, issue):
        problem = f"The lake has no usable reading from the hours before {moment.isoformat()}"
        if predictor.model is None:
            raise UsageError(f"{problem}, and no model trained on earlier days. `roadlake status` lists its days.")
        notes.append(f"{problem}, so these forecasts rest on earlier days alone. `roadlake run` reads new files.")
    for message in notes:
        note(message)

    issues = np.array([issue])
    selected = {variable: next(predictor.predict(variable, issues)) for variable in VARIABLES}
    # The stored table has columns that the view does not show.
    internal_columns = dict.fromkeys(LISTED_AS_COLUMNS.values())
    frames = [
        FORECASTS.conform(frame.with_columns(**internal_columns))
        for frame in forecast_frames(predictor, issues, selected)
    ]
    return pl.concat([FORECASTS.empty(), *frames]).select(pl.lit(day).alias("day"), pl.exclude(internal_columns))


def _has_recent_reading(predictor: Predictor, issue: int) -> bool:
    first = max(0, issue + 1 - memory_intervals(predictor.timeline.calendar))
    return any(np.isfinite(values[:, first : issue + 1]).any() for values in predictor.inputs.values())
