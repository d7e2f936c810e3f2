"""Commits a day's Parquet files to a Delta table, so that any Delta reader sees what the views see.

deltalake itself writes a checkpoint every 100 commits, and drops the commits before it once they are 30 days old.
"""

import json
import re
import time
from datetime import date

import polars as pl
from deltalake import DeltaTable, Schema
from deltalake.exceptions import DeltaError, TableNotFoundError
from deltalake.transaction import AddAction, CommitProperties, RemoveAction

from roadlake.data_lake.errors import RoadlakeError
from roadlake.data_lake.store.record import DataFile
from roadlake.data_lake.store.storage import Storage
from roadlake.data_lake.tables.table import TableSpec


def replace_partition(storage: Storage, table: TableSpec, day: date | None, parts: list[DataFile], run_id: str) -> int:
    """Make `parts` the whole of that day, or of an undated table. Returns the new Delta version."""
    try:
        delta = _open(storage, table)
        delta.create_write_transaction(
            _changes(delta, {"day": str(day)} if table.daily else {}, parts),
            mode="append",
            schema=delta.schema(),
            partition_by=["day"] if table.daily else [],
            commit_properties=CommitProperties(custom_metadata={"run_id": run_id}),
        )
        delta.update_incremental()
    except DeltaError as error:
        cause = str(error).partition("\n")[0]  # the rest is Rust's backtrace
        raise RoadlakeError(f"{storage.uri(_log(table))}: Delta Lake could not commit. {cause}") from error
    # deltalake leaves its files in the system's cache, and a power cut must not take a commit whose record survives.
    for kind in ("json", "checkpoint.parquet"):
        storage.sync(f"{_log(table)}/{delta.version():020}.{kind}")
    return delta.version()


def drop_torn_commit(storage: Storage, table: TableSpec) -> None:
    """A power cut can leave the newest commit cut short, which makes the table unreadable. No record rests on it."""
    commits = [name for name in storage.names(_log(table)) if re.fullmatch(r"\d{20}\.json", name)]
    if commits:
        newest = f"{_log(table)}/{max(commits)}"
        try:
            for action in storage.read(newest).strip().split(b"\n"):
                json.loads(action)
        except ValueError:
            storage.delete(newest)


def _changes(
    delta: DeltaTable, partition: dict[str, str | None], parts: list[DataFile]
) -> list[AddAction | RemoveAction]:
    """Only what differs. Overwriting would add and remove in one commit a file that stays, as after a rollback.

    The protocol forbids that, and readers disagree on whether such a file is there.
    """
    folder = f"day={partition['day']}/" if partition else ""
    uris = delta.file_uris(file_pruning_predicate=[("day", "=", partition["day"])] if partition else None)
    standing = {folder + uri.rpartition("/")[2] for uri in uris}
    now_ms = int(time.time() * 1000)
    gone = sorted(standing - {part.path for part in parts})
    new = [part for part in parts if part.path not in standing]
    return [
        *(RemoveAction(path, True, now_ms, partition_values=partition) for path in gone),
        *(AddAction(p.path, p.size, partition, now_ms, True, json.dumps({"numRecords": p.rows})) for p in new),
    ]


def _open(storage: Storage, table: TableSpec) -> DeltaTable:
    """The table, created or widened to the columns that are declared now."""
    uri = storage.uri(f"tables/{table.name}")
    partition = {"day": pl.Date} if table.daily else {}
    empty = pl.DataFrame(schema={**partition, **table.schema})
    schema = Schema.from_arrow(empty.to_arrow(compat_level=pl.CompatLevel.oldest()).schema)
    try:
        delta = DeltaTable(uri, storage_options=storage.options)
    except TableNotFoundError:
        delta = DeltaTable.create(uri, schema, partition_by=list(partition), storage_options=storage.options)
    else:
        known = {field.name for field in delta.schema().fields}
        if not (added := [field for field in schema.fields if field.name not in known]):
            return delta
        delta.alter.add_columns(added)
    storage.sync(f"{_log(table)}/{delta.version():020}.json")
    return delta


def _log(table: TableSpec) -> str:
    return f"tables/{table.name}/_delta_log"
