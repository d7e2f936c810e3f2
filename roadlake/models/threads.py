"""How work is spread over cores.

Kernels release the GIL and run on plain threads. Numba's own `parallel=True` compiles several times slower, and its
default threading layer aborts when two days call into it at once.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_own = threading.local()


def core_count() -> int:
    """The cores that this process may use."""
    return (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()) or 1


def thread_count() -> int:
    """`ROADLAKE_THREADS`, else the cores. Inside `in_threads`, this thread's share."""
    return int(getattr(_own, "share", None) or os.environ.get("ROADLAKE_THREADS") or core_count())


def in_threads(work: Callable[[Item], Result], items: Iterable[Item], at_most: int | None = None) -> list[Result]:
    """`work` on every item, in order. Results must not depend on how many threads there are."""
    items, available = list(items), thread_count()
    threads = min(available, len(items), at_most or available)
    if threads <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads, initializer=setattr, initargs=(_own, "share", available // threads)) as pool:
        return list(pool.map(work, items))
