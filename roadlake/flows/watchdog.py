"""A small process beside each run, for the two things that a run cannot report itself: that it hangs, or is dead.

The watchdog waits for its standard input to close, which happens however the run's process ends. A run that ends
properly stops its watchdog first. Until something goes wrong, only the standard library is imported.
"""

import os
import select
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

STOP_SIGNAL = signal.SIGUSR1  # Prefect takes SIGTERM, and then waits for the threads, one of which hangs
STOP_GRACE_S = 5  # a process that hangs outside Python cannot handle a signal, and is then killed
_SECONDS_PER_HOUR = 3600
_STDIN = 0


@contextmanager
def watched(site_path: Path, open_file: Path, timeout_hours: float | None) -> Iterator[None]:
    """Keep a watchdog on this process.

    Args:
        site_path: The site's folder.
        open_file: The run's file for `expect_end`.
        timeout_hours: After this time the process ends with status 1. None for no limit.
    """
    arguments = [str(os.getpid()), str(site_path), str(open_file), str(timeout_hours or 0)]
    with (
        _exit_on_stop_signal(),
        subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # it must survive a signal to the run's whole process group
        ) as watchdog,
    ):
        try:
            yield
        finally:
            watchdog.kill()


def expect_end(open_file: Path, outcome: str, cause: str) -> None:
    """Say why a run is about to end. Whoever then closes its record reads this. The first cause given stays."""
    with suppress(OSError):
        if not open_file.stat().st_size:
            open_file.write_text(f"{outcome}\n{cause}", encoding="utf-8")


@contextmanager
def _exit_on_stop_signal() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # the signal then ends the process by itself
        yield
        return
    previous_handler = signal.signal(STOP_SIGNAL, lambda *_: os._exit(1))
    try:
        yield
    finally:
        signal.signal(STOP_SIGNAL, previous_handler)


def _has_run_ended(wait_s: float | None) -> bool:
    readable, _, _ = select.select([_STDIN], [], [], wait_s)
    return bool(readable)


def _stop_hung_run(pid: int, open_file: Path, timeout_hours: float) -> None:
    cause = f"it was stopped as hung after {timeout_hours:g} h. If it needs longer, raise `run.timeout_hours`."
    expect_end(open_file, "timed_out", cause)
    for stop_signal in (STOP_SIGNAL, signal.SIGKILL):
        if os.getppid() == pid:  # otherwise it has ended, and its ID may belong to another process
            os.kill(pid, stop_signal)
        if _has_run_ended(STOP_GRACE_S):
            break
    with suppress(OSError):
        print(f"roadlake: the run timed out: {cause}", file=sys.stderr, flush=True)


def _main() -> None:
    pid = int(sys.argv[1])
    site_path = Path(sys.argv[2])
    open_file = Path(sys.argv[3])
    timeout_hours = float(sys.argv[4])
    if not _has_run_ended(timeout_hours * _SECONDS_PER_HOUR or None):
        _stop_hung_run(pid, open_file, timeout_hours)

    from roadlake.flows.run_log import settle_runs

    settle_runs(site_path)
    os._exit(0)  # a thread may still be waiting for the lake


if __name__ == "__main__":
    _main()
