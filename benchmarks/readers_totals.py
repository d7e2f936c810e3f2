"""Agency files: vehicles in `readings` against an independent count.

Every agency file of the sample data goes through `ingest` as published, with no settings but the time zone (and the
column map of I-24). The independent count reads the same files with Python's `csv` module and adds up the counts.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import Section
from tests.support.agency_feeds import FEEDS, ingest_and_count


def run(section: Section) -> None:
    results = {}
    for name, feed in FEEDS.items():
        with TemporaryDirectory() as folder:
            results[name] = ingest_and_count(feed, Path(folder))
    header = ("feed", "files", "days", "readings", "stations listed", "rejected", "vehicles", "independent count")
    rows = [(name, *(f"{value:,.0f}" for value in totals.values())) for name, totals in results.items()]
    section.table(header, rows)
    rejected = sum(totals["rejected"] for totals in results.values())
    section.target("files or rows rejected", rejected, at_most=0)
    worst = max(abs(totals["vehicles"] - totals["count"]) for totals in results.values())
    section.target("largest difference from the independent count, vehicles", round(worst, 3), at_most=0)
