"""The lake: reads what is published, and publishes drafts.

Delta commits one table at a time, so a step's day counts as published only by its record, which is written last.
Readers follow the records. Publishing assumes that the caller holds the site's lock.
"""

import json
import re
import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from datetime import UTC, date, datetime
from typing import Any, Literal, Self

import polars as pl

from roadlake import __version__
from roadlake.data_lake.errors import RoadlakeError, UsageError
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.store.record import UNDATED, Draft, Failure, Fingerprint, Record
from roadlake.data_lake.store.storage import Storage
from roadlake.data_lake.tables import all_tables
from roadlake.data_lake.tables.table import TableSpec

FORMAT_VERSION = 1
FORMAT_KEY = "format.json"
REQUESTS_AT_ONCE = 10  # as many connections as boto3 keeps
_RECORD_NAME = re.compile(rf"(\d{{4}}-\d\d-\d\d|{UNDATED})\.(\d+)\.json")
_SLOT_NAME = re.compile(rf"(\d{{4}}-\d\d-\d\d|{UNDATED})\.([a-z_]+)")


class Lake:
    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self._as_of: datetime | None = None
        self._behind_rollbacks = False
        self._loaded: dict[str, Record] = {}  # records never change, so this never goes stale

    @property
    def is_remote(self) -> bool:
        return self.storage.options is not None

    @property
    def is_past(self) -> bool:
        return self._as_of is not None

    def exists(self) -> bool:
        return FORMAT_KEY in self.storage.names("")

    def check_format(self) -> int:
        """The lake's format version, or 0 while there is no lake."""
        try:
            found = int(json.loads(self.storage.read(FORMAT_KEY))["format_version"])
        except FileNotFoundError:
            return 0
        except (ValueError, KeyError, TypeError):
            raise UsageError(f"{self.storage.uri(FORMAT_KEY)} is damaged: it gives no format_version.") from None
        if found > FORMAT_VERSION:
            raise UsageError(
                f"{self.storage.uri(FORMAT_KEY)}: this lake has format version {found}, and roadlake {__version__} "
                f"reads up to {FORMAT_VERSION}. Upgrade roadlake."
            )
        return found

    def as_of(self, moment: datetime) -> Self:
        """The lake as it was."""
        past = copy(self)
        past._as_of = moment
        return past

    def behind_rollbacks(self) -> Self:
        """The lake as `ingest` must see it to lose nothing: with held files, and as if nothing was rolled back.

        What it publishes for a day that is rolled back is held too.
        """
        behind = copy(self)
        behind._behind_rollbacks = True
        return behind

    def output(self, step: str, day: date | None) -> Output:
        return Output(self.storage, step, day)

    def scan(self, table: TableSpec, day: date | None = None, parts: Sequence[int] | None = None) -> pl.LazyFrame:
        """One day of a table, or an undated table; empty if it is not published. There is no `day` column.

        `parts` picks some of the day's files, by their place in its record.
        """
        paths = self.files(table, self.record(table.step, day))
        paths = paths if parts is None else [paths[place] for place in parts]
        if not paths:
            return table.empty().lazy()
        return pl.scan_parquet(
            paths,
            glob=False,
            hive_partitioning=False,
            schema=table.schema,
            missing_columns="insert",  # a file may be older than a column
            storage_options=self.storage.options,
        )

    def read(self, table: TableSpec, day: date | None = None, columns: Sequence[str] | None = None) -> pl.DataFrame:
        return self.scan(table, day).select(columns or list(table.columns)).collect()

    def blob(self, record: Record, name: str) -> bytes:
        return self.storage.read(record.blobs[name])

    def files(self, table: TableSpec, record: Record | None) -> list[str]:
        parts = record.parts.get(table.name, []) if record else []
        return [self.storage.uri(f"tables/{table.name}/{part.path}") for part in parts]

    def record(self, step: str, day: date | None = None) -> Record | None:
        """The record that stands for this step's day."""
        return self._standing(step, day, self._numbers_of(step, day))

    def records(self, step: str) -> dict[date, Record]:
        """The standing record of each day, oldest day first."""
        days = sorted((day, numbers) for day, numbers in self._numbers(step).items() if day)
        self._fetch(step, [(day, numbers[-1]) for day, numbers in days])
        return {day: record for day, numbers in days if (record := self._standing(step, day, numbers))}

    def days(self, step: str, first: date = date.min, last: date = date.max) -> list[date]:
        """The days from `first` to `last` for which the step has a result, oldest first."""
        numbers = {day: found for day, found in self._numbers(step).items() if day and first <= day <= last}
        self._fetch(step, [(day, found[-1]) for day, found in numbers.items()])
        return [day for day in sorted(numbers) if (r := self._standing(step, day, numbers[day])) and r.fingerprint]

    def history(self, step: str) -> list[Record]:
        """Every record of a step, oldest first."""
        wanted = [(day, number) for day, numbers in self._numbers(step).items() for number in numbers]
        self._fetch(step, wanted)
        records = (self._load(step, day, number) for day, number in wanted)
        return sorted((record for record in records if self._existed(record)), key=lambda record: record.written_at)

    def publish(
        self,
        draft: Draft,
        fingerprint: Fingerprint | None,
        run_id: str,
        *,
        settings: dict[str, Any] | None = None,
        inputs: Sequence[str] = (),
        kind: Literal["result", "rollback", "held"] = "result",
    ) -> Record:
        """Replace the step's day. A table that is empty before and after gets no new version."""
        step, day = draft.step, draft.day
        if self.check_format() < FORMAT_VERSION:
            self.storage.write(FORMAT_KEY, json.dumps({"format_version": FORMAT_VERSION}).encode())
        numbers = self._numbers_of(step, day)
        if self._behind_rollbacks and numbers and self._load(step, day, numbers[-1]).kind != "result":
            kind = "held"
        self.storage.write(f"publishing/{_slot(step, day)}", b"")
        newest_first = (self._load(step, day, number) for number in reversed(numbers))
        shown = next((record for record in newest_first if record.kind != "held"), None)
        changed = sorted({*draft.parts, *(shown.parts if shown else ())})
        record = Record(
            step=step,
            day=day,
            number=max(numbers, default=0) + 1,
            kind=kind,
            fingerprint=fingerprint,
            delta_versions={} if kind == "held" else self._commit(draft, changed, run_id),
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
        self.storage.write(f"records/{record.name}.json", record.model_dump_json().encode())
        self.storage.delete(f"publishing/{_slot(step, day)}")
        self.forget_failure(step, day)
        return record

    def recover(self) -> None:
        """Clear up after a crash. Where it came between a Delta commit and its record, Delta is put back."""
        shutil.rmtree(self.storage.scratch_folder, ignore_errors=True)
        for step, day in _slots(self.storage.names("publishing")):
            from roadlake.data_lake.store.delta import drop_torn_commit  # only a crash makes a command pay for it

            owned = [table for table in all_tables().values() if table.step == step and table.daily == bool(day)]
            for table in owned:
                drop_torn_commit(self.storage, table)
            record = self.record(step, day)
            self._commit(record.draft if record else Draft(step, day), [table.name for table in owned], "recovery")
            self.storage.delete(f"publishing/{_slot(step, day)}")

    def failures(self) -> list[Failure]:
        found = []
        names = [name.removesuffix(".json") for name in self.storage.names("failures") if name.endswith(".json")]
        for step, day in _slots(names):
            key = f"failures/{_slot(step, day)}.json"
            try:
                found.append(Failure.model_validate_json(self.storage.read(key)))
            except FileNotFoundError:  # a run has just put it right
                continue
            except ValueError:
                raise RoadlakeError(
                    f"{self.storage.uri(key)} is damaged. Remove it: it only notes a failure."
                ) from None
        return found

    def note_failure(self, failure: Failure) -> None:
        self.storage.write(f"failures/{_slot(failure.step, failure.day)}.json", failure.model_dump_json().encode())

    def forget_failure(self, step: str, day: date | None) -> None:
        self.storage.delete(f"failures/{_slot(step, day)}.json")

    def _commit(self, draft: Draft, tables: list[str], run_id: str) -> dict[str, int]:
        from roadlake.data_lake.store.delta import replace_partition  # commands that only read never pay for it

        return {
            name: replace_partition(self.storage, all_tables()[name], draft.day, draft.parts.get(name, []), run_id)
            for name in tables
        }

    def _numbers(self, step: str, prefix: str = "") -> dict[date | None, list[int]]:
        """The numbers of a step's records, ascending, by day."""
        found: dict[date | None, list[int]] = defaultdict(list)
        for name in self.storage.names(f"records/{step}", prefix):
            if match := _RECORD_NAME.fullmatch(name):
                found[None if match[1] == UNDATED else date.fromisoformat(match[1])].append(int(match[2]))
        return {day: sorted(numbers) for day, numbers in found.items()}

    def _numbers_of(self, step: str, day: date | None) -> list[int]:
        return self._numbers(step, str(day or UNDATED)).get(day, [])

    def _standing(self, step: str, day: date | None, numbers: list[int]) -> Record | None:
        newest_first = (self._load(step, day, number) for number in reversed(numbers))
        unseen = "rollback" if self._behind_rollbacks else "held"
        return next((r for r in newest_first if r.kind != unseen and self._existed(r)), None)

    def _existed(self, record: Record) -> bool:
        return self._as_of is None or record.written_at <= self._as_of

    def _fetch(self, step: str, wanted: Sequence[tuple[date | None, int]]) -> None:
        """A bucket takes a round trip for each record, and years of them would take minutes one after the other."""
        if self.is_remote:
            with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
                list(pool.map(lambda one: self._load(step, *one), wanted))

    def _load(self, step: str, day: date | None, number: int) -> Record:
        key = f"records/{step}/{day or UNDATED}.{number}.json"
        if key not in self._loaded:
            try:
                self._loaded[key] = Record.model_validate_json(self.storage.read(key))
            except ValueError:
                raise RoadlakeError(
                    f"{self.storage.uri(key)} is damaged. Remove it, and the version before it stands again."
                ) from None
        return self._loaded[key]


def _slot(step: str, day: date | None) -> str:
    return f"{day or UNDATED}.{step}"


def _slots(names: list[str]) -> Iterator[tuple[str, date | None]]:
    """The step and day of each name that `_slot` made. Any other, such as a file manager's litter, is passed over."""
    for match in filter(None, map(_SLOT_NAME.fullmatch, sorted(names))):
        try:
            day = None if match[1] == UNDATED else date.fromisoformat(match[1])
        except ValueError:
            continue
        yield match[2], day
