"""Finds what is damaged in a lake, and changes nothing.

The records say what must exist: their files, with these sizes, and Delta tables that list the current ones. So the
records are verified first, against their copies, and everything else against the records. `Lake` refuses a damaged
record, so this module reads the storage directly.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import NamedTuple

from roadlake.data_lake.errors import LakeDamaged
from roadlake.data_lake.store import retention
from roadlake.data_lake.store.checksums import is_intact
from roadlake.data_lake.store.lake import FORMAT_KEY, Lake
from roadlake.data_lake.store.record import COPY_FOLDER, RECORD_FOLDER, FilesByDay, Record, RecordId, parse_record_name
from roadlake.data_lake.store.record_copies import list_records, read_record
from roadlake.data_lake.store.rollback import ROLLBACK_KEY, unreported_rollback
from roadlake.data_lake.store.storage import MAX_PARALLEL_REQUESTS, Storage, StoredFile
from roadlake.data_lake.tables import all_tables

StepAndDay = tuple[str, date | None]

_WRITE_AGAIN = "A repair writes it again."
_PARALLEL_FILES = 4  # each is in memory while it is verified


class Problem(NamedTuple):
    """One damaged thing. The cause completes a sentence that begins with the key, and the remedy is a sentence."""

    key: str
    cause: str
    remedy: str


@dataclass
class Findings:
    """The state of a lake.

    Attributes:
        problems: What is wrong, for the operator. The damaged files of `broken` are not included, since their remedy
            depends on the step.
        records: Every record that is intact, or whose copy is.
        stored: The size of every data file, by key.
        corrupt_keys: The data files whose content is wrong, as far as they were read.
        restorable: For each damaged or missing record or copy, the key of its intact twin.
        lost: The versions that are known to have existed, and of which neither record nor copy is intact.
        damaged_files: What is wrong with each damaged file that the lake should still have.
        broken: The records in use that have a damaged file.
        history_start: The moment from which the history is really complete.
        in_delta: The files that each Delta table lists. A table whose log is damaged is left out.
        wrong_in_delta: The Delta tables that are damaged, or differ from the records.
    """

    problems: list[Problem] = field(default_factory=list)
    records: dict[RecordId, Record] = field(default_factory=dict)
    stored: dict[str, int] = field(default_factory=dict)
    corrupt_keys: Collection[str] = ()
    restorable: dict[str, str] = field(default_factory=dict)
    lost: set[RecordId] = field(default_factory=set)
    damaged_files: dict[str, str] = field(default_factory=dict)
    broken: list[Record] = field(default_factory=list)
    history_start: datetime = retention.BEGINNING_OF_TIME
    in_delta: dict[str, FilesByDay] = field(default_factory=dict)
    wrong_in_delta: list[str] = field(default_factory=list)

    @property
    def is_sound(self) -> bool:
        return not self.problems and not self.broken

    def versions(self) -> dict[StepAndDay, list[Record]]:
        """Return the records of each step and day, oldest first."""
        by_day: dict[StepAndDay, list[Record]] = defaultdict(list)
        for record in sorted(self.records.values(), key=lambda record: record.number):
            by_day[record.step, record.day].append(record)
        return by_day

    def find_fault(self, key: str, size: int | None = None) -> str | None:
        """Say what is wrong with a data file, whose right size may be known. Return None if it is intact."""
        if key not in self.stored:
            return "is missing"
        if size is not None and self.stored[key] != size:
            return f"has {self.stored[key]:,} bytes instead of {size:,}"
        return "is damaged" if key in self.corrupt_keys else None

    def listed_keys(self) -> set[str]:
        """Return the key of every file that any version has."""
        return {key for record in self.records.values() for key in record.draft.keys}


def data_files(storage: Storage) -> list[StoredFile]:
    """List the Parquet files and blobs, and whatever else lies among them."""
    return [file for folder in ("tables", "blobs") for file in storage.walk(folder) if "/_delta_log/" not in file.key]


def find_corrupt_files(storage: Storage) -> set[str]:
    """Read every data file, and return the keys of those with wrong content.

    This takes long in a large lake. It needs no lock, since `inspect` ignores files that no record lists.
    """

    def is_corrupt(key: str) -> bool:
        try:
            return not is_intact(key, storage.read(key))
        except FileNotFoundError:  # `vacuum` has just deleted it
            return False

    keys = [file.key for file in data_files(storage)]
    with ThreadPoolExecutor(_PARALLEL_FILES) as pool:
        return {key for key, corrupt in zip(keys, pool.map(is_corrupt, keys), strict=True) if corrupt}


def inspect(lake: Lake, corrupt_keys: Collection[str] = ()) -> Findings:
    """Verify all but the content of the data files. The caller holds the site's lock.

    Args:
        lake: The lake.
        corrupt_keys: The result of `find_corrupt_files`.
    """
    findings = Findings(stored=dict(data_files(lake.storage)), corrupt_keys=corrupt_keys)
    _inspect_records(lake.storage, findings)
    _inspect_small_files(lake, findings)
    _inspect_delta(lake, findings)
    _find_lost_records(findings)
    _inspect_data_files(lake.storage, findings)
    return findings


def shown_files(records: Iterable[Record], table: str) -> FilesByDay:
    """Return the files of a table that the views show."""
    in_order = sorted(records, key=lambda record: record.number)
    step = all_tables()[table].step
    shown = {record.day: record for record in in_order if record.step == step and record.kind != "held"}
    return {day: record.parts[table] for day, record in shown.items() if record.parts.get(table)}


def _inspect_records(storage: Storage, findings: Findings) -> None:
    originals = _read_records(storage, RECORD_FOLDER)
    copies = _read_records(storage, COPY_FOLDER)
    for record_id in sorted(originals.keys() | copies.keys(), key=RecordId.key):
        original = originals.get(record_id)
        copy = copies.get(record_id)
        if original and copy and original != copy and _has_its_files(copy, findings):
            original = None  # an edit that left it valid JSON
        if original:
            findings.records[record_id] = original
            if record_id in copies and copy != original:
                findings.restorable[record_id.key(COPY_FOLDER)] = record_id.key()
                findings.problems.append(Problem(record_id.key(COPY_FOLDER), "is damaged", _WRITE_AGAIN))
        elif copy:
            findings.records[record_id] = copy
            findings.restorable[record_id.key()] = record_id.key(COPY_FOLDER)
            cause = "is damaged" if record_id in originals else "is missing"
            findings.problems.append(Problem(record_id.key(), cause, "A repair restores it from its copy."))
        else:
            findings.lost.add(record_id)


def _read_records(storage: Storage, folder: str) -> dict[RecordId, Record | None]:
    record_ids = list(list_records(storage, folder))
    with ThreadPoolExecutor(1 if storage.options is None else MAX_PARALLEL_REQUESTS) as pool:
        records = pool.map(lambda record_id: read_record(storage, record_id, folder), record_ids)
        return dict(zip(record_ids, records, strict=True))


def _has_its_files(record: Record, findings: Findings) -> bool:
    return all(key in findings.stored for key in record.draft.keys)


def _inspect_small_files(lake: Lake, findings: Findings) -> None:
    def verify(key: str, read: Callable[[], object], remedy: str) -> None:
        try:
            read()
        except LakeDamaged:
            findings.problems.append(Problem(key, "is damaged", remedy))

    storage = lake.storage
    if findings.records and not lake.exists():
        findings.problems.append(Problem(FORMAT_KEY, "is missing", _WRITE_AGAIN))
    verify(FORMAT_KEY, lake.check_format, _WRITE_AGAIN)
    verify(retention.HISTORY_START_KEY, lambda: retention.history_start(storage), _WRITE_AGAIN)
    verify(retention.LOST_FILES_KEY, lambda: retention.lost_files(storage), _WRITE_AGAIN)
    verify(ROLLBACK_KEY, lambda: unreported_rollback(lake), "A repair deletes it. A killed rollback stays unfinished.")
    for key in lake.damaged_failures():
        findings.problems.append(Problem(key, "is damaged", "A repair deletes it: it only describes a failed attempt."))
    with suppress(LakeDamaged):
        findings.history_start = retention.history_start(storage)


def _inspect_delta(lake: Lake, findings: Findings) -> None:
    """Compare each Delta table with the records. A file in it that no record lists proves that a record is lost."""
    from roadlake.data_lake.store.delta import list_files  # slow to import

    being_published = set(lake.interrupted_days())
    listed_keys = findings.listed_keys()
    versions = findings.versions()
    for name, table in all_tables().items():
        log_key = f"tables/{name}/_delta_log"
        try:
            in_delta = findings.in_delta[name] = list_files(lake.storage, table)
        except LakeDamaged as error:
            findings.wrong_in_delta.append(name)
            findings.problems.append(Problem(log_key, error.cause, "A repair rebuilds the log from the records."))
            continue
        shown = shown_files(findings.records.values(), name)
        wrong_days = []
        for day in shown.keys() | in_delta.keys():
            paths = {file.path for file in in_delta.get(day, ())}
            if (table.step, day) in being_published or paths == {file.path for file in shown.get(day, ())}:
                continue
            wrong_days.append(day)
            keys = {f"tables/{name}/{path}" for path in paths}
            if (keys - listed_keys) & findings.stored.keys():
                newest_number = max((record.number for record in versions.get((table.step, day), ())), default=0)
                findings.lost.add(RecordId(table.step, day, newest_number + 1))
        if wrong_days:
            findings.wrong_in_delta.append(name)
            days = f" on {len(wrong_days)} of its days, first on {min(filter(None, wrong_days))}" if table.daily else ""
            cause = f"lists other files than the records do{days}"
            findings.problems.append(Problem(log_key, cause, "A repair commits the right files."))


def _find_lost_records(findings: Findings) -> None:
    """Add the versions that a later record proves: by its number, or because it was computed from them."""
    known_names = {record.name for record in findings.records.values()}
    for record in findings.records.values():
        if record.written_at <= findings.history_start:  # a repair has dealt with whatever it proves
            continue
        earlier_names = set(record.inputs)
        if record.number > 1:
            earlier_names.add(record.id._replace(number=record.number - 1).name)
        findings.lost.update(filter(None, map(parse_record_name, earlier_names - known_names)))
    remedy = "A repair makes the day again if this was its newest version. The history before the repair is then lost."
    for record_id in sorted(findings.lost, key=RecordId.key):
        findings.problems.append(Problem(record_id.key(), "is missing or damaged, and has no copy", remedy))


def _inspect_data_files(storage: Storage, findings: Findings) -> None:
    given_up: set[str] = set()
    with suppress(LakeDamaged):
        given_up = retention.lost_files(storage)
    replaced: list[tuple[Record, datetime]] = []
    for history in findings.versions().values():
        for record, replaced_at in retention.replacement_times(history):
            # Only `ingest` goes back to the result that a rollback hides. Any other step computes it again.
            if replaced_at is None and record.step != "ingest" and record is not history[-1]:
                replaced_at = history[-1].written_at
            if replaced_at:
                replaced.append((record, replaced_at))
            elif faults := _find_faults(record, findings):
                findings.broken.append(record)
                findings.damaged_files |= faults
    if findings.history_start == retention.BEGINNING_OF_TIME:
        _infer_history_start(findings, replaced, explained_keys=given_up | findings.damaged_files.keys())

    for record, replaced_at in replaced:
        if replaced_at <= findings.history_start:
            continue
        for key, cause in _find_faults(record, findings).items():
            if key not in given_up and key not in findings.damaged_files:
                findings.damaged_files[key] = cause
                remedy = f"It belongs to the replaced version {record.name}, which a repair marks as lost."
                findings.problems.append(Problem(key, cause, remedy))


def _infer_history_start(findings: Findings, replaced: list[tuple[Record, datetime]], explained_keys: set[str]) -> None:
    """Without a readable vacuumed.json, take the missing files of replaced versions for the work of `vacuum`."""
    for record, replaced_at in replaced:
        if any(key not in findings.stored and key not in explained_keys for key in record.draft.keys):
            findings.history_start = max(findings.history_start, replaced_at)
    is_reported = any(problem.key == retention.HISTORY_START_KEY for problem in findings.problems)
    if findings.history_start != retention.BEGINNING_OF_TIME and not is_reported:
        cause = "is missing, although files of replaced versions are gone"
        findings.problems.append(Problem(retention.HISTORY_START_KEY, cause, _WRITE_AGAIN))


def _find_faults(record: Record, findings: Findings) -> dict[str, str]:
    sizes = record.draft.sizes
    return {key: fault for key in record.draft.keys if (fault := findings.find_fault(key, sizes.get(key)))}
