"""roadlake's commands in processes that are forked from a warm parent, and get `kill -9` while they write.

The parent is multiprocessing's fork server. It imports the libraries once, and runs none of them, since their threads
would not survive a fork.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from functools import wraps
from multiprocessing.sharedctypes import Synchronized
from pathlib import Path
from typing import Any, NamedTuple

from roadlake.data_lake.lock import write_lock
from roadlake.data_lake.store.storage import LocalStorage
from roadlake.flows import cli
from roadlake.tasks.orchestration.sites import open_site
from roadlake.tasks.steps import STEPS
from tests.support.tiny import run_and_refresh

_TIMEOUT_S = 600
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        __name__,
        "great_expectations",
        "roadlake.data_lake.catalog.query",
        "roadlake.data_lake.store.parquet",
        "roadlake.flows.repair",
        "numba.np.arraymath",
        "scipy.linalg",
        *(f"roadlake.tasks.{step.module}" for step in STEPS.values()),
    ]
)


class Kill(NamedTuple):
    """When to kill: this long after the lake's n-th write or deletion has begun."""

    write_number: int
    delay_s: float


class Ending(NamedTuple):
    was_killed: bool
    writes: int


def run_forked(site_path: Path, arguments: list[str], kill: Kill | None = None) -> Ending:
    """Run a command to its end or its kill. `run` is the pipeline under the site's lock, without Prefect."""
    writes = _CONTEXT.Value("i", 0, lock=False)
    process = _CONTEXT.Process(target=_child, args=(site_path, arguments, kill, writes))
    process.start()
    process.join(_TIMEOUT_S)
    exit_code = process.exitcode
    process.kill()
    if exit_code not in (0, -signal.SIGKILL):
        raise RuntimeError(f"`roadlake {' '.join(arguments)}` ended with status {exit_code}")
    return Ending(exit_code != 0, writes.value)


def _child(site_path: Path, arguments: list[str], kill: Kill | None, writes: "Synchronized[int]") -> None:
    def die() -> None:
        os.kill(os.getpid(), signal.SIGKILL)

    def counted(method: Callable[..., None]) -> Callable[..., None]:
        @wraps(method)
        def count_and_call(*values: Any) -> None:
            writes.value += 1
            if kill and writes.value == kill.write_number:
                timer = threading.Timer(kill.delay_s, die)
                timer.daemon = True
                (timer.start if kill.delay_s else die)()
            method(*values)

        return count_and_call

    LocalStorage.take = counted(LocalStorage.take)
    LocalStorage.delete = counted(LocalStorage.delete)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if arguments == ["run"]:
        site = open_site(site_path)
        with write_lock(site, print):
            run_and_refresh(site)
    else:
        sys.argv = ["roadlake", *arguments, "--site", str(site_path)]
        cli.main()
