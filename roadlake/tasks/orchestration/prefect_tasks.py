"""The steps as Prefect tasks. Tasks pass names and lists of files, never readings, and they publish nothing."""

import logging
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

from prefect import Task, get_run_logger, runtime, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State, TaskRun
from prefect.exceptions import CancelledRun, FailedRun

from roadlake.data_lake.settings import Settings
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Draft
from roadlake.tasks.orchestration.retries import RETRY_DELAYS_S, is_expected_error, is_transient_error
from roadlake.tasks.shared.partitions import LOCAL, PartitionRunner
from roadlake.tasks.shared.text import format_days
from roadlake.tasks.step import use_one_blas_thread
from roadlake.tasks.steps import STEPS

InWorker = Callable[[str, date], Draft]  # computes a step's day in another process
Submit = Callable[[str, date], Future[Draft]]  # queues a step's day


def is_transient(_task: Task[..., Any], _run: TaskRun, state: State[Any]) -> bool:
    """Whether a failed task is worth a retry."""
    return is_transient_error(state.data)


def _drop_expected_traceback(record: logging.LogRecord) -> bool:
    error = record.exc_info[1] if record.exc_info else None
    if is_expected_error(error):
        record.exc_info = None
    return not isinstance(error, FailedRun | CancelledRun)  # the flow returned that state, which is logged already


# Prefect logs a traceback for every error. This is done on import, so that it also holds on Dask's workers.
for _logger_name in ("prefect.task_runs", "prefect.flow_runs", "prefect.engine"):
    logging.getLogger(_logger_name).addFilter(_drop_expected_traceback)

step_task = task(
    retries=len(RETRY_DELAYS_S),
    retry_delay_seconds=RETRY_DELAYS_S,
    retry_condition_fn=is_transient,
    cache_policy=NO_CACHE,  # the planner's fingerprints decide what runs
    persist_result=False,
)


@step_task
def compute_day(
    path: Path,
    settings: Settings,
    step: str,
    day: date,
    runner: PartitionRunner = LOCAL,
    in_worker: InWorker | None = None,
) -> Draft:
    """Compute one day of one step, here or through `in_worker`, and log its notes."""
    draft = in_worker(step, day) if in_worker else STEPS[step].compute(Site.open(path, settings), day, runner)
    for note in draft.notes:
        get_run_logger().warning("%s", note)
    return draft


TASKS = {name: compute_day.with_options(name=name, task_run_name="{step} {day}") for name in STEPS}


@step_task
def _compute_days(step: str, days: list[date], submit: Submit) -> dict[date, Draft]:
    """Compute several small days of one step. A day that fails is left out, and gets a task of its own."""
    drafts = {}
    days_by_note = defaultdict(list)
    futures = {day: submit(step, day) for day in days}
    for day, future in futures.items():
        with suppress(Exception):
            drafts[day] = future.result()
            for note in drafts[day].notes:
                days_by_note[note].append(day)
    for note, noted_days in days_by_note.items():
        get_run_logger().warning("%s (%s)", note, format_days(noted_days))
    return drafts


def _group_run_name() -> str:
    parameters = runtime.task_run.parameters
    days = parameters["days"]
    return f"{parameters['step']} {days[0]}" + (f" to {days[-1]}" if len(days) > 1 else "")


GROUP_TASKS = {name: _compute_days.with_options(name=name, task_run_name=_group_run_name) for name in STEPS}


class PartJob:
    """One part of a large day. It is a plain object, since Prefect and Dask would take a tuple or dataclass apart."""

    def __init__(self, function: Callable[[Site, Any], Any], part: Any) -> None:
        self.function = function
        self.part = part


@step_task
def _compute_part(path: Path, settings: Settings, name: str, job: PartJob) -> Any:
    use_one_blas_thread()
    return job.function(Site.open(path, settings), job.part)


compute_part = _compute_part.with_options(name="part", task_run_name="{name}")
