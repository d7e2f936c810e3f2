"""Small sites for the tests of `ingest`."""

from datetime import datetime, timedelta

import polars as pl

from roadlake.data_lake.store.record import new_run_id
from roadlake.data_lake.tables.ingest import READINGS
from roadlake.tasks import ingest
from tests.support import make_site

NOON = datetime(2024, 7, 18, 12)


def feed(seconds, volume=1, start=NOON, station="a", **columns):
    """Return a table in the native format, with a reading at each of these `seconds` after `start`."""
    stamps = [start + timedelta(seconds=second) for second in seconds]
    return pl.DataFrame({"station_id": station, "timestamp": stamps, "volume": volume, **columns})


def deliver(folder, files, settings="", timezone="America/Chicago"):
    """Add files to inbox/ (`../` is the site's folder), and run `ingest`. Return the site and the summary."""
    site = make_site(folder, {f"inbox/{name}": content for name, content in files.items()}, settings, timezone)
    return site, ingest.read_inbox(site, new_run_id())


def stored(site, table=READINGS):
    """Return all days of a table."""
    days = [site.lake.read(table, day).with_columns(day=day) for day in site.lake.days(table.step)]
    return pl.concat([table.empty().with_columns(day=pl.lit(None, pl.Date)), *days])


def versions(site):
    """List every file in the lake, to show whether anything was written."""
    return sorted(path.relative_to(site.path).as_posix() for path in (site.path / "lake").rglob("*") if path.is_file())
