"""The agencies' real files in the sample data, and a count of their vehicles that is made without roadlake."""

import csv
import gzip
import lzma
import math
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from roadlake.data_lake.catalog.query import query
from tests.support.sites import I24_SOURCE, SHARED_DATA, make_site, run_steps

_TOTALS_SQL = """
    SELECT (SELECT count(*) FROM source_files) AS files, count(DISTINCT day) AS days, count(*) AS readings,
        (SELECT count(*) FROM stations) AS stations, (SELECT count(*) FROM rejected) AS rejected,
        fsum(volume) AS vehicles
    FROM readings
"""


def _read_rows(path: Path, delimiter: str = ",") -> Iterator[list[str]]:
    opener = {".gz": gzip.open, ".xz": lzma.open}.get(path.suffix, open)
    with opener(path, "rt", encoding="utf-8-sig", newline="") as lines:
        yield from csv.reader(lines, delimiter=delimiter)


def _sum_columns(path: Path, pattern: str, delimiter: str = ",") -> float:
    """Add up the columns whose names match the regular expression."""
    rows = _read_rows(path, delimiter)
    columns = [position for position, name in enumerate(next(rows)) if re.fullmatch(pattern, name)]
    return math.fsum(float(row[position] or 0) for row in rows for position in columns)


def _count_pems(path: Path) -> float:
    return sum(int(cell or 0) for row in _read_rows(path) for cell in row[2::3])


def _count_mndot(path: Path) -> float:
    return sum(byte for byte in path.read_bytes() if byte < 128)


class Feed(NamedTuple):
    folder: str
    timezone: str
    count_files: str  # a pattern for the files that hold counts
    count_vehicles: Callable[[Path], float]
    settings: str = ""


FEEDS = {
    "I-24": Feed("i24", "America/Chicago", "2024-*", partial(_sum_columns, pattern=".*_volume"), I24_SOURCE),
    "PeMS": Feed("pems_raw", "America/Los_Angeles", "*z", _count_pems),
    "MnDOT": Feed("mndot", "America/Chicago", "*.v30", _count_mndot),
    "PORTAL": Feed("portland", "America/Los_Angeles", "*loopdata*", partial(_sum_columns, pattern="volume")),
    "SCATS": Feed("boroondara", "Australia/Melbourne", "Scats*", partial(_sum_columns, pattern=r"V\d+")),
    "Berlin": Feed("berlin", "Europe/Berlin", "*.gz", partial(_sum_columns, pattern="q_kfz_mq_hr", delimiter=";")),
}


def ingest_and_count(feed: Feed, folder: Path, pattern: str = "*") -> dict[str, float]:
    """Ingest the feed's files that match `pattern`. Return the totals of the views, and the independent `count`."""
    paths = sorted((SHARED_DATA / feed.folder).glob(pattern))
    binned = [path for path in paths if path.suffix in (".v30", ".c30")]
    inbox = "inbox/tdot" if feed.settings else "inbox"  # where the [[source]] block of I-24 expects its files
    files = {}
    for path in paths:
        if path.stem in ("stations", "edges"):
            files[path.name] = path
        elif path not in binned:
            files[f"{inbox}/{path.name}"] = path
    site = make_site(folder, files, feed.settings, feed.timezone)
    if binned:  # two members of an undated archive
        with zipfile.ZipFile(site.inbox / "20200122.traffic", "w") as archive:
            for path in binned:
                archive.write(path, path.name)
    run_steps(site, "ingest")
    totals = query(site, _TOTALS_SQL).row(0, named=True)
    count = sum(feed.count_vehicles(path) for path in paths if path.match(feed.count_files))
    return totals | {"count": float(count)}
