"""Wall time and peak memory of work done in other processes."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing import get_context
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import psutil

from roadlake.data_lake.site import Site


class Usage(NamedTuple):
    wall_s: float
    cpu_s: float  # of all its processes
    peak_gb: float  # of the largest


POLL_S = 0.5


def run_command(site: Site, *arguments: str, **environment: str) -> Usage:
    """`roadlake run`, under Prefect. A child's peak memory starts at its parent's, so the caller must stay small."""
    command = [sys.executable, "-m", "roadlake", "run", "--site", str(site.path), *arguments]
    with TemporaryFile("w+") as said:
        start = time.perf_counter()
        child = subprocess.Popen(command, env=os.environ | environment, stdout=said, stderr=said)
        _, status, used = os.wait4(child.pid, 0)
        wall_s, child.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        if child.returncode:
            said.seek(0)
            raise RuntimeError(said.read())
    return Usage(
        wall_s, used.ru_utime + used.ru_stime, used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


@dataclass
class Watched:
    steps: dict[str, Usage] = field(default_factory=dict)  # those that run in a process of their own
    together_gb: float = 0  # the peak of all processes' resident memory

    def look(self) -> None:
        together_gb = 0.0
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error, ValueError):
                together_gb += (its_gb := child.memory_info().rss / 1e9)
                *_, module, step, _day = child.cmdline()
                if module == "roadlake.tasks.orchestration.processes":
                    peak_gb = max(its_gb, self.steps[step].peak_gb if step in self.steps else 0)
                    self.steps[step] = Usage(time.time() - child.create_time(), sum(child.cpu_times()[:2]), peak_gb)
        self.together_gb = max(self.together_gb, together_gb)


@contextmanager
def watching() -> Iterator[Watched]:
    """Fills in what the processes use that this one starts meanwhile."""
    found, ended = Watched(), threading.Event()

    def watch() -> None:
        while not ended.wait(POLL_S):
            found.look()

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield found
    finally:
        ended.set()
        watcher.join()


def elsewhere(work: Callable[..., Any], *arguments: object) -> Any:
    """Calls `work` in a fresh process, whose memory is then free again."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()
