"""The command `roadlake check`, which verifies the lake and repairs it."""

import os
from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from roadlake.flows.commands.options import SiteOption, print_waiting, refresh_views_and_pages, site_flag
from roadlake.tasks.shared.text import format_count, format_days, format_list

if TYPE_CHECKING:
    from roadlake.data_lake.site import Site
    from roadlake.data_lake.store.inspection import Findings
    from roadlake.flows.repair import RepairOutcome

REPAIR_HELP = "Rebuild what the records and raw files allow, and name what they do not."
QUICK_HELP = "Only compare the data files' sizes, and do not read them."


def check(
    site: SiteOption = Path(),
    repair: Annotated[bool, typer.Option("--repair", help=REPAIR_HELP)] = False,
    quick: Annotated[bool, typer.Option("--quick", help=QUICK_HELP)] = False,
) -> None:
    """Verify the lake's records, data files and Delta logs. Without --repair, nothing is changed."""
    from roadlake.data_lake.store.inspection import find_corrupt_files, inspect
    from roadlake.flows.repair import list_problems
    from roadlake.flows.repair import repair as repair_lake
    from roadlake.tasks.orchestration.sites import open_site

    opened_site = open_site(site, may_be_damaged=True)
    storage = opened_site.lake.storage
    corrupt_keys = set() if quick else find_corrupt_files(storage)
    with _keep_writers_out(opened_site):
        findings = inspect(opened_site.lake, corrupt_keys)
        problems = list_problems(opened_site, findings)
        for problem in problems:
            _print_line("Damaged", f"{storage.uri(problem.key)} {problem.cause}.")
            if not repair:
                _print_line("", problem.remedy)
        if problems and not repair:
            count = format_count(len(problems), "problem")
            typer.echo(f"\nThe lake has {count}. To mend it:\n  roadlake check {site_flag(site)} --repair")
            raise typer.Exit(1)
        outcome = None
        if problems:
            outcome = repair_lake(opened_site, findings)
            _print_outcome(outcome)
            findings = inspect(opened_site.lake, corrupt_keys)
            if findings.is_sound and not outcome.lost:
                _print_line("Mended", format_count(len(problems), "problem"))
        if repair:
            _finish_interrupted_work(opened_site)
        _print_conclusion(opened_site, findings)
    if not findings.is_sound or (outcome and outcome.lost):
        raise typer.Exit(1)


def _keep_writers_out(site: "Site") -> AbstractContextManager[None]:
    """Take the lock, unless this user may only read the site."""
    from roadlake.data_lake.lock import write_lock

    if not os.access(site.private if site.private.exists() else site.path, os.W_OK):
        return nullcontext()
    return write_lock(site, print_waiting, recover=False)


def _finish_interrupted_work(site: "Site") -> None:
    """A killed repair may have mended everything, and left only the views behind."""
    from roadlake.data_lake.lock import write_lock

    if site.lake.exists():
        with write_lock(site, print_waiting):
            refresh_views_and_pages(site)


def _print_outcome(outcome: "RepairOutcome") -> None:
    days_by_step: dict[str, list[date]] = defaultdict(list)
    for step, day in outcome.rebuilt:
        days_by_step[step] += [day] if day else []
    for step, days in days_by_step.items():
        _print_line("Rebuilt", f"{step} {format_days(days)}".rstrip())
    for note in outcome.notes:
        _print_line("Note", note)
    for loss in outcome.lost:
        _print_line("Lost", loss)


def _print_conclusion(site: "Site", findings: "Findings") -> None:
    from roadlake.flows.repair import list_problems
    from roadlake.tasks.ingest.manifest import Manifest

    if not findings.is_sound:
        for problem in list_problems(site, findings):
            _print_line("Unmended", f"{site.lake.storage.uri(problem.key)} {problem.cause}.")
        return
    if lost_files := Manifest(site).files_with_lost_rows():
        _print_line("Note", f"A repair found rows of {format_list(lost_files)} lost. Put such files back in inbox/.")
    records = format_count(len(findings.records), "record")
    files = format_count(len(findings.listed_keys() & findings.stored.keys()), "data file")
    typer.echo(f"The lake is sound: {records} and {files}.")


def _print_line(label: str, text: str) -> None:
    from roadlake.flows.commands.output import escape_control_characters

    typer.echo(f"{label:<10} {escape_control_characters(text)}")
