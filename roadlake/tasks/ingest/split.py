"""Deals a large day's readings into parts of whole corridors, so that each later reader of a road opens one file."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from roadlake.models.arrays import Ints
from roadlake.tasks.ingest.pieces import CHUNK_ROWS, Piece, total_counts
from roadlake.tasks.ingest.placing import Placing
from roadlake.tasks.ingest.shelf import Shelf
from roadlake.tasks.shared.partitions import part_count


def split_by_corridor(pieces: list[Piece], placing: Placing, shelf: Shelf, shared: bool) -> list[list[Piece]]:
    """Each part's pieces, in their given order. `shared` ones are kept in the lake, where other workers reach them.

    Takes the pieces out of the list, so that the memory of one that moves to disk is free at once.
    """
    pieces[:] = [piece for piece in map(Piece.counted, pieces) if piece.counts.height]
    if not pieces:
        return []
    part_of = _plan(placing.corridors(total_counts(pieces)))
    parts: dict[int, list[Piece]] = {number: [] for number in part_of["part"].unique().sort()}
    if len(parts) == 1:
        return [pieces]
    while pieces:
        for number, share in _shares(pieces.pop(0), part_of, shelf, shared):
            parts[number].append(share)
    return list(parts.values())


def _shares(piece: Piece, part_of: pl.DataFrame, shelf: Shelf, shared: bool) -> Iterator[tuple[int, Piece]]:
    """What a piece holds of each part. A piece on disk is read once and written apart, not read once per part."""
    counts = piece.counts.join(part_of, on="detector_id")
    if not shared and counts["part"].n_unique() == 1:
        yield counts["part"][0], piece
    elif not shared and piece.in_memory and not shelf.is_full:
        rows = piece.rows.collect()  # no copy: the shares are views of it, which a number picks sooner than IDs do
        numbered = rows.with_columns(part=_part_of_row(rows, counts)).lazy()
        for (number,), its in counts.partition_by("part", as_dict=True, include_key=False).items():
            yield number, replace(piece, rows=numbered.filter(part=number).drop("part"), known_counts=its)
    else:
        put = shelf.in_the_lake if shared else shelf.on_disk
        is_large = counts["len"].sum() > 2 * CHUNK_ROWS
        for batch in piece.rows.collect_batches(chunk_size=CHUNK_ROWS) if is_large else [piece.rows.collect()]:
            of_row = _part_of_row(batch, counts)
            for number in np.flatnonzero(np.bincount(of_row)).tolist():
                yield number, put(piece.table, batch.filter(of_row == number))


def _part_of_row(rows: pl.DataFrame, part_of: pl.DataFrame) -> Ints:
    runs = rows["detector_id"].rle().struct.unnest()
    of_run = runs["value"].replace_strict(part_of["detector_id"], part_of["part"])
    return of_run.to_numpy().repeat(runs["len"].to_numpy())


def _plan(detectors: pl.DataFrame) -> pl.DataFrame:
    """Each detector's `part`. Parts are about equal, in order of corridor; one too large is cut between stations."""
    total, rows = int(detectors["len"].sum()), pl.col("len")
    size = total / part_count(total)
    unit = pl.struct("corridor", pl.when(rows.sum().over("corridor") > size).then("station_id")).rle_id()
    placed = detectors.sort("corridor", "station_id").with_columns(unit=unit, middle=rows.cum_sum() - rows / 2)
    return placed.select("detector_id", part=(pl.col("middle").mean().over("unit") // size).cast(pl.UInt16))
