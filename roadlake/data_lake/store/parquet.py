"""Writes one day of a table, or one partition of a large day, as a single Parquet file.

The views list their files by name, so few files keep them fast.
"""

import threading
from datetime import date

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from roadlake.data_lake.store.checksums import new_stem
from roadlake.data_lake.store.record import DataFile
from roadlake.data_lake.store.storage import Storage, new_scratch
from roadlake.data_lake.tables.table import TIMESTAMP, TableSpec

ROW_GROUP_ROWS = 250_000  # small enough that a query for one station skips most of a large day
_DICTIONARY_TEXT = pa.dictionary(pa.int32(), pa.large_string())


class TableWriter:
    """Appends rows to a scratch file, from any thread. `close` moves the file into the lake."""

    def __init__(self, storage: Storage, table: TableSpec) -> None:
        self._storage = storage
        self._table = table
        self._scratch_path = new_scratch(storage)
        self._buffer: list[pa.Table] = []
        self._row_count = 0
        self._lock = threading.Lock()
        self._schema = pa.schema(
            (field.name, _DICTIONARY_TEXT if table.schema[field.name] == pl.String else field.type)
            for field in table.empty().to_arrow().schema
        )
        timestamp_columns = [name for name, dtype in table.schema.items() if dtype == TIMESTAMP]
        self._parquet = pq.ParquetWriter(
            self._scratch_path,
            self._schema,
            compression="zstd",
            use_dictionary=[name for name in table.columns if name not in timestamp_columns],
            column_encoding=dict.fromkeys(timestamp_columns, "DELTA_BINARY_PACKED"),
            # Rows are sorted by ID and time, so a measurement's minimum and maximum would not let a query skip rows.
            write_statistics=[name for name, dtype in table.schema.items() if dtype != pl.Float64],
            write_batch_size=32_768,
            store_schema=False,
        )

    def add(self, frame: pl.DataFrame) -> None:
        """Append rows that have exactly the table's columns."""
        for chunk in frame.iter_slices(2 * ROW_GROUP_ROWS):
            rows = pa.table([_to_arrow(column) for column in chunk], schema=self._schema)
            with self._lock:
                self._buffer.append(rows)
                self._row_count += rows.num_rows
                if sum(buffered.num_rows for buffered in self._buffer) >= ROW_GROUP_ROWS:
                    self._flush()

    def close(self, day: date | None) -> DataFile:
        self._flush()
        self._parquet.close()
        folder = f"day={day}/" if self._table.daily else ""
        path = f"{folder}{new_stem(self._scratch_path)}.parquet"
        size = self._scratch_path.stat().st_size
        self._storage.take(self._scratch_path, f"tables/{self._table.name}/{path}")
        return DataFile(path, size, self._row_count)

    def _flush(self) -> None:
        if self._buffer:
            self._parquet.write_table(pa.concat_tables(self._buffer).unify_dictionaries())
            self._buffer = []


def _to_arrow(column: pl.Series) -> pa.Array:
    """Convert a column, with text dictionary-encoded."""
    if column.dtype == pl.Enum:
        return column.to_arrow().cast(_DICTIONARY_TEXT)
    if column.dtype != pl.String:
        return column.to_arrow()
    if column.null_count() == len(column):
        return pa.nulls(len(column), _DICTIONARY_TEXT)
    # IDs come in long runs. Encoding one text per run is 6 times as fast as encoding every row.
    runs = column.rle().struct.unnest()
    run_of_row = np.arange(runs.height).repeat(runs["len"].to_numpy())
    return runs["value"].to_arrow().cast(_DICTIONARY_TEXT).take(run_of_row)
