"""Writes a result to the terminal or a pipe, as a table, CSV, JSON or Parquet."""

import json
import math
import re
import sys
from datetime import date, time
from decimal import Decimal

import polars as pl
import polars.selectors as cs
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from roadlake.data_lake.errors import UsageError
from roadlake.flows.commands.options import Format

MAX_TABLE_ROWS = 200  # more would only scroll past
TABLE_WIDTH = 10_000  # the terminal wraps long lines; a narrower table would cut values short
TABLE_DECIMALS = 4
MIN_ROUNDED_VALUE = 0.01  # a smaller value would lose most of its digits to rounding
ISO_TIME = "%Y-%m-%dT%H:%M:%S%.f"
FORMULA_START = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"  # text that a spreadsheet would run as a formula
PLAIN_NUMBER = r"^[+-]?\d+(\.\d+)?$"  # harmless, although it may start with a sign
CONTROL_CHARACTER = r"[\x00-\x09\x0b-\x1f\x7f-\x9f]"  # all but the newline


def write_rows(frame: pl.DataFrame, format: Format) -> None:
    """Write the frame to standard output. Only Parquet keeps every value and type as it is."""
    if format == "table":
        _print_table(frame)
        return
    if format == "parquet":
        if sys.stdout.isatty():
            raise UsageError("Parquet cannot be shown on a terminal. Add `> result.parquet`.")
        frame.write_parquet(sys.stdout.buffer)
    elif format == "csv":
        _escape_formulas(_flatten(_null_non_finite(frame))).write_csv(sys.stdout.buffer)
    else:
        rows = _null_non_finite(_format_times(frame)).to_dicts()
        sys.stdout.buffer.write(_to_json(rows).encode() + b"\n")
    sys.stdout.buffer.flush()


def escape_control_characters(text: str) -> str:
    """Make text from the user's files safe to print: a terminal will act on nothing in it."""
    return re.sub(CONTROL_CHARACTER, lambda match: repr(match[0])[1:-1], text)


def _print_table(frame: pl.DataFrame) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, dtype in frame.schema.items():
        table.add_column(Text(escape_control_characters(name)), justify="right" if dtype.is_numeric() else "left")
    for row in _flatten(frame.head(MAX_TABLE_ROWS)).iter_rows():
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


def _format_times(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(
        cs.datetime(time_zone="*").dt.strftime(f"{ISO_TIME}%:z"),
        cs.datetime(time_zone=None).dt.strftime(ISO_TIME),
    )


def _null_non_finite(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(pl.when(cs.float().is_finite()).then(cs.float()).name.keep())


def _flatten(frame: pl.DataFrame) -> pl.DataFrame:
    """Turn the columns that CSV has no form for into text. Lists and structs become JSON."""
    text_columns = []
    for column in frame.select(cs.nested() | cs.binary() | cs.duration()):
        texts = [None if value is None else _to_text(value) for value in column.to_list()]
        text_columns.append(pl.Series(column.name, texts, pl.String))
    return _format_times(frame).with_columns(*text_columns, (cs.categorical() | cs.enum()).cast(pl.String))


def _escape_formulas(frame: pl.DataFrame) -> pl.DataFrame:
    """Put an apostrophe before each cell or header that looks like a formula. A spreadsheet then shows it as text."""
    text = cs.string()
    is_formula = text.str.contains(FORMULA_START) & ~text.str.contains(PLAIN_NUMBER)
    escaped = frame.with_columns(pl.when(is_formula).then(text.str.replace("^", "'")).otherwise(text).name.keep())
    return escaped.rename(lambda name: f"'{name}" if re.match(FORMULA_START, name) else name)


def _to_text(value: object) -> str:
    return _to_json(value) if isinstance(value, list | dict) else str(_to_json_scalar(value))


def _to_json(value: object) -> str:
    try:
        return json.dumps(value, default=_to_json_scalar, ensure_ascii=False, allow_nan=False)
    except (ValueError, TypeError):  # this is rare, and cleaning every value first would be slow
        return json.dumps(_clean_for_json(value), default=_to_json_scalar, ensure_ascii=False)


def _clean_for_json(value: object) -> object:
    """Replace what JSON does not allow: NaN inside a list, and keys that are not text."""
    if isinstance(value, dict):
        return {str(_to_json_scalar(key)): _clean_for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_clean_for_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _to_json_scalar(value: object) -> object:
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return str(value)
