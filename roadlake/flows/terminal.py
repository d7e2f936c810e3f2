"""A run started from a terminal: progress bars, then a short summary. Prefect starts only if there is work."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from importlib import import_module
from itertools import takewhile
from logging.handlers import RotatingFileHandler
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from roadlake.data_lake.gate import check_suites
from roadlake.data_lake.lock import write_lock
from roadlake.data_lake.runs import Run, read_run, recent_runs
from roadlake.data_lake.site import Site
from roadlake.flows import server, summary
from roadlake.flows.commands.options import print_waiting
from roadlake.flows.commands.output import escape_control_characters
from roadlake.flows.missing_days import due_day, missing_readings, recent_days, skipped_days
from roadlake.flows.notifications import notify_problems
from roadlake.flows.pipeline import Outcome, has_work, ingest_is_pending, refresh_views
from roadlake.flows.progress import DayProgress, Listener, ProgressLines
from roadlake.flows.run_log import RunLog, logged_run, new_run
from roadlake.tasks.orchestration.planner import Planner, RunRequest
from roadlake.tasks.orchestration.processes import loading_libraries
from roadlake.tasks.orchestration.sites import open_site
from roadlake.tasks.steps import STEPS

LOG_FILE = "roadlake.log"
PRELOADED_MODULES = ("roadlake.data_lake.store.delta", "roadlake.data_lake.store.parquet")  # every run publishes
GATE_MODULE = "great_expectations"  # every new day passes the gate
MAX_LOG_BYTES = 5_000_000  # then it is rotated, and one older file is kept


@contextmanager
def logged_command(site_path: Path, is_nightly: bool) -> Iterator[RunLog]:
    """Record the run. Without a terminal, as under cron, nobody reads its output, so it notifies like a deployment."""
    is_unattended = not sys.stderr.isatty()
    run = new_run("run", is_nightly=is_nightly, is_unattended=is_unattended)
    try:
        with logged_run(site_path.expanduser().resolve(), run, is_nightly and is_unattended) as run_log:
            try:
                yield run_log
            except KeyboardInterrupt:
                run_log.expect_end("cancelled", "it was cancelled with Ctrl-C.")
                raise
    except KeyboardInterrupt:
        ended = read_run(site_path.expanduser(), run.run_id)
        for line in ended.message.splitlines() if ended else ():
            print(f"{'Cancelled':<10} {escape_control_characters(line)}")
        raise


def run_in_terminal(run_log: RunLog, request: RunRequest, verbose: bool) -> bool:
    """Do the run, print its summary, and return whether everything succeeded."""
    site = open_site(run_log.site_path)
    outcome = Outcome(run_log.run.run_id, request)
    with write_lock(site, print_waiting):
        planner = Planner(site)
        if has_work(planner, request):
            _run_with_prefect(site, request, outcome, verbose)
        else:
            outcome.skipped = skipped_days(planner, request)
            refresh_views(site, outcome)
    if run_log.run.is_unattended:
        outcome.other_problems += notify_problems(site)
    else:  # someone at a terminal may lack the secrets that cron has
        outcome.notes += notify_problems(site)
    missing = _missing_readings(site) if run_log.run.is_nightly else None
    run_log.end_with(outcome, missing)
    if run_log.run.outcome == "no_data" and _was_reported(site, run_log.run):
        run_log.run = run_log.run.model_copy(update={"needs_alert": False})
    _print_summary(site, outcome, missing)
    return outcome.ok


def _missing_readings(site: Site) -> str | None:
    """The command is also used on archives, for which no day is due."""
    day = due_day(site.settings, datetime.now(UTC))
    return missing_readings(site, day) if recent_days(site, day) else None


def _was_reported(site: Site, run: Run) -> bool:
    """Whether an earlier run told of the same missing day. Cron may start one every hour."""
    last_day = takewhile(lambda other: run.started_at - other.started_at < timedelta(1), recent_runs(site.path))
    return any(other.needs_alert and other.message == run.message for other in last_day)


def _run_with_prefect(site: Site, request: RunRequest, outcome: Outcome, verbose: bool) -> None:
    server.configure_prefect(site)
    if "prepare" in request.steps:
        check_suites(site.path)
    if not verbose:
        os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "CRITICAL"
    with server.find_or_start_server(site) as wait_until_ready, _show_progress() as listener:
        listener.step_started("starting", 1)
        # These imports take seconds, so they are done while the server starts.
        with loading_libraries():
            from roadlake.flows.deployments import flush_to_server, run_terminal_flow

            _log_to_file(site)
            for name in PRELOADED_MODULES:
                import_module(name)
            if {"ingest", "prepare"} <= set(request.steps) and ingest_is_pending(site):
                import_module(GATE_MODULE)
                STEPS["prepare"].load()
        wait_until_ready()
        listener.job_ended("starting")
        try:
            run_terminal_flow(site, request, listener, outcome)
        finally:
            flush_to_server()


def _log_to_file(site: Site) -> None:
    handler = RotatingFileHandler(site.private / LOG_FILE, maxBytes=MAX_LOG_BYTES, backupCount=1, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    logging.getLogger().addHandler(handler)
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # a full disk is reported once, in the summary


class _ProgressBars(Listener):
    """A bar for each step, and one for the days. If the output is not a terminal, lines are printed instead."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._bar_ids: dict[str, TaskID] = {}
        self._lines = ProgressLines(lambda days: print(days, file=sys.stderr))
        self._days_id: TaskID | None = None
        self._is_first_batch = True

    def step_started(self, step: str, job_count: int) -> None:
        if step not in self._bar_ids:
            self._bar_ids[step] = self._progress.add_task(step, total=job_count, note="")
        elif self._progress.tasks[self._bar_ids[step]].finished:
            self._progress.reset(self._bar_ids[step], total=job_count)
        else:
            self._progress.update(self._bar_ids[step], total=job_count)

    def job_ended(self, step: str) -> None:
        self._progress.advance(self._bar_ids[step])
        bar = self._progress.tasks[self._bar_ids[step]]
        if bar.finished and self._progress.disable and self._is_first_batch:
            print(f"{step}: {bar.completed:.0f} of {bar.total:.0f}, {bar.elapsed:.0f} s", file=sys.stderr)

    def days_advanced(self, progress: DayProgress) -> None:
        self._is_first_batch = not progress.done
        if self._progress.disable:
            self._lines.days_advanced(progress)
            return
        if self._days_id is None:
            self._days_id = self._progress.add_task("all steps", total=progress.total, note="")
        self._progress.update(self._days_id, completed=progress.done, note=str(progress))


@contextmanager
def _show_progress() -> Iterator[Listener]:
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}"),
    )
    with Progress(*columns, console=console, disable=not console.is_terminal) as progress:
        yield _ProgressBars(progress)


def _print_summary(site: Site, outcome: Outcome, missing: str | None) -> None:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)

    def print_line(label: str, text: str, style: str = "") -> None:
        console.print(f"{label:<10} {escape_control_characters(text)}", style=style)

    for label, text in summary.work_done(site, outcome):
        print_line(label, text)
    if missing:
        print_line("No data", missing, "red")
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
