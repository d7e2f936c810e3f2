"""Runs a stage's jobs as Prefect tasks: on threads, in processes of their own, or on Dask."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from contextvars import copy_context
from typing import Any

from prefect.futures import PrefectFuture, as_completed, wait
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner
from prefect.utilities.annotations import quote

from roadlake.data_lake.errors import RoadlakeError
from roadlake.data_lake.settings.operations import RunSettings
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Draft
from roadlake.flows.pipeline import run_ingest
from roadlake.models.threads import core_count
from roadlake.tasks import ingest
from roadlake.tasks.orchestration.planner import Job, RunRequest
from roadlake.tasks.orchestration.prefect_tasks import TASKS, PartJob, compute_part, step_task
from roadlake.tasks.shared.partitions import LOCAL, Result, Work, is_large, part_count
from roadlake.tasks.steps import STEPS

DEFAULT_WORKERS = 2

Results = Iterator[tuple[Job, Draft | BaseException]]


class PrefectExecutor(ExitStack):
    """A context manager, which keeps one Dask client for all the stages of a run."""

    _dask: TaskRunner[Any] | None = None

    def ingest(self, site: Site, request: RunRequest, run_id: str) -> ingest.Summary:
        # It keeps state, so it runs here, under the site's lock. Only the parts of a large day may run elsewhere.
        reading = step_task(run_ingest).with_options(name="ingest", task_run_name="ingest")
        partitions = _OnDask(self) if site.settings.run.dask else LOCAL
        return reading(quote(site), quote(request), run_id, quote(partitions))  # type: ignore[call-overload]

    def compute(self, site: Site, jobs: list[Job]) -> Results:
        if jobs:
            yield from self._on_dask(site, jobs) if site.settings.run.dask else _on_this_machine(site, jobs)

    def dask(self, run: RunSettings) -> TaskRunner[Any]:
        """Started when first needed."""
        self._dask = self._dask or self.enter_context(_dask_runner(run))
        return self._dask

    def _on_dask(self, site: Site, jobs: list[Job]) -> Results:
        # A step is spread by whichever it has more of, days or parts of a day.
        days = Counter(job.step for job in jobs)
        in_parts = [job for job in jobs if STEPS[job.step].is_partitioned and days[job.step] < part_count(_rows(job))]
        runner = self.dask(site.settings.run)
        futures = {runner.submit(TASKS[job.step], _arguments(site, job)): job for job in jobs if job not in in_parts}
        for job in in_parts:
            state = TASKS[job.step](**_arguments(site, job), runner=quote(_OnDask(self)), return_state=True)
            yield job, state.result(raise_on_failure=False)
        yield from _as_they_end(futures)


class _OnDask:
    """A `PartitionRunner` whose parts are Prefect tasks on Dask's workers."""

    is_remote = True

    def __init__(self, executor: PrefectExecutor) -> None:
        self._executor = executor
        # Prefect sends a task's parent along to the worker, with its parameters. So parts are children of the flow.
        self._in_the_flow = copy_context().run

    def __call__(
        self, do: Callable[[Site, Work], Result], site: Site, parts: Sequence[Work], name: str
    ) -> list[Result]:
        if len(parts) <= 1:
            return LOCAL(do, site, parts, name)
        runner = self._in_the_flow(self._executor.dask, site.settings.run)
        futures = []
        for number, part in enumerate(parts, 1):
            arguments = {"path": site.path, "settings": site.settings, "name": f"{name}, part {number}"}
            futures.append(self._in_the_flow(runner.submit, compute_part, arguments | {"job": PartJob(do, part)}))
        wait(futures)
        return [future.result() for future in futures]


def _on_this_machine(site: Site, jobs: list[Job]) -> Results:
    large = {(job.step, job.day) for job in jobs if is_large(_rows(job))}
    # The parts of one large day keep the cores busy, and bound its memory.
    one_at_a_time = any(STEPS[step].is_partitioned for step, _ in large)
    workers = site.settings.run.workers or (1 if one_at_a_time else DEFAULT_WORKERS)
    with ThreadPoolTaskRunner[Any](max_workers=workers) as threads:
        futures: dict[PrefectFuture[Any], Job] = {}
        for job in jobs:
            own_process = (job.step, job.day) in large and not (STEPS[job.step].is_partitioned and workers == 1)
            futures[threads.submit(TASKS[job.step], _arguments(site, job) | {"own_process": own_process})] = job
        yield from _as_they_end(futures)


def _rows(job: Job) -> int:
    """How many rows its memory goes by."""
    combined = sum if STEPS[job.step].loads_window else max
    return max(combined(record.rows(table) for record in job.inputs) for table in ("readings", "lane_traffic"))


def _arguments(site: Site, job: Job) -> dict[str, Any]:
    return {"path": site.path, "settings": site.settings, "step": job.step, "day": job.day}


def _as_they_end(futures: dict[PrefectFuture[Any], Job]) -> Results:
    for future in as_completed(list(futures)):
        try:
            result = future.result(raise_on_failure=False)
        except Exception as error:  # the task took down every worker that tried it
            result = error
        yield futures[future], result


def _dask_runner(run: RunSettings) -> TaskRunner[Any]:
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise RoadlakeError("`run.dask` needs the dask extra: install roadlake with `pip install '.[dask]'`.") from None
    if run.dask != "local":
        return DaskTaskRunner(address=run.dask)
    workers = run.workers or DEFAULT_WORKERS
    threads = os.environ.get("ROADLAKE_THREADS") or str(max(1, core_count() // workers))
    cluster = {"n_workers": workers, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    limits = {"memory_limit": 0, "env": {"ROADLAKE_THREADS": threads, "POLARS_MAX_THREADS": threads}}
    return DaskTaskRunner(cluster_kwargs=cluster | limits)
