"""Worker processes on this machine: how many it can hold, how they get their jobs, and one heap in each.

Threads share Python's global interpreter lock, so a backfill's days go to a pool of workers. A process seldom returns
the memory that a large day has freed, so each step of such a day gets a worker of its own. If that runs out of memory,
no other step fails with it.

Workers are started with `subprocess`, because no process pool does all that is needed. The pools of `multiprocessing`
import the caller's script again. loky does not, and it reports a killed worker, but a busy loky worker keeps running
after its parent is killed. It would hold gigabytes while the next run starts. A worker here ends when its standard
input closes, which happens however the parent ends.

The command line imports this module at start-up, so it imports large libraries only inside the worker.
"""

import ctypes
import gc
import logging
import os
import pickle
import platform
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import date
from itertools import count
from logging.handlers import QueueHandler
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from roadlake.data_lake.errors import RoadlakeError
from roadlake.tasks.steps import STEPS

if TYPE_CHECKING:
    from roadlake.data_lake.site import Site
    from roadlake.data_lake.store.record import Draft

JOBS_PER_OPENED_SITE = 100  # a site keeps the records that it has read, which would add up over a long backfill

_M_ARENA_MAX = -8  # the number of this option of `mallopt`, from glibc's malloc.h
_KILLED_STATUS = -9  # SIGKILL, which the kernel sends when memory runs out
_STDIN = 0
_STDOUT = 1
_STDERR = 2
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def use_one_heap() -> None:
    """Limit glibc to one heap, in this process and its children. Call it before any thread starts.

    By default each thread has a separate heap, which keeps up to 64 MB that no other thread can use. NumPy allocates
    under Python's lock, so separate heaps are no faster.
    """
    if "MALLOC_ARENA_MAX" not in os.environ and platform.libc_ver()[0] == "glibc":
        os.environ["MALLOC_ARENA_MAX"] = "1"
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


@contextmanager
def loading_libraries() -> Iterator[None]:
    """Imports make millions of objects that stay in use. Searching them for garbage would take a third of the time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def release_free_memory() -> None:
    """Give the system what this process has freed. After a large day, that is as much as a worker needs."""
    import pyarrow as pa

    gc.collect()
    pa.default_memory_pool().release_unused()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def available_memory_bytes() -> int:
    """What the machine has free, or less if a container limits it."""
    import psutil

    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or no limit
            limits.append(int(Path(path).read_text()))
    return int(min(limits))


class Worker:
    """A child process that computes one job after the other.

    Args:
        site: The site of all its jobs.
        label: Shown in `ps`.
        threads: The most that it may use. By default, as many as this process.
    """

    def __init__(self, site: "Site", label: str, threads: int | None = None) -> None:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        if threads:
            environment |= dict.fromkeys(("ROADLAKE_THREADS", "POLARS_MAX_THREADS"), str(threads))
        command = [sys.executable, "-P", "-m", __name__, *label.split()]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
        self._send((site.path, site.settings))

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def load(self, steps: Iterable[str]) -> None:
        """Have it import these steps' libraries, without waiting for that."""
        for step in steps:
            self._send((step, None))

    def compute(self, step: str, day: date) -> "Draft":
        """Like `STEPS[step].compute(site, day)`. The step's exception and its log records arrive here."""
        assert self._process.stdout
        self._send((step, day))
        try:
            result, log_records = pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError):
            status = self._process.wait()
            hint = "; if memory ran out, set `run.workers = 1`" if status == _KILLED_STATUS else ""
            raise RoadlakeError(f"its process ended with status {status}{hint}") from None
        for record in log_records:
            logging.getLogger(record.name).handle(record)
        if isinstance(result, Exception):
            raise result
        draft: Draft = result
        return draft

    def stop(self) -> None:
        """End the process, even in the middle of a job. Any thread may call this."""
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()
        self._process.kill()
        self._process.wait()

    def _send(self, message: object) -> None:
        assert self._process.stdin
        with suppress(BrokenPipeError, ValueError):  # it has ended or was stopped, which `compute` reports
            pickle.dump(message, self._process.stdin)
            self._process.stdin.flush()


class WorkerPool:
    """A run's workers. Each thread that asks for a job gets an idle worker, or else a new one."""

    def __init__(self, site: "Site") -> None:
        self._site = site
        self._lock = threading.Lock()
        self._idle: list[Worker] = []
        self._workers: set[Worker] = set()
        self._last_step: dict[Worker, str] = {}
        self._is_closed = False

    def start_early(self, worker_count: int, threads: int, steps: Sequence[str]) -> None:
        """Start the workers of `compute_shared`, so that they load these steps while this process does other work."""
        with self._lock:
            for _ in range(worker_count - len(self._workers)):
                worker = self._start("pool", threads)
                worker.load(steps)
                self._idle.append(worker)

    def compute_shared(self, step: str, day: date, threads: int) -> "Draft":
        """In a worker that stays for further jobs. One that has just done this step has its libraries loaded."""
        with self._lock:
            self._idle = [worker for worker in self._idle if worker.is_alive]
            self._idle.sort(key=lambda worker: self._last_step.get(worker) == step)
            worker = self._idle.pop() if self._idle else self._start("pool", threads)
        try:
            return worker.compute(step, day)
        finally:
            with self._lock:
                self._last_step[worker] = step
                self._idle.append(worker)

    def compute_alone(self, step: str, day: date) -> "Draft":
        """In a new worker, which then ends."""
        release_free_memory()
        with self._lock:
            worker = self._start(f"{step} {day}", threads=None)
        try:
            return worker.compute(step, day)
        finally:
            worker.stop()
            with self._lock:
                self._workers.discard(worker)

    def close(self) -> None:
        """Stop all workers, and start no more."""
        with self._lock:
            self._is_closed = True
            self._idle.clear()
            for worker in self._workers:
                worker.stop()

    def _start(self, label: str, threads: int | None) -> Worker:
        if self._is_closed:
            raise RoadlakeError("the run has ended")
        worker = Worker(self._site, label, threads)
        self._workers.add(worker)
        return worker


def _worker_main() -> None:
    """Read the site and then the jobs from standard input, and write each pickled result to standard output."""
    use_one_heap()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    result_pipe = os.fdopen(os.dup(_STDOUT), "wb")
    os.dup2(_STDERR, _STDOUT)  # what a library prints must not corrupt the results
    messages: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_receive_until_parent_ends, args=(messages,), daemon=True).start()
    log_records: SimpleQueue[logging.LogRecord] = SimpleQueue()
    logging.getLogger().addHandler(QueueHandler(log_records))
    logging.captureWarnings(True)
    path, settings = messages.get()

    from roadlake.data_lake.site import Site

    site = None
    steps_done = set()
    for job_number in count():
        step, day = messages.get()
        if step not in steps_done:
            with suppress(Exception), loading_libraries():  # an error comes again with the job, which reports it
                STEPS[step].load()
        if day is None:
            continue
        result: Draft | Exception
        try:
            if site is None or job_number % JOBS_PER_OPENED_SITE == 0:
                site = Site.open(path, settings)
            result = STEPS[step].compute(site, day)
        except BaseException as error:  # a panic in Polars is not an Exception
            result = _make_picklable(error)
        pickle.dump((result, [log_records.get() for _ in range(log_records.qsize())]), result_pipe)
        result_pipe.flush()
        if step not in steps_done:  # its libraries stay loaded, so the collector need not search them again
            steps_done.add(step)
            gc.collect()
            gc.freeze()


def _receive_until_parent_ends(messages: "SimpleQueue[Any]") -> None:
    try:
        with os.fdopen(os.dup(_STDIN), "rb") as pipe:
            while True:
                messages.put(pickle.load(pipe))
    except (EOFError, pickle.UnpicklingError):  # the parent has closed the pipe, or was killed
        pass
    except Exception:
        traceback.print_exc()
    os._exit(1)


def _make_picklable(error: BaseException) -> Exception:
    """Copy the error, with its traceback as a note. One that does not survive pickling becomes a RuntimeError."""
    trace = traceback.format_exc()
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = None
    picklable = copy if isinstance(copy, Exception) else RuntimeError(f"{type(error).__name__}: {error}")
    picklable.add_note(trace)
    return picklable


if __name__ == "__main__":
    _worker_main()
