"""Dates and times as people and programs write them."""

import re
import unicodedata
from datetime import datetime, timedelta

import polars as pl

from roadlake.data_lake.readers.numbers import parse_number
from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.units import SECONDS_PER_DAY

WALL = pl.Datetime("us")
STAMP = pl.Schema({"wall": WALL, "instant": TIMESTAMP})  # one of the two, or neither where a cell is not a time
EARLIEST, LATEST = datetime(1980, 1, 1), datetime(2100, 1, 1)

_UNIX_EPOCH, _SPREADSHEET_EPOCH = datetime(1970, 1, 1), datetime(1899, 12, 30)
_EPOCH_RANGE_S = ((EARLIEST - _UNIX_EPOCH).total_seconds(), (LATEST - _UNIX_EPOCH).total_seconds())
_MONTHS = ("january february march april may june july august september october november december").split()  # noqa: SIM905
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_TIME = (
    r"(?:(?:t|[\s,_]+)(?P<H>\d{1,2})(?:[:.]?(?P<M>\d\d)(?:[:.]?(?P<S>\d\d)(?:[.,](?P<f>\d+))?)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d{1,2}(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(_WEEKDAY + day + _TIME, re.ASCII)
    for day in (
        r"(?P<y>\d{4})[-/.](?P<m>\d{1,2})[-/.](?P<d>\d{1,2})",
        r"(?P<a>\d{1,2})[-/.](?P<b>\d{1,2})[-/.](?P<y>\d{4}|\d\d)",
        r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)",
        r"(?P<d>\d{1,2})(?:st|nd|rd|th|\.)?[-\s/]*(?P<m>[a-z]{3,9})\.?[-\s/,]*(?P<y>\d{4}|\d\d)",
        r"(?P<m>[a-z]{3,9})\.?[-\s]+(?P<d>\d{1,2})(?:st|nd|rd|th)?[-\s,]+(?P<y>\d{4})",
    )
]
_TWO_SIDED = r"^\s*(?:[A-Za-z]+\.?,?\s+)?(\d{1,2})([-/.])(\d{1,2})[-/.]\d{2}"
_QUICK_ORDER = {"day_first": "%d/%m/%Y %H:%M:%S", "month_first": "%m/%d/%Y %H:%M:%S"}


def parse_stamp(cell: str, order: str | None = None) -> tuple[datetime, bool] | None:
    """(time, whether that is UTC and not the wall clock), or None for a cell that is not a time."""
    text = unicodedata.normalize("NFKC", cell).strip().lower()
    if re.fullmatch(r"(19|20)\d{10}(\d\d)?", text):
        text = f"{text[:8]}t{text[8:]}"
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            try:
                return _assemble(found.groupdict(), order)
            except (ValueError, OverflowError):
                return None
    number = parse_number(text) or 0.0
    days = (EARLIEST - _SPREADSHEET_EPOCH).days, (LATEST - _SPREADSHEET_EPOCH).days
    if days[0] <= number < days[1]:
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * SECONDS_PER_DAY)), False
    for per_second in (1, 1e3, 1e6, 1e9):
        if _EPOCH_RANGE_S[0] <= number / per_second < _EPOCH_RANGE_S[1]:
            return _UNIX_EPOCH + timedelta(seconds=number / per_second), True
    return None


def _assemble(parts: dict[str, str], order: str | None) -> tuple[datetime, bool]:
    if "a" in parts:
        parts["m"], parts["d"] = (parts["a"], parts["b"]) if order == "month_first" else (parts["b"], parts["a"])
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 1900 if year >= EARLIEST.year % 100 else 2000
    named = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(parts["m"]))
    month = int(parts["m"]) if parts["m"].isdigit() else next(named, 0)
    hour, minute, second = (int(parts[unit] or 0) for unit in "HMS")
    if parts["half"]:
        if hour > 12:
            raise ValueError("an hour beyond 12 with AM or PM")
        hour = hour % 12 + 12 * (parts["half"] == "p")
    midnight = (hour, minute, second) == (24, 0, 0)
    microsecond = int((parts["f"] or "")[:6].ljust(6, "0"))
    stamp = datetime(year, month, int(parts["d"]), 0 if midnight else hour, minute, second, microsecond)
    stamp += timedelta(days=midnight)
    if offset := re.search(r"([-+])(\d{1,2}?):?(\d\d)?$", parts["zone"] or ""):
        hours, minutes = int(offset[2]), int(offset[3] or 0)
        if hours > 14 or minutes > 59:
            raise ValueError("no zone has this offset")
        stamp -= int(f"{offset[1]}1") * timedelta(hours=hours, minutes=minutes)
    return stamp, bool(parts["zone"])


def parse_stamps(cells: pl.Series, order: str | None = None) -> pl.DataFrame:
    """A `STAMP` frame for a column of any type. Times before 1980 or after 2099 count as unreadable."""
    if isinstance(cells.dtype, pl.Datetime):
        if cells.dtype.time_zone:
            return _frame(instant=cells.dt.convert_time_zone("UTC").dt.cast_time_unit("us"))
        return _frame(wall=cells.dt.cast_time_unit("us"))
    cells = cells.cast(pl.String)
    stamps = _quickly(cells, order)
    rest = (cells.is_not_null() & stamps["wall"].is_null() & stamps["instant"].is_null()).arg_true()
    if rest.is_empty():
        return stamps
    parsed = [parse_stamp(cell, order) or (None, False) for cell in cells.gather(rest)]
    wall = pl.Series([None if utc else stamp for stamp, utc in parsed], dtype=WALL)
    instant = pl.Series([stamp if utc else None for stamp, utc in parsed], dtype=WALL).dt.replace_time_zone("UTC")
    return _frame(stamps["wall"].scatter(rest, wall), stamps["instant"].scatter(rest, instant))


def _quickly(cells: pl.Series, order: str | None) -> pl.DataFrame:
    """The spellings of large machine-written files, chosen by the first cell. `parse_stamp` takes what is left."""
    first = cells.drop_nulls().first()
    sample = first if isinstance(first, str) else ""
    if re.fullmatch(r"\d{9,10}(\.\d*)?", sample):
        seconds = cells.cast(pl.Float64, strict=False)
        return _frame(instant=(seconds * 1e6).round().cast(pl.Int64, strict=False).cast(TIMESTAMP))
    if iso := re.fullmatch(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d(:\d\d)?(?:\.\d+)?(Z|[-+][\d:]+)?", sample):
        layout = f"%Y-%m-%d{iso[1]}%H:%M" + (":%S%.f" if iso[2] else "")
        if iso[3]:
            return _frame(instant=cells.str.to_datetime(layout + "%#z", time_unit="us", strict=False, cache=False))
        return _frame(wall=cells.str.to_datetime(layout, time_unit="us", strict=False, cache=False))
    if order and "/" in sample:
        return _frame(wall=cells.str.to_datetime(_QUICK_ORDER[order], time_unit="us", strict=False, cache=False))
    return _frame(wall=pl.Series(dtype=WALL).clear(len(cells)))


def _frame(wall: pl.Series | None = None, instant: pl.Series | None = None) -> pl.DataFrame:
    def plausible(name: str, times: pl.Series | None) -> pl.Expr:
        if times is None:
            return pl.lit(None, STAMP[name]).alias(name)
        micros = times.to_physical()
        return pl.when(micros.is_between(_EPOCH_RANGE_S[0] * 1e6, _EPOCH_RANGE_S[1] * 1e6)).then(times).alias(name)

    return pl.select(plausible("wall", wall), plausible("instant", instant))


def date_order_shown(cells: pl.Series) -> str | None:
    """The order of day and month that most of the telling cells prove."""
    first, mark, second = _two_sided(cells)
    day_first = int((first.is_between(13, 31) & (second <= 12)).sum())
    month_first = int((second.is_between(13, 31) & (first <= 12)).sum())
    if day_first != month_first:
        return "day_first" if day_first > month_first else "month_first"
    return "day_first" if mark.count() and (mark == ".").all() else None  # nobody puts the month first with dots


def first_doubtful_date(cells: pl.Series) -> int | None:
    """The position of the first cell whose meaning depends on the order of day and month."""
    first, _, second = _two_sided(cells)
    found = (first != second).arg_true()
    return found[0] if len(found) else None


def _two_sided(cells: pl.Series) -> tuple[pl.Series, pl.Series, pl.Series]:
    parts = cells.cast(pl.String).str.extract_groups(_TWO_SIDED).struct.unnest()
    return parts["1"].cast(pl.Int8, strict=False), parts["2"], parts["3"].cast(pl.Int8, strict=False)
