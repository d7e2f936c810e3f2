"""A table under a known header, and its cells as typed columns. A row with a cell that cannot be read is rejected."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import polars as pl

from roadlake.data_lake.readers import numbers
from roadlake.data_lake.readers.base import Batch, ReadContext, Unreadable, rejects
from roadlake.data_lake.readers.clock import localise
from roadlake.data_lake.readers.delimited import Block
from roadlake.data_lake.readers.sheets import Header, Sheet
from roadlake.data_lake.readers.stamps import date_order_shown, first_doubtful_date, parse_stamps

MAX_TEXT = 1000  # characters of a rejected row that are kept
MAX_ID = 200
_MAX_QUOTED = 40
_SECOND = timedelta(seconds=1)
_PADDING = r"^[\s\x00\u200b]+|[\s\x00\u200b]+$"
_DATE_ONLY = r"(?i)[ T]0?0:00(:00)?$"


@dataclass
class Table:
    sheet: Sheet
    header: Header
    context: ReadContext
    date_order: str | None = None  # proved by the file, or fixed by its format
    decimal_mark: str | None = None

    def rows(self, *, private: bool = False, headless_width: int = 0, min_width: int = 0) -> Iterator["Rows"]:
        """The rows, block by block. Nothing of a `private` row's text is ever quoted.

        A row needs `min_width` cells, by default all that are named. A format without a header gives its width.
        """
        for block in self.blocks(headless_width, min_width):
            yield Rows(self, block, private)

    def all_rows(self, min_width: int = 0) -> Iterator["Rows"]:
        """As `rows`, but in one block at most: for an inventory, whose rows are compared with each other."""
        if blocks := list(self.blocks(min_width=min_width)):
            cells, lines = pl.concat(block.cells for block in blocks), pl.concat(block.lines for block in blocks)
            ragged = [row for block in blocks for row in block.ragged]
            yield Rows(self, Block(cells, lines, ragged, sum(block.blank for block in blocks)), private=False)

    def blocks(self, headless_width: int = 0, min_width: int = 0) -> Iterator[Block]:
        header = self.header
        if headless_width:
            return self.sheet.blocks(1, header.separator, headless_width, min_width)
        named = max(position for position, name in enumerate(header.names, 1) if name)
        return self.sheet.blocks(header.line + 1, header.separator, len(header.names), min_width or named)


class Rows:
    """Each method takes a column's name (or position) and gives one value per row, NULL where there is none."""

    def __init__(self, table: Table, block: Block, private: bool) -> None:
        self.table = table
        self._block = block
        self._private = private
        self._reasons = pl.Series(dtype=pl.String).clear(block.cells.height)

    @property
    def lines(self) -> pl.Series:
        return self._block.lines

    @property
    def good(self) -> pl.Series:
        return self._reasons.is_null()

    def cells(self, name: str | int) -> pl.Series:
        if isinstance(name, str) and not self.table.header.has(name):
            return pl.Series(dtype=pl.String).clear(self._block.cells.height)
        return self._block.cells.to_series(name if isinstance(name, int) else self.table.header.position(name))

    def frame(self, **columns: pl.Series | pl.Expr) -> pl.DataFrame:
        return self._block.cells.with_columns(**columns).select(columns.keys())

    def refuse(self, where: pl.Series, name: str | int, cause: str) -> None:
        """Reject the rows `where`, for something about one column. A row keeps its first reason."""
        if not where.any():
            return
        positions = (where & self.good).arg_true()
        label = self.label(name)
        quoted = self.cells(name).gather(positions).cast(pl.String).str.strip_chars().str.head(_MAX_QUOTED)
        reasons = (f"{label} '" + quoted.replace("", None) + f"' {cause}").fill_null(f"{label} is empty")
        self._reasons = self._reasons.scatter(positions, f"{label} {cause}" if self._private else reasons)

    def label(self, name: str | int) -> str:
        if isinstance(name, int):
            return f"column {name + 1}"
        return self.table.header.names[self.table.header.position(name)] if self.table.header.has(name) else name

    def text(self, name: str | int, *, required: bool = False) -> pl.Series:
        """Trimmed and otherwise as written: `007` is not `7`."""
        cells = self.cells(name)
        cells = (cells.fill_nan(None) if cells.dtype.is_float() else cells).cast(pl.String)
        distinct = cells.unique().drop_nulls()
        tidy = (
            distinct.str.replace_all(_PADDING, "").str.replace_all("\xa0", " ").str.normalize("NFC").replace("", None)
        )
        if self.table.header.separator == ";":  # a spreadsheet with decimal commas took the ID 53.3 for a number
            tidy = tidy.str.replace(r"^([0-9]+),([0-9]+)$", "${1}.${2}")
        unfit = (tidy.str.len_chars() > MAX_ID) | tidy.str.contains(r"[\x00-\x08\x0e-\x1f]")
        if unfit.any():
            self.refuse(cells.is_in(distinct.filter(unfit).implode()), name, "is too long or holds control characters")
        if not tidy.equals(distinct):
            cells = cells.replace(distinct, tidy)
        if required:
            self.refuse(cells.is_null(), name, "is empty")
        return cells

    def serial(self, name: str | int, *, required: bool = False) -> pl.Series:
        """An ID that the agency gives as a whole number, which some programs save as `1346.0`."""
        return self.text(name, required=required).str.strip_suffix(".0")

    def number(
        self,
        name: str | int,
        low: float | None = None,
        high: float | None = None,
        *,
        required: bool = False,
        percent: float = 0.0,
        grouping: str = "",
    ) -> pl.Series:
        values = numbers.parse_numbers(self.cells(name), grouping, percent)
        self.refuse(values.is_nan(), name, "is not a number")
        if low is not None and high is not None:
            self.refuse(~values.is_between(low, high), name, f"is not between {low:g} and {high:g}")
        if required:
            self.refuse(values.is_null(), name, "is not a number")
        return values.fill_nan(None)

    def whole(self, name: str | int, low: int, high: int, *, required: bool = False) -> pl.Series:
        values = self.number(name, low, high, required=required)
        self.refuse(values != values.floor(), name, "is not a whole number")
        return values.cast(pl.Int32, strict=False)

    def count(self, name: str | int) -> pl.Series:
        """Vehicles: the one measurement large enough to be written with a thousands mark."""
        table, cells = self.table, self.cells(name)
        doubtful = numbers.first_two_faced(cells)
        if doubtful is None:
            return self.number(name)
        table.decimal_mark = (
            table.decimal_mark
            or table.context.option("decimal")
            or numbers.decimal_mark_shown(self._block.cells)
            or numbers.assumed_decimal_mark(cells[doubtful], self.lines[doubtful], table.header.separator)
        )
        return self.number(name, grouping="," if table.decimal_mark == "." else ".")

    def choice(self, name: str, choices: tuple[str, ...]) -> pl.Series:
        """One of `choices`, in any case and spacing."""
        spelled = self.text(name).str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\s_.-]", "")
        chosen = spelled.replace_strict({choice.replace("_", ""): choice for choice in choices}, default=None)
        self.refuse(spelled.is_not_null() & chosen.is_null(), name, f"is not one of {', '.join(choices)}")
        return chosen

    def stamps(self, name: str | int, time: str | None = None, usual_order: str | None = None) -> pl.DataFrame:
        """`wall` or `instant`, as `parse_stamps` gives them. `time` is a second column with the time of day."""
        cells = self.cells(name)
        if time:
            clock = self.cells(time).cast(pl.String).str.replace(r"^1899-12-3\d ", "")  # how workbooks hold a time
            cells = cells.cast(pl.String).str.replace(r"\.0+$", "").str.replace(_DATE_ONLY, "") + " " + clock
        if cells.dtype.is_temporal():
            return parse_stamps(cells)
        distinct = cells.unique().drop_nulls().alias("cell")
        parsed = parse_stamps(distinct, self._date_order(name, distinct, usual_order)).with_columns(distinct)
        return cells.to_frame("cell").join(parsed, on="cell", how="left", maintain_order="left").drop("cell")

    def times(self, name: str | int, time: str | None = None, usual_order: str | None = None) -> pl.DataFrame:
        """`ts`, and `ts_late` where the wall clock shows that time twice."""
        stamps = self.stamps(name, time, usual_order)
        cause = f"{f'with its {self.label(time)} ' if time else ''}is not a date and time from 1980 to 2099"
        self.refuse(stamps["wall"].is_null() & stamps["instant"].is_null(), name, cause)
        return self.local(stamps["wall"], name).with_columns(pl.col("ts").fill_null(stamps["instant"]))

    def local(self, wall: pl.Series, name: str | int) -> pl.DataFrame:
        zone = self.table.context.zone
        times = localise(wall, zone)
        if self.table.context.option("stamp") == "end" and times["ts"].has_nulls():
            # An interval may end at the very moment when clocks jump, as "02:00".
            just_before = localise(wall - _SECOND, zone)["ts"]
            times = times.with_columns(pl.col("ts").fill_null(just_before + _SECOND))
        self.refuse(wall.is_not_null() & times["ts"].is_null(), name, f"is in the hour that clocks skip in {zone}")
        return times

    def dates(self, name: str, usual_order: str | None = None, *, required: bool = False) -> pl.Series:
        stamps = self.stamps(name, usual_order=usual_order)
        instant = stamps["instant"].dt.convert_time_zone(self.table.context.zone)
        days = stamps["wall"].dt.date().fill_null(instant.dt.date())
        text = self.cells(name).cast(pl.String).str.strip_chars().str.to_lowercase()
        # An inventory writes "always" as 1900-01-01 or 9999-12-31.
        open_ended = text.is_in(list(numbers.NO_VALUE)) | text.str.contains(
            r"\b(0001|18\d\d|19[0-7]\d|2[1-9]\d\d|9999)\b"
        )
        self.refuse(days.is_null() & (True if required else ~open_ended), name, "is not a date")
        return days

    def _date_order(self, name: str | int, distinct: pl.Series, usual: str | None) -> str | None:
        table = self.table
        table.date_order = table.context.option("date_order") or table.date_order
        if table.date_order:
            return table.date_order
        table.date_order = date_order_shown(distinct)
        if table.date_order is None and first_doubtful_date(distinct) is not None:
            position = name if isinstance(name, int) else table.header.position(name)
            columns = (block.cells.to_series(position).unique() for block in table.blocks())
            table.date_order = next(filter(None, map(date_order_shown, columns)), usual)
            if table.date_order is None:
                row = first_doubtful_date(self.cells(name)) or 0
                raise Unreadable(
                    f"line {self.lines[row]}: {self.cells(name)[row].strip()!r} could have the day or the month first, "
                    'and no date in the file shows which; set date_order = "day_first" or "month_first" in a '
                    "[[source]] block for this file"
                )
        return table.date_order

    def batch(self, filled: pl.Series | None = None, **fields: Any) -> Batch:
        """The account of these rows. Good rows that are not `filled` hold no value, and count as empty."""
        block = self._block
        bad = block.cells.filter(~self.good).cast(pl.String)
        rejected = rejects(block.ragged)
        empty = block.blank + (0 if filled is None else int((self.good & ~filled).sum()))
        if bad.height:
            trimmed = pl.all().fill_null("").str.strip_chars()
            text = pl.concat_str(pl.all().fill_null(""), separator=self.table.header.separator or ",")
            heading = "\x00".join(self.table.header.names).strip("\x00")
            content = bad.select(pl.concat_str(trimmed, separator="\x00").str.strip_chars("\x00\x1a")).to_series()
            is_row = (content != "") & ((content != heading) | any(name.isdigit() for name in self.table.header.names))
            found = bad.select(line=self.lines.filter(~self.good), reason=self._reasons.drop_nulls(), text=text)
            rejected = pl.concat([rejected, found.filter(is_row)]).sort("line")
            empty += int((~is_row).sum())  # with the repeated headers of files that were joined
        kept_text = pl.lit(None, pl.String) if self._private else pl.col("text").str.head(MAX_TEXT)
        rows = block.cells.height + block.blank + len(block.ragged)
        return Batch(rejected=rejected.with_columns(text=kept_text), rows=rows, empty=empty, **fields)
