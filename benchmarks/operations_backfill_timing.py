"""A backfill on one worker and on two.

Wall time of `roadlake run` with default methods, start-up included: 30 generated days of 5 stations of 2 lanes at 30 s,
06:00 to 10:00, on local Dask workers of one thread each. Prefect's server and the flow share the same two cores.
"""

import tempfile
from pathlib import Path

from benchmarks.harness import Section, best_time_s
from benchmarks.processes import run_command
from tests.support import generated
from tests.support.sites import make_site, run_steps

ONE_THREAD = dict.fromkeys(("ROADLAKE_THREADS", "POLARS_MAX_THREADS", "OMP_NUM_THREADS"), "1")


def backfill_s(folder: Path, workers: int) -> float:
    site = make_site(folder, generated.files(*range(30), hours=(6, 10)), f'[run]\ndask = "local"\nworkers = {workers}')
    return best_time_s(lambda: run_command(site, **ONE_THREAD), 1)


def run(section: Section) -> None:
    with tempfile.TemporaryDirectory() as name:
        run_steps(make_site(Path(name) / "compile", generated.files(0, 1)))
        seconds = {workers: backfill_s(Path(name) / str(workers), workers) for workers in (1, 2)}
    section.table(("workers", "seconds"), seconds.items())
    section.target("times as fast on 2 workers", seconds[1] / seconds[2], at_least=1.6)
