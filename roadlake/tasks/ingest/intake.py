"""Reading files into the spool, with an account of every row."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from roadlake.data_lake.readers.base import Batch, Unreadable, rejects
from roadlake.data_lake.readers.files import read_file
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import POLLS, PROBE_POINTS, READINGS
from roadlake.data_lake.tables.table import TableSpec
from roadlake.tasks.ingest.copies import measurement_flags
from roadlake.tasks.ingest.inbox import site_table
from roadlake.tasks.ingest.inventory import LISTINGS
from roadlake.tasks.ingest.manifest import Entry
from roadlake.tasks.ingest.spool import Spool
from roadlake.tasks.ingest.summary import Remarks, Summary


class Intake:
    """What has been read since the last publication."""

    def __init__(self, site: Site, spool: Spool, summary: Summary, remarks: Remarks) -> None:
        self.spool = spool
        self.replaced: set[str] = set()  # files whose earlier rows go
        self.failed: set[str] = set()  # files whose earlier rows stay
        self.listings: dict[TableSpec, list[pl.DataFrame]] = defaultdict(list)
        self.rejected: list[pl.DataFrame] = []
        self._site = site
        self._summary = summary
        self._remarks = remarks

    def read(self, path: Path, entry: Entry, before: Entry | None) -> Entry:
        """All of a file or none of it. Returns its new entry in the manifest."""
        name = entry.source_file
        accounts: list[Batch] = []
        try:
            for batch in self._batches(path, name):
                self._spool(batch, name)
                accounts.append(replace(batch, readings=None, probes=None))
        except Unreadable as error:
            self.spool.disown(name)
            self.failed.add(name)
            self._reject(rejects([(0, str(error), None)]), name, "")
            entry = replace(before or entry, sha256=entry.sha256, settings_hash=entry.settings_hash, error=str(error))
        else:
            self.replaced.add(name)
            self._account(entry, accounts)
        if entry.error and entry != before:
            self._summary.unreadable[name] = entry.error
        return entry

    def _batches(self, path: Path, name: str) -> Iterator[Batch]:
        settings = self._site.settings
        try:
            yield from read_file(path, settings.timezone, settings.source, name, site_table(name))
        except (Unreadable, OSError, MemoryError):  # the last two are the machine's trouble, and fail the step
            raise
        except (Exception, pl.exceptions.PanicException) as error:
            # One odd file must not stop a night's other files.
            detail = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
            raise Unreadable(f"its reader failed unexpectedly ({detail}); please report this") from error

    def _spool(self, batch: Batch, name: str) -> None:
        if batch.readings is not None:
            table = POLLS if batch.stamp == "end" else READINGS
            known = batch.readings.select(pl.col(c).cast(t) for c, t in table.schema.items() if c in batch.readings)
            flags = pl.lit(measurement_flags(known.columns), pl.Int16)
            self.spool.add(table, known.with_columns(source_file=pl.lit(name), flags=flags))
        if batch.probes is not None:
            self.spool.add(PROBE_POINTS, batch.probes.with_columns(source_file=pl.lit(name)))

    def _account(self, entry: Entry, batches: list[Batch]) -> None:
        name = entry.source_file
        for batch in batches:
            for field, table in LISTINGS.items():
                if (rows := getattr(batch, field)) is not None:
                    self.listings[table].append(rows.with_columns(source_file=pl.lit(name)))
            if batch.rejected is not None and batch.rejected.height:
                self._reject(batch.rejected, name, batch.member)
                entry.rejected += int((batch.rejected["line"] > 0).sum())
                if batch.rejected["line"][0] == 0:
                    entry.error = entry.error or f"{batch.member}: {batch.rejected['reason'][0]}"
            for warning in batch.warnings:
                self._remarks.add(warning, [name])
            entry.rows += batch.rows
            entry.empty += batch.empty
            self._summary.duplicates += batch.duplicates
        entry.format = ", ".join(sorted({batch.format for batch in batches if batch.format}))
        self._summary.files += entry.format != "note"
        self._summary.rows += entry.rows
        self._summary.rejected += entry.rejected
        self._summary.empty += entry.empty

    def _reject(self, rows: pl.DataFrame, name: str, member: str) -> None:
        place = f"{name}/{member}" if member else name
        self.rejected.append(rows.with_columns(source_file=pl.lit(place), inbox_file=pl.lit(name)))
