"""Rows of one day that lie in several places, and the way to go through them in order of detector and time."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from roadlake.data_lake.tables.table import TableSpec

CHUNK_ROWS = 1_000_000
_NO_STATION = pl.lit(None, pl.String)


@dataclass(frozen=True)
class Piece:
    """Some rows of one day. Only columns that hold a value are stored."""

    table: TableSpec
    rows: pl.LazyFrame
    known_counts: pl.DataFrame | None = None  # `counts`, where they are known without reading
    in_memory: bool = False

    @property
    def columns(self) -> list[str]:
        return self.rows.collect_schema().names()

    @property
    def counts(self) -> pl.DataFrame:
        """`detector_id`, at least its number of rows as `len`, and the `station_id` that its rows name, if any."""
        if self.known_counts is not None:
            return self.known_counts
        station = pl.col("station_id").last() if "station_id" in self.columns else _NO_STATION
        return self.rows.group_by("detector_id").agg(pl.len().cast(pl.Int64), station_id=station).collect()

    def counted(self) -> "Piece":
        return replace(self, known_counts=self.counts)

    def without(self, files: Collection[str]) -> "Piece":
        return replace(self, rows=self.rows.filter(~pl.col("source_file").is_in(list(files)))) if files else self


def count_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """`Piece.counts`, by way of the runs of a detector, which are far fewer than its rows in most feeds."""
    runs = rows["detector_id"].rle().struct.unnest()
    station = rows["station_id"].gather(runs["len"].cum_sum() - 1) if "station_id" in rows.columns else _NO_STATION
    return _summed(runs.select(pl.col("len").cast(pl.Int64), detector_id="value", station_id=station))


def _summed(counts: pl.DataFrame) -> pl.DataFrame:
    return counts.group_by("detector_id").agg(pl.col("len").sum(), pl.col("station_id").drop_nulls().last())


def total_counts(pieces: list[Piece]) -> pl.DataFrame:
    """The `counts` of all the pieces together, sorted by detector."""
    return _summed(pl.concat(piece.counts for piece in pieces)).sort("detector_id")


def widen(frame: pl.DataFrame, table: TableSpec) -> pl.DataFrame:
    """`frame` with exactly the table's columns, NULL where it lacks one."""
    return frame.select(
        (pl.col(name) if name in frame.columns else pl.repeat(None, pl.len())).cast(dtype).alias(name)
        for name, dtype in table.schema.items()
    )


def by_detector(pieces: list[Piece]) -> Iterator[pl.DataFrame]:
    """The pieces' rows in chunks of whole detectors, sorted by detector and time. Equal keys keep their order."""
    pieces = [piece for piece in map(Piece.counted, pieces) if piece.counts.height]
    if not pieces:
        return
    found = [(piece, piece.counts["detector_id"].sort()) for piece in pieces]
    chunk = (pl.col("len").cum_sum() - pl.col("len")) // CHUNK_ROWS
    chunks = total_counts(pieces).group_by(chunk, maintain_order=True)
    for _, low, high in chunks.agg(low=pl.first("detector_id"), high=pl.last("detector_id")).iter_rows():
        frames = []
        for piece, ids in found:
            if low <= ids[0] and ids[-1] <= high:
                frames.append(widen(piece.rows.collect(), piece.table))
            elif ids[0] <= high and low <= ids[-1]:
                inside = pl.col("detector_id").is_between(pl.lit(low), pl.lit(high))
                frames.append(widen(piece.rows.filter(inside).collect(), piece.table))
        if (rows := pl.concat(frames)).height:
            yield in_key_order(rows)


def in_key_order(rows: pl.DataFrame) -> pl.DataFrame:
    """Sorted by detector and time. Most feeds need no sorting, or only a quick one by detector."""
    runs = rows["detector_id"].rle().struct.unnest()
    ids = runs["value"].unique().sort()
    codes = runs["value"].cast(pl.Enum(ids)).to_physical().to_numpy().repeat(runs["len"].to_numpy())
    micros = rows["ts"].to_physical().to_numpy()
    if _is_ordered(codes, micros):
        return rows
    order = np.argsort(codes, kind="stable")
    return rows[order if _is_ordered(codes[order], micros[order]) else np.lexsort((micros, codes))]


def _is_ordered(codes: np.ndarray, micros: np.ndarray) -> bool:
    return bool(((codes[1:] > codes[:-1]) | ((codes[1:] == codes[:-1]) & (micros[1:] >= micros[:-1]))).all())
