"""The files of which so many rows were rejected that an operator must look. The report and the planner share this."""

from collections.abc import Mapping

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Record
from roadlake.data_lake.tables.ingest import REJECTED, SOURCE_FILES

MIN_REJECTED_SHARE = 0.01  # a footer or a line cut short stays far below this; a lost day of a month's file is above it


def rejected_percents(site: Site) -> dict[str, int]:
    """Return each such file with the percentage of its rows that were rejected."""
    share = pl.col("rejected") / pl.col("rows")
    files = site.lake.read(SOURCE_FILES).filter(pl.col("rows") > 0, share >= MIN_REJECTED_SHARE)
    return dict(files.select("source_file", (100 * share).round().cast(pl.Int64)).iter_rows())


def among_files_of(record: Record | None, percents: Mapping[str, int]) -> dict[str, int]:
    """Keep the files of `rejected_percents` that have rows in a day of `ingest`."""
    files = record.facts.get("files", ()) if record else ()
    return {name: percents[name] for name in files if name in percents}


def describe_rejections(site: Site, percents: Mapping[str, int]) -> list[str]:
    """Write a line for each file, with its first rejected row as an example."""
    rejected = site.lake.read(REJECTED, columns=["inbox_file", "line", "reason"]).unique("inbox_file", keep="first")
    examples = {name: f" Line {line}: {reason}" for name, line, reason in rejected.iter_rows()}
    return [f"{name}: {percent}% of its rows.{examples.get(name, '')}" for name, percent in percents.items()]
