"""Runs a stage's jobs as Prefect tasks: on threads, in worker processes, or on Dask."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from contextvars import copy_context
from datetime import date
from functools import cache, partial
from itertools import groupby
from typing import Any

from prefect.futures import PrefectFuture, as_completed, wait
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner
from prefect.utilities.annotations import quote

from roadlake.data_lake.errors import RoadlakeError
from roadlake.data_lake.settings.operations import RunSettings
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Draft
from roadlake.flows.pipeline import JobResults, run_ingest
from roadlake.models.threads import core_count, thread_count
from roadlake.tasks import ingest
from roadlake.tasks.orchestration.planner import Job, RunRequest
from roadlake.tasks.orchestration.prefect_tasks import GROUP_TASKS, TASKS, InWorker, PartJob, compute_part, step_task
from roadlake.tasks.orchestration.processes import WorkerPool, available_memory_bytes
from roadlake.tasks.shared.partitions import LOCAL, PartT, ResultT, is_large, part_count
from roadlake.tasks.steps import STEP_NAMES, STEPS

DEFAULT_DASK_WORKERS = 2
MIN_DAYS_FOR_POOL = 4  # fewer do not repay the seconds in which each worker loads its libraries
# `prepare` comes first, and its gate takes longer to load than all other libraries. So it runs in the run's own process
# if it has little to do, and the workers meanwhile load the later steps.
MIN_PREPARED_DAYS_FOR_POOL = 21
MIN_PREPARED_ROWS_FOR_POOL = 3_000_000
# A Prefect task costs about as much as a step's small day. So in a backfill, such days share their tasks.
MAX_GROUPED_DAYS = 28
MAX_GROUPED_ROWS = 1_000_000  # in all the days of a task, none of which is published before it ends
WORKER_BYTES = 800_000_000  # the libraries, and a small day
WORKER_BYTES_PER_ROW = 250
MAX_WORKER_BYTES = 3_000_000_000  # the steps keep to this by working on a part of a large day at a time
_LARGEST_TABLES = ("readings", "lane_traffic")  # their rows decide how much memory a job needs


class PrefectExecutor(ExitStack):
    """The `Executor` of real runs. As a context manager, it keeps its workers for all the stages of a run."""

    def __init__(self, steps: Sequence[str] = STEP_NAMES) -> None:
        """`steps` are those that the run may compute."""
        super().__init__()
        self._later_steps = [step for step in steps if step not in ("ingest", "prepare")]
        self._pool: WorkerPool | None = None
        self._shares_workers = False
        self._dask_runner: TaskRunner[Any] | None = None

    def ingest(self, site: Site, request: RunRequest, run_id: str) -> ingest.Summary:
        # `ingest` keeps state, so it runs here, under the site's lock. Only the parts of a large day may run elsewhere.
        task = step_task(run_ingest).with_options(name="ingest", task_run_name="ingest")
        runner = _DaskPartitionRunner(self) if site.settings.run.dask else LOCAL
        return task(quote(site), quote(request), run_id, quote(runner))  # type: ignore[call-overload]

    def compute(self, site: Site, jobs: list[Job]) -> JobResults:
        if not jobs:
            return
        if site.settings.run.dask:
            yield from self._compute_on_dask(site, jobs)
        else:
            yield from self._compute_locally(site, jobs)

    def dask_runner(self, settings: RunSettings) -> TaskRunner[Any]:
        """Connect to Dask when it is first needed."""
        if self._dask_runner is None:
            self._dask_runner = self.enter_context(_make_dask_runner(settings))
        return self._dask_runner

    def _compute_locally(self, site: Site, jobs: list[Job]) -> JobResults:
        """Each job is a task on a thread. In a backfill, and on a large day, the thread only waits for a worker."""
        if self._pool is None:
            self._pool = self.enter_context(closing(WorkerPool(site)))
        pool = self._pool
        rows = {(job.step, job.day): _input_rows(job) for job in jobs}
        large_jobs = {key for key, count in rows.items() if is_large(count)}
        # The parts of one large day already keep the cores busy, and one day at a time bounds the memory.
        has_partitioned_day = any(STEPS[step].is_partitioned for step, _ in large_jobs)
        workers = site.settings.run.workers or (1 if has_partitioned_day else _affordable_workers(max(rows.values())))
        is_backfill = not large_jobs and workers > 1 and len({job.day for job in jobs}) >= MIN_DAYS_FOR_POOL
        threads_per_worker = max(1, thread_count() // workers)
        stays_here = not self._shares_workers and _is_small_preparation(rows)
        if is_backfill and stays_here and self._later_steps:
            pool.start_early(workers, threads_per_worker, self._later_steps)
        self._shares_workers |= is_backfill
        uses_workers = self._shares_workers and not stays_here
        in_shared_worker = partial(pool.compute_shared, threads=threads_per_worker)

        def submit_alone(job: Job) -> PrefectFuture[Any]:
            arguments = _task_arguments(site, job)
            if (job.step, job.day) in large_jobs:
                if not (STEPS[job.step].is_partitioned and workers == 1):  # else its parts bound the memory
                    arguments["in_worker"] = pool.compute_alone
            elif uses_workers:
                arguments["in_worker"] = in_shared_worker
            return threads.submit(TASKS[job.step], arguments)

        single_jobs = jobs
        if self._shares_workers and len(jobs) > 1 and 2 * max(rows.values()) <= MAX_GROUPED_ROWS:
            single_jobs = []
            compute = in_shared_worker if uses_workers else partial(_compute_here, site)
            with _task_threads(workers + 1, pool) as threads:  # one more, so that the workers' queue never runs empty
                yield from _compute_in_groups(threads, _group_days(jobs, rows), compute, workers, single_jobs)
        with _task_threads(workers, pool) as threads:
            yield from _collect_results({submit_alone(job): job for job in single_jobs})

    def _compute_on_dask(self, site: Site, jobs: list[Job]) -> JobResults:
        """A step is distributed by days, or by the parts of a day if it has more parts than days."""
        day_counts = Counter(job.step for job in jobs)
        runner = self.dask_runner(site.settings.run)
        partitioned_jobs = []
        jobs_by_future = {}
        for job in jobs:
            if STEPS[job.step].is_partitioned and day_counts[job.step] < part_count(_input_rows(job)):
                partitioned_jobs.append(job)
            else:
                jobs_by_future[runner.submit(TASKS[job.step], _task_arguments(site, job))] = job
        for job in partitioned_jobs:  # the task runs in this process, and sends its parts to the workers
            partition_runner = quote(_DaskPartitionRunner(self))
            state = TASKS[job.step](**_task_arguments(site, job), runner=partition_runner, return_state=True)
            yield job, state.result(raise_on_failure=False)
        yield from _collect_results(jobs_by_future)


class _DaskPartitionRunner:
    """A `PartitionRunner` whose parts are Prefect tasks on Dask's workers."""

    is_remote = True

    def __init__(self, executor: PrefectExecutor) -> None:
        self._executor = executor
        # Prefect sends a task's parent to the worker too, with all its parameters. To avoid that, the parts are
        # submitted as children of the flow, and not of the step's task.
        self._flow_context = copy_context()

    def __call__(
        self, function: Callable[[Site, PartT], ResultT], site: Site, parts: Sequence[PartT], name: str
    ) -> list[ResultT]:
        if len(parts) <= 1:
            return LOCAL(function, site, parts, name)
        runner = self._flow_context.run(self._executor.dask_runner, site.settings.run)
        futures = []
        for number, part in enumerate(parts, 1):
            arguments = {
                "path": site.path,
                "settings": site.settings,
                "name": f"{name}, part {number}",
                "job": PartJob(function, part),
            }
            futures.append(self._flow_context.run(runner.submit, compute_part, arguments))
        wait(futures)
        return [future.result() for future in futures]


def _affordable_workers(rows_per_job: int) -> int:
    """As many as the cores and the free memory allow."""
    worker_bytes = min(WORKER_BYTES + WORKER_BYTES_PER_ROW * rows_per_job, MAX_WORKER_BYTES)
    return max(1, min(thread_count(), available_memory_bytes() // worker_bytes))


def _is_small_preparation(rows_by_job: dict[tuple[str, date], int]) -> bool:
    return (
        all(step == "prepare" for step, _ in rows_by_job)
        and len(rows_by_job) < MIN_PREPARED_DAYS_FOR_POOL
        and sum(rows_by_job.values()) < MIN_PREPARED_ROWS_FOR_POOL
    )


def _group_days(jobs: list[Job], rows_by_job: dict[tuple[str, date], int]) -> list[list[Job]]:
    """Put each step's days into as few groups as the limits allow."""
    groups = []
    for _, same_step in groupby(jobs, key=lambda job: job.step):
        step_jobs = list(same_step)
        max_rows = max(1, *(rows_by_job[job.step, job.day] for job in step_jobs))
        size = min(MAX_GROUPED_DAYS, MAX_GROUPED_ROWS // max_rows)
        groups += [step_jobs[start : start + size] for start in range(0, len(step_jobs), size)]
    return groups


@contextmanager
def _task_threads(count: int, pool: WorkerPool) -> Iterator[TaskRunner[Any]]:
    with ThreadPoolTaskRunner[Any](max_workers=count) as threads:
        try:
            yield threads
        except BaseException:  # a cancelled run does not wait for its workers
            pool.close()
            raise


def _compute_in_groups(
    threads: TaskRunner[Any], groups: list[list[Job]], compute: InWorker, workers: int, failed: list[Job]
) -> JobResults:
    """Each group is a task, and the days of all share one queue. A day that fails is added to `failed` instead."""
    queue = ThreadPoolExecutor(workers)

    @cache
    def submit(step: str, day: date) -> Future[Draft]:
        return queue.submit(compute, step, day)

    try:
        # The workers begin with different steps, so that they do not all compile the same kernels.
        for step, same_step in groupby(groups, key=lambda group: group[0].step):
            submit(step, next(same_step)[0].day)
        groups_by_future = {}
        for group in groups:
            step = group[0].step
            arguments = {"step": step, "days": [job.day for job in group], "submit": submit}
            groups_by_future[threads.submit(GROUP_TASKS[step], arguments)] = group
        for future in as_completed(list(groups_by_future)):
            result = _result_of(future)
            drafts = result if isinstance(result, dict) else {}
            failed += [job for job in groups_by_future[future] if job.day not in drafts]
            yield from ((job, drafts[job.day]) for job in groups_by_future[future] if job.day in drafts)
    finally:
        queue.shutdown(wait=False, cancel_futures=True)


def _compute_here(site: Site, step: str, day: date) -> Draft:
    return STEPS[step].compute(site, day)


def _input_rows(job: Job) -> int:
    """The rows that the job holds at once: those of its largest input day, or of its whole window."""
    combine = sum if STEPS[job.step].loads_window else max
    return max(combine(record.rows(table) for record in job.inputs) for table in _LARGEST_TABLES)


def _task_arguments(site: Site, job: Job) -> dict[str, Any]:
    return {"path": site.path, "settings": site.settings, "step": job.step, "day": job.day}


def _collect_results(jobs_by_future: dict[PrefectFuture[Any], Job]) -> JobResults:
    """Yield the results as they come."""
    for future in as_completed(list(jobs_by_future)):
        yield jobs_by_future[future], _result_of(future)


def _result_of(future: PrefectFuture[Any]) -> Any:
    """The task's result, or its exception."""
    try:
        return future.result(raise_on_failure=False)
    except Exception as error:  # the task crashed every worker that tried it
        return error


def _make_dask_runner(settings: RunSettings) -> TaskRunner[Any]:
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise RoadlakeError("`run.dask` needs the dask extra: install roadlake with `pip install '.[dask]'`.") from None
    if settings.dask != "local":
        return DaskTaskRunner(address=settings.dask)
    workers = settings.workers or DEFAULT_DASK_WORKERS
    threads = os.environ.get("ROADLAKE_THREADS") or str(max(1, core_count() // workers))
    cluster_options = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "memory_limit": 0,  # no limit
        "env": {"ROADLAKE_THREADS": threads, "POLARS_MAX_THREADS": threads},
    }
    return DaskTaskRunner(cluster_kwargs=cluster_options)
