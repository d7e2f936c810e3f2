"""`ingest` and `prepare` at the size of a metro area, and at ten times that.

The site is MnDOT's Twin Cities network. Its `.traffic` archive is generated: each corridor is a row of simulated
stretches, a third of which queue in the rush hours, and a tenth of the detectors are silent, dead, stuck or have an
outage. The floor is the best time to unzip that archive and write it as one zstd Parquet file. Each row is one
`roadlake run --only ingest,prepare`, less the start-up, which is the same command on one corridor of two detectors.
The archive has 25 million bins, and those of silent detectors are no readings.
"""

import shutil
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import metro
from benchmarks.harness import Section
from benchmarks.processes import elsewhere, run_command
from roadlake.data_lake.site import Site
from roadlake.tasks.orchestration.sites import open_site
from tests.support.sites import make_site

DAY = date(2020, 1, 14)
ONLY = ("--only", "ingest,prepare")
DASK = '[run]\ndask = "local"'


def _make(folder: Path) -> None:
    archive = metro.write_day(metro.metro_site(folder / "metro"), DAY)
    metro.write_day(metro.metro_site(folder / "start-up", metro.the_smallest()), DAY)
    metro.multiplied(folder / "tenfold", archive, 10)


def _fresh(original: Path, settings: str = "") -> Site:
    """A copy that has not yet run its day, on which Prefect has run before, as on any night but a site's first."""
    copy = original.with_name("copy")
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(original, copy)
    shutil.copytree(original.with_name("prefect"), copy / ".roadlake", dirs_exist_ok=True)
    return make_site(copy, settings=settings)


def run(section: Section) -> None:
    with TemporaryDirectory() as name:
        folder = Path(name)
        elsewhere(_make, folder)
        warm = open_site(shutil.copytree(folder / "start-up", folder / "warm"))
        run_command(warm, *ONLY)
        shutil.copytree(warm.private, folder / "prefect")
        floor_s = elsewhere(metro.floor_s, next((folder / "metro" / "inbox").glob("*.traffic")), folder)
        start_up_s = min(run_command(_fresh(folder / "start-up"), *ONLY).wall_s for _ in range(2))
        rows = []
        usages = {}
        for title, site_name, settings in (
            ("the metro area", "metro", ""),
            ("ten times the network", "tenfold", ""),
            ("the metro area, on two Dask workers that it has to start", "metro", DASK),
        ):
            site = _fresh(folder / site_name, settings)
            usage = run_command(site, *ONLY)
            usage = usage._replace(wall_s=usage.wall_s - start_up_s)
            usages[site_name, settings] = usage
            record = site.lake.record("ingest", DAY)
            size = (f"{record.rows('readings'):,}", len(record.parts["readings"]))
            rows.append((title, *size, usage.wall_s, usage.wall_s / floor_s, usage.peak_gb))
    section.text(f"The floor is {floor_s:.2f} s, and the start-up {start_up_s:.1f} s.")
    section.table(("", "readings", "parts", "seconds", "times the floor", "largest process, GB"), rows)
    metro_usage = usages["metro", ""]
    tenfold_usage = usages["tenfold", ""]
    section.target("the metro area, times the floor", metro_usage.wall_s / floor_s, at_most=12)
    section.target("its largest process, GB", metro_usage.peak_gb, at_most=4)
    section.target("ten times the network: largest process, GB", tenfold_usage.peak_gb, at_most=4)
