"""One writer per site. The lock is the operating system's, so it goes with a killed process."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from filelock import FileLock, Timeout

from roadlake.data_lake.site import Site


@contextmanager
def write_lock(site: Site, waiting: Callable[[], None]) -> Iterator[None]:
    """Hold the site's lock. `waiting` is called if another holds it, and may raise in order not to wait."""
    site.private.mkdir(exist_ok=True)
    lock = FileLock(site.private / "lock", is_singleton=True)  # so that a thread which holds it may ask again
    try:
        lock.acquire(blocking=False)
    except Timeout:
        waiting()
        lock.acquire()
    try:
        site.lake.recover()
        yield
    finally:
        lock.release()
