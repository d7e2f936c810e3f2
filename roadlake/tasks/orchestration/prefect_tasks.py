"""The steps as Prefect tasks. Tasks pass names and lists of files, never readings, and they publish nothing."""

import errno
import re
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any

from prefect import Task, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State, TaskRun

from roadlake.data_lake.settings import Settings
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Draft
from roadlake.tasks.orchestration.processes import compute_in_child_process
from roadlake.tasks.shared.partitions import LOCAL, PartitionRunner
from roadlake.tasks.steps import STEPS, use_one_blas_thread

RETRY_DELAYS_S = [2.0, 10.0]  # one for each retry
_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PERMISSION_ERRNOS = (errno.EROFS, errno.EACCES, errno.EPERM)
_BAD_PATH_ERRNOS = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR)
_PERMANENT_ERRNOS = _DISK_FULL_ERRNOS + _PERMISSION_ERRNOS + _BAD_PATH_ERRNOS


def is_transient(_task: Task[..., Any], _run: TaskRun, state: State[Any]) -> bool:
    """Whether to retry: yes for storage and network faults; no for bad input, a full disk, a lost file or a bug."""
    error = state.data
    if not isinstance(error, OSError) or isinstance(error, FileNotFoundError):
        return False
    errno_in_text = re.search(r"\(os error (\d+)\)", str(error))  # Polars and Delta give the number only there
    error_number = int(errno_in_text[1]) if errno_in_text else error.errno
    return error_number not in _PERMANENT_ERRNOS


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
    in_child_process: bool = False,
) -> Draft:
    """Compute one day of one step, and log its notes."""
    site = Site.open(path, settings)
    draft = compute_in_child_process(site, step, day) if in_child_process else STEPS[step].compute(site, day, runner)
    for note in draft.notes:
        get_run_logger().warning("%s", note)
    return draft


TASKS = {name: compute_day.with_options(name=name, task_run_name="{step} {day}") for name in STEPS}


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
