"""Explains the days that a run did not compute: those that it had to skip, and a day whose readings did not come."""

from collections import defaultdict
from dataclasses import replace
from datetime import date, datetime, timedelta
from statistics import median_high

from roadlake.data_lake.newest_day import stray_days
from roadlake.data_lake.settings import Settings
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import PROBE_POINTS, READINGS
from roadlake.data_lake.time_zones import load_zone
from roadlake.tasks.orchestration.planner import Planner, RunRequest
from roadlake.tasks.shared.text import format_days
from roadlake.tasks.steps import STEPS

RECENT_DAYS = 14  # a day is compared with these days before it. A site without readings in them has no live feed.


def skipped_days(planner: Planner, request: RunRequest) -> list[str]:
    """Say which of the request's days are not up to date although no work is due for them, and what would help."""
    site = planner.site
    ingested = {day: record for day, record in site.lake.records("ingest").items() if request.covers(day)}
    if not ingested:
        detail = "for those days" if request.is_backfill else f"yet: raw files go in {site.inbox}"
        return [f"there are no readings {detail}"]

    rolled_back = {day for day, record in ingested.items() if record.kind == "rollback"}
    refused = {failure.day for failure in site.lake.failures() if failure.refused and failure.day in ingested}
    stale = set()
    lacking: dict[str, set[date]] = defaultdict(set)  # by the step whose result they lack
    for step in (STEPS[name] for name in request.steps if name in STEPS):
        for job in planner.jobs(step, request):
            if job.state == "rolled back":
                rolled_back.add(job.day)
            elif job.state == "stale" and not request.is_backfill and job.day < planner.refresh_from:
                stale.add(job.day)
        if step.needs not in request.steps and step.needs in STEPS:
            lacking[step.needs] |= ingested.keys() - set(site.lake.days(step.needs))

    days_by_reason = {
        "refused, until the readings or the expectations change: `roadlake status` says why": refused,
        "rolled back, until `roadlake run --force` covers them": rolled_back,
        "stale, but older than `run.refresh_days`: name them with --from and --to": stale - refused,
    }
    for name, days in lacking.items():
        state = "not prepared" if name == "prepare" else f"without a result of `{name}`"
        days_by_reason[f"{state}: add `{name}` to the steps"] = days - refused - rolled_back
    if request.first and request.last:
        span = range((request.last - request.first).days + 1)
        days_by_reason["no readings"] = {request.first + timedelta(offset) for offset in span} - ingested.keys()
    return [f"{format_days(filter(None, days))}: {reason}" for reason, days in days_by_reason.items() if days]


def due_day(settings: Settings, moment: datetime) -> date:
    """Return the newest day whose readings should have arrived by this moment."""
    return settings.schedule.due_day(moment.astimezone(load_zone(settings.timezone)).date())


def missing_readings(site: Site, day: date) -> str | None:
    """Say so if the day's readings have not arrived. A few stray rows do not count as its arrival."""
    row_count = _row_count(site, day)
    if not row_count:
        return f"No readings have arrived for {day}."
    if day in stray_days(replace(site, lake=site.lake.behind_rollbacks())):
        usual_count = median_high([_row_count(site, earlier_day) for earlier_day in recent_days(site, day)] or [0])
        comparison = f" of the usual {usual_count:,}" if usual_count > row_count else ""
        return f"Almost no readings have arrived for {day}: {row_count:,}{comparison}."
    return None


def recent_days(site: Site, day: date) -> list[date]:
    """Return the days with readings shortly before this one."""
    return site.lake.days("ingest", day - timedelta(RECENT_DAYS), day - timedelta(1))


def _row_count(site: Site, day: date) -> int:
    record = site.lake.behind_rollbacks().record("ingest", day)  # the readings of a rolled-back day did arrive
    return record.rows(READINGS.name) + record.rows(PROBE_POINTS.name) if record else 0
