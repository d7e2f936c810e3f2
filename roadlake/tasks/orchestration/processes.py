"""Keeps a run's memory small: a child process for each step of a large day, and one heap in each process.

Threads share Python's global interpreter lock, and a process seldom returns the memory that a large day has freed.
A child process has neither problem, and if it runs out of memory, no other step fails with it.

The child is started with `subprocess`, because no process pool does all that is needed. The pools of `multiprocessing`
import the caller's script again. loky does not, and it reports a killed worker, but a busy loky worker keeps running
after its parent is killed. It would hold gigabytes while the next run starts. The child here ends when its standard
input closes, which happens however the parent ends.

The command line imports this module at start-up, so it imports large libraries only inside the child.
"""

import ctypes
import os
import pickle
import platform
import signal
import subprocess
import sys
import threading
import traceback
from datetime import date
from typing import TYPE_CHECKING

from roadlake.data_lake.errors import RoadlakeError
from roadlake.tasks.steps import STEPS

if TYPE_CHECKING:
    from roadlake.data_lake.site import Site
    from roadlake.data_lake.store.record import Draft

_M_ARENA_MAX = -8  # the number of this option of `mallopt`, from glibc's malloc.h
_KILLED_STATUS = -9  # SIGKILL, which the kernel sends when memory runs out
_STDIN = 0
_STDOUT = 1
_STDERR = 2


def use_one_heap() -> None:
    """Limit glibc to one heap, in this process and its children. Call it before any thread starts.

    By default each thread has a separate heap, which keeps up to 64 MB that no other thread can use. NumPy allocates
    under Python's lock, so separate heaps are no faster.
    """
    if "MALLOC_ARENA_MAX" not in os.environ and platform.libc_ver()[0] == "glibc":
        os.environ["MALLOC_ARENA_MAX"] = "1"
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def compute_in_child_process(site: "Site", step: str, day: date) -> "Draft":
    """Like `STEPS[step].compute(site, day)`. The step's exception, if any, is raised here."""
    command = [sys.executable, "-P", "-m", __name__, step, str(day)]  # as arguments, the step and day show in `ps`
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment) as child:
        assert child.stdin and child.stdout
        pickle.dump((site.path, site.settings), child.stdin)
        child.stdin.flush()
        pickled_result = child.stdout.read()
    if child.returncode:
        hint = "; if memory ran out, set `run.workers = 1`" if child.returncode == _KILLED_STATUS else ""
        raise RoadlakeError(f"its process ended with status {child.returncode}{hint}")
    result: Draft | Exception = pickle.loads(pickled_result)
    if isinstance(result, Exception):
        raise result
    return result


def _child_main() -> None:
    """Read the site from standard input, and write the pickled draft or exception to standard output."""
    use_one_heap()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    result_pipe = os.fdopen(os.dup(_STDOUT), "wb")
    os.dup2(_STDERR, _STDOUT)  # what a library prints must not corrupt the result
    path, settings = pickle.load(sys.stdin.buffer)
    step = sys.argv[1]
    day = date.fromisoformat(sys.argv[2])
    threading.Thread(target=_exit_with_parent, daemon=True).start()

    from roadlake.data_lake.site import Site

    result: Draft | Exception
    try:
        result = STEPS[step].compute(Site.open(path, settings), day)
    except BaseException as error:  # a panic in Polars is not an Exception
        result = _make_picklable(error)
    pickle.dump(result, result_pipe)
    result_pipe.flush()
    # Exit at once. The parent closes our input as soon as the result ends, and that would look like a failure.
    os._exit(0)


def _exit_with_parent() -> None:
    os.read(_STDIN, 1)  # returns when the parent closes the pipe, or is killed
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
    _child_main()
