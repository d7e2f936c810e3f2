"""One interface to the cells of a text file, a Parquet file or a workbook's sheet, and the header of such a table."""

import pickle
import re
import subprocess
import sys
import unicodedata
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Protocol

import polars as pl

from roadlake.data_lake.readers.base import Unreadable
from roadlake.data_lake.readers.containers import Member, explain_damage
from roadlake.data_lake.readers.text import RowBlock, TextFile, pad_columns, split_block, split_line

HEADER_SEARCH_LINES = 50
SEPARATORS = (",", ";", "\t", "|")
MAX_WORKBOOK_BYTES = 1 << 30  # unpacked
MAX_SHEET_CELLS = 50_000_000

_HEAD_BYTES = 64 << 10  # read at a time while searching for the header
_PARQUET_BLOCK_CELLS = 4_000_000
_SEPARATOR_LINE = re.compile(r'"?sep=([\t !#-~])"?\s*', re.IGNORECASE)
# In a sheet's XML: the column letters and row number of a cell that has content.
_CELL_REFERENCE = re.compile(rb"""[<:]c\s[^>]{0,99}?\br=["']([A-Z]+)(\d{1,12})["'][^>/]{0,99}>""")


@lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """Return a column's name without case, spacing and punctuation: `Speed (km/h)` becomes `speedkmh`."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "", folded.replace("%", "pct"))


@dataclass(frozen=True)
class Header:
    """A row that is taken as the names of a table's columns. For a format without names, it is the first row of data.

    Names are compared without case, spacing and punctuation, so "speed_kmh" finds the column `Speed (km/h)`.

    Attributes:
        names: The row's cells as written, trimmed.
        line: Its line number, counted from 1. It is 0 in a Parquet file.
        separator: The character between the cells of a text file, else None.
        file: The file's path under inbox/.
        is_below_names: Whether a row above has a name for each cell of this row, and so must be the real header.
    """

    names: tuple[str, ...]
    line: int
    separator: str | None = None
    file: str = ""
    is_below_names: bool = False

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """The names in the form in which they are compared."""
        return tuple(column_key(name) for name in self.names)

    def has(self, *names: str) -> bool:
        """Whether every one of `names` is a column."""
        return all(column_key(name) in self.keys for name in names)

    def first(self, *names: str) -> str | None:
        """Return the first of `names` that is a column, or None."""
        return next((name for name in names if self.has(name)), None)

    def position(self, name: str) -> int:
        """Return the position of the column `name`, counted from 0. Raises `Unreadable` if several have that name."""
        if self.names.count(name) == 1 and any(character.isdigit() for character in name):
            return self.names.index(name)  # columns named after the stations 5.31 and 53.1 have the same key
        if self.keys.count(column_key(name)) > 1:
            raise Unreadable(f"line {self.line}: more than one column is called {name}; rename or remove one")
        return self.keys.index(column_key(name))


class Sheet(Protocol):
    """A grid of cells."""

    name: str  # empty, except in a workbook

    def headers(self) -> Iterator[Header]:
        """Yield the rows that could be the header."""

    def blocks(self, first_line: int, separator: str | None, width: int, min_width: int) -> Iterator[RowBlock]:
        """Yield the rows from `first_line` on, with `width` columns. A row of text needs `min_width` cells."""


class TextSheet:
    """A delimited text file. Its separator is not guessed: it is the one that gives a known header."""

    name = ""

    def __init__(self, text: TextFile) -> None:
        self.text = text

    @cached_property
    def head(self) -> list[str]:
        """The lines in which the header is searched."""
        lines: list[str] = []
        for block in self.text.blocks(_HEAD_BYTES):
            lines += block.decode().split("\n", HEADER_SEARCH_LINES)[:-1]
            if len(lines) >= HEADER_SEARCH_LINES:
                break
        return lines[:HEADER_SEARCH_LINES]

    @cached_property
    def _declared_separator(self) -> str | None:
        """The separator named by a first line such as `sep=;`. That line is meant for Excel, and is not a row."""
        if self.head and (match := _SEPARATOR_LINE.fullmatch(self.head[0])):
            return match[1]
        return None

    def headers(self) -> Iterator[Header]:
        """Yield each of the first lines, once for every separator that it contains."""
        separators = (self._declared_separator,) if self._declared_separator else SEPARATORS
        for number, line in enumerate(self.head, 1):
            for separator in separators:
                cells = split_line(line, separator) if separator in line else None
                if cells and len(cells) > 1:
                    yield Header(tuple(cell.strip() for cell in cells), number, separator)
        if self.head:  # the table may have only one column
            yield Header((self.head[0].strip().strip('"'),), 1, ",")

    def blocks(self, first_line: int, separator: str | None, width: int, min_width: int) -> Iterator[RowBlock]:
        first_line = max(first_line, 2 if self._declared_separator else 1)
        line = 1
        for data in self.text.blocks():
            start = 0
            while line < first_line and start < len(data):
                start = data.index(b"\n", start) + 1
                line += 1
            if start < len(data):
                yield split_block(data[start:], line, separator or ",", width, min_width)
                line += data.count(b"\n", start)


class ParquetSheet:
    """A Parquet file. Its columns keep their types, and its first row is line 1."""

    name = ""

    def __init__(self, member: Member) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        self._damage_errors = (pa.ArrowException, OSError, ValueError, pl.exceptions.PolarsError)
        try:
            self._file = pq.ParquetFile(member.data)
            self._names = tuple(self._file.schema_arrow.names)
        except self._damage_errors as error:
            raise Unreadable(f"the Parquet file is truncated or damaged ({error})") from error

    def headers(self) -> Iterator[Header]:
        yield Header(self._names, 0)

    def blocks(self, first_line: int, separator: str | None, width: int, min_width: int) -> Iterator[RowBlock]:
        line = 1
        try:
            for batch in self._file.iter_batches(max(_PARQUET_BLOCK_CELLS // width, 1)):
                batch.validate(full=True)
                columns = [
                    _simplify_type(pl.Series(column)).alias(str(position))
                    for position, column in enumerate(batch.columns)
                ]
                cells = pl.DataFrame(columns)
                yield RowBlock(cells, pl.int_range(line, line + cells.height, eager=True))
                line += cells.height
        except self._damage_errors as error:
            raise Unreadable(f"the Parquet file is damaged ({error})") from error


def _simplify_type(column: pl.Series) -> pl.Series:
    """Return the column as integers, doubles, datetimes or text."""
    if column.dtype.is_nested() or column.dtype.base_type() in (pl.Binary, pl.Duration):
        return pl.Series([None if cell is None else str(cell) for cell in column.to_list()], dtype=pl.String)
    if column.dtype.is_integer() or column.dtype.base_type() in (pl.Float64, pl.Datetime):
        return column
    return column.cast(pl.String)  # by way of text, a single-precision 0.1 stays 0.1


@dataclass(eq=False)
class WorkbookSheet:
    """A sheet of an xlsx file, as text. Its line numbers are the row numbers that a spreadsheet program shows."""

    name: str
    cells: pl.DataFrame

    def headers(self) -> Iterator[Header]:
        for number, row in enumerate(self.cells.head(HEADER_SEARCH_LINES).iter_rows(), 1):
            if any(row):
                yield Header(tuple((cell or "").strip() for cell in row), number)

    def blocks(self, first_line: int, separator: str | None, width: int, min_width: int) -> Iterator[RowBlock]:
        rows = self.cells.slice(first_line - 1)
        yield RowBlock(pad_columns(rows, width), pl.int_range(first_line, first_line + rows.height, eager=True))


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def read_workbook(member: Member, archive: zipfile.ZipFile) -> list[WorkbookSheet]:
    """Return every sheet that has cells. `archive` is the same file, opened as a zip file."""
    _check_workbook_limits(archive)
    script = Path(__file__).with_name("workbook_process.py")
    command = [sys.executable, "-P", str(script)]  # -P keeps this folder's numbers.py from hiding Python's
    process = subprocess.run(command, input=member.start(-1), capture_output=True, check=False)
    if process.returncode:
        error_lines = process.stderr.decode(errors="replace").strip().splitlines()
        cause = error_lines[-1][:200] if error_lines and process.returncode == 1 else "its parser crashed"
        raise Unreadable(f"the workbook is damaged ({cause}); save it again, or as CSV")
    sheets = []
    for name, content in pickle.loads(process.stdout):
        cells = pl.read_ipc(content).cast(pl.String)
        cells.columns = [str(column) for column in range(cells.width)]
        sheets.append(WorkbookSheet(name, cells.select(pl.all().replace("", None))))
    return sheets


def _check_workbook_limits(archive: zipfile.ZipFile) -> None:
    """The workbook library stores a sheet as a full rectangle, so one stray distant cell could exhaust the memory."""
    if sum(entry.file_size for entry in archive.infolist()) > MAX_WORKBOOK_BYTES:
        raise Unreadable(f"the workbook unpacks to more than {MAX_WORKBOOK_BYTES >> 30} GiB, the limit; save it as CSV")
    for entry in archive.infolist():
        with explain_damage():
            content = archive.read(entry)
        if b"<!ENTITY" in content:
            raise Unreadable("the workbook declares XML entities, which are not allowed")
        last_column = 0
        last_row = 0
        for reference in _CELL_REFERENCE.finditer(content):
            last_column = max(last_column, _column_number(reference[1][:8]))
            last_row = max(last_row, int(reference[2]))
        if last_column * last_row > MAX_SHEET_CELLS:
            raise Unreadable(f"a sheet spans more than {MAX_SHEET_CELLS:,} cells, the limit; save it as CSV")


def _column_number(letters: bytes) -> int:
    """A is 1, Z is 26, and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number
