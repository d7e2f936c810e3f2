"""`roadlake query` and `status`. Neither changes the lake or imports Prefect."""

from collections import defaultdict
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from roadlake.flows.commands.options import FormatOption, SiteOption, enter_site, parse_time, site_flag

SQL_HELP = 'One SELECT, in quotes. "SHOW TABLES" lists the views, and "DESCRIBE traffic" the columns of one.'


def query(
    sql: Annotated[str, typer.Argument(metavar="SQL", help=SQL_HELP)],
    site: SiteOption = Path(),
    format: FormatOption = "table",
    as_of: Annotated[str | None, typer.Option(metavar="TIME", help="Read the lake as it was at that time.")] = None,
) -> None:
    """Run SQL on the site's views."""
    from roadlake.data_lake.catalog.query import query as run_query
    from roadlake.data_lake.store.history import lake_as_of
    from roadlake.flows.commands.rows import write_rows

    opened = enter_site(site)
    if as_of is not None:
        opened = replace(opened, lake=lake_as_of(opened.lake, parse_time(as_of, "--as-of", opened)))
    write_rows(run_query(opened, sql), format)


def status(site: SiteOption = Path()) -> None:
    """Show what is done, out of date or failed."""
    from roadlake.flows.commands.rows import printable
    from roadlake.flows.pipeline import ingest_is_pending
    from roadlake.flows.summary import spans, unreadable_lines
    from roadlake.tasks.ingest import unreadable_files
    from roadlake.tasks.orchestration.planner import Planner
    from roadlake.tasks.steps import STEPS

    def say(step: str, state: str, text: str) -> None:
        typer.echo(f"{step:<12} {state:<12} {printable(text)}")

    opened = enter_site(site)
    say("ingest", "done", spans(opened.lake.days("ingest")) or "no readings yet")
    if ingest_is_pending(opened):
        say("ingest", "to do", "files are new or changed")
    for line in unreadable_lines(unreadable_files(opened)):
        say("ingest", "unreadable", line)
    for failure in opened.lake.failures():
        if failure.day is None:
            say(failure.step, "failed", failure.message)
    planner = Planner(opened)
    too_old: list[date] = []
    for step in STEPS.values():
        groups: dict[tuple[str, str], list[date]] = defaultdict(list)
        for job in planner.jobs(step):
            groups["to do" if job.state in ("new", "changed") else job.state, job.cause].append(job.day)
            if job.state == "stale" and job.day < planner.refresh_from:
                too_old.append(job.day)
        for (state, cause), days in groups.items():
            say(step.name, state, f"{spans(days)}: {cause}" if cause else spans(days))
    if too_old:
        typer.echo(f"\nA plain run leaves stale days before {planner.refresh_from} alone. To refresh them:")
        typer.echo(f"  roadlake run {site_flag(site)} --from {min(too_old)} --to {max(too_old)}")
