"""Agency files: vehicles in `readings` against an independent count.

Every agency file of the sample data goes through `ingest` as published, with no settings but the time zone (and the
column map of I-24). The independent count reads the same files with Python's `csv` module and adds up the counts.
"""

import csv
import gzip
import lzma
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.harness import Section
from roadlake.data_lake.catalog.query import query
from tests.support.sites import I24_SOURCE, SHARED_DATA, make_site, run_steps


def _rows(path: Path, delimiter: str = ",") -> Iterator[list[str]]:
    opener = {".gz": gzip.open, ".xz": lzma.open}.get(path.suffix, open)
    with opener(path, "rt", encoding="utf-8-sig", newline="") as lines:
        yield from csv.reader(lines, delimiter=delimiter)


def _named(is_count: Callable[[str], bool], delimiter: str = ",") -> Callable[[Path], float]:
    def count(path: Path) -> float:
        rows = _rows(path, delimiter)
        columns = [at for at, name in enumerate(next(rows)) if is_count(name)]
        return math.fsum(float(row[at] or 0) for row in rows for at in columns)

    return count


def _pems(path: Path) -> float:
    return sum(int(cell or 0) for row in _rows(path) for cell in row[2::3])


def _mndot(path: Path) -> float:
    return sum(byte for byte in path.read_bytes() if byte < 128)


class Feed(NamedTuple):
    folder: str
    timezone: str
    counted: str  # a pattern for the files with counts
    count: Callable[[Path], float]
    settings: str = ""


FEEDS = {
    "I-24": Feed("i24", "America/Chicago", "2024-*", _named(lambda name: name.endswith("_volume")), I24_SOURCE),
    "PeMS": Feed("pems_raw", "America/Los_Angeles", "*z", _pems),
    "MnDOT": Feed("mndot", "America/Chicago", "*.v30", _mndot),
    "PORTAL": Feed("portland", "America/Los_Angeles", "*loopdata*", _named("volume".__eq__)),
    "SCATS": Feed("boroondara", "Australia/Melbourne", "Scats*", _named(lambda n: n[0] == "V" and n[1:].isdigit())),
    "Berlin": Feed("berlin", "Europe/Berlin", "*.gz", _named("q_kfz_mq_hr".__eq__, ";")),
}


def ingested(feed: Feed, folder: Path, pattern: str = "*") -> dict[str, float]:
    """What the views hold of the feed's files that match `pattern`, and the independent `count` of the same."""
    paths = sorted((SHARED_DATA / feed.folder).glob(pattern))
    binned = [path for path in paths if path.suffix in (".v30", ".c30")]
    files = {
        path.name if path.stem in ("stations", "edges") else f"inbox/{'tdot/' * bool(feed.settings)}{path.name}": path
        for path in paths
        if path not in binned
    }
    site = make_site(folder, files, feed.settings, feed.timezone)
    if binned:  # two members of an undated archive
        with zipfile.ZipFile(site.inbox / "20200122.traffic", "w") as archive:
            for path in binned:
                archive.write(path, path.name)
    run_steps(site, "ingest")
    totals = query(
        site,
        """SELECT (SELECT count(*) FROM source_files) AS files, count(DISTINCT day) AS days, count(*) AS readings,
            (SELECT count(*) FROM stations) AS stations, (SELECT count(*) FROM rejected) AS rejected,
            fsum(volume) AS vehicles
        FROM readings""",
    ).row(0, named=True)
    return totals | {"count": float(sum(feed.count(path) for path in paths if path.match(feed.counted)))}


def run(section: Section) -> None:
    results = {}
    for name, feed in FEEDS.items():
        with TemporaryDirectory() as folder:
            results[name] = ingested(feed, Path(folder))
    header = ("feed", "files", "days", "readings", "stations listed", "rejected", "vehicles", "independent count")
    section.table(header, [(name, *(f"{value:,.0f}" for value in found.values())) for name, found in results.items()])
    section.target("files or rows rejected", sum(found["rejected"] for found in results.values()), at_most=0)
    worst = max(abs(found["vehicles"] - found["count"]) for found in results.values())
    section.target("largest difference from the independent count, vehicles", round(worst, 3), at_most=0)
