"""Writes a result to the terminal or a pipe, as a table, CSV, JSON or Parquet."""

import json
import math
import re
import sys
from datetime import date, datetime, time
from decimal import Decimal
from functools import partial

import polars as pl
import polars.selectors as cs
from polars.datatypes import DataTypeClass
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.time_zones import load_zone, utc_offsets_us, wall_time
from roadlake.flows.commands.options import Format
from roadlake.units import MICROSECONDS

PolarsDataType = pl.DataType | DataTypeClass

MAX_TABLE_ROWS = 200  # more would only scroll past
TABLE_WIDTH = 10_000  # the terminal wraps long lines; a narrower table would cut values short
TABLE_DECIMALS = 4
MIN_ROUNDED_VALUE = 0.01  # a smaller value would lose most of its digits to rounding
ISO_TIME = "%Y-%m-%dT%H:%M:%S%.f"
FORMULA_START = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"  # text that a spreadsheet would run as a formula
PLAIN_NUMBER = r"^[+-]?\d+(\.\d+)?$"  # harmless, although it may start with a sign
CONTROL_CHARACTER = r"[\x00-\x09\x0b-\x1f\x7f-\x9f]"  # all but the newline


def write_rows(frame: pl.DataFrame, format: Format, timezone: str = "UTC") -> None:
    """Write the frame to standard output, with its times in that zone. Only Parquet keeps every value and type."""
    if format == "table":
        _print_table(frame, timezone)
        return
    if format == "parquet":
        if sys.stdout.isatty():
            raise UsageError("Parquet cannot be shown on a terminal. Add `> result.parquet`.")
        _label_times(frame, timezone).write_parquet(sys.stdout.buffer)
    elif format == "csv":
        _escape_formulas(_flatten(_null_non_finite(frame), timezone)).write_csv(sys.stdout.buffer)
    else:
        rows = _null_non_finite(_format_times(frame, timezone)).to_dicts()
        sys.stdout.buffer.write(_to_json(rows, timezone).encode() + b"\n")
    sys.stdout.buffer.flush()


def escape_control_characters(text: str) -> str:
    """Make text from the user's files safe to print: a terminal will act on nothing in it."""
    return re.sub(CONTROL_CHARACTER, lambda match: repr(match[0])[1:-1], text)


def _print_table(frame: pl.DataFrame, timezone: str) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, dtype in frame.schema.items():
        table.add_column(Text(escape_control_characters(name)), justify="right" if dtype.is_numeric() else "left")
    for row in _flatten(frame.head(MAX_TABLE_ROWS), timezone).iter_rows():
        cells = [Text(escape_control_characters(_format_cell(value))) for value in row]
        table.add_row(*cells)
    console = Console(width=TABLE_WIDTH)
    console.print(table)
    if frame.height > MAX_TABLE_ROWS:
        console.print(f"The first {MAX_TABLE_ROWS} of {frame.height:,} rows. `--format csv` gives them all.")


def _format_cell(value: object) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, float):
        rounded = round(value, TABLE_DECIMALS) if abs(value) >= MIN_ROUNDED_VALUE else value
        return f"{rounded:.12g}"
    return str(value)


def _label_times(frame: pl.DataFrame, timezone: str) -> pl.DataFrame:
    """Name the zone in the type of each column of instants. No instant changes, so no rule is used."""
    try:
        return frame.cast({cs.datetime(time_zone="*"): pl.Datetime("us", timezone)})
    except pl.exceptions.PolarsError:  # the zone is newer than Polars
        return frame


def _format_times(frame: pl.DataFrame, timezone: str) -> pl.DataFrame:
    """Turn columns of times into text. Instants inside lists and structs are left for `_to_json_scalar`, in UTC."""
    instants = [_format_instants(column, timezone) for column in frame.select(cs.datetime(time_zone="*"))]
    nested = [column.cast(_in_utc(column.dtype)) for column in frame.select(cs.nested())]
    return frame.with_columns(*instants, *nested, cs.datetime(time_zone=None).dt.strftime(ISO_TIME))


def _format_instants(instants: pl.Series, timezone: str) -> pl.Series:
    offsets_min = utc_offsets_us(instants, timezone) // MICROSECONDS // 60
    suffixes = {
        minutes: f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
        for minutes in offsets_min.unique()
    }
    suffix = offsets_min.replace_strict(suffixes, return_dtype=pl.String).cast(pl.String)
    return wall_time(instants, timezone).dt.strftime(ISO_TIME) + suffix


def _in_utc(dtype: PolarsDataType) -> PolarsDataType:
    """Return the type with UTC as the zone of all its instants."""
    if isinstance(dtype, pl.Datetime) and dtype.time_zone:
        return pl.Datetime(dtype.time_unit, "UTC")
    if isinstance(dtype, pl.List):
        return pl.List(_in_utc(dtype.inner))
    if isinstance(dtype, pl.Array):
        return pl.Array(_in_utc(dtype.inner), dtype.size)
    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: _in_utc(field.dtype) for field in dtype.fields})
    return dtype


def _null_non_finite(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(pl.when(cs.float().is_finite()).then(cs.float()).name.keep())


def _flatten(frame: pl.DataFrame, timezone: str) -> pl.DataFrame:
    """Turn the columns that CSV has no form for into text. Lists and structs become JSON."""
    frame = _format_times(frame, timezone)
    text_columns = []
    for column in frame.select(cs.nested() | cs.binary() | cs.duration()):
        texts = [None if value is None else _to_text(value, timezone) for value in column.to_list()]
        text_columns.append(pl.Series(column.name, texts, pl.String))
    return frame.with_columns(*text_columns, (cs.categorical() | cs.enum()).cast(pl.String))


def _escape_formulas(frame: pl.DataFrame) -> pl.DataFrame:
    """Put an apostrophe before each cell or header that looks like a formula. A spreadsheet then shows it as text."""
    text = cs.string()
    is_formula = text.str.contains(FORMULA_START) & ~text.str.contains(PLAIN_NUMBER)
    escaped = frame.with_columns(pl.when(is_formula).then(text.str.replace("^", "'")).otherwise(text).name.keep())
    return escaped.rename(lambda name: f"'{name}" if re.match(FORMULA_START, name) else name)


def _to_text(value: object, timezone: str) -> str:
    return _to_json(value, timezone) if isinstance(value, list | dict) else str(_to_json_scalar(value))


def _to_json(value: object, timezone: str) -> str:
    to_scalar = partial(_to_json_scalar, timezone=timezone)
    try:
        return json.dumps(value, default=to_scalar, ensure_ascii=False, allow_nan=False)
    except (ValueError, TypeError):  # this is rare, and cleaning every value first would be slow
        return json.dumps(_clean_for_json(value), default=to_scalar, ensure_ascii=False)


def _clean_for_json(value: object) -> object:
    """Replace what JSON does not allow: NaN inside a list, and keys that are not text."""
    if isinstance(value, dict):
        return {str(_to_json_scalar(key)): _clean_for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_clean_for_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _to_json_scalar(value: object, timezone: str = "UTC") -> object:
    if isinstance(value, datetime) and value.tzinfo:
        return value.astimezone(load_zone(timezone)).isoformat()
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return str(value)
