"""The commands that look after the lake: `roadlake status`, `versions`, `rollback` and `vacuum`."""

import os
from collections import defaultdict
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from roadlake.data_lake.errors import UsageError
from roadlake.flows.commands.options import (
    OWN_PROCESS,
    DateOption,
    FormatOption,
    FromOption,
    SiteOption,
    ToOption,
    open_site_with_views,
    parse_day,
    parse_days,
    print_waiting,
    refresh_views_and_pages,
    site_flag,
)
from roadlake.tasks.shared.text import format_days, format_list
from roadlake.tasks.steps import STEP_NAMES, STEPS

if TYPE_CHECKING:
    from roadlake.data_lake.site import Site
    from roadlake.data_lake.store.lake import Lake
    from roadlake.data_lake.store.record import Record
    from roadlake.data_lake.store.rollback import RollbackPlan
    from roadlake.tasks.orchestration.planner import Job, RunRequest

_RUNS_SQL = """
    SELECT run_id, max(written_at) AS ended_at, bool_or(is_rollback) AS is_rollback, min(day) AS first_day,
        max(day) AS last_day, string_agg(DISTINCT step, ',' ORDER BY step) FILTER (day IS NOT NULL) AS steps,
        sum(rows)::BIGINT AS rows, max(code_version) AS code_version
    FROM versions GROUP BY run_id ORDER BY ended_at DESC
"""
_DAY_VERSIONS_SQL = """
    SELECT table_name, version, written_at, run_id, rows, is_current, code_version, settings_hash, record
    FROM versions WHERE day = '{day}' ORDER BY written_at DESC, table_name
"""


def status(site: SiteOption = Path()) -> None:
    """Show what is done, out of date or failed."""
    from roadlake.tasks.orchestration.planner import Planner

    opened_site = open_site_with_views(site)
    _print_ingest_status(opened_site)
    for failure in opened_site.lake.failures():
        if failure.day is None:
            _print_status_line(failure.step, "failed", failure.message)

    planner = Planner(opened_site)
    old_stale_days: list[date] = []
    for step in STEPS.values():
        jobs = planner.jobs(step)
        _print_step_status(step.name, jobs)
        old_stale_days += [job.day for job in jobs if job.state == "stale" and job.day < planner.refresh_from]
    if old_stale_days:
        typer.echo(f"\nA run without dates skips stale days before {planner.refresh_from}. To backfill them:")
        typer.echo(f"  roadlake run {site_flag(site)} --from {min(old_stale_days)} --to {max(old_stale_days)}")


def _print_ingest_status(site: "Site") -> None:
    from roadlake.flows.pipeline import ingest_is_pending
    from roadlake.flows.summary import describe_unreadable_files
    from roadlake.tasks.ingest import unreadable_files

    _print_status_line("ingest", "done", format_days(site.lake.days("ingest")) or "no readings yet")
    pinned_days = [day for day, record in site.lake.records("ingest").items() if record.kind == "rollback"]
    if pinned_days:
        _print_status_line("ingest", "rolled back", f"{format_days(pinned_days)}: new files are stored, but not shown")
    if ingest_is_pending(site):
        _print_status_line("ingest", "to do", "files are new or changed")
    for line in describe_unreadable_files(unreadable_files(site)):
        _print_status_line("ingest", "unreadable", line)


def _print_step_status(step: str, jobs: list["Job"]) -> None:
    """Print one line for all the days that have the same state and cause."""
    days_by_status: dict[tuple[str, str], list[date]] = defaultdict(list)
    for job in jobs:
        label = "to do" if job.state in ("new", "changed") else job.state
        days_by_status[label, job.cause].append(job.day)
    for (state, cause), days in days_by_status.items():
        _print_status_line(step, state, f"{format_days(days)}: {cause}" if cause else format_days(days))


def _print_status_line(step: str, state: str, text: str) -> None:
    from roadlake.flows.commands.output import escape_control_characters

    typer.echo(f"{step:<12} {state:<12} {escape_control_characters(text)}")


def versions(site: SiteOption = Path(), day: DateOption = None, format: FormatOption = "table") -> None:
    """List the runs that wrote the lake, newest first; with --date, every version of that day's tables."""
    from roadlake.data_lake.catalog.query import query
    from roadlake.flows.commands.output import write_rows

    sql = _RUNS_SQL if day is None else _DAY_VERSIONS_SQL.format(day=parse_day(day, "--date"))
    opened_site = open_site_with_views(site)
    write_rows(query(opened_site, sql), format, opened_site.settings.timezone)


def rollback(
    context: typer.Context,
    run_id: Annotated[str | None, typer.Argument(help="A run from `roadlake versions`; by default the last.")] = None,
    site: SiteOption = Path(),
    day: DateOption = None,
    first: FromOption = None,
    last: ToOption = None,
) -> None:
    """Undo a run: its days return to what they were before it, and stay so until `run --force`."""
    from roadlake.data_lake.lock import write_lock
    from roadlake.data_lake.store.history import plan_rollback
    from roadlake.data_lake.store.rollback import carry_out, mark_reported
    from roadlake.flows.preconditions import refuse_rollback_across_zones
    from roadlake.tasks.orchestration.planner import RunRequest

    request = RunRequest(*parse_days(day, first, last))
    opened_site = open_site_with_views(site)
    lake = opened_site.lake
    with write_lock(opened_site, print_waiting):
        plan = _find_killed_rollback(lake, run_id, request)  # taking the lock has finished it
        if plan:
            typer.echo("The last rollback was interrupted. It is finished now, and nothing further was undone.")
        else:
            plan = plan_rollback(lake, _find_run(lake, run_id, request), STEP_NAMES, request.covers)
            refuse_rollback_across_zones(opened_site, plan)
            carry_out(lake, plan)
        refresh_views_and_pages(opened_site)
        typer.echo(f"Rolled back run {plan.undone_run_id}: {format_days(plan.days)}. To compute those days again:")
        typer.echo(f"  roadlake run {site_flag(site)} --force --from {plan.days[0]} --to {plan.days[-1]}")
        mark_reported(lake)
        if context.obj == OWN_PROCESS:
            # A normal exit takes a moment. A kill within it would look like a failure, and a repeat would undo all.
            os._exit(0)


def _find_killed_rollback(lake: "Lake", run_id: str | None, request: "RunRequest") -> "RollbackPlan | None":
    """Return the plan of a killed rollback that this command repeats, unless a forced run has ended it since."""
    from roadlake.data_lake.store.rollback import unreported_rollback

    plan = unreported_rollback(lake)
    if plan is None or run_id not in (None, plan.undone_run_id) or not all(map(request.covers, plan.days)):
        return None
    shown = (lake.record(restored.step, restored.day) for restored in plan.restores)
    return plan if any(record and record.kind == "rollback" for record in shown) else None


def _find_run(lake: "Lake", run_id: str | None, request: "RunRequest") -> list["Record"]:
    """Return the records of the named run, or else of the last that wrote any requested day and was no repair."""
    from roadlake.data_lake.store.history import runs
    from roadlake.data_lake.store.record import REPAIR_SUFFIX

    for candidate_id, records in reversed(runs(lake).items()):
        is_meant = candidate_id == run_id if run_id else not candidate_id.endswith(REPAIR_SUFFIX)
        if is_meant and any(one.step in STEP_NAMES and one.day and request.covers(one.day) for one in records):
            return records
    problem = f'"{run_id}" wrote none of those days' if run_id else "there is no run to undo"
    raise UsageError(f"{problem}. `roadlake versions` lists the runs.")


def vacuum(
    site: SiteOption = Path(),
    keep_days: Annotated[
        float, typer.Option(min=0, max=36500, help="Keep the versions that were replaced within this many days.")
    ] = 7,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would be deleted.")] = False,
) -> None:
    """Delete old versions to free their space. The current versions always stay."""
    from roadlake.data_lake.lock import write_lock
    from roadlake.data_lake.store.vacuum import delete_unneeded, plan_vacuum

    opened_site = open_site_with_views(site)
    with write_lock(opened_site, print_waiting):
        plan = plan_vacuum(opened_site.lake, timedelta(keep_days))
        refresh_views_and_pages(opened_site)  # the views must not name a file that is about to be deleted
        if not dry_run:
            delete_unneeded(opened_site.lake, plan)
    megabytes = sum(file.size for file in plan.unneeded) / 1e6
    typer.echo(f"{'Would free' if dry_run else 'Freed'} {megabytes:,.1f} MB in {len(plan.unneeded):,} files.")
    if plan.unaccounted:
        kept = format_list(sorted(opened_site.lake.storage.uri(file.key) for file in plan.unaccounted))
        typer.echo(f"Kept {kept}. No version lists them, and nothing shows that a run left them behind.")
