"""Puts a day's report together."""

from collections import Counter, defaultdict
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from roadlake.data_lake.catalog.query import connect
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.estimation import TRAFFIC
from roadlake.data_lake.tables.prepare import DETECTOR_HEALTH, OBSERVED
from roadlake.data_lake.tables.summaries import TRAVEL_TIMES
from roadlake.models.arrays import Floats, mean_of_known
from roadlake.tasks.report import attention
from roadlake.tasks.report.corridors import pictures, travel_time_rows, trip_minutes
from roadlake.tasks.report.forecasts import forecast_charts
from roadlake.tasks.report.health import STATUSES, health_map
from roadlake.tasks.report.pages import PAGE
from roadlake.tasks.report.render import packed, render
from roadlake.tasks.report.scoreboard import scoreboard
from roadlake.tasks.report.station_days import StationDay, kind_of, usual_days
from roadlake.tasks.report.timeline import ChartAxis
from roadlake.tasks.shared.network import IS_RAMP, Road, corridors_of, stations_on
from roadlake.units import SECONDS_PER_DAY, SECONDS_PER_HOUR

SQL_MEMORY = "1GB"


def report_day(site: Site, day: date) -> Output:
    output = site.lake.output("report", day)
    measures = _measures(site, day)
    stations = stations_on(site, day)
    roads = [road for road in corridors_of(stations) if road.position_mi[-1] > 0]
    is_filled = bool(site.lake.days("impute", day, day))
    today = StationDay.read(site, TRAFFIC if is_filled else OBSERVED, day, stations["station_id"].to_list())
    span = today.span
    timeline = ChartAxis.over(site, day, span, stations.height)
    with_speeds = [road for road in roads if np.isfinite(today.of(road.ids).speed_mph).any()]
    driven = with_speeds if is_filled else []
    if not driven:
        output.note("No travel times: they need filled speeds at two mileposts of a corridor.")

    through = stations.filter(~IS_RAMP)["station_id"].to_list()
    lines = _lines(today, through, driven)
    earlier_days = usual_days(site, day)
    earlier = defaultdict(list)
    for other in earlier_days:
        then = StationDay.read(site, TRAFFIC, other, list(today.rows))
        for key, values in _lines(then, through, driven).items():
            earlier[key].append(timeline.by_the_clock(values, then.grid))
    charts = {key: timeline.against_usual(values, earlier[key], 2) for key, values in lines.items()}
    for road in driven:
        output.add(TRAVEL_TIMES, travel_time_rows(road, today, lines["trip", road.name], span))
    corridors = [
        _corridor(road, pictures(site, day, road, today, timeline), charts.get(("trip", road.name)), measures, timeline)
        for road in with_speeds
    ]

    health = site.lake.read(DETECTOR_HEALTH, day)
    alerts, scores = attention.alerts(site, day), scoreboard(site, day)
    output.facts |= _facts(today, health, measures["vmt_daily"], scores, is_filled)
    output.facts["alerts"] = [alert[:2] for alert in alerts]
    data = {
        "day": str(day),
        "time": timeline.for_charts(),
        "site": {name: charts["site", name] for name in ("flow", "speed") if np.isfinite(lines["site", name]).any()},
        "map": health_map(site, stations, roads, health),
        "forecasts": forecast_charts(site, day, today, timeline),
    }
    page = render(
        "day.html",
        site.units,
        day=day,
        facts=output.facts,
        alerts=alerts,
        usual={"days": len(earlier_days), "kind": kind_of(site, day)},
        part_of_day=timeline.part_of_day(),
        clocks_change=timeline.grid.size * timeline.grid.step_s != SECONDS_PER_DAY,
        corridors=sorted(corridors, key=lambda corridor: -round(corridor["delay_veh_h"] or 0)),
        repairs=measures["repair_list"].to_dicts(),
        suspects=health.filter(status="suspect").sort("detector_id").select("detector_id", "reason").rows(),
        scores=scores,
        notes=attention.notes(site, day),
        data=data,
    )
    output.blob(PAGE, page.encode())
    return output


def _measures(site: Site, day: date) -> dict[str, pl.DataFrame]:
    """From the analysts' own SQL, so that the page and the database cannot disagree."""
    queries = {
        "vmt_daily": "FROM vmt_daily ORDER BY corridor",
        "find_bottlenecks": "FROM find_bottlenecks() ORDER BY delay_veh_h DESC NULLS LAST, started_at, station_id",
        "repair_list": f"FROM repair_list(last_day := '{day}')",
    }
    with connect(site, queries, [day]) as db:
        db.execute(f"SET threads = 1; SET memory_limit = '{SQL_MEMORY}'")  # threads would add in any order
        return {name: db.sql(sql).pl() for name, sql in queries.items()}


def _lines(stations: StationDay, through: list[str], roads: list[Road]) -> dict[tuple[str, str], Floats]:
    """All that is drawn against a usual day, at every step. The site's lines leave the ramps out."""
    main = stations.of(through)
    return {
        ("site", "flow"): mean_of_known(main.flow_vph, 0),
        ("site", "speed"): mean_of_known(main.speed_mph, 0),  # a harmonic mean would follow the one slowest station
        **{("trip", road.name): trip_minutes(road, stations) for road in roads},
    }


def _corridor(
    road: Road,
    speeds: dict[str, Any],
    trips: dict[str, list[Any]] | None,
    measures: dict[str, pl.DataFrame],
    timeline: ChartAxis,
) -> dict[str, Any]:
    """Its row of the table, with the data of its charts."""
    spells = [
        {
            "station": spell["station_id"],
            "milepost": spell["milepost"],
            "span": [timeline.axis_ms(spell[end].timestamp()) for end in ("started_at", "ended_at")],
            "clock": " to ".join(timeline.clock(spell[end].timestamp()) for end in ("started_at", "ended_at")),
            "extent": round(spell["extent_mi"], 1),
            "delay": spell["delay_veh_h"] and round(spell["delay_veh_h"], 1),
            "observed": round(spell["observed_share"], 2),
        }
        for spell in measures["find_bottlenecks"].filter(corridor=road.name).iter_rows(named=True)
    ]
    totals = measures["vmt_daily"].filter(corridor=road.name)
    longest = {name: max(filter(None, (trips or {}).get(name, ())), default=None) for name in ("today", "usual")}
    return {
        **{name: totals[name].first() for name in ("vmt", "delay_veh_h", "observed_share")},
        "name": road.name,
        "length_mi": road.position_mi[-1],
        "longest": longest,
        "packed": packed({**speeds, "trips": trips, "bottlenecks": spells}),
    }


def _facts(
    today: StationDay, health: pl.DataFrame, vmt: pl.DataFrame, scores: list[dict[str, Any]], is_filled: bool
) -> dict[str, Any]:
    """The page's headline figures, which the index also draws as trends. None where there is none."""
    has_speed, has_flow = np.isfinite(today.speed_mph), np.isfinite(today.flow_vph)
    filled = (has_speed & ~today.speed_observed) | (has_flow & ~today.flow_observed)
    steps = int((has_speed | has_flow).sum())
    statuses = Counter(health["status"])
    vehicles = float(np.nansum(today.flow_vph, dtype=float)) * today.grid.step_s / SECONDS_PER_HOUR
    return {
        **{name: round(vmt[name].sum()) if vmt[name].count() else None for name in ("vmt", "delay_veh_h")},
        "vehicles": round(vehicles) if has_flow.any() else None,
        "observed_share": round(1 - int(filled.sum()) / steps, 4) if steps and is_filled else None,
        "detectors": {status: statuses[status] for status in STATUSES},
        "errors": {f"{entry.step} {entry.variable.name}": round(entry.published.mae, 3) for entry in scores},
    }
