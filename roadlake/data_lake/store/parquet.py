"""Writes a table's day, or one part of a large day, as one Parquet file, which keeps the views' file lists short."""

import threading
from datetime import date
from uuid import uuid4

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from roadlake.data_lake.store.record import DataFile
from roadlake.data_lake.store.storage import Storage, new_scratch
from roadlake.data_lake.tables.table import TIMESTAMP, TableSpec

ROW_GROUP_ROWS = 250_000  # small enough that a query for one station skips most of a large day
_TEXT = pa.dictionary(pa.int32(), pa.large_string())


class TableWriter:
    def __init__(self, storage: Storage, table: TableSpec) -> None:
        self._storage = storage
        self._table = table
        self._scratch = new_scratch(storage)
        self._waiting: list[pa.Table] = []
        self._rows = 0
        self._lock = threading.Lock()
        plain = table.empty().to_arrow().schema
        self._schema = pa.schema((f.name, _TEXT if table.schema[f.name] == pl.String else f.type) for f in plain)
        stamps = [name for name, dtype in table.schema.items() if dtype == TIMESTAMP]
        self._parquet = pq.ParquetWriter(
            self._scratch,
            self._schema,
            compression="zstd",
            use_dictionary=[name for name in table.columns if name not in stamps],
            column_encoding=dict.fromkeys(stamps, "DELTA_BINARY_PACKED"),
            # Rows are ordered by ID and time, so the bounds of a measurement would let no query skip anything.
            write_statistics=[name for name, dtype in table.schema.items() if dtype != pl.Float64],
            write_batch_size=32_768,
            store_schema=False,
        )

    def add(self, frame: pl.DataFrame) -> None:
        for piece in frame.iter_slices(2 * ROW_GROUP_ROWS):
            rows = pa.table([_to_arrow(column) for column in piece], schema=self._schema)
            with self._lock:
                self._waiting.append(rows)
                self._rows += rows.num_rows
                if sum(waiting.num_rows for waiting in self._waiting) >= ROW_GROUP_ROWS:
                    self._flush()

    def close(self, day: date | None) -> DataFile:
        self._flush()
        self._parquet.close()
        path = f"{f'day={day}/' if self._table.daily else ''}{uuid4().hex[:12]}.parquet"
        size = self._scratch.stat().st_size
        self._storage.take(self._scratch, f"tables/{self._table.name}/{path}")
        return DataFile(path, size, self._rows)

    def _flush(self) -> None:
        if self._waiting:
            self._parquet.write_table(pa.concat_tables(self._waiting).unify_dictionaries())
            self._waiting = []


def _to_arrow(column: pl.Series) -> pa.Array:
    if column.dtype != pl.String:
        return column.to_arrow().cast(_TEXT) if column.dtype == pl.Enum else column.to_arrow()
    runs = column.rle().struct.unnest()  # IDs come in long runs, and hashing one text per run is 6 times as fast
    return runs["value"].to_arrow().cast(_TEXT).take(np.arange(runs.height).repeat(runs["len"].to_numpy()))
