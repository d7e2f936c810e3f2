"""Killed runs.

`roadlake run` on two generated days gets `kill -9` at a random moment after its flow began, and is started again, until
it ends by itself. After each kill, traffic.duckdb and the lake must open and show only whole days. At the end every
view must equal that of an undisturbed run. This repeats on new sites until 30 kills have landed.
"""

import random
import tempfile
from pathlib import Path

from benchmarks.harness import Section
from tests.support import generated
from tests.support.crashes import broken_days, kill_run
from tests.support.sites import make_site, run_steps

KILLS = 30
FIRST_MAX_DELAY_S = 2.0  # grows with each kill, so that a site is sure to finish


def run(section: Section) -> None:
    rng = random.Random(0)
    kills = 0
    sites = 0
    broken = 0
    differing = 0
    with tempfile.TemporaryDirectory() as folder:
        undisturbed = make_site(Path(folder) / "undisturbed", generated.files(0, 1))
        run_steps(undisturbed)
        expected = generated.all_rows(undisturbed)
        while kills < KILLS:
            sites += 1
            site = make_site(Path(folder) / str(sites), generated.files(0, 1))
            max_delay_s = FIRST_MAX_DELAY_S
            while kill_run(site, rng.uniform(0, max_delay_s)):
                kills += 1
                max_delay_s += 1
                broken += len(broken_days(site, expected))
            differing += len(generated.differing_views(expected, generated.all_rows(site)))
    section.text(f"{kills} kills on {sites} sites.")
    section.target("days shown in part", broken, at_most=0)
    section.target("views that differ from an undisturbed run's", differing, at_most=0)
