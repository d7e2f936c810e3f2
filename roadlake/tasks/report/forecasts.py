"""The day's forecasts beside what happened, at the stations where the most happened."""

from datetime import date
from typing import Any

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.forecast import FORECASTS
from roadlake.models.arrays import mean_of_known
from roadlake.tasks.report.render import packed
from roadlake.tasks.report.station_days import StationDay, mean_speed
from roadlake.tasks.report.timeline import ChartAxis, fold, plain
from roadlake.tasks.shared.grid import Grid

MAX_STATIONS = 12
HORIZONS_MIN = (15, 30, 60)
VARIABLES = {"speed": "speed{}_mph", "flow": "flow{}_vph"}
_PARTS = {"forecast": "", "low": "_p10", "high": "_p90"}


def forecast_charts(site: Site, day: date, stations: StationDay, timeline: ChartAxis) -> dict[str, Any] | None:
    forecasts = site.lake.scan(FORECASTS, day)
    issued = forecasts.select("station_id", "horizon_min", "interval_s").unique().collect(engine="streaming")
    if issued.is_empty() or issued["interval_s"][0] % site.settings.step_s:
        return None
    ids = _eventful(stations, set(issued["station_id"]), timeline)
    offered = sorted(set(issued["horizon_min"]))
    horizons = sorted({min(offered, key=lambda minutes: abs(minutes - wanted)) for wanted in HORIZONS_MIN})
    rows = forecasts.filter(pl.col("station_id").is_in(ids), pl.col("horizon_min").is_in(horizons)).collect()
    grid = Grid.whole_day(site, day, issued["interval_s"][0])
    width = round(grid.step_s / stations.grid.step_s)
    observed = stations.of(ids).observed()
    speed_mph, flow_vph = fold(observed.speed_mph, width), fold(observed.flow_vph, width)
    happened = {"speed": mean_speed(speed_mph, flow_vph, -1), "flow": mean_of_known(flow_vph, -1)}
    columns = [column.format(part) for column in VARIABLES.values() for part in _PARTS.values()]
    ahead = {minutes: grid.arrays(rows.filter(horizon_min=minutes), ids, columns) for minutes in horizons}

    def lines(row: int, variable: str) -> dict[str, Any]:
        column = VARIABLES[variable]
        by_horizon = {
            str(minutes): {name: plain(arrays[column.format(part)][row], 0) for name, part in _PARTS.items()}
            for minutes, arrays in ahead.items()
        }
        return {"happened": plain(happened[variable][row], 0), **by_horizon}

    variables = [name for name, column in VARIABLES.items() if rows[column.format("")].count()]
    if not variables:
        return None
    return {
        "start": timeline.axis_ms(grid.start_s),
        "step": 1000 * grid.step_s,
        "ids": ids,
        "horizons": horizons,
        "variables": variables,
        "lines": packed([{variable: lines(row, variable) for variable in variables} for row in range(len(ids))]),
    }


def _eventful(stations: StationDay, forecast_ids: set[str], timeline: ChartAxis) -> list[str]:
    """Those where changes of speed met the most traffic; lacking flows or speeds, where the other varied most."""

    def spread(name: str) -> tuple[float, ...]:
        own = stations.of([name]).observed()
        speed, flow = (mean_of_known(timeline.folded(values[0]), -1) for values in (own.speed_mph, own.flow_vph))
        speed_change, flow_change = (np.abs(line - mean_of_known(line, 0)) for line in (speed, flow))
        return tuple(float(np.nansum(change)) for change in (speed_change * flow, speed_change, flow_change))

    return sorted(sorted(forecast_ids & stations.rows.keys()), key=spread, reverse=True)[:MAX_STATIONS]
