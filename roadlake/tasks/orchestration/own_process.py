"""Computes one step's day in a process of its own.

Threads of one process share Python's lock, and memory that a large day frees is seldom given back. A step that runs
out of memory here also takes no other step with it. Python's own process pools would import the caller's script again.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from datetime import date

from roadlake.data_lake.errors import RoadlakeError
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Draft
from roadlake.tasks.orchestration.memory import use_one_heap
from roadlake.tasks.steps import STEPS


def compute_in_own_process(site: Site, step: str, day: date) -> Draft:
    """Raises what the step raises."""
    command = [sys.executable, "-P", "-m", __name__, step, str(day)]  # as arguments, they show in `ps`
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment) as child:
        assert child.stdin and child.stdout
        pickle.dump((site.path, site.settings), child.stdin)
        child.stdin.flush()
        answer = child.stdout.read()
    if child.returncode:
        hint = "; if memory ran out, set `run.workers = 1`" if child.returncode == -9 else ""
        raise RoadlakeError(f"its process ended with status {child.returncode}{hint}")
    result: Draft | Exception = pickle.loads(answer)
    if isinstance(result, Exception):
        raise result
    return result


def _end_with_the_caller() -> None:
    os.read(0, 1)  # returns when the caller closes the pipe, or is killed
    os._exit(1)


def _portable(error: BaseException) -> Exception:
    """With its traceback as a note. Some libraries' errors do not survive pickling."""
    trace = traceback.format_exc()
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = None
    portable = copy if isinstance(copy, Exception) else RuntimeError(f"{type(error).__name__}: {error}")
    portable.add_note(trace)
    return portable


def _main() -> None:
    use_one_heap()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that what a library prints does not spoil the answer
    path, settings = pickle.load(sys.stdin.buffer)
    step, day = sys.argv[1], date.fromisoformat(sys.argv[2])
    threading.Thread(target=_end_with_the_caller, daemon=True).start()
    result: Draft | Exception
    try:
        result = STEPS[step].compute(Site.open(path, settings), day)
    except BaseException as error:  # a panic in Polars is no Exception
        result = _portable(error)
    pickle.dump(result, answer)
    answer.flush()
    os._exit(0)  # at once: the caller closes our input as soon as the answer ends, which would count as a failure


if __name__ == "__main__":
    _main()
