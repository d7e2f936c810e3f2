"""Makes sites and runs steps in this process, through the same planner and store as the command line."""

import subprocess
import sys
from datetime import date
from pathlib import Path

import polars as pl
import pytest

from roadlake.data_lake.catalog.query import query
from roadlake.data_lake.store.record import Fingerprint, digest, new_run_id
from tests.support.sites import SHARED_DATA, make_site, run_steps

__all__ = ["make_site", "put", "query", "real_data", "roadlake", "run_steps"]


def real_data(name):
    """A path in ../shared/data. Skips the test where it is absent."""
    path = SHARED_DATA / name
    if not path.exists():
        pytest.skip(f"needs the real data in ../shared/data/{name}")
    return path


def put(site, day: date | None, tables):
    """Publish {TableSpec: frame} as one step's day, as input for a later step. Columns left out are NULL."""
    (step,) = {table.step for table in tables}
    output = site.lake.output(step, day)
    for table, frame in tables.items():
        output.add(table, frame.with_columns(pl.lit(None).alias(name) for name in table.columns if name not in frame))
    run_id = new_run_id()
    return site.lake.publish(output.close(), Fingerprint(digest(run_id)), run_id)


def roadlake(*arguments, site: Path | None = None, **options):
    """The real command, in a child process."""
    command = [sys.executable, "-m", "roadlake", *map(str, arguments), *(["--site", str(site)] if site else [])]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, check=False, **options)
