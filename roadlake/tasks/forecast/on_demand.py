"""One issue of forecasts, on demand."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.forecast import FORECASTS
from roadlake.models.forecast.series import memory
from roadlake.tasks.forecast.issuing import Issuer
from roadlake.tasks.forecast.rows import PREFIXES, forecast_rows
from roadlake.tasks.forecast.timeline import VARIABLES, interval_of
from roadlake.tasks.shared.grid import MICROSECONDS

YEARS = range(1900, 2200)


def forecast_at(site: Site, moment: datetime, note: Callable[[str], None]) -> pl.DataFrame:
    """The rows of `forecasts` that are issued at the end of the last interval complete at `moment`."""
    if moment.year not in YEARS:
        raise UsageError(f"--at: the year {moment.year} is not between {YEARS[0]} and {YEARS[-1]}.")
    start = moment.astimezone(UTC) - timedelta(seconds=interval_of(site.settings))
    day = start.astimezone(site.zone).date()
    notes: list[str] = []
    issuer = Issuer.open(site, day, notes.append, until=moment)
    issue = int(np.searchsorted(issuer.timeline.start_us, start.timestamp() * MICROSECONDS, side="right")) - 1
    recent = slice(max(0, issue + 1 - memory(issuer.timeline.calendar)), issue + 1)
    if not any(np.isfinite(values[:, recent]).any() for values in issuer.inputs.values()):
        silence = f"The lake has no usable reading from the hours before {moment.isoformat()}"
        if issuer.model is None:
            raise UsageError(f"{silence}, and no model trained on earlier days. `roadlake status` lists its days.")
        notes.append(f"{silence}, so these forecasts rest on earlier days alone. `roadlake run` reads new files.")
    for message in notes:
        note(message)
    issues = np.array([issue])
    chosen = {variable: next(issuer.issue(variable, issues)) for variable in VARIABLES}
    hidden = {f"{prefix}_listed_as": None for prefix in PREFIXES.values()}
    frames = [FORECASTS.conform(frame.with_columns(**hidden)) for frame in forecast_rows(issuer, issues, chosen)]
    return (
        pl.concat([FORECASTS.empty(), *frames])
        .select(pl.lit(day).alias("day"), pl.exclude(hidden))
        .with_columns(pl.col("ts", "issued_at").dt.convert_time_zone(site.settings.timezone))
    )
