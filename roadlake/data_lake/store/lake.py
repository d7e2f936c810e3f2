"""The lake: reads the published tables, and publishes drafts.

Delta commits one table at a time, but a step may write several. So a step's day counts as published only when its
record exists, and readers follow the records. Publishing has four stages:

1. Write a marker in publishing/.
2. Commit each table to Delta.
3. Write the record, and then its copy.
4. Delete the marker.

A marker that remains after a crash tells `recover` which day to repair. Every method that writes assumes that the
caller holds the site's lock.
"""

import json
import re
import shutil
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from copy import copy
from datetime import UTC, date, datetime
from typing import Any, Self

import polars as pl

from roadlake import __version__
from roadlake.data_lake.errors import LakeDamaged, UsageError
from roadlake.data_lake.store.checksums import is_intact
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.store.record import (
    COPY_FOLDER,
    RECORD_FOLDER,
    UNDATED,
    DataFile,
    Draft,
    Failure,
    Fingerprint,
    Record,
    RecordId,
    RecordKind,
    parse_day,
)
from roadlake.data_lake.store.record_copies import read_record
from roadlake.data_lake.store.retention import lost_files
from roadlake.data_lake.store.storage import MAX_PARALLEL_REQUESTS, Storage
from roadlake.data_lake.tables import all_tables
from roadlake.data_lake.tables.table import TableSpec

FORMAT_VERSION = 2
FORMAT_KEY = "format.json"
_RECORD_NAME = re.compile(rf"(?P<day>\d{{4}}-\d\d-\d\d|{UNDATED})\.(?P<number>\d+)\.json")
_DAY_AND_STEP_NAME = re.compile(rf"(?P<day>\d{{4}}-\d\d-\d\d|{UNDATED})\.(?P<step>[a-z_]+)")


class Lake:
    """All the stored tables of a site, in all their versions. In every method, `day=None` means an undated table."""

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self._as_of: datetime | None = None
        self._lost_keys: set[str] = set()  # only the past has versions with such files
        self._behind_rollbacks = False
        self._record_cache: dict[RecordId, Record] = {}  # records never change, so this is never out of date

    @property
    def is_remote(self) -> bool:
        """Whether the lake is in a bucket and not in a local folder."""
        return self.storage.options is not None

    @property
    def is_past(self) -> bool:
        """Whether this is the result of `as_of`."""
        return self._as_of is not None

    def exists(self) -> bool:
        """Return whether anything has ever been published."""
        return FORMAT_KEY in self.storage.names("")

    def check_format(self) -> int:
        """Return the lake's format version, or 0 if there is no lake yet. Raise UsageError if it is too new."""
        try:
            version = int(json.loads(self.storage.read(FORMAT_KEY))["format_version"])
        except FileNotFoundError:
            return 0
        except (ValueError, KeyError, TypeError):
            raise LakeDamaged(f"{self.storage.uri(FORMAT_KEY)} is damaged: it gives no format_version") from None
        if version > FORMAT_VERSION:
            raise UsageError(
                f"{self.storage.uri(FORMAT_KEY)}: this lake has format version {version}, and roadlake {__version__} "
                f"reads up to {FORMAT_VERSION}. Upgrade roadlake."
            )
        return version

    def write_format(self) -> None:
        self.storage.write(FORMAT_KEY, json.dumps({"format_version": FORMAT_VERSION}).encode())

    def as_of(self, moment: datetime) -> Self:
        """Return the lake without the records that were written after this moment."""
        past = copy(self)
        past._as_of = moment
        past._lost_keys = lost_files(self.storage)
        return past

    def behind_rollbacks(self) -> Self:
        """Return the lake as if nothing had been rolled back, including its `held` records.

        `ingest` works on this, so that it loses no rows. What it publishes for a pinned day becomes `held` too.
        """
        lake = copy(self)
        lake._behind_rollbacks = True
        return lake

    # Reading tables

    def scan(self, table: TableSpec, day: date | None = None, parts: Sequence[int] | None = None) -> pl.LazyFrame:
        """Scan one day of a table. The result has no `day` column, and no rows if the day is not published.

        `parts` selects files of the day, by their position in its record. The default is all of them.
        """
        record = self.record(table.step, day)
        files = record.parts.get(table.name, []) if record else []
        if parts is not None:
            files = [files[position] for position in parts]
        if not self.is_remote:  # Polars does not say which file it cannot read
            self._require_sizes({f"tables/{table.name}/{file.path}": file.size for file in files})
        return self.scan_files(table, files)

    def scan_files(self, table: TableSpec, files: Sequence[DataFile]) -> pl.LazyFrame:
        """Scan these files of a table, whether or not they are published."""
        if not files:
            return table.empty().lazy()
        return pl.scan_parquet(
            [self.storage.uri(f"tables/{table.name}/{file.path}") for file in files],
            glob=False,
            hive_partitioning=False,
            schema=table.schema,
            missing_columns="insert",  # a file may be older than a column
            storage_options=self.storage.options,
        )

    def scan_days(self, table: TableSpec, first: date, last: date) -> pl.LazyFrame:
        """Scan the days from `first` to `last`, inclusive, as one frame with a `day` column. It suits small tables."""
        records = self._current_records(table.step, first, last)
        day_of_path = {path: day for day, record in records.items() for path in self.files(table, record)}
        if not day_of_path:
            return table.empty().lazy().with_columns(day=pl.lit(None, pl.Date))
        rows = pl.scan_parquet(
            list(day_of_path),
            glob=False,
            hive_partitioning=False,
            schema=table.schema,
            missing_columns="insert",
            storage_options=self.storage.options,
            include_file_paths="day",
        )
        return rows.with_columns(pl.col("day").replace_strict(day_of_path, return_dtype=pl.Date))

    def read(self, table: TableSpec, day: date | None = None, columns: Sequence[str] | None = None) -> pl.DataFrame:
        """Like `scan`, but read the rows into memory."""
        return self.scan(table, day).select(columns or list(table.columns)).collect()

    def blob(self, record: Record, name: str) -> bytes:
        """Return the content of a file that was stored with `Output.blob`."""
        key = record.blobs[name]
        try:
            content = self.storage.read(key)
        except FileNotFoundError:
            raise LakeDamaged(f"{self.storage.uri(key)} is missing") from None
        if not is_intact(key, content):
            raise LakeDamaged(f"{self.storage.uri(key)} is damaged")
        return content

    def require_files(self, record: Record) -> None:
        """Raise LakeDamaged if a file of the record is missing or has the wrong size."""
        self._require_sizes(dict.fromkeys(record.draft.keys) | record.draft.sizes)

    def _require_sizes(self, sizes: Mapping[str, int | None]) -> None:
        for key, expected in sizes.items():
            size = self.storage.size(key)
            if size is None or expected not in (None, size):
                raise LakeDamaged(f"{self.storage.uri(key)} is {'missing' if size is None else 'damaged'}")

    def files(self, table: TableSpec, record: Record | Draft | None) -> list[str]:
        """Return the paths or URLs of a record's Parquet files of one table."""
        files = record.parts.get(table.name, []) if record else []
        return [self.storage.uri(f"tables/{table.name}/{file.path}") for file in files]

    # Reading records

    def record(self, step: str, day: date | None = None) -> Record | None:
        """Return the current record of a step's day, or None if there is none."""
        return self._find_current(step, day, self._record_numbers(step, day))

    def records(self, step: str, first: date = date.min, last: date = date.max) -> dict[date, Record]:
        """Return the current record of each of a step's days from `first` to `last`, oldest day first."""
        return self._current_records(step, first, last)

    def days(self, step: str, first: date = date.min, last: date = date.max) -> list[date]:
        """Return the days from `first` to `last`, inclusive, for which the step has a result, oldest first."""
        return [day for day, record in self._current_records(step, first, last).items() if record.fingerprint]

    def load(self, record_id: RecordId) -> Record:
        """Return one record, whether or not it is current."""
        if record_id not in self._record_cache:
            record = read_record(self.storage, record_id, RECORD_FOLDER)
            if record is None:
                raise LakeDamaged(f"{self.storage.uri(record_id.key())} is damaged")
            self._record_cache[record_id] = record
        return self._record_cache[record_id]

    def history(self, step: str) -> list[Record]:
        """Return every record of a step, in the order in which they were written."""
        versions = [(day, number) for day, numbers in self._record_numbers_by_day(step).items() for number in numbers]
        self._prefetch(step, versions)
        records = (self.load(RecordId(step, day, number)) for day, number in versions)
        return sorted(filter(self._existed, records), key=lambda record: record.written_at)

    # Publishing

    def output(self, step: str, day: date | None) -> Output:
        """Start writing a new version of a step's day."""
        return Output(self.storage, step, day)

    def publish(
        self,
        draft: Draft,
        fingerprint: Fingerprint | None,
        run_id: str,
        *,
        settings: dict[str, Any] | None = None,
        inputs: Sequence[str] = (),
        kind: RecordKind = "result",
    ) -> Record:
        """Make the draft the current version of its step's day. The other arguments are fields of the new `Record`.

        A table that is empty both before and after gets no new Delta version.
        """
        step = draft.step
        day = draft.day
        if self.check_format() < FORMAT_VERSION:
            self.write_format()
        numbers = self._record_numbers(step, day)
        used_numbers = numbers + self._record_numbers(step, day, COPY_FOLDER)
        if self._behind_rollbacks and numbers and self.load(RecordId(step, day, numbers[-1])).kind != "result":
            kind = "held"

        self.storage.write(_marker_key(step, day), b"")
        shown = next((record for record in self._newest_first(step, day, numbers) if record.kind != "held"), None)
        changed_tables = sorted({*draft.parts, *(shown.parts if shown else ())})
        delta_versions = {} if kind == "held" else self._commit_to_delta(draft, changed_tables, run_id)
        record = Record(
            step=step,
            day=day,
            number=max(used_numbers, default=0) + 1,
            kind=kind,
            fingerprint=fingerprint,
            delta_versions=delta_versions,
            written_at=datetime.now(UTC),
            run_id=run_id,
            code_version=__version__,
            settings=settings or {},
            inputs=list(inputs),
            parts=draft.parts,
            blobs=draft.blobs,
            notes=draft.notes,
            facts=draft.facts,
        )
        for folder in (RECORD_FOLDER, COPY_FOLDER):
            self.storage.write(record.id.key(folder), record.model_dump_json().encode())
        self.storage.delete(_marker_key(step, day))
        self.forget_failure(step, day)
        return record

    def recover(self) -> None:
        """Clean up after a crash. If it interrupted `publish`, reset the Delta tables to the day's current record."""
        shutil.rmtree(self.storage.scratch_folder, ignore_errors=True)
        for step, day in self.interrupted_days():
            from roadlake.data_lake.store.delta import drop_incomplete_commit  # slow to import, and rarely needed

            tables = [table for table in all_tables().values() if table.step == step and table.daily == bool(day)]
            for table in tables:
                drop_incomplete_commit(self.storage, table)
            record = self.record(step, day)
            draft = record.draft if record else Draft(step, day)
            self._commit_to_delta(draft, [table.name for table in tables], run_id="recovery")
            self.storage.delete(_marker_key(step, day))

    def interrupted_days(self) -> list[tuple[str, date | None]]:
        """Return each step and day whose `publish` has begun, and not ended."""
        return list(_parse_steps_and_days(self.storage.names("publishing")))

    def _commit_to_delta(self, draft: Draft, tables: list[str], run_id: str) -> dict[str, int]:
        """Return the new Delta version of each table."""
        from roadlake.data_lake.store.delta import replace_partition  # slow to import, and readers do not need it

        return {
            name: replace_partition(self.storage, all_tables()[name], draft.day, draft.parts.get(name, []), run_id)
            for name in tables
        }

    # Failures

    def failures(self) -> list[Failure]:
        """Return the failure of each step and day whose last attempt failed."""
        failures = []
        for key, failure in self._read_failures().items():
            if failure is None:
                raise LakeDamaged(f"{self.storage.uri(key)} is damaged")
            failures.append(failure)
        return failures

    def damaged_failures(self) -> list[str]:
        """Return the keys of the files in failures/ that cannot be read."""
        return [key for key, failure in self._read_failures().items() if failure is None]

    def _read_failures(self) -> dict[str, Failure | None]:
        failures: dict[str, Failure | None] = {}
        names = [name.removesuffix(".json") for name in self.storage.names("failures") if name.endswith(".json")]
        for step, day in _parse_steps_and_days(names):
            key = _failure_key(step, day)
            try:
                failures[key] = Failure.model_validate_json(self.storage.read(key))
            except FileNotFoundError:  # another run has just succeeded, and deleted it
                continue
            except ValueError:
                failures[key] = None
        return failures

    def note_failure(self, failure: Failure) -> None:
        self.storage.write(_failure_key(failure.step, failure.day), failure.model_dump_json().encode())

    def forget_failure(self, step: str, day: date | None) -> None:
        self.storage.delete(_failure_key(step, day))

    # Finding and loading records

    def _record_numbers_by_day(
        self, step: str, name_prefix: str = "", folder: str = RECORD_FOLDER
    ) -> dict[date | None, list[int]]:
        """List the numbers of a step's records, ascending for each day, without reading the records."""
        numbers_by_day: dict[date | None, list[int]] = defaultdict(list)
        for name in self.storage.names(f"{folder}/{step}", name_prefix):
            if match := _RECORD_NAME.fullmatch(name):
                with suppress(ValueError):  # no such date
                    numbers_by_day[parse_day(match["day"])].append(int(match["number"]))
        return {day: sorted(numbers) for day, numbers in numbers_by_day.items()}

    def _record_numbers(self, step: str, day: date | None, folder: str = RECORD_FOLDER) -> list[int]:
        return self._record_numbers_by_day(step, str(day or UNDATED), folder).get(day, [])

    def _current_records(self, step: str, first: date, last: date) -> dict[date, Record]:
        numbers_by_day = self._record_numbers_by_day(step)
        days = sorted(day for day in numbers_by_day if day and first <= day <= last)
        self._prefetch(step, [(day, numbers_by_day[day][-1]) for day in days])
        records = {day: self._find_current(step, day, numbers_by_day[day]) for day in days}
        return {day: record for day, record in records.items() if record}

    def _find_current(self, step: str, day: date | None, numbers: list[int]) -> Record | None:
        hidden_kind = "rollback" if self._behind_rollbacks else "held"
        for record in self._newest_first(step, day, numbers):
            if record.kind != hidden_kind and self._existed(record):
                if self._lost_keys and not self._lost_keys.isdisjoint(record.draft.keys):
                    raise UsageError(f"the version {record.name} was damaged, and `check --repair` has given it up.")
                return record
        return None

    def _newest_first(self, step: str, day: date | None, numbers: list[int]) -> Iterator[Record]:
        return (self.load(RecordId(step, day, number)) for number in reversed(numbers))

    def _existed(self, record: Record) -> bool:
        return self._as_of is None or record.written_at <= self._as_of

    def _prefetch(self, step: str, versions: Sequence[tuple[date | None, int]]) -> None:
        """Load records from a bucket in parallel. One request after another would take minutes for years of days."""
        if self.is_remote:
            with ThreadPoolExecutor(MAX_PARALLEL_REQUESTS) as pool:
                list(pool.map(lambda day_and_number: self.load(RecordId(step, *day_and_number)), versions))


def _marker_key(step: str, day: date | None) -> str:
    return f"publishing/{day or UNDATED}.{step}"


def _failure_key(step: str, day: date | None) -> str:
    return f"failures/{day or UNDATED}.{step}.json"


def _parse_steps_and_days(names: list[str]) -> Iterator[tuple[str, date | None]]:
    """Yield the step and day of each name of the form `<day>.<step>`. Skip other files, such as .DS_Store."""
    for name in sorted(names):
        match = _DAY_AND_STEP_NAME.fullmatch(name)
        if match is None:
            continue
        try:
            day = parse_day(match["day"])
        except ValueError:
            continue
        yield match["step"], day
