"""The core of a run: plan a stage, compute its days, and publish each day as it ends.

Start at `run_stages`. The computing is left to an `Executor`, so nothing here imports Prefect. A step that fails on one
day does not stop the run: the failure is recorded, and the other days and steps continue.
"""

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

JobResults = Iterator[tuple[Job, Draft | BaseException]]


class Executor(Protocol):
    """Does the computing of a run. `PrefectExecutor` is the real one; the tests have one that needs no Prefect."""

    def ingest(self, site: Site, request: RunRequest, run_id: str) -> ingest.Summary:
        """Call `run_ingest`."""

    def compute(self, site: Site, jobs: list[Job]) -> JobResults:
        """Yield each job with its draft or its exception, in the order in which they end."""


@dataclass
class Outcome:
    """What a run did. `ingested` is None if `ingest` did not run, or failed."""

    run_id: str = field(default_factory=new_run_id)
    ingested: ingest.Summary | None = None
    published: list[Record] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether nothing failed and every file could be read."""
        return not self.failures and not (self.ingested and self.ingested.unreadable)


class Listener:
    """Receives a run's progress. This base class ignores it."""

    def step_started(self, step: str, job_count: int) -> None:
        """The step is about to do this many jobs."""

    def job_ended(self, step: str) -> None:
        """One of the step's jobs has succeeded or failed."""


def run_stages(site: Site, request: RunRequest, executor: Executor, listener: Listener, outcome: Outcome) -> None:
    """Run `ingest` and then each stage, and add what happens to `outcome`. The caller holds the site's lock."""
    if "ingest" in request.steps:
        listener.step_started("ingest", 1)
        with _catch_failure(site, outcome, "ingest"):
            if request.force:
                _release_rollbacks(site, request, outcome.run_id)
            outcome.ingested = executor.ingest(site, request, outcome.run_id)
        listener.job_ended("ingest")
    with _catch_failure(site, outcome, "run"):  # such as a Dask scheduler that does not answer
        for stage in STAGES:
            jobs = _plan_stage(site, stage, request, listener)
            for job, result in executor.compute(site, jobs):
                if isinstance(result, BaseException):
                    _record_failure(site, outcome, job.step, job, result)
                else:
                    _publish(site, outcome, job, result)
                listener.job_ended(job.step)


def refresh_views(site: Site, outcome: Outcome) -> None:
    """Update traffic.duckdb and reports/ to match the lake's records."""
    with _catch_failure(site, outcome, "views"):
        old_database = refresh(site)
        if old_database:
            outcome.notes.append(set_aside_note(old_database))
        write_pages(site)


def has_work(site: Site, request: RunRequest) -> bool:
    """Whether the request would compute anything. If not, Prefect need not start."""
    if "ingest" in request.steps and (request.force or ingest_is_pending(site)):
        return True
    planner = Planner(site)
    return any(planner.due_jobs(step, request) for step in STEPS.values())


def ingest_is_pending(site: Site) -> bool:
    """Whether any input file is new or changed."""
    return ingest.pending(_site_for_ingest(site))


def run_ingest(site: Site, request: RunRequest, run_id: str, runner: PartitionRunner = LOCAL) -> ingest.Summary:
    """Read the inbox. Unlike the other steps, `ingest` publishes its days itself."""
    is_forced_day = request.covers if request.force else None
    return ingest.read_inbox(_site_for_ingest(site), run_id, is_forced_day, runner)


def _site_for_ingest(site: Site) -> Site:
    """`ingest` must also see the readings that a rollback hides, or it would lose them."""
    return Site(site.path, site.settings, site.lake.behind_rollbacks())


def _release_rollbacks(site: Site, request: RunRequest, run_id: str) -> None:
    """Publish again the readings that a rollback hid, and those that came since. Their raw files may be gone."""
    for day, record in site.lake.records("ingest").items():
        if record.kind == "rollback" and request.covers(day):
            newest = site.lake.behind_rollbacks().record("ingest", day)
            republish(site.lake, newest or record, run_id, pinned=False)


def _plan_stage(site: Site, stage: tuple[str, ...], request: RunRequest, listener: Listener) -> list[Job]:
    planner = Planner(site)  # a new one, to see what the earlier stages published
    jobs = []
    for name in stage:
        step_jobs = planner.due_jobs(STEPS[name], request)
        if step_jobs:
            listener.step_started(name, len(step_jobs))
        jobs += step_jobs
    return jobs


def _publish(site: Site, outcome: Outcome, job: Job, draft: Draft) -> None:
    try:
        inputs = [record.name for record in job.inputs]
        record = site.lake.publish(draft, job.fingerprint, outcome.run_id, settings=job.settings, inputs=inputs)
        outcome.published.append(record)
    except Exception as error:
        _record_failure(site, outcome, job.step, job, error)


@contextmanager
def _catch_failure(site: Site, outcome: Outcome, name: str) -> Iterator[None]:
    """For a part of the run that belongs to no day: record its failure under `name`, and let the run continue."""
    try:
        yield
        site.lake.forget_failure(name, None)
    except (Exception, PanicException) as error:
        _record_failure(site, outcome, name, None, error)


def _record_failure(site: Site, outcome: Outcome, step: str, job: Job | None, error: BaseException) -> None:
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
    except OSError:  # such as a full disk; the day is still out of date, so the next run finds it anyway
        log.exception("could not record the failure in the lake")
