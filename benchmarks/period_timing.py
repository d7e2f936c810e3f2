"""The period report, and what every run ends with: the months' pages and traffic.duckdb.

Each lake has one generated day with two queues. `detect` and `report` run on it, and all its tables are then published
again for the other days. Times are seconds of CPU, over all threads, and the best of two. The command is timed as a
whole, with its start. The baseline of a page is the query of the same days' `vmt_daily`, which gives only its totals.
That of traffic.duckdb is building it without the cached template, as the first run after an installation does.
"""

import resource
import time
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.harness import Section
from roadlake.data_lake import install_cache
from roadlake.data_lake.catalog.database import refresh
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.detect import QUEUES
from roadlake.data_lake.tables.estimation import HOUR_TOTALS, TRAFFIC
from roadlake.data_lake.tables.summaries import TRAVEL_TIMES
from roadlake.tasks.impute.hour_totals import hour_totals
from roadlake.tasks.report.pages import write_pages
from roadlake.units import SECONDS_PER_HOUR
from tests.support import make_site, put, query, roadlake, run_steps
from tests.support.roads import traffic

FIRST_DAY = date(2023, 1, 1)
MAX_MONTH_PAGE_S = 10


def generated_site(folder: Path, station_count: int, step_s: int, day_count: int) -> Site:
    """Stations half a mile apart on one corridor. A single station is a lone counter, without an inventory."""
    ids = [f"S{number:02}" for number in range(station_count)]
    last_day = FIRST_DAY + timedelta(day_count - 1)
    readings = [f"S00,{day}T0{hour}:00,1" for day in (FIRST_DAY, last_day) for hour in (7, 8, 9)]
    files = {"inbox/ends.csv": "\n".join(["station_id,timestamp,volume", *readings, ""])}
    inventory = pl.DataFrame({"station_id": ids, "corridor": "Main", "milepost": 0.5 * np.arange(station_count)})
    site = make_site(
        folder, files | ({"stations.csv": inventory} if station_count > 1 else {}), f"step_s = {step_s}", "UTC"
    )
    run_steps(site, "ingest")

    rng = np.random.default_rng(0)
    hour = np.arange(0, 24, step_s / SECONDS_PER_HOUR)
    place = np.arange(station_count)[:, None]
    is_queued = (place <= 35) & (np.minimum(abs(hour - 8), abs(hour - 17)) < (place - 15) / 15)
    speed_mph = np.where(is_queued, 25, 65) + rng.normal(0, 3, is_queued.shape)
    flow_vph = 120.0 * rng.poisson(25 - 20 * np.cos(hour / 24 * 2 * np.pi), is_queued.shape)
    put(site, FIRST_DAY, {TRAFFIC: traffic(site, speed_mph, flow_vph, day=FIRST_DAY, hour=0, ids=ids)})
    filled = {TRAFFIC: site.lake.read(TRAFFIC, FIRST_DAY)}
    if step_s < SECONDS_PER_HOUR:
        filled[HOUR_TOTALS] = hour_totals(filled[TRAFFIC], site.midnight(FIRST_DAY).timestamp(), step_s)
    put(site, FIRST_DAY, filled)
    run_steps(site, "detect", "report", first=FIRST_DAY)

    later_steps = [{table: site.lake.read(table, FIRST_DAY)} for table in (QUEUES, TRAVEL_TIMES)]
    for offset in range(1, day_count):
        for tables in (filled, *(later_steps if station_count > 1 else ())):
            moved = {
                table: rows.with_columns(pl.col(pl.Datetime) + timedelta(offset)) for table, rows in tables.items()
            }
            put(site, FIRST_DAY + timedelta(offset), moved)
    refresh(site)
    write_pages(site)
    return site


def cpu_s(work: Callable[[], object]) -> float:
    """The CPU time of this process and its children, as the best of two calls."""

    def used_s() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    times_s = []
    for _ in range(2):
        start_s = used_s()
        work()
        times_s.append(used_s() - start_s)
    return min(times_s)


def _run_command(site: Site, last_day: date) -> None:
    result = roadlake("report", "--from", FIRST_DAY, "--to", last_day, site=site.path)
    if result.returncode or "The worst queue formed behind" not in Path(result.stdout.strip()).read_text("utf-8"):
        raise RuntimeError(f"the report is not complete: {result.stderr}")


def _redo_months(site: Site, pattern: str) -> None:
    for page in site.reports.glob(pattern):
        page.unlink()
    write_pages(Site.open(site.path))


def _rebuild(site: Site, *, has_template: bool = True) -> None:
    site.database.unlink()
    if not has_template:
        for cached in [*install_cache.SHARED_FOLDER.glob("template-*"), *site.private.glob("template/*")]:
            cached.unlink()
    refresh(Site.open(site.path))


def run(section: Section) -> None:
    with TemporaryDirectory() as folder:
        month = generated_site(Path(folder) / "month", station_count=50, step_s=30, day_count=31)
        year = generated_site(Path(folder) / "year", station_count=1, step_s=3600, day_count=365)
        command_s = cpu_s(lambda: _run_command(month, FIRST_DAY + timedelta(30)))
        totals_s = cpu_s(lambda: query(month, "FROM vmt_daily"))
        rows = [
            ("`roadlake report` for a month of 50 stations at 30 s", command_s, totals_s),
            ("that month's page and the index, in a run", cpu_s(lambda: _redo_months(month, "2023-??.html")), totals_s),
            (
                "the 12 months of one hourly counter, and the index",
                cpu_s(lambda: _redo_months(year, "2023-??.html")),
                None,
            ),
            ("one of those months, and the index", cpu_s(lambda: _redo_months(year, "2023-12.html")), None),
            ("finding that no page has changed", cpu_s(lambda: write_pages(Site.open(year.path))), None),
        ]
        for name, site in (("the month", month), ("the year", year)):
            cold_s = cpu_s(lambda site=site: _rebuild(site, has_template=False))
            rows.append((f"traffic.duckdb for {name}", cpu_s(lambda site=site: _rebuild(site)), cold_s))
    section.table(("task", "s", "baseline, s"), rows)
    section.target("a month's page of a 50-station corridor, s", command_s, at_most=MAX_MONTH_PAGE_S)
