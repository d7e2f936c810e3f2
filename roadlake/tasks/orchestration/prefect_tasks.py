"""The steps as Prefect tasks. They pass names and lists, never readings, and publish nothing themselves."""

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
from roadlake.tasks.orchestration.own_process import compute_in_own_process
from roadlake.tasks.shared.partitions import LOCAL, PartitionRunner
from roadlake.tasks.steps import STEPS, use_one_blas_thread

RETRY_DELAYS_S = [2.0, 10.0]
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LASTING = (*_NO_ROOM, errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOENT, errno.ENOTDIR, errno.EISDIR)


def is_transient(_task: Task[..., Any], _run: TaskRun, state: State[Any]) -> bool:
    """Whether to retry: storage and network faults may pass; bad input, a full disk, a lost file and a bug will not."""
    if not isinstance(error := state.data, OSError) or isinstance(error, FileNotFoundError):
        return False
    in_text = re.search(r"\(os error (\d+)\)", str(error))  # Polars and Delta give the number only there
    return (int(in_text[1]) if in_text else error.errno) not in _LASTING


step_task = task(
    retries=len(RETRY_DELAYS_S),
    retry_delay_seconds=RETRY_DELAYS_S,
    retry_condition_fn=is_transient,
    cache_policy=NO_CACHE,  # the planner's fingerprints decide what runs
    persist_result=False,
)


@step_task
def compute_day(
    path: Path, settings: Settings, step: str, day: date, runner: PartitionRunner = LOCAL, own_process: bool = False
) -> Draft:
    site = Site.open(path, settings)
    draft = compute_in_own_process(site, step, day) if own_process else STEPS[step].compute(site, day, runner)
    for note in draft.notes:
        get_run_logger().warning("%s", note)
    return draft


TASKS = {name: compute_day.with_options(name=name, task_run_name="{step} {day}") for name in STEPS}


class PartJob:
    """One part of a large day. Being a plain object, it passes through Prefect and Dask without being taken apart."""

    def __init__(self, do: Callable[[Site, Any], Any], part: Any) -> None:
        self.do, self.part = do, part


@step_task
def _compute_part(path: Path, settings: Settings, name: str, job: PartJob) -> Any:
    use_one_blas_thread()
    return job.do(Site.open(path, settings), job.part)


compute_part = _compute_part.with_options(name="part", task_run_name="{name}")
