"""What the outlook adds to a metro area's night.

The stations and the floor are those of `scale_day_timing`. One generated day is prepared. The 70 days before it are its
quarter-hour means with noise, since preparing them all would take an hour. The steps run alone in this process, with
publishing. What `prepare` spends on its quarter-hour means is timed apart, on the day's `observed`.
"""

import tempfile
import time
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import metro
from benchmarks.harness import Section
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import DETECTOR_HEALTH, OBSERVED, OBSERVED_QUARTER_HOURS
from roadlake.models.arrays import Floats
from roadlake.tasks.shared.quarter_hours import quarter_hour_means
from roadlake.tasks.steps import OUTLOOK_WINDOW_DAYS
from tests.support import put, run_steps

CONTEST_DAY = date(2020, 2, 18)  # a Tuesday
DAY = date(2020, 2, 19)
NOISE = 0.08


def run(section: Section) -> None:
    with tempfile.TemporaryDirectory() as folder:
        site = metro.metro_site(Path(folder) / "site")
        floor_s = metro.floor_s(metro.write_day(site, DAY), Path(folder))
        run_steps(site, "ingest", "prepare")
        observed = site.lake.read(OBSERVED, DAY)
        means = _time(lambda: quarter_hour_means(observed.lazy(), site.settings.step_s).collect())
        put_history(site)
        measure(section, site, floor_s, means)


def put_history(site: Site) -> None:
    means = site.lake.read(OBSERVED_QUARTER_HOURS, DAY)
    health = site.lake.read(DETECTOR_HEALTH, DAY)
    rng = np.random.default_rng(0)
    for days_back in range(1, OUTLOOK_WINDOW_DAYS + 1):
        noisy = (pl.col(name) * rng.normal(1, NOISE, means.height) for name in ("flow_vph", "speed_mph"))
        earlier = means.with_columns(pl.col("ts") - timedelta(days_back), *noisy)
        tables = {OBSERVED_QUARTER_HOURS: earlier, DETECTOR_HEALTH: health}
        if DAY - timedelta(days_back) == CONTEST_DAY:  # a contest stands only for days of about its own size
            tables[OBSERVED] = site.lake.read(OBSERVED, DAY).with_columns(pl.col("ts") - timedelta(days_back))
        put(site, DAY - timedelta(days_back), tables)


def measure(section: Section, site: Site, floor_s: float, means: Floats) -> None:
    quarter_hours = site.lake.record("prepare", DAY).parts[OBSERVED_QUARTER_HOURS.name]
    rows = []
    for title, day in (("a contest night", CONTEST_DAY), ("any other night", DAY)):
        wall_s, cpu_s = means + _time(lambda day=day: run_steps(site, "outlook", first=day, force=True))
        keys = [key for step in ("outlook", "score_outlook") for key in site.lake.record(step, day).draft.keys]
        stored_gb = (sum(map(site.lake.storage.size, keys)) + sum(file.size for file in quarter_hours)) / 1e9
        rows.append((title, wall_s, wall_s / floor_s, cpu_s, stored_gb))
        section.target(f"{title}, times the floor", wall_s / floor_s, at_most=10)
        section.target(f"{title}: added to the lake, GB", stored_gb, at_most=0.05)
    row_count = site.lake.record("outlook", DAY).rows("outlook")
    section.text(f"The floor is {floor_s:.2f} s. An outlook has {row_count:,} rows. `prepare` adds {means[0]:.1f} s.")
    section.table(("", "seconds", "times the floor", "CPU-seconds", "added to the lake, GB"), rows)


def _time(work: Callable[[], object]) -> Floats:
    """Seconds, and CPU-seconds."""
    start = np.array([time.perf_counter(), time.process_time()])
    work()
    return np.array([time.perf_counter(), time.process_time()]) - start
