"""Where `ingest` sets rows aside while it works: in memory up to a limit, on disk, or in the lake for other workers."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.storage import SCRATCH_FOLDER, Storage, new_scratch
from roadlake.data_lake.tables.table import TableSpec
from roadlake.tasks.ingest.pieces import Piece, count_rows

MEMORY_BYTES = 1_100_000_000  # a metro area's day just fits
_CELL_BYTES, _TEXT_BYTES = 8, 16
_SHARED = f"{SCRATCH_FOLDER}/ingest"


class Shelf:
    def __init__(self, folder: Path, storage: Storage) -> None:
        self._folder = folder
        self._storage = storage
        self._bytes = 0

    @property
    def is_full(self) -> bool:
        return self._bytes > MEMORY_BYTES

    def keep(self, table: TableSpec, rows: pl.DataFrame) -> Piece:
        """In memory while there is room."""
        varying, constants = _without_constants(rows)
        self._bytes += rows.height * sum(_TEXT_BYTES if dtype == pl.String else _CELL_BYTES for dtype in varying.dtypes)
        if self.is_full:
            return self.on_disk(table, rows)
        return Piece(table, varying.lazy().with_columns(constants), _counts(rows), in_memory=True)

    def on_disk(self, table: TableSpec, rows: pl.DataFrame) -> Piece:
        varying, constants = _without_constants(rows)
        varying.write_ipc(path := self._folder / uuid4().hex, compression="lz4")
        return Piece(table, pl.scan_ipc(path, glob=False).with_columns(constants), _counts(rows))

    def in_the_lake(self, table: TableSpec, rows: pl.DataFrame) -> Piece:
        varying, constants = _without_constants(rows)
        varying.write_ipc(path := new_scratch(self._storage), compression="lz4")
        self._storage.take(path, key := f"{_SHARED}/{path.name}")
        scan = pl.scan_ipc(self._storage.uri(key), glob=False, storage_options=self._storage.options)
        return Piece(table, scan.with_columns(constants), _counts(rows))


@contextmanager
def open_shelf(site: Site) -> Iterator[Shelf]:
    """In the site, since the system's temporary folder may be memory. The caller holds the site's lock."""
    folder, storage = site.private / "ingest", site.lake.storage

    def clear() -> None:
        shutil.rmtree(folder, ignore_errors=True)
        for name in storage.names(_SHARED):
            storage.delete(f"{_SHARED}/{name}")

    clear()  # what a killed run left
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield Shelf(folder, storage)
    finally:
        clear()


def _without_constants(rows: pl.DataFrame) -> tuple[pl.DataFrame, list[pl.Expr]]:
    """A column with one value throughout, as the file's name mostly is, need take no room."""
    same = [column for column in rows.drop("ts") if not column.has_nulls() and (column == column[0]).all()]
    constants = [pl.lit(column[0], column.dtype).alias(column.name) for column in same]
    return rows.drop(column.name for column in same), constants


def _counts(rows: pl.DataFrame) -> pl.DataFrame | None:
    return count_rows(rows) if "detector_id" in rows.columns else None
