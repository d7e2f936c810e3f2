"""Rows that have been read, sorted into days, where they wait for their day to be put together."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from functools import partial

import polars as pl

from roadlake.data_lake.tables.table import TableSpec
from roadlake.tasks.ingest.pieces import Piece
from roadlake.tasks.ingest.relay import Relay
from roadlake.tasks.ingest.shelf import Shelf

HELD_ROWS = 1_000_000  # small batches are joined until there are this many


class Spool:
    def __init__(self, shelf: Shelf, timezone: str) -> None:
        self.rows = 0
        self.all_days: set[date] = set()  # of every row that was ever added
        self.shelf = shelf
        self._timezone = timezone
        self._held: dict[tuple[TableSpec, date], list[pl.DataFrame]] = defaultdict(list)
        self._held_rows = 0
        self._stored: dict[tuple[TableSpec, date], list[Piece]] = defaultdict(list)
        self._writer = Relay()
        self._disowned: set[str] = set()

    def add(self, table: TableSpec, frame: pl.DataFrame) -> None:
        """Rows with `ts` and `source_file`, of any days. The order of rows is kept."""
        for day, rows in self._by_day(frame):
            self._held[table, day].append(rows)
            self.all_days.add(day)
        self.rows += frame.height
        self._held_rows += frame.height
        if self._held_rows >= HELD_ROWS:
            self._writer.hand_over(partial(self._store, self._held))
            self._held, self._held_rows = defaultdict(list), 0

    def _store(self, held: dict[tuple[TableSpec, date], list[pl.DataFrame]]) -> None:
        for (table, day), frames in held.items():
            self._stored[table, day].append(self.shelf.keep(table, _joined(frames)))

    def disown(self, source_file: str) -> None:
        """Forget what came of a file that then turned out to be unreadable."""
        self._disowned.add(source_file)

    def days(self, table: TableSpec) -> set[date]:
        self._writer.wait()
        return {day for held, day in (*self._held, *self._stored) if held is table}

    def take(self, table: TableSpec, day: date) -> list[Piece]:
        """A day's rows, which the spool then no longer holds."""
        self._writer.wait()
        pieces = self._stored.pop((table, day), [])
        if frames := self._held.pop((table, day), None):
            self._held_rows -= sum(rows.height for rows in frames)
            pieces.append(Piece(table, _joined(frames).lazy(), in_memory=True))
        return [piece.without(self._disowned) for piece in pieces]

    def _by_day(self, frame: pl.DataFrame) -> Iterator[tuple[date, pl.DataFrame]]:
        if frame.is_empty():
            return
        day = pl.col("ts").dt.convert_time_zone(self._timezone).dt.date()
        first, last = frame.select(pl.col("ts").min().append(pl.col("ts").max())).select(day).to_series()
        if first == last:
            yield first, frame
        else:
            for (one,), rows in frame.with_columns(day=day).partition_by("day", as_dict=True).items():
                yield one, rows.drop("day")


def _joined(frames: list[pl.DataFrame]) -> pl.DataFrame:
    rows = pl.concat(frames, how="diagonal_relaxed")
    return rows.select(column.name for column in rows if column.count())
