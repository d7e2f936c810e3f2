"""Speed and memory of `ingest`.

Each feed is generated, and ingested in a process of its own, whose wall time (imports left out) and peak memory count.
The baseline only converts: it unpacks the same file with NumPy or Polars' CSV parser and writes one Parquet file,
with no checks, time zones, duplicates or inventory.
"""

import re
import resource
import time
import zipfile
from collections.abc import Callable
from datetime import date
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks import metro
from benchmarks.harness import Section
from benchmarks.processes import elsewhere
from roadlake.data_lake.site import Site
from roadlake.tasks import ingest
from tests.support.sites import make_site

BINS = 2880
CSV_STATIONS = 400
CSV_LANES = 4
MIDNIGHT = np.datetime64("2020-01-22T00:00:00", "us")
STARTS = MIDNIGHT + np.arange(BINS) * np.timedelta64(30, "s")


def _write_archive(inbox: Path) -> None:
    metro.write_day(metro.metro_site(inbox.parent), date(2020, 1, 22))


def _write_csv(inbox: Path) -> None:
    rng = np.random.default_rng(0)
    step, station, lane = np.indices((BINS, CSV_STATIONS, CSV_LANES)).reshape(3, -1)
    volume = rng.integers(0, 12, step.size)
    columns = {"station_id": station, "timestamp": STARTS[step], "lane": lane + 1, "volume": volume}
    table = pl.DataFrame(columns | {"occupancy": volume / 100, "speed_mph": rng.integers(20, 80, step.size)})
    table.write_csv(inbox / "readings.csv", datetime_format="%Y-%m-%dT%H:%M:%S")


def _convert_archive(site: Site) -> None:
    with zipfile.ZipFile(site.inbox / "20200122.traffic") as archive:
        ids = [name.removesuffix(".v30") for name in archive.namelist() if name.endswith(".v30")]
        volume = b"".join(archive.read(f"{detector}.v30") for detector in ids)
        scans = b"".join(archive.read(f"{detector}.c30") for detector in ids)
    columns = {
        "detector_id": pl.Series(ids).gather(np.arange(len(ids)).repeat(BINS)),
        "ts": np.tile(STARTS, len(ids)),
        "volume": np.frombuffer(volume, "i1").astype(float),
        "occupancy": np.frombuffer(scans, ">i2") / 1800,
    }
    pl.DataFrame(columns).write_parquet(site.path / "baseline.parquet")


def _convert_csv(site: Site) -> None:
    pl.read_csv(site.inbox / "readings.csv", try_parse_dates=True).write_parquet(site.path / "baseline.parquet")


def _ingest(site: Site) -> None:
    summary = ingest.read_inbox(site, "benchmark")
    if summary.unreadable or summary.rejected:
        raise RuntimeError(summary)


def _measure(work: Callable[[Site], object], folder: Path) -> tuple[float, float]:
    """Return the seconds and the peak GB that `work` takes."""
    for module in ("roadlake.tasks.ingest.run", "roadlake.data_lake.store.delta", "pyarrow.parquet"):
        import_module(module)
    start = time.perf_counter()
    work(Site.open(folder))
    seconds = time.perf_counter() - start
    status = Path("/proc/self/status")  # unlike getrusage, it does not count the parent's memory
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return seconds, int(peak[1]) / 1e6 if peak else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def run(section: Section) -> None:
    rows = []
    feeds = (
        ("MnDOT archive", _write_archive, _convert_archive),
        ("native CSV, in time order", _write_csv, _convert_csv),
    )
    for name, write, convert in feeds:
        with TemporaryDirectory() as folder:
            site = make_site(Path(folder))
            write(site.inbox)
            ingest_cost = elsewhere(_measure, _ingest, site.path)
            baseline_cost = elsewhere(_measure, convert, site.path)
            (record,) = site.lake.records("ingest").values()
            start = time.perf_counter()
            if ingest.pending(site):
                raise RuntimeError("ingest left work undone")
            idle_s = time.perf_counter() - start
            rows.append((name, f"{record.rows('readings'):,}", *ingest_cost, *baseline_cost, idle_s))
    header = ("feed", "readings", "ingest, s", "ingest, GB", "baseline, s", "baseline, GB", "finding nothing new, s")
    section.table(header, rows)
    section.target("a metro area's MnDOT day, s", rows[0][2], at_most=10)
    section.target("its peak memory, GB", rows[0][3], at_most=4)
