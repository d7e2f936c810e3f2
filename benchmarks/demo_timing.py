"""The demo on a fresh install.

Wall time of `roadlake demo`, with Prefect's start. The cold run has empty caches, so it compiles every kernel that it
uses, and builds Prefect's database and the views.
"""

import os
import subprocess
import sys
from tempfile import TemporaryDirectory

from benchmarks.harness import Section, best_time_s
from roadlake.data_lake.install_cache import SHARED_FOLDER


def run(section: Section) -> None:
    for kind in ("prefect", "template"):
        for cached in SHARED_FOLDER.glob(f"{kind}-*"):
            cached.unlink()
    with TemporaryDirectory() as folder:

        def demo_s(name: str) -> float:
            command = [sys.executable, "-m", "roadlake", "demo", "--site", f"{folder}/{name}"]
            environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/kernels"}
            return best_time_s(lambda: subprocess.run(command, env=environment, capture_output=True, check=True), 1)

        seconds = {name: demo_s(name) for name in ("cold", "warm")}
    section.table(("run", "seconds"), seconds.items())
    section.target("cold, seconds", seconds["cold"], at_most=60)
