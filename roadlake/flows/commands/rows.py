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

MAX_TERMINAL_ROWS = 200
ISO_TIME = "%Y-%m-%dT%H:%M:%S%.f"
# What a spreadsheet would run as a formula. A plain signed number is harmless, and is left alone.
FORMULA_START = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"
PLAIN_NUMBER = r"^[+-]?\d+(\.\d+)?$"


def write_rows(frame: pl.DataFrame, format: Format) -> None:
    if format == "table":
        return _table(frame)
    if format == "parquet":
        if sys.stdout.isatty():
            raise UsageError("Parquet is not for a terminal. Add `> result.parquet`.")
        frame.write_parquet(sys.stdout.buffer)
    elif format == "csv":
        _defused(_flat(_finite(frame))).write_csv(sys.stdout.buffer)
    else:
        rows = _finite(_iso_times(frame)).to_dicts()
        sys.stdout.buffer.write(_json(rows).encode() + b"\n")
    sys.stdout.buffer.flush()


def printable(text: str) -> str:
    """Users' text, with nothing in it that a terminal would act on."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def _table(frame: pl.DataFrame) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, dtype in frame.schema.items():
        table.add_column(Text(printable(name)), justify="right" if dtype.is_numeric() else "left")
    for row in _flat(frame.head(MAX_TERMINAL_ROWS)).iter_rows():
        table.add_row(*(Text(printable(_shown(value))) for value in row))
    console = Console(width=10_000)  # wrapped by the terminal if it must be, since a squeezed column hides values
    console.print(table)
    if frame.height > MAX_TERMINAL_ROWS:
        console.print(f"The first {MAX_TERMINAL_ROWS} of {frame.height:,} rows. `--format csv` gives them all.")


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{round(value, 4) if abs(value) >= 0.01 else value:.12g}"
    return "NULL" if value is None else str(value)


def _iso_times(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(
        cs.datetime(time_zone="*").dt.strftime(f"{ISO_TIME}%:z"), cs.datetime(time_zone=None).dt.strftime(ISO_TIME)
    )


def _finite(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(pl.when(cs.float().is_finite()).then(cs.float()).name.keep())


def _flat(frame: pl.DataFrame) -> pl.DataFrame:
    """Lists, structs and the like become JSON text."""
    awkward = frame.select(cs.nested() | cs.binary() | cs.duration())
    as_text = (
        pl.Series(column.name, [None if value is None else _text(value) for value in column.to_list()], pl.String)
        for column in awkward
    )
    return _iso_times(frame).with_columns(*as_text, (cs.categorical() | cs.enum()).cast(pl.String))


def _defused(frame: pl.DataFrame) -> pl.DataFrame:
    """A leading apostrophe makes a spreadsheet show a cell as text."""
    risky = cs.string().str.contains(FORMULA_START) & ~cs.string().str.contains(PLAIN_NUMBER)
    safe = frame.with_columns(pl.when(risky).then(cs.string().str.replace("^", "'")).otherwise(cs.string()).name.keep())
    return safe.rename(lambda name: f"'{name}" if re.match(FORMULA_START, name) else name)


def _text(value: object) -> str:
    return _json(value) if isinstance(value, list | dict) else str(_plain(value))


def _json(value: object) -> str:
    try:
        return json.dumps(value, default=_plain, ensure_ascii=False, allow_nan=False)
    except (ValueError, TypeError):  # rare, and the way round is slow
        return json.dumps(_cleaned(value), default=_plain, ensure_ascii=False)


def _cleaned(value: object) -> object:
    """Without what JSON lacks: NaN inside a list, and keys that are no text."""
    if isinstance(value, dict):
        return {str(_plain(key)): _cleaned(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_cleaned, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _plain(value: object) -> object:
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return value.isoformat() if isinstance(value, date | time) else str(value)
