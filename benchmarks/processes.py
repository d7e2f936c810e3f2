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
    with TemporaryFile("w+") as output:
        start = time.perf_counter()
        child = subprocess.Popen(command, env=os.environ | environment, stdout=output, stderr=output)
        _, status, resources = os.wait4(child.pid, 0)
        wall_s = time.perf_counter() - start
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            output.seek(0)
            raise RuntimeError(output.read())
    peak_bytes = resources.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Usage(wall_s, resources.ru_utime + resources.ru_stime, peak_bytes / 1e9)


@dataclass
class ProcessMonitor:
    steps: dict[str, Usage] = field(default_factory=dict)  # those that run in a child process
    total_gb: float = 0  # the peak of all processes' resident memory

    def sample(self) -> None:
        total_gb = 0.0
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error, ValueError):
                child_gb = child.memory_info().rss / 1e9
                total_gb += child_gb
                *_, module, step, _day = child.cmdline()
                if module == "roadlake.tasks.orchestration.processes":
                    peak_gb = max(child_gb, self.steps[step].peak_gb if step in self.steps else 0)
                    self.steps[step] = Usage(time.time() - child.create_time(), sum(child.cpu_times()[:2]), peak_gb)
        self.total_gb = max(self.total_gb, total_gb)


@contextmanager
def monitor_children() -> Iterator[ProcessMonitor]:
    """Samples the time and memory of the processes that are started inside the block."""
    monitor = ProcessMonitor()
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(POLL_S):
            monitor.sample()

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield monitor
    finally:
        ended.set()
        watcher.join()


def elsewhere(work: Callable[..., Any], *arguments: object) -> Any:
    """Calls `work` in a fresh process, whose memory is then free again."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()
