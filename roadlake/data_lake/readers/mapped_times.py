"""The times of a mapped table: a timestamp, its parts, a day and a number, or a start and a step."""

from datetime import datetime, timedelta

import polars as pl

from roadlake.data_lake.readers.base import ReadContext, Unreadable
from roadlake.data_lake.readers.names import date_in_name
from roadlake.data_lake.readers.rows import Rows
from roadlake.data_lake.readers.timestamps import (
    EARLIEST,
    LATEST,
    WALL_TIME,
    join_date_and_time,
    localise,
    parse_timestamps,
    starts_of_ranges,
)
from roadlake.data_lake.readers.wide import Mapped
from roadlake.data_lake.settings.source import DATE_IN_PATH
from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.units import MICROSECONDS, SECONDS_PER_DAY

_UNIT_S = {"hour": 3600, "minute": 60, "second": 1}
_CLOCK_PARTS = {"hour": 24, "minute": 59, "second": 60}  # with their highest values
_MAX_ELAPSED_S = (LATEST - EARLIEST).total_seconds()
_MIN_CLOCK_SHARE = 0.95  # of the numbers in a column of clock times like 715; the others are damaged cells
_SAMPLED_ROWS = 5_000
_TIME_UNIT_HINT = 'set time_unit = "period", "second", "minute", "hour", "hhmm" or "hhmmss" in its [[source]] block'


def start_of_file(context: ReadContext, file: str) -> datetime | None:
    """Return the setting `start` in UTC, for the file at this path."""
    start = context.option("start")
    if start is None:
        return None
    if start == DATE_IN_PATH:
        start = date_in_name(file)
        if start is None:
            raise Unreadable(f'its [[source]] block has start = "{DATE_IN_PATH}", but its path has no date')
    time = datetime.fromisoformat(str(start))
    is_plausible = EARLIEST <= time.replace(tzinfo=None) < LATEST
    instant = time if time.tzinfo else localise(pl.Series([time], dtype=WALL_TIME), context.zone)["ts"][0]
    if instant is None or not is_plausible:
        raise Unreadable(f"start in its [[source]] block, {start}, is no time from 1980 to 2099 in {context.zone}")
    return instant


class TimeReader:
    """Reads the times of one table, block after block."""

    def __init__(self, columns: Mapped) -> None:
        self._columns = columns
        self._rows_before = 0

    def read(self, rows: Rows) -> pl.DataFrame:
        """Return what `Rows.times` does."""
        columns = self._columns
        table = rows.table
        timestamp = columns.get("timestamp", ())
        if start := start_of_file(table.context, table.header.file):
            elapsed_s = self._read_number(rows, timestamp[0], _MAX_ELAPSED_S) if timestamp else self._count_rows(rows)
            ts_us = round(start.timestamp() * MICROSECONDS) + (elapsed_s * MICROSECONDS).round().cast(pl.Int64)
            return pl.select(ts=ts_us.cast(TIMESTAMP), ts_late=pl.lit(None, TIMESTAMP))
        if timestamp and not table.context.option("time_unit") and not columns.keys() & _CLOCK_PARTS:
            if len(timestamp) == 1:
                return rows.times(timestamp[0])
            _refuse_unclear_numbers(rows, timestamp[1])
            return rows.times(timestamp[0], timestamp[1])
        seconds = self._read_clock_parts(rows)
        for column in (*timestamp[1:], *columns.get("time", ())):
            has_unit = table.context.option("time_unit")
            seconds += self._read_number(rows, column, SECONDS_PER_DAY) if has_unit else _read_clock(rows, column)
        wall = self.read_midnights(rows) + (seconds * MICROSECONDS).round().cast(pl.Int64).cast(pl.Duration("us"))
        return rows.localise(wall, columns.get("hour", timestamp or columns.get("year", ()))[-1])

    def read_midnights(self, rows: Rows) -> pl.Series:
        """Return the wall time at which each row's day begins."""
        columns = self._columns
        if "timestamp" in columns:
            days = rows.dates(columns["timestamp"][0], required=True)
            rows.explain(columns["timestamp"][0], "date")
            return days.cast(WALL_TIME)
        year = self._read_part(rows, "year", 0, LATEST.year - 1)
        year += (year < 100).cast(pl.Int32) * 1900 + (year < EARLIEST.year % 100).cast(pl.Int32) * 100
        rows.reject(year < EARLIEST.year, columns["year"][0], "is not a year from 1980 to 2099")
        is_by_month = "month" in columns
        day_name = "day" if is_by_month else "day_of_year"
        month = self._read_part(rows, "month", 1, 12) if is_by_month else pl.repeat(1, len(year), eager=True)
        day = self._read_part(rows, day_name, 1, 366)
        days = pl.select(pl.date(pl.lit(year), pl.lit(month), 1) + pl.duration(days=pl.lit(day - 1))).to_series()
        is_beyond = (days.dt.year() != year) | ((days.dt.month() != month) & is_by_month)
        rows.reject(is_beyond, columns[day_name][0], "is not a day of that " + ("month" if is_by_month else "year"))
        return days.cast(WALL_TIME)

    def _read_part(self, rows: Rows, name: str, low: int, high: int) -> pl.Series:
        """The value of a rejected row is clipped, so that nothing overflows."""
        values = rows.integer(self._columns[name][0], low, high, required=True).clip(low, high)
        rows.explain(self._columns[name][0], name.replace("_", " "))
        return values

    def _read_clock_parts(self, rows: Rows) -> pl.Series:
        seconds = pl.repeat(0.0, len(rows.lines), eager=True)
        for name, high in _CLOCK_PARTS.items():
            for column in self._columns.get(name, ()):
                seconds += rows.number(column, 0, high, required=True).clip(0, high) * _UNIT_S[name]
                rows.explain(column, name)
        return seconds

    def _read_number(self, rows: Rows, column: str | int, max_s: float) -> pl.Series:
        """Return the seconds that a column in `time_unit` stands for."""
        context = rows.table.context
        unit = context.option("time_unit")
        number = rows.count(column).clip(-1, _MAX_ELAPSED_S)  # like a count, it may have a thousands mark
        rows.reject(number.is_null(), column, "is not a number")
        rows.explain(column, f"time ({unit})")
        if unit in _UNIT_S:
            seconds = number * _UNIT_S[unit]
        elif unit == "period":
            seconds = (number - (context.option("first_period") or 0)) * context.option("interval_s")
        else:
            hhmmss = number * 100 if unit == "hhmm" else number
            rows.reject((hhmmss % 100 >= 60) | (hhmmss % 10_000 >= 6000), column, f"is not a time as {unit}")
            seconds = hhmmss // 10_000 * 3600 + hhmmss // 100 % 100 * 60 + hhmmss % 100
        # Only the end of an interval can be 24:00.
        is_beyond = (seconds > max_s) | ((seconds == max_s) & (context.option("stamp") != "end"))
        rows.reject((seconds < 0) | is_beyond, column, "is outside the day; check time_unit, first_period and stamp")
        return seconds.clip(0, max_s)

    def _count_rows(self, rows: Rows) -> pl.Series:
        """Return each row's seconds since the first. A malformed line takes its step too, so no later row moves."""
        malformed = pl.Series(sorted(rows.malformed_lines), dtype=pl.Int64)
        number = pl.int_range(len(rows.lines), eager=True) + malformed.search_sorted(rows.lines) + self._rows_before
        self._rows_before += len(rows.lines) + len(malformed)
        return number * float(rows.table.context.option("interval_s"))


def _read_clock(rows: Rows, column: str | int) -> pl.Series:
    """Return the seconds since midnight of a time of day like 07:15."""
    _refuse_unclear_numbers(rows, column)
    any_day = pl.repeat(f"{EARLIEST:%Y-%m-%d}", len(rows.lines), eager=True)
    wall = parse_timestamps(starts_of_ranges(join_date_and_time(any_day, rows.cells(column))))["wall"]
    rows.reject(wall.is_null(), column, "is not a time of day")
    rows.explain(column, "time of day")
    return (wall - EARLIEST).dt.total_microseconds() / MICROSECONDS


def times_in_wide_day(rows: Rows, midnights: pl.Series, placeholder: str, key: str) -> pl.DataFrame:
    """Return the times of the columns for which `{period}` or `{time}` is `key`. They are NULL in a skipped hour."""
    context = rows.table.context
    seconds = int(key)
    if placeholder == "{period}":
        seconds = (seconds - (context.option("first_period") or 0)) * context.option("interval_s")
    if not 0 <= seconds < SECONDS_PER_DAY + (context.option("stamp") == "end"):
        raise Unreadable(
            f"a column for {placeholder} lies outside the day; check interval_s, first_period and stamp in its "
            "[[source]] block"
        )
    return localise(midnights + timedelta(seconds=seconds), context.zone)


def _refuse_unclear_numbers(rows: Rows, column: str | int) -> None:
    """A time of day that is a plain number is read only if it is clearly an hour, or a clock time like 715 or 0715."""
    cells = rows.cells(column).cast(pl.String).head(_SAMPLED_ROWS).str.strip_chars().drop_nulls()
    digits = cells.str.extract(r"^([0-9]{1,6})(?:\.0)?$").drop_nulls()
    if 2 * len(digits) <= len(cells):
        return
    number = digits.cast(pl.Int64)
    length = digits.str.len_chars()
    interval_s = rows.table.context.option("interval_s") or _UNIT_S["hour"]
    is_hour = (length <= 2) & (number <= 24) & (interval_s >= _UNIT_S["hour"])
    is_hhmm = (length.is_in([3, 4]) & (number <= 2400) & (number % 100 < 60)) | (number == 0)
    is_hhmmss = ((length >= 5) & (number <= 240_000) & (number % 100 < 60) & (number % 10_000 < 6000)) | (number == 0)
    if max(mask.sum() for mask in (is_hour, is_hhmm, is_hhmmss)) < _MIN_CLOCK_SHARE * len(digits):
        raise Unreadable(
            f"{rows.label(column)} holds plain numbers from {number.min()!s} to {number.max()!s}, which are no clear "
            f"times of day; {_TIME_UNIT_HINT}"
        )
