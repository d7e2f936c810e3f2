"""Collects what a step produces for one day: tables, notes and other files such as trained models."""

import threading
from datetime import date
from typing import TYPE_CHECKING, Any

import polars as pl

from roadlake.data_lake.store.checksums import new_stem
from roadlake.data_lake.store.record import UNDATED, DataFile, Draft
from roadlake.data_lake.store.storage import Storage
from roadlake.data_lake.tables.table import TableSpec

if TYPE_CHECKING:
    from roadlake.data_lake.store.parquet import TableWriter


class Output:
    """One day of one step while it is being written.

    Nothing is visible until the result of `close` is published. A table that got no rows is then empty on that day.

    Attributes:
        step: The name of the step.
        day: The local date, or None for undated tables.
        facts: Small JSON values to keep in the record.
    """

    def __init__(self, storage: Storage, step: str, day: date | None) -> None:
        self.step = step
        self.day = day
        self.facts: dict[str, Any] = {}
        self._storage = storage
        self._notes: list[str] = []
        self._blobs: dict[str, str] = {}
        self._writers: dict[TableSpec, TableWriter] = {}
        self._adopted_files: dict[str, list[DataFile]] = {}
        self._lock = threading.Lock()

    def add(self, table: TableSpec, frame: pl.DataFrame) -> None:
        """Append rows to one of the step's tables. This is thread-safe.

        The rows go to disk in row groups, so a large day can be added in chunks without filling the memory.

        Args:
            table: A table that is declared for this step.
            frame: Rows with all of the table's columns. Other columns are dropped. See `TableSpec.conform`.
        """
        if table.step != self.step:
            raise ValueError(f"{table.name} belongs to {table.step}, not to {self.step}")
        from roadlake.data_lake.store.parquet import TableWriter  # slow to import, and readers do not need it

        if frame.is_empty():
            return
        with self._lock:
            if table not in self._writers:
                self._writers[table] = TableWriter(self._storage, table)
        self._writers[table].add(table.conform(frame))

    def note(self, message: str) -> None:
        """Tell the operator what was skipped or assumed, and why. A repeated message is kept once."""
        if message not in self._notes:
            self._notes.append(message)

    def blob(self, name: str, content: bytes) -> None:
        """Store a file that is not a table. The name becomes part of a path, so it must never come from a user."""
        self._blobs[name] = f"blobs/{self.step}/{self.day or UNDATED}/{new_stem(content)}-{name}"
        self._storage.write(self._blobs[name], content)

    def adopt(self, partition: Draft) -> None:
        """Include the table files that another `Output` wrote for one partition of the same day."""
        for table, files in partition.parts.items():
            self._adopted_files.setdefault(table, []).extend(files)

    def close(self) -> Draft:
        """Finish the files, and return the draft for `Lake.publish`."""
        files = dict(self._adopted_files)
        for table, writer in self._writers.items():
            files[table.name] = [*files.get(table.name, []), writer.close(self.day)]
        return Draft(self.step, self.day, files, self._blobs, self._notes, self.facts)
