"""Allows only one writer per site.

The lock is a file lock of the operating system, so it is released even if the process is killed. Readers need no
lock, because published files never change.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from filelock import FileLock, Timeout

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.rollback import finish_killed_rollback


@contextmanager
def write_lock(site: Site, waiting: Callable[[], None], *, recover: bool = True) -> Iterator[None]:
    """Hold the site's lock. On taking it, clean up after any writer that crashed.

    Args:
        site: The site to lock.
        waiting: Called before waiting, if another writer holds the lock. It may raise an exception to give up.
        recover: Whether to clean up. A check must change nothing, and a repair must first make the lake readable.
    """
    site.private.mkdir(exist_ok=True)
    lock = FileLock(site.private / "lock", is_singleton=True)  # a thread that holds it may take it again
    try:
        lock.acquire(blocking=False)
    except Timeout:
        waiting()
        lock.acquire()
    try:
        if recover:
            site.lake.recover()
            finish_killed_rollback(site.lake)
        yield
    finally:
        lock.release()
