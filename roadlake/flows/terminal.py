"""A run on a terminal: progress while it lasts, then a short summary. Prefect starts only if there is work."""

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
from roadlake.flows.commands.options import say_waiting
from roadlake.flows.commands.rows import printable
from roadlake.flows.pipeline import Listener, Outcome, has_work, refresh_views
from roadlake.tasks.orchestration.planner import RunRequest

LOG_FILE = "roadlake.log"
LOG_BYTES = 5_000_000


def run_and_report(site: Site, request: RunRequest, verbose: bool) -> bool:
    """Whether everything went well."""
    with write_lock(site, say_waiting):
        if has_work(site, request):
            outcome = _run_under_prefect(site, request, verbose)
        else:
            outcome = Outcome()
            refresh_views(site, outcome)
    _report(site, request, outcome)
    return outcome.ok


def _run_under_prefect(site: Site, request: RunRequest, verbose: bool) -> Outcome:
    server.configure(site)
    if "prepare" in request.steps:
        check_suites(site.path)
    if not verbose:
        os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "CRITICAL"
    with server.any_server(site) as wait_until_ready, _progress() as listener:
        listener.began("starting", 1)
        from roadlake.flows.deployments import flush_to_server, run_attended

        _log_to_file(site)
        if "prepare" in request.steps and site.settings.run.dask is None:
            import_module("great_expectations")  # it takes seconds, which are free while the server starts
        wait_until_ready()
        listener.ended("starting")
        try:
            return run_attended(site, request, listener)
        finally:
            flush_to_server()


def _log_to_file(site: Site) -> None:
    handler = RotatingFileHandler(site.private / LOG_FILE, maxBytes=LOG_BYTES, backupCount=1, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    logging.getLogger().addHandler(handler)
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # a full disk is reported once, in the summary


class _Bars(Listener):
    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._bars: dict[str, TaskID] = {}

    def began(self, step: str, count: int) -> None:
        self._bars[step] = self._progress.add_task(step, total=count)

    def ended(self, step: str) -> None:
        self._progress.advance(self._bars[step])
        bar = self._progress.tasks[self._bars[step]]
        if bar.finished and self._progress.disable:  # in a log, a line per step stands in for the bars
            print(f"{step}: {bar.completed:.0f} of {bar.total:.0f}, {bar.elapsed:.0f} s", file=sys.stderr)


@contextmanager
def _progress() -> Iterator[Listener]:
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, disable=not console.is_terminal) as progress:
        yield _Bars(progress)


def _report(site: Site, request: RunRequest, outcome: Outcome) -> None:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)

    def say(label: str, text: str, style: str = "") -> None:
        console.print(f"{label:<10} {printable(text)}", style=style)

    for label, text in summary.work_done(site, outcome):
        say(label, text)
    if not site.lake.days("ingest", request.first or date.min, request.last or date.max) and outcome.ok:
        where = "for those days" if request.names_days else f"yet: raw files go in {site.inbox}"
        say("Note", f"there are no readings {where}")
    for note in summary.notes(site, outcome):
        say("Note", note)
    if scores := summary.scores(site, outcome):
        say("Scores", "on held-back data of the newest day")
        rows = [summary.SCORE_HEADER, *scores]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            say("", "  ".join(map(str.ljust, row, widths)).rstrip())
    say("Database", str(site.database))
    if (index := site.reports / "index.html").exists():
        say("Report", str(index))
    for problem in summary.problems(outcome):
        say("Failed", problem, "red")
    if any(not failure.refused for failure in outcome.failures):
        say("Log", str(site.private / LOG_FILE))
