"""The order of a run, apart from what executes it: plan a stage, compute its days, publish each as it ends."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from typing import Protocol

from polars.exceptions import PanicException

from roadlake.data_lake.catalog.database import refresh, set_aside_note
from roadlake.data_lake.errors import RoadlakeError, StepRefused
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.history import republish
from roadlake.data_lake.store.record import Draft, Failure, Record, new_run_id
from roadlake.tasks import ingest
from roadlake.tasks.orchestration.planner import Job, Planner, RunRequest
from roadlake.tasks.report.pages import write_pages
from roadlake.tasks.shared.partitions import LOCAL, PartitionRunner
from roadlake.tasks.steps import STAGES, STEPS

log = logging.getLogger(__name__)


class Executor(Protocol):
    def ingest(self, site: Site, request: RunRequest, run_id: str) -> ingest.Summary: ...

    def compute(self, site: Site, jobs: list[Job]) -> Iterator[tuple[Job, Draft | BaseException]]:
        """Each job's result, in whatever order they end."""


@dataclass
class Outcome:
    """What a run did."""

    run_id: str = field(default_factory=new_run_id)
    ingested: ingest.Summary | None = None
    published: list[Record] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not self.failures and not (self.ingested and self.ingested.unreadable)


class Listener:
    """Told of a run's progress."""

    def began(self, step: str, count: int) -> None:
        pass

    def ended(self, step: str) -> None:
        """One of the step's `count` parts, well or badly."""


def ingest_is_pending(site: Site) -> bool:
    return ingest.pending(_for_ingest(site))


def has_work(site: Site, request: RunRequest) -> bool:
    if "ingest" in request.steps and (request.force or ingest_is_pending(site)):
        return True
    planner = Planner(site)
    return any(planner.due(step, request) for step in STEPS.values())


def run_stages(site: Site, request: RunRequest, executor: Executor, listener: Listener, outcome: Outcome) -> None:
    """Do what is due, and note it in `outcome`. The caller holds the site's lock."""
    if "ingest" in request.steps:
        listener.began("ingest", 1)
        with _failing_alone(site, outcome, "ingest"):
            if request.force:
                _release_rollbacks(site, request, outcome.run_id)
            outcome.ingested = executor.ingest(site, request, outcome.run_id)
        listener.ended("ingest")
    with _failing_alone(site, outcome, "run"):  # such as a Dask scheduler that does not answer
        for stage in STAGES:
            planner = Planner(site)
            due = {name: jobs for name in stage if (jobs := planner.due(STEPS[name], request))}
            for name, jobs in due.items():
                listener.began(name, len(jobs))
            for job, result in executor.compute(site, [job for jobs in due.values() for job in jobs]):
                _settle(site, outcome, job, result)
                listener.ended(job.step)


def refresh_views(site: Site, outcome: Outcome) -> None:
    """Bring traffic.duckdb and reports/ in line with the records."""
    with _failing_alone(site, outcome, "views"):
        if aside := refresh(site):
            outcome.notes.append(set_aside_note(aside))
        write_pages(site)


def run_ingest(site: Site, request: RunRequest, run_id: str, runner: PartitionRunner = LOCAL) -> ingest.Summary:
    return ingest.read_inbox(_for_ingest(site), run_id, request.covers if request.force else None, runner)


def _release_rollbacks(site: Site, request: RunRequest, run_id: str) -> None:
    """Show again the readings that a rollback hid, and those that came since. Their files may be gone by now."""
    for day, record in site.lake.records("ingest").items():
        if record.kind == "rollback" and request.covers(day):
            newest = site.lake.behind_rollbacks().record("ingest", day)
            republish(site.lake, newest or record, run_id, pinned=False)


def _for_ingest(site: Site) -> Site:
    return Site(site.path, site.settings, site.lake.behind_rollbacks())


def _settle(site: Site, outcome: Outcome, job: Job, result: Draft | BaseException) -> None:
    if isinstance(result, BaseException):
        return _fail(site, outcome, job.step, job, result)
    try:
        inputs = [record.name for record in job.inputs]
        record = site.lake.publish(result, job.fingerprint, outcome.run_id, settings=job.settings, inputs=inputs)
        outcome.published.append(record)
    except Exception as error:
        _fail(site, outcome, job.step, job, error)


@contextmanager
def _failing_alone(site: Site, outcome: Outcome, part: str) -> Iterator[None]:
    """For the parts of a run that belong to no day."""
    try:
        yield
        site.lake.forget_failure(part, None)
    except (Exception, PanicException) as error:
        _fail(site, outcome, part, None, error)


def _fail(site: Site, outcome: Outcome, step: str, job: Job | None, error: BaseException) -> None:
    day: date | None = job.day if job else None
    log.error("%s failed for %s", step, day or "the site", exc_info=error)
    failure = Failure(
        step=step,
        day=day,
        fingerprint=job.fingerprint if job else None,
        refused=isinstance(error, StepRefused),
        message=str(error) if isinstance(error, RoadlakeError) else f"{type(error).__name__}: {error}",
        run_id=outcome.run_id,
        failed_at=datetime.now(UTC),
    )
    outcome.failures.append(failure)
    try:
        site.lake.note_failure(failure)
    except OSError:  # a full disk: the day is still out of date, so the next run finds it anyway
        log.exception("could not note the failure in the lake")
