"""Holds the rows of a day within a memory limit, and reads them back in order of detector and time.

A day's rows come from many files and from the lake, and may not fit in memory. So a day is a list of `Fragment`s.
`SpillStore` decides where a fragment is kept. `chunks_by_detector` merges the fragments into sorted chunks.
"""

import shutil
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from uuid import uuid4

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.storage import SCRATCH_FOLDER, Storage, new_scratch
from roadlake.data_lake.tables.table import TableSpec

CHUNK_ROWS = 1_000_000  # about this many rows are processed at a time
MAX_MEMORY_BYTES = 1_100_000_000  # further fragments spill to disk; one day of a metro area just fits
_NUMBER_BYTES = 8  # the memory of one cell
_TEXT_BYTES = 16
_LAKE_FOLDER = f"{SCRATCH_FOLDER}/ingest"  # for fragments that other workers must reach
_NO_STATION = pl.lit(None, pl.String)


@dataclass(frozen=True)
class Fragment:
    """Part of the rows of one table on one day.

    Attributes:
        table: The table that the rows belong to.
        rows: The rows. A column that has no values may be missing.
        cached_counts: `counts`, if they are known without reading the rows.
        in_memory: Whether `rows` are in memory and not in a file.
    """

    table: TableSpec
    rows: pl.LazyFrame
    cached_counts: pl.DataFrame | None = None
    in_memory: bool = False

    @property
    def columns(self) -> list[str]:
        return self.rows.collect_schema().names()

    @property
    def counts(self) -> pl.DataFrame:
        """One row per `detector_id`, with its number of rows (`len`) and the `station_id` that they name, if any.

        `len` is an upper bound, because `without_files` does not reduce cached counts.
        """
        if self.cached_counts is not None:
            return self.cached_counts
        station = pl.col("station_id").last() if "station_id" in self.columns else _NO_STATION
        return self.rows.group_by("detector_id").agg(pl.len().cast(pl.Int64), station_id=station).collect()

    def without_files(self, files: Collection[str]) -> "Fragment":
        """Return the fragment without the rows of these source files."""
        if not files:
            return self
        return replace(self, rows=self.rows.filter(~pl.col("source_file").is_in(list(files))))


def count_and_drop_empty(fragments: list[Fragment]) -> list[Fragment]:
    """Return the fragments that have rows, with their `counts` cached."""
    counted = (replace(fragment, cached_counts=fragment.counts) for fragment in fragments)
    return [fragment for fragment in counted if fragment.counts.height]


def total_counts(fragments: list[Fragment]) -> pl.DataFrame:
    """Return the `counts` of all the fragments together, sorted by detector."""
    return _sum_by_detector(pl.concat(fragment.counts for fragment in fragments)).sort("detector_id")


def _count_rows(rows: pl.DataFrame) -> pl.DataFrame | None:
    """Compute `Fragment.counts` from runs of the same detector. Most feeds have far fewer runs than rows."""
    if "detector_id" not in rows.columns:
        return None
    runs = rows["detector_id"].rle().struct.unnest()
    last_of_run = runs["len"].cum_sum() - 1
    station = rows["station_id"].gather(last_of_run) if "station_id" in rows.columns else _NO_STATION
    return _sum_by_detector(runs.select(pl.col("len").cast(pl.Int64), detector_id="value", station_id=station))


def _sum_by_detector(counts: pl.DataFrame) -> pl.DataFrame:
    return counts.group_by("detector_id").agg(pl.col("len").sum(), pl.col("station_id").drop_nulls().last())


def with_all_columns(frame: pl.DataFrame, table: TableSpec) -> pl.DataFrame:
    """Return the frame with exactly the table's columns and types. A missing column is NULL."""
    columns = []
    for name, dtype in table.schema.items():
        values = pl.col(name) if name in frame.columns else pl.repeat(None, pl.len())
        columns.append(values.cast(dtype).alias(name))
    return frame.select(columns)


def chunks_by_detector(fragments: list[Fragment]) -> Iterator[pl.DataFrame]:
    """Yield all the rows in chunks of whole detectors, sorted by detector and time. The sort is stable."""
    fragments = count_and_drop_empty(fragments)
    if not fragments:
        return
    sorted_ids = [fragment.counts["detector_id"].sort() for fragment in fragments]
    chunk_number = (pl.col("len").cum_sum() - pl.col("len")) // CHUNK_ROWS
    chunks = total_counts(fragments).group_by(chunk_number, maintain_order=True)
    id_ranges = chunks.agg(first_id=pl.first("detector_id"), last_id=pl.last("detector_id"))
    for first_id, last_id in id_ranges.select("first_id", "last_id").iter_rows():
        in_chunk = pl.col("detector_id").is_between(pl.lit(first_id), pl.lit(last_id))
        frames = []
        for fragment, ids in zip(fragments, sorted_ids, strict=True):
            if first_id <= ids[0] and ids[-1] <= last_id:  # the whole fragment is in the chunk
                frames.append(with_all_columns(fragment.rows.collect(), fragment.table))
            elif ids[0] <= last_id and first_id <= ids[-1]:  # the two ranges overlap
                frames.append(with_all_columns(fragment.rows.filter(in_chunk).collect(), fragment.table))
        rows = pl.concat(frames)
        if rows.height:
            yield sort_by_detector_and_time(rows)


def sort_by_detector_and_time(rows: pl.DataFrame) -> pl.DataFrame:
    """Sort stably, with as little work as possible. Most feeds are sorted already, or need sorting only by detector."""
    runs = rows["detector_id"].rle().struct.unnest()
    ids = runs["value"].unique().sort()
    detector_rank = runs["value"].cast(pl.Enum(ids)).to_physical().to_numpy().repeat(runs["len"].to_numpy())
    time_us = rows["ts"].to_physical().to_numpy()
    if _is_sorted(detector_rank, time_us):
        return rows
    by_detector = np.argsort(detector_rank, kind="stable")
    if _is_sorted(detector_rank[by_detector], time_us[by_detector]):
        return rows[by_detector]
    return rows[np.lexsort((time_us, detector_rank))]


def _is_sorted(detector_rank: np.ndarray, time_us: np.ndarray) -> bool:
    next_detector = detector_rank[1:] > detector_rank[:-1]
    next_time = (detector_rank[1:] == detector_rank[:-1]) & (time_us[1:] >= time_us[:-1])
    return bool((next_detector | next_time).all())


class SpillStore:
    """Turns rows into fragments: in memory up to a limit, on the local disk, or in the lake for other workers."""

    def __init__(self, folder: Path, storage: Storage) -> None:
        self._folder = folder
        self._storage = storage
        self._bytes = 0

    @property
    def is_full(self) -> bool:
        return self._bytes > MAX_MEMORY_BYTES

    def put(self, table: TableSpec, rows: pl.DataFrame) -> Fragment:
        """Keep the rows in memory, or on disk if the memory limit is reached."""
        varying, constants = _split_off_constants(rows)
        row_bytes = sum(_TEXT_BYTES if dtype == pl.String else _NUMBER_BYTES for dtype in varying.dtypes)
        self._bytes += rows.height * row_bytes
        if self.is_full:
            return self.put_on_disk(table, rows)
        return Fragment(table, varying.lazy().with_columns(constants), _count_rows(rows), in_memory=True)

    def put_on_disk(self, table: TableSpec, rows: pl.DataFrame) -> Fragment:
        varying, constants = _split_off_constants(rows)
        path = self._folder / uuid4().hex
        varying.write_ipc(path, compression="lz4")
        return Fragment(table, pl.scan_ipc(path, glob=False).with_columns(constants), _count_rows(rows))

    def put_in_lake(self, table: TableSpec, rows: pl.DataFrame) -> Fragment:
        varying, constants = _split_off_constants(rows)
        path = new_scratch(self._storage)
        varying.write_ipc(path, compression="lz4")
        key = f"{_LAKE_FOLDER}/{path.name}"
        self._storage.take(path, key)
        scan = pl.scan_ipc(self._storage.uri(key), glob=False, storage_options=self._storage.options)
        return Fragment(table, scan.with_columns(constants), _count_rows(rows))


@contextmanager
def open_spill_store(site: Site) -> Iterator[SpillStore]:
    """Provide an empty spill store, and delete its files afterwards. The caller must hold the site's lock.

    The files go inside the site, because the system's temporary folder may itself be in memory.
    """
    folder = site.private / "ingest"
    storage = site.lake.storage

    def delete_files() -> None:
        shutil.rmtree(folder, ignore_errors=True)
        for name in storage.names(_LAKE_FOLDER):
            storage.delete(f"{_LAKE_FOLDER}/{name}")

    delete_files()  # a killed run may have left its files behind
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield SpillStore(folder, storage)
    finally:
        delete_files()


def _split_off_constants(rows: pl.DataFrame) -> tuple[pl.DataFrame, list[pl.Expr]]:
    """Return the columns that vary, and a literal for each constant column, such as the file's name, to save space."""
    constant = [column for column in rows.drop("ts") if not column.has_nulls() and (column == column[0]).all()]
    literals = [pl.lit(column[0], column.dtype).alias(column.name) for column in constant]
    return rows.drop(column.name for column in constant), literals


class BackgroundWriter:
    """Writes one chunk on another thread while the caller prepares the next.

    Jobs run in order and one at a time, so at most two chunks are in memory.
    """

    def __init__(self) -> None:
        self._running: Future[None] | None = None

    def submit(self, job: Callable[[], None]) -> None:
        """Wait for the previous job, then start this one."""
        self.wait()
        pool = ThreadPoolExecutor(1)
        self._running = pool.submit(job)
        pool.shutdown(wait=False)

    def wait(self) -> None:
        """Wait for the running job, and raise its exception if it failed."""
        running = self._running
        self._running = None
        if running:
            running.result()
