"""A run started from a terminal: progress bars, then a short summary. Prefect starts only if there is work."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from importlib import import_module
from logging.handlers import RotatingFileHandler

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from roadlake.data_lake.gate import check_suites
from roadlake.data_lake.lock import write_lock
from roadlake.data_lake.site import Site
from roadlake.flows import server, summary
from roadlake.flows.commands.options import print_waiting
from roadlake.flows.commands.output import escape_control_characters
from roadlake.flows.pipeline import Listener, Outcome, has_work, refresh_views
from roadlake.tasks.orchestration.planner import RunRequest

LOG_FILE = "roadlake.log"
MAX_LOG_BYTES = 5_000_000  # then it is rotated, and one older file is kept


def run_in_terminal(site: Site, request: RunRequest, verbose: bool) -> bool:
    """Do the run, print its summary, and return whether everything succeeded."""
    with write_lock(site, print_waiting):
        if has_work(site, request):
            outcome = _run_with_prefect(site, request, verbose)
        else:
            outcome = Outcome()
            refresh_views(site, outcome)
    _print_summary(site, request, outcome)
    return outcome.ok


def _run_with_prefect(site: Site, request: RunRequest, verbose: bool) -> Outcome:
    server.configure_prefect(site)
    if "prepare" in request.steps:
        check_suites(site.path)
    if not verbose:
        os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "CRITICAL"
    with server.find_or_start_server(site) as wait_until_ready, _show_progress() as listener:
        listener.step_started("starting", 1)
        # These imports take seconds, so they are done while the server starts.
        from roadlake.flows.deployments import flush_to_server, run_terminal_flow

        _log_to_file(site)
        if "prepare" in request.steps and site.settings.run.dask is None:
            import_module("great_expectations")
        wait_until_ready()
        listener.job_ended("starting")
        try:
            return run_terminal_flow(site, request, listener)
        finally:
            flush_to_server()


def _log_to_file(site: Site) -> None:
    handler = RotatingFileHandler(site.private / LOG_FILE, maxBytes=MAX_LOG_BYTES, backupCount=1, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    logging.getLogger().addHandler(handler)
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # a full disk is reported once, in the summary


class _ProgressBars(Listener):
    """A bar for each step. If the output is not a terminal, a line is printed instead when a step ends."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._bar_ids: dict[str, TaskID] = {}

    def step_started(self, step: str, job_count: int) -> None:
        self._bar_ids[step] = self._progress.add_task(step, total=job_count)

    def job_ended(self, step: str) -> None:
        self._progress.advance(self._bar_ids[step])
        bar = self._progress.tasks[self._bar_ids[step]]
        if bar.finished and self._progress.disable:
            print(f"{step}: {bar.completed:.0f} of {bar.total:.0f}, {bar.elapsed:.0f} s", file=sys.stderr)


@contextmanager
def _show_progress() -> Iterator[Listener]:
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, disable=not console.is_terminal) as progress:
        yield _ProgressBars(progress)


def _print_summary(site: Site, request: RunRequest, outcome: Outcome) -> None:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)

    def print_line(label: str, text: str, style: str = "") -> None:
        console.print(f"{label:<10} {escape_control_characters(text)}", style=style)

    for label, text in summary.work_done(site, outcome):
        print_line(label, text)
    if not site.lake.days("ingest", request.first or date.min, request.last or date.max) and outcome.ok:
        detail = "for those days" if request.is_backfill else f"yet: raw files go in {site.inbox}"
        print_line("Note", f"there are no readings {detail}")
    for note in summary.notes(site, outcome):
        print_line("Note", note)
    if scores := summary.scores(site, outcome):
        print_line("Scores", "on held-out data of the newest day")
        for line in _align_columns([summary.SCORE_HEADER, *scores]):
            print_line("", line)
    print_line("Database", str(site.database))
    index_page = site.reports / "index.html"
    if index_page.exists():
        print_line("Report", str(index_page))
    for problem in summary.problems(outcome):
        print_line("Failed", problem, "red")
    if any(not failure.refused for failure in outcome.failures):
        print_line("Log", str(site.private / LOG_FILE))


def _align_columns(rows: list[summary.ScoreRow]) -> list[str]:
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(cells).rstrip())
    return lines
