"""The `report` step: computes a day's travel times and headline figures, and assembles its page."""

from calendar import SATURDAY, SUNDAY
from collections import Counter, defaultdict
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from roadlake.data_lake.catalog.query import connect
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.estimation import TRAFFIC
from roadlake.data_lake.tables.prepare import CLOSURES, DETECTOR_HEALTH, OBSERVED
from roadlake.data_lake.tables.summaries import TRAVEL_TIMES
from roadlake.models.arrays import Floats, mean_of_known
from roadlake.models.threads import in_threads
from roadlake.models.trips import instant_minutes, trajectory_minutes
from roadlake.tasks.report.causes import DayCauses, describe_spell
from roadlake.tasks.report.chart_axis import MIN_WHOLE_DAY_SHARE, ChartAxis, Line
from roadlake.tasks.report.charts import STATUSES, ChartData, forecast_charts, health_map, speed_heatmaps
from roadlake.tasks.report.day_alerts import day_alerts
from roadlake.tasks.report.pages import PAGE_BLOB
from roadlake.tasks.report.render import pack_json, render
from roadlake.tasks.report.road_notes import list_road_notes
from roadlake.tasks.report.scoreboard import ScoreboardEntry, scoreboard
from roadlake.tasks.report.spells import outage_alerts
from roadlake.tasks.report.station_day import StationDay, usual_days
from roadlake.tasks.shared.calendar import weekday_of
from roadlake.tasks.shared.disturbances import detected_disturbances, listed_disturbances, mark_periods
from roadlake.tasks.shared.network import IS_RAMP, Road, corridors_of, stations_on
from roadlake.tasks.steps import STEPS
from roadlake.units import SECONDS_PER_DAY, SECONDS_PER_HOUR

SQL_MEMORY_LIMIT = "1GB"  # beyond this DuckDB spills to disk
MAX_DISTURBED_SHARE = 0.1  # of the stations; events at fewer hardly move the site's means

# Names a series that is drawn against the usual day: ("site", "flow"), ("site", "speed") or ("trip", a corridor).
_SeriesKey = tuple[str, str]


class _DayMeasures(NamedTuple):
    """The day's rows of `vmt_daily`, `find_bottlenecks()` and `repair_list()`."""

    vmt: pl.DataFrame
    bottlenecks: pl.DataFrame
    repairs: pl.DataFrame


def report_day(site: Site, day: date) -> Output:
    """Store the day's travel times, its headline figures and its page, from whichever steps have a result."""
    output = site.lake.output("report", day)
    causes = DayCauses.read(site, day)
    inventory = stations_on(site, day)
    is_filled = bool(site.lake.days("impute", day, day))
    measures = _query_measures(site, day, has_corridors=bool(inventory["corridor"].count()))
    today = StationDay.read(site, TRAFFIC if is_filled else OBSERVED, day, inventory["station_id"].to_list())
    span = today.find_span()
    axis = ChartAxis.covering(site, day, span, inventory.height)

    roads = [road for road in corridors_of(inventory) if road.position_mi[-1] > 0]
    roads_with_speeds = [road for road in roads if np.isfinite(today.select(road.ids).speed_mph).any()]
    trip_roads = roads_with_speeds if is_filled else []
    if not trip_roads:
        output.note("No travel times: they need filled speeds at two mileposts of a corridor.")

    non_ramp_ids = inventory.filter(~IS_RAMP)["station_id"].to_list()
    drivable = today.drop_impassable(site.lake.read(CLOSURES, day), [road.ids for road in trip_roads])
    series = _compute_trips(drivable, trip_roads) | _compute_site_means(today, non_ramp_ids)
    earlier_days = usual_days(site, day)
    earlier_series = _read_earlier_series(site, day, earlier_days, inventory, non_ramp_ids, trip_roads, axis)
    lines = {key: axis.compare_with_usual(values, earlier_series[key]) for key, values in series.items()}
    for road in trip_roads:
        output.add(TRAVEL_TIMES, _travel_time_rows(road, drivable, series["trip", road.name])[span])

    def describe(road: Road) -> dict[str, Any]:
        pictures = speed_heatmaps(site, day, road, today, axis) | causes.marks(road.name, axis)
        return _describe_corridor(road, pictures, lines.get(("trip", road.name)), measures, axis)

    corridors = in_threads(describe, roads_with_speeds)
    corridors.sort(key=lambda corridor: -round(corridor["delay_veh_h"] or 0))

    health = site.lake.read(DETECTOR_HEALTH, day)
    alerts = day_alerts(site, day, outage_alerts(site, day, today, corridors_of(inventory), axis))
    scores = scoreboard(site, day)
    output.facts |= _headline_figures(today, health, measures.vmt, scores, is_filled)
    output.facts["unusual"] = causes.list_unusual(output.facts["delay_veh_h"])
    output.facts["alerts"] = [(alert.kind, alert.text) for alert in alerts]

    chart_data = {
        "day": str(day),
        "time": axis.to_json(),
        "site": {name: lines["site", name] for name in ("flow", "speed") if np.isfinite(series["site", name]).any()},
        "map": health_map(site, inventory, roads, health),
        "forecasts": forecast_charts(site, day, today, axis, measures.bottlenecks["station_id"].to_list()),
    }
    page = render(
        "day.html",
        site.units,
        day=day,
        facts=output.facts,
        alerts=alerts,
        usual={"days": len(earlier_days), "day_type": _name_day_type(site, day)},
        partial_day=axis.describe_partial_day(),
        clocks_change=axis.grid.size * axis.grid.step_s != SECONDS_PER_DAY,
        road_notes=list_road_notes(site, day, today, axis, causes.events),
        delay_by_cause=causes.split_delay(output.facts["delay_veh_h"]),
        has_queues=causes.is_done,
        corridors=corridors,
        repairs=measures.repairs.to_dicts(),
        suspects=health.filter(status="suspect").sort("detector_id").select("detector_id", "reason").rows(),
        scores=scores,
        notes=_collect_notes(site, day),
        data=chart_data,
    )
    output.blob(PAGE_BLOB, page.encode())
    return output


def _query_measures(site: Site, day: date, has_corridors: bool) -> _DayMeasures:
    """Run the same SQL that analysts use, so that the page and the database cannot disagree."""
    corridor_measures = ["vmt_daily", "find_bottlenecks"] if has_corridors else []
    with connect(site, [*corridor_measures, "repair_list"], [day]) as db:
        # Several threads would add in any order, and the last digits would vary.
        db.execute(f"SET threads = 1; SET memory_limit = '{SQL_MEMORY_LIMIT}'")
        repairs = db.sql(f"FROM repair_list(last_day := '{day}')").pl()
        if not has_corridors:  # merely planning the other queries would be half of a small site's report
            no_rows = pl.DataFrame(schema={"vmt": pl.Float64, "delay_veh_h": pl.Float64, "station_id": pl.String})
            return _DayMeasures(no_rows, no_rows, repairs)
        worst_first = "delay_veh_h DESC NULLS LAST, started_at, station_id"
        return _DayMeasures(
            vmt=db.sql("FROM vmt_daily ORDER BY corridor").pl(),
            bottlenecks=db.sql(f"FROM find_bottlenecks() ORDER BY {worst_first}").pl(),
            repairs=repairs,
        )


# Travel times, and the comparison with the usual day


def _compute_site_means(stations: StationDay, non_ramp_ids: list[str]) -> dict[_SeriesKey, Floats]:
    """Return the site's mean flow and speed at every step of the day."""
    non_ramps = stations.select(non_ramp_ids)
    return {
        ("site", "flow"): mean_of_known(non_ramps.flow_vph, 0),
        # This is an arithmetic mean on purpose. A harmonic mean would follow the one slowest station.
        ("site", "speed"): mean_of_known(non_ramps.speed_mph, 0),
    }


def _compute_trips(stations: StationDay, roads: list[Road]) -> dict[_SeriesKey, Floats]:
    """Return each corridor's travel time in minutes, at every step of the day."""
    series = {}
    for road in roads:
        stretches = road.stretches
        speed_mph = stretches.trip_speeds(stations.select(road.ids).speed_mph)
        series["trip", road.name] = trajectory_minutes(stretches.length_mi, speed_mph, stations.grid.step_s)
    return series


def _read_earlier_series(
    site: Site,
    day: date,
    earlier_days: list[date],
    inventory: pl.DataFrame,
    non_ramp_ids: list[str],
    roads: list[Road],
    axis: ChartAxis,
) -> dict[_SeriesKey, list[Floats]]:
    """Compute the same series for earlier days, at the clock times of `axis` and without the hours of events.

    One day is in memory at a time.
    """
    ids = inventory["station_id"].to_list()
    periods = pl.concat(
        [listed_disturbances(site, day, earlier_days), detected_disturbances(site, earlier_days, inventory)]
    )
    series = defaultdict(list)
    for earlier_day in earlier_days:
        stations = StationDay.read(site, TRAFFIC, earlier_day, ids)
        disturbed = mark_periods(periods, ids, stations.grid.seconds, stations.grid.step_s)
        day_series = _compute_site_means(stations, non_ramp_ids)
        for values in day_series.values():
            values[disturbed.sum(axis=0) > MAX_DISTURBED_SHARE * len(ids)] = np.nan
        stations.speed_mph[disturbed] = np.nan
        for key, values in (_compute_trips(stations, roads) | day_series).items():
            series[key].append(axis.align_by_clock(values, stations.grid))
        del stations
    return series


def _travel_time_rows(road: Road, stations: StationDay, travel_time_min: Floats) -> pl.DataFrame:
    """Return a corridor's rows of `travel_times`, for a departure at every step of the day."""
    on_road = stations.select(road.ids)
    stretches = road.stretches
    length_mi = stretches.length_mi
    columns = {
        "travel_time_min": travel_time_min,
        "instant_travel_time_min": instant_minutes(length_mi, stretches.trip_speeds(on_road.speed_mph)),
        "observed_share": np.average(stretches.spread(on_road.speed_observed, False), axis=0, weights=length_mi),
    }
    return on_road.grid.frame([road.name], columns, key="corridor").with_columns(length_mi=length_mi.sum())


def _name_day_type(site: Site, day: date) -> str:
    return {SATURDAY: "Saturday", SUNDAY: "Sunday"}.get(weekday_of(site, day), "weekday")


# The page's tables and text


def _describe_corridor(
    road: Road, pictures: ChartData, trip_lines: dict[str, Line] | None, measures: _DayMeasures, axis: ChartAxis
) -> dict[str, Any]:
    """Return a corridor's row of the page's table, with the data of its charts."""
    totals = measures.vmt.filter(corridor=road.name)
    spells = measures.bottlenecks.filter(corridor=road.name).iter_rows(named=True)
    bottlenecks = [describe_spell(spell, axis) for spell in spells]
    return {
        "name": road.name,
        "length_mi": road.position_mi[-1],
        "vmt": totals["vmt"].first(),
        "delay_veh_h": totals["delay_veh_h"].first(),
        "observed_share": totals["observed_share"].first(),
        "part_day_hours": totals.filter(~pl.col("is_whole_day"))["hours"].first(),
        "longest_trip_min": _longest_trip_min(trip_lines, "today"),
        "usual_longest_trip_min": _longest_trip_min(trip_lines, "usual"),
        "packed": pack_json({**pictures, "trips": trip_lines, "bottlenecks": bottlenecks}),
    }


def _longest_trip_min(trip_lines: dict[str, Line] | None, name: str) -> float | None:
    line = trip_lines.get(name, []) if trip_lines else []
    return max((minutes for minutes in line if minutes), default=None)


def _headline_figures(
    today: StationDay, health: pl.DataFrame, vmt: pl.DataFrame, scores: list[ScoreboardEntry], is_filled: bool
) -> dict[str, Any]:
    """Return the figures at the top of the page, with None for an unknown one.

    They are stored as the record's `facts`, from which the index draws its trends. So the keys must not change.
    """
    has_speed = np.isfinite(today.speed_mph)
    has_flow = np.isfinite(today.flow_vph)
    value_count = int((has_speed | has_flow).sum())
    is_empty_road = today.flow_observed & (today.flow_vph == 0)  # it has no speed to observe
    filled_count = int(((has_speed & ~today.speed_observed & ~is_empty_road) | (has_flow & ~today.flow_observed)).sum())
    vehicles = float(np.nansum(today.flow_vph, dtype=float)) * today.grid.step_s / SECONDS_PER_HOUR
    hours = (has_speed | has_flow).any(axis=0).sum() * today.grid.step_s / SECONDS_PER_HOUR
    is_part_day = 0 < hours < MIN_WHOLE_DAY_SHARE * today.grid.size * today.grid.step_s / SECONDS_PER_HOUR
    status_counts = Counter(health["status"])
    return {
        "vmt": _round_total(vmt["vmt"]),
        "delay_veh_h": _round_total(vmt["delay_veh_h"]),
        "vehicles": round(vehicles) if has_flow.any() else None,
        "observed_share": round(1 - filled_count / value_count, 4) if value_count and is_filled else None,
        "part_day_hours": round(float(hours), 1) if is_part_day else None,
        "detectors": {status: status_counts[status] for status in STATUSES},
        "errors": {f"{entry.step} {entry.variable.name}": round(entry.published.mae, 3) for entry in scores},
    }


def _round_total(values: pl.Series) -> int | None:
    return round(values.sum()) if values.count() else None


def _collect_notes(site: Site, day: date) -> list[tuple[str, str]]:
    """Return what each step skipped or assumed on the day, as (step, note)."""
    notes = []
    for step in STEPS["report"].reads:
        if record := site.lake.record(step, day):
            # The notes of `ingest` speak of the files' own units. The others may be older than the site's setting.
            notes += [(step, note if step == "ingest" else site.units.reword(note)) for note in record.notes]
    return notes
