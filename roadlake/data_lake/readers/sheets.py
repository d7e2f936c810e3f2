"""Grids of cells from text and Parquet, and the rows of each that could be its header."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Protocol

import polars as pl

from roadlake.data_lake.readers.base import Unreadable
from roadlake.data_lake.readers.containers import Member
from roadlake.data_lake.readers.delimited import Block, split_block, split_line
from roadlake.data_lake.readers.text import Text

HEADER_SEARCH_LINES = 50
SEPARATORS = (",", ";", "\t", "|")
_HEAD_BYTES = 64 << 10
_PARQUET_BLOCK_CELLS = 4_000_000


@lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """What is left of a column's name without case, spacing and punctuation: `Speed (km/h)` is `speedkmh`."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold().replace("%", "pct"))


@dataclass(frozen=True)
class Header:
    """A row taken as the names of the columns. For a format without names, its first row."""

    names: tuple[str, ...]
    line: int
    separator: str | None = None
    file: str = ""  # its path under inbox/
    is_below_names: bool = False  # a row above has a name for each of its cells, and so is the real header

    @cached_property
    def keys(self) -> tuple[str, ...]:
        return tuple(map(column_key, self.names))

    def has(self, *names: str) -> bool:
        return all(column_key(name) in self.keys for name in names)

    def first(self, *names: str) -> str | None:
        """The first of `names` that is a column."""
        return next((name for name in names if self.has(name)), None)

    def position(self, name: str) -> int:
        if self.names.count(name) == 1 and any(character.isdigit() for character in name):
            return self.names.index(name)  # stations 5.31 and 53.1 as column names share a key
        if self.keys.count(column_key(name)) > 1:
            raise Unreadable(f"line {self.line}: more than one column is called {name}; rename or remove one")
        return self.keys.index(column_key(name))


class Sheet(Protocol):
    name: str  # empty unless the file has several

    def headers(self) -> Iterator[Header]:
        """The first rows, split at each separator that they hold."""

    def blocks(self, first_line: int, separator: str | None, width: int, min_width: int) -> Iterator[Block]:
        """The rows from `first_line` on."""


class TextSheet:
    """No separator is guessed: the one that yields a known header is the file's."""

    name = ""

    def __init__(self, text: Text) -> None:
        self.text = text

    @cached_property
    def head(self) -> list[str]:
        lines: list[str] = []
        for block in self.text.blocks(_HEAD_BYTES):
            lines += block.decode().split("\n", HEADER_SEARCH_LINES)[:-1]
            if len(lines) >= HEADER_SEARCH_LINES:
                break
        return lines[:HEADER_SEARCH_LINES]

    @cached_property
    def _declared_separator(self) -> str | None:
        """By a first line such as `sep=;`, which is for Excel and is no row."""
        declared = re.fullmatch(r'"?sep=([\t !#-~])"?\s*', self.head[0], re.IGNORECASE) if self.head else None
        return declared[1] if declared else None

    def headers(self) -> Iterator[Header]:
        separators = (self._declared_separator,) if self._declared_separator else SEPARATORS
        for number, line in enumerate(self.head, 1):
            for separator in separators:
                cells = split_line(line, separator) if separator in line else None
                if cells and len(cells) > 1:
                    yield Header(tuple(cell.strip() for cell in cells), number, separator)
        if self.head:  # a table of one column
            yield Header((self.head[0].strip().strip('"'),), 1, ",")

    def blocks(self, first_line: int, separator: str | None, width: int, min_width: int) -> Iterator[Block]:
        line, first_line = 1, max(first_line, 2 if self._declared_separator else 1)
        for data in self.text.blocks():
            start = 0
            while line < first_line and start < len(data):
                start, line = data.index(b"\n", start) + 1, line + 1
            if start < len(data):
                yield split_block(data[start:], line, separator or ",", width, min_width)
                line += data.count(b"\n", start)


class ParquetSheet:
    """Columns keep their types. The first row is line 1."""

    name = ""

    def __init__(self, member: Member) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        self._errors = (pa.ArrowException, OSError, ValueError, pl.exceptions.PolarsError)
        try:
            self._file = pq.ParquetFile(member.data)
            self._names = tuple(self._file.schema_arrow.names)
        except self._errors as error:
            raise Unreadable(f"the Parquet file is truncated or damaged ({error})") from error

    def headers(self) -> Iterator[Header]:
        yield Header(self._names, 0)

    def blocks(self, first_line: int, separator: str | None, width: int, min_width: int) -> Iterator[Block]:
        line = 1
        try:
            for batch in self._file.iter_batches(max(_PARQUET_BLOCK_CELLS // width, 1)):
                batch.validate(full=True)
                cells = pl.DataFrame([_plain(str(at), pl.Series(column)) for at, column in enumerate(batch.columns)])
                yield Block(cells, pl.int_range(line, line + cells.height, eager=True))
                line += cells.height
        except self._errors as error:
            raise Unreadable(f"the Parquet file is damaged ({error})") from error


def _plain(name: str, column: pl.Series) -> pl.Series:
    """A column as text, whole numbers, doubles or datetimes."""
    if column.dtype.is_nested() or column.dtype.base_type() in (pl.Binary, pl.Duration):
        return pl.Series(name, [None if cell is None else str(cell) for cell in column.to_list()], pl.String)
    if column.dtype.is_integer() or column.dtype.base_type() in (pl.Float64, pl.Datetime):
        return column.alias(name)
    return column.cast(pl.String).alias(name)  # through text, a single-precision 0.1 stays 0.1
