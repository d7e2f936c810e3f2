"""The second copy of each record, in record_copies/.

A record is the only file that says which data files belong to a version. With its copy, a damaged record can be
restored exactly, and a removed one is noticed by comparing two listings. `Lake.publish` writes the copy after the
record. Records of format 1 get theirs from `add_missing_copies`.
"""

from roadlake.data_lake.errors import LakeDamaged
from roadlake.data_lake.store.record import COPY_FOLDER, RECORD_FOLDER, Record, RecordId, parse_record_name
from roadlake.data_lake.store.storage import Storage
from roadlake.data_lake.tables import storing_steps


def list_records(storage: Storage, folder: str) -> set[RecordId]:
    """List the records in RECORD_FOLDER or COPY_FOLDER, without reading them."""
    names = (f"{step}/{name}" for step in storing_steps() for name in storage.names(f"{folder}/{step}"))
    parsed = (parse_record_name(name.removesuffix(".json")) for name in names if name.endswith(".json"))
    return set(filter(None, parsed))


def read_record(storage: Storage, record_id: RecordId, folder: str) -> Record | None:
    """Return a record from RECORD_FOLDER or COPY_FOLDER, or None if it is missing or damaged there."""
    try:
        record = Record.model_validate_json(storage.read(record_id.key(folder)))
    except (FileNotFoundError, ValueError):
        return None
    return record if record.id == record_id else None


def removed_records(storage: Storage) -> list[RecordId]:
    """Return the records of which only the copy is left."""
    removed = []
    for step in storing_steps():
        copies = set(storage.names(f"{COPY_FOLDER}/{step}"))  # first, since a run may be adding to both
        for name in sorted(copies - set(storage.names(f"{RECORD_FOLDER}/{step}"))):
            removed.append(parse_record_name(f"{step}/{name.removesuffix('.json')}"))
    return list(filter(None, removed))


def require_all_records(storage: Storage) -> None:
    """Raise LakeDamaged if a record was removed. Readers would take an older version for the current one."""
    if removed := removed_records(storage):
        raise LakeDamaged(f"{storage.uri(removed[0].key())} is missing")


def restore_removed_records(storage: Storage) -> list[RecordId]:
    """Put the removed records back, and return them. Raise LakeDamaged if a copy is damaged too."""
    removed = removed_records(storage)
    for record_id in removed:
        if read_record(storage, record_id, COPY_FOLDER) is None:
            raise LakeDamaged(f"{storage.uri(record_id.key())} is missing")
        storage.write(record_id.key(), storage.read(record_id.key(COPY_FOLDER)))
    return removed


def records_without_copy(storage: Storage) -> set[RecordId]:
    return list_records(storage, RECORD_FOLDER) - list_records(storage, COPY_FOLDER)


def add_missing_copies(storage: Storage) -> None:
    """Copy each intact record that has no copy yet."""
    for record_id in records_without_copy(storage):
        if read_record(storage, record_id, RECORD_FOLDER):
            storage.write(record_id.key(COPY_FOLDER), storage.read(record_id.key()))
