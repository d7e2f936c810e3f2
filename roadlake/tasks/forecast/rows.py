"""Forecasts as rows of the `forecasts` tables."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.models.arrays import Ints
from roadlake.models.forecast.method import station_chunks
from roadlake.tasks.forecast.issuing import NO_SOURCE, Issued, Issuer
from roadlake.tasks.forecast.timeline import FLOW, SATURATION, SPEED, VARIABLES

COLUMNS = {  # of a forecast's value, low and high
    SPEED: (SPEED, "speed_p10_mph", "speed_p90_mph"),
    FLOW: (FLOW, "flow_p10_vph", "flow_p90_vph"),
    SATURATION: (SATURATION,),
}
PREFIXES = {SPEED: "speed", FLOW: "flow", SATURATION: "saturation"}


def forecast_rows(issuer: Issuer, issues: Ints, by_variable: dict[str, Issued]) -> Iterator[pl.DataFrame]:
    """In chunks, sorted by station, issue and horizon. Where no variable has a forecast there is no row."""
    ids = pl.Series(
        "station_id", sorted({station for issued in by_variable.values() for station in issued.ids}), pl.String
    )
    timeline, horizons = issuer.timeline, issuer.horizons
    issued_at = np.repeat(timeline.start_us[issues] + timeline.interval_us, len(horizons))
    ahead = np.tile(horizons, len(issues))
    times = pl.DataFrame(
        {
            "ts": pl.Series(issued_at + (ahead - 1) * timeline.interval_us).cast(TIMESTAMP),
            "horizon_min": ahead * timeline.calendar.interval_s // 60,
            "issued_at": pl.Series(issued_at).cast(TIMESTAMP),
            "interval_s": timeline.calendar.interval_s,
        }
    )
    places = {name: {station: row for row, station in enumerate(one.ids)} for name, one in by_variable.items()}
    for chunk in station_chunks(np.arange(len(ids)), max(1, times.height // 8)):
        frame = ids.gather(chunk).to_frame().join(times, how="cross", maintain_order="left_right")
        for variable in VARIABLES:
            rows = np.array([places.get(variable, {}).get(station, -1) for station in ids.gather(chunk)])
            frame = frame.with_columns(_columns(variable, by_variable.get(variable), rows))
        yield frame.filter(pl.any_horizontal(pl.col(VARIABLES).is_not_null()))


def _columns(variable: str, issued: Issued | None, rows: Ints) -> list[pl.Series | pl.Expr]:
    """A row of -1 is a station that has no forecast of this variable."""
    label = f"{PREFIXES[variable]}_method"
    if issued is None or not issued.ids:
        return [pl.lit(None).alias(name) for name in (*COLUMNS[variable], label)]
    values = [
        pl.Series(name, np.where(rows[:, None, None] >= 0, part[rows], np.nan).ravel(), nan_to_null=True)
        for name, part in zip(COLUMNS[variable], issued.forecast, strict=False)
    ]
    source = np.where(values[0].is_null().to_numpy(), NO_SOURCE, issued.source[rows].ravel())
    return [*values, pl.Series(label, issued.source_names).gather(source)]
