"""What a step hands back: its tables, written as they come, with its notes and models."""

import threading
from datetime import date
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import polars as pl

from roadlake.data_lake.store.record import UNDATED, DataFile, Draft
from roadlake.data_lake.store.storage import Storage
from roadlake.data_lake.tables.table import TableSpec

if TYPE_CHECKING:
    from roadlake.data_lake.store.parquet import TableWriter


class Output:
    """Collects one step's day. Nothing shows until it is published; a table that gets no rows is then empty."""

    def __init__(self, storage: Storage, step: str, day: date | None) -> None:
        self.step = step
        self.day = day
        self.facts: dict[str, Any] = {}  # small JSON values, kept in the record
        self._storage = storage
        self._notes: list[str] = []
        self._blobs: dict[str, str] = {}
        self._writers: dict[TableSpec, TableWriter] = {}
        self._adopted: dict[str, list[DataFile]] = {}
        self._lock = threading.Lock()

    def add(self, table: TableSpec, frame: pl.DataFrame) -> None:
        """Append rows, from any thread. They go to disk in row groups, so a large day can come in chunks."""
        if table.step != self.step:
            raise ValueError(f"{table.name} belongs to {table.step}, not to {self.step}")
        from roadlake.data_lake.store.parquet import TableWriter  # commands that only read never pay for it

        if frame.height:
            with self._lock:
                if table not in self._writers:
                    self._writers[table] = TableWriter(self._storage, table)
            self._writers[table].add(table.conform(frame))

    def note(self, message: str) -> None:
        """Tell the operator what was skipped or assumed, and why."""
        if message not in self._notes:
            self._notes.append(message)

    def blob(self, name: str, content: bytes) -> None:
        """Store a file that is no table, such as a trained model. `name` is ours, never a user's text."""
        self._blobs[name] = f"blobs/{self.step}/{self.day or UNDATED}/{uuid4().hex[:12]}-{name}"
        self._storage.write(self._blobs[name], content)

    def adopt(self, part: Draft) -> None:
        """Take in the tables of one part of a large day, which another Output has written."""
        for table, files in part.parts.items():
            self._adopted.setdefault(table, []).extend(files)

    def close(self) -> Draft:
        parts = dict(self._adopted)
        for table, writer in self._writers.items():
            parts[table.name] = [*parts.get(table.name, []), writer.close(self.day)]
        return Draft(self.step, self.day, parts, self._blobs, self._notes, self.facts)
