"""How work is spread over cores.

Kernels release the GIL and run on plain threads. Numba's own `parallel=True` compiles several times slower, and its
default threading layer aborts when two days call into it at once.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_thread_state = threading.local()  # its `thread_budget` is set in the workers of `in_threads`


def core_count() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    """How many threads may be started: `ROADLAKE_THREADS`, else the cores. A worker of `in_threads` gets its share."""
    budget = getattr(_thread_state, "thread_budget", None)
    return int(budget or os.environ.get("ROADLAKE_THREADS") or core_count())


def in_threads(work: Callable[[Item], Result], items: Iterable[Item], max_threads: int | None = None) -> list[Result]:
    """Call `work` on every item, and return the results in order. They must not depend on the number of threads."""
    items = list(items)
    available = thread_count()
    threads = min(available, len(items), max_threads or available)
    if threads <= 1:
        return [work(item) for item in items]

    def set_budget() -> None:
        _thread_state.thread_budget = available // threads

    with ThreadPoolExecutor(threads, initializer=set_budget) as pool:
        contexts = [copy_context() for _ in items]  # so that the workers see the caller's context variables
        return list(pool.map(lambda context, item: context.run(work, item), contexts, items))
