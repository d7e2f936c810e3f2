"""The commands that look after the lake: `roadlake status`, `versions`, `rollback` and `vacuum`."""

from collections import defaultdict
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from roadlake.data_lake.errors import UsageError
from roadlake.flows.commands.options import (
    DateOption,
    FormatOption,
    FromOption,
    SiteOption,
    ToOption,
    open_site_with_views,
    parse_day,
    parse_days,
    print_waiting,
    site_flag,
)
from roadlake.tasks.steps import STEP_NAMES, STEPS

if TYPE_CHECKING:
    from roadlake.data_lake.site import Site
    from roadlake.tasks.orchestration.planner import Job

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
    from roadlake.flows.summary import describe_unreadable_files, format_days
    from roadlake.tasks.ingest import unreadable_files

    _print_status_line("ingest", "done", format_days(site.lake.days("ingest")) or "no readings yet")
    if ingest_is_pending(site):
        _print_status_line("ingest", "to do", "files are new or changed")
    for line in describe_unreadable_files(unreadable_files(site)):
        _print_status_line("ingest", "unreadable", line)


def _print_step_status(step: str, jobs: list["Job"]) -> None:
    """Print one line for all the days that have the same state and cause."""
    from roadlake.flows.summary import format_days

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
    run_id: Annotated[str | None, typer.Argument(help="A run from `roadlake versions`; by default the last.")] = None,
    site: SiteOption = Path(),
    day: DateOption = None,
    first: FromOption = None,
    last: ToOption = None,
) -> None:
    """Undo a run: its days return to what they were before it, and stay so until `run --force`."""
    from roadlake.data_lake.lock import write_lock
    from roadlake.data_lake.store.history import roll_back, runs
    from roadlake.flows.summary import format_days
    from roadlake.tasks.orchestration.planner import RunRequest
    from roadlake.tasks.report.pages import write_pages

    request = RunRequest(*parse_days(day, first, last))
    opened_site = open_site_with_views(site)
    with write_lock(opened_site, print_waiting):
        records_by_run = {}  # the runs that wrote any of the requested days, oldest first
        for candidate_id, records in runs(opened_site.lake).items():
            if any(record.step in STEP_NAMES and record.day and request.covers(record.day) for record in records):
                records_by_run[candidate_id] = records
        run_id = run_id or next(reversed(records_by_run), None)
        if run_id not in records_by_run:
            problem = f'"{run_id}" wrote none of those days' if run_id else "there is no run to undo"
            raise UsageError(f"{problem}. `roadlake versions` lists the runs.")
        restored = roll_back(opened_site.lake, records_by_run[run_id], STEP_NAMES, request.covers)
        write_pages(opened_site)
    open_site_with_views(site)  # rebuilds the views over the restored files
    days = sorted({record.day for record in restored if record.day})
    typer.echo(f"Rolled back run {run_id}: {format_days(days)}. To compute those days again:")
    typer.echo(f"  roadlake run {site_flag(site)} --force --from {days[0]} --to {days[-1]}")


def vacuum(
    site: SiteOption = Path(),
    keep_days: Annotated[
        float, typer.Option(min=0, max=36500, help="Keep the versions that were replaced within this many days.")
    ] = 7,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would be deleted.")] = False,
) -> None:
    """Delete old versions to free their space. The current versions always stay."""
    from roadlake.data_lake.catalog.database import refresh, set_aside_note
    from roadlake.data_lake.lock import write_lock
    from roadlake.data_lake.store.history import vacuum as delete_old_files

    opened_site = open_site_with_views(site)
    with write_lock(opened_site, print_waiting):
        old_database = refresh(opened_site)  # the views must not name a file that is about to be deleted
        if old_database:
            typer.echo(set_aside_note(old_database), err=True)
        files = delete_old_files(opened_site.lake, timedelta(keep_days), dry_run)
    megabytes = sum(file.size for file in files) / 1e6
    typer.echo(f"{'Would free' if dry_run else 'Freed'} {megabytes:,.1f} MB in {len(files):,} files.")
