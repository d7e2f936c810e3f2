"""`roadlake versions`, `rollback` and `vacuum`."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from roadlake.data_lake.errors import UsageError
from roadlake.flows.commands.options import (
    DateOption,
    FormatOption,
    FromOption,
    SiteOption,
    ToOption,
    enter_site,
    parse_day,
    parse_days,
    say_waiting,
    site_flag,
)

_RUNS = """
    SELECT run_id, max(written_at) AS ended_at, bool_or(is_rollback) AS is_rollback, min(day) AS first_day,
        max(day) AS last_day, string_agg(DISTINCT step, ',' ORDER BY step) FILTER (day IS NOT NULL) AS steps,
        sum(rows)::BIGINT AS rows, max(code_version) AS code_version
    FROM versions GROUP BY run_id ORDER BY ended_at DESC
"""
_ONE_DAY = """
    SELECT table_name, version, written_at, run_id, rows, is_current, code_version, settings_hash, record
    FROM versions WHERE day = '{day}' ORDER BY written_at DESC, table_name
"""


def versions(site: SiteOption = Path(), day: DateOption = None, format: FormatOption = "table") -> None:
    """List the runs that wrote the lake, newest first; with --date, every version of that day's tables."""
    from roadlake.data_lake.catalog.query import query
    from roadlake.flows.commands.rows import write_rows

    sql = _RUNS if day is None else _ONE_DAY.format(day=parse_day(day, "--date"))
    write_rows(query(enter_site(site), sql), format)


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
    from roadlake.flows.summary import spans
    from roadlake.tasks.orchestration.planner import RunRequest
    from roadlake.tasks.report.pages import write_pages
    from roadlake.tasks.steps import STEP_NAMES

    covers = RunRequest(*parse_days(day, first, last)).covers
    opened = enter_site(site)
    with write_lock(opened, say_waiting):
        known = {
            name: run
            for name, run in runs(opened.lake).items()
            if any(record.step in STEP_NAMES and record.day and covers(record.day) for record in run)
        }
        run_id = run_id or next(reversed(known), None)
        if run_id not in known:
            which = f'"{run_id}" wrote none of those days' if run_id else "there is no run to undo"
            raise UsageError(f"{which}. `roadlake versions` lists the runs.")
        restored = roll_back(opened.lake, known[run_id], STEP_NAMES, covers)
        write_pages(opened)
    enter_site(site)
    days = sorted({record.day for record in restored if record.day})
    typer.echo(f"Rolled back run {run_id}: {spans(days)}. To compute those days again:")
    typer.echo(f"  roadlake run {site_flag(site)} --force --from {days[0]} --to {days[-1]}")


def vacuum(
    site: SiteOption = Path(),
    keep_days: Annotated[float, typer.Option(min=0, max=36500, help="Keep what was replaced this recently.")] = 7,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would go.")] = False,
) -> None:
    """Free the space of old versions. The current ones always stay."""
    from roadlake.data_lake.catalog.database import refresh, set_aside_note
    from roadlake.data_lake.lock import write_lock
    from roadlake.data_lake.store.history import vacuum as delete_old_files

    opened = enter_site(site)
    with write_lock(opened, say_waiting):
        if aside := refresh(opened):  # the views must not name a file that is about to go
            typer.echo(set_aside_note(aside), err=True)
        files = delete_old_files(opened.lake, timedelta(keep_days), dry_run)
    megabytes = sum(file.size for file in files) / 1e6
    typer.echo(f"{'Would free' if dry_run else 'Freed'} {megabytes:,.1f} MB in {len(files):,} files.")
