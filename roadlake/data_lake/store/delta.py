"""Commits a day's Parquet files to a Delta table, so that any Delta reader sees the same rows as the views.

The deltalake library writes a checkpoint every 100 commits, and deletes the commits before it once they are 30 days
old. roadlake's history does not depend on those commits, only on its records.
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


def replace_partition(storage: Storage, table: TableSpec, day: date | None, files: list[DataFile], run_id: str) -> int:
    """Make `files` the whole content of one day, or of an undated table. Return the new Delta version."""
    partition: dict[str, str | None] = {"day": str(day)} if table.daily else {}
    try:
        delta = _open_or_create(storage, table)
        delta.create_write_transaction(
            _list_actions(delta, partition, files),
            mode="append",
            schema=delta.schema(),
            partition_by=list(partition),
            commit_properties=CommitProperties(custom_metadata={"run_id": run_id}),
        )
        delta.update_incremental()
    except DeltaError as error:
        cause = str(error).partition("\n")[0]  # the other lines are Rust's backtrace
        raise RoadlakeError(f"{storage.uri(_log_folder(table))}: Delta Lake could not commit. {cause}") from error
    # deltalake does not flush its files to disk. A power cut must not lose a commit whose record survives.
    for extension in ("json", "checkpoint.parquet"):
        storage.sync(f"{_log_folder(table)}/{delta.version():020}.{extension}")
    return delta.version()


def drop_incomplete_commit(storage: Storage, table: TableSpec) -> None:
    """Delete the newest commit if a power cut truncated it, which makes the whole table unreadable.

    This is safe, because a record is written only after its commit is on disk.
    """
    commits = [name for name in storage.names(_log_folder(table)) if re.fullmatch(r"\d{20}\.json", name)]
    if not commits:
        return
    newest_key = f"{_log_folder(table)}/{max(commits)}"
    try:
        for action in storage.read(newest_key).strip().split(b"\n"):
            json.loads(action)
    except ValueError:
        storage.delete(newest_key)


def _list_actions(
    delta: DeltaTable, partition: dict[str, str | None], files: list[DataFile]
) -> list[AddAction | RemoveAction]:
    """Return the actions that remove the partition's old files and add its new ones.

    A file that stays, as after a rollback, gets no action. Delta's overwrite mode would both add and remove it in one
    commit. The protocol forbids that, and readers disagree on whether such a file exists.
    """
    folder = f"day={partition['day']}/" if partition else ""
    predicate = [("day", "=", partition["day"])] if partition else None
    current_paths = {folder + uri.rpartition("/")[2] for uri in delta.file_uris(file_pruning_predicate=predicate)}
    now_ms = int(time.time() * 1000)
    is_data_change = True

    actions: list[AddAction | RemoveAction] = []
    for path in sorted(current_paths - {file.path for file in files}):
        actions.append(RemoveAction(path, is_data_change, now_ms, partition_values=partition))
    for file in files:
        if file.path not in current_paths:
            statistics = json.dumps({"numRecords": file.rows})
            actions.append(AddAction(file.path, file.size, partition, now_ms, is_data_change, statistics))
    return actions


def _open_or_create(storage: Storage, table: TableSpec) -> DeltaTable:
    """Open the Delta table. Create it if it is missing, and add any declared column that it lacks."""
    uri = storage.uri(f"tables/{table.name}")
    partition_columns = {"day": pl.Date} if table.daily else {}
    empty = pl.DataFrame(schema={**partition_columns, **table.schema})
    schema = Schema.from_arrow(empty.to_arrow(compat_level=pl.CompatLevel.oldest()).schema)
    try:
        delta = DeltaTable(uri, storage_options=storage.options)
    except TableNotFoundError:
        delta = DeltaTable.create(uri, schema, partition_by=list(partition_columns), storage_options=storage.options)
    else:
        existing_names = {field.name for field in delta.schema().fields}
        new_fields = [field for field in schema.fields if field.name not in existing_names]
        if not new_fields:
            return delta
        delta.alter.add_columns(new_fields)
    storage.sync(f"{_log_folder(table)}/{delta.version():020}.json")
    return delta


def _log_folder(table: TableSpec) -> str:
    return f"tables/{table.name}/_delta_log"
