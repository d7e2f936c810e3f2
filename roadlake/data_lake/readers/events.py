"""Reads events.csv. A row that names no place applies to the whole site, so a place must never be lost in reading."""

import re
from collections.abc import Iterator
from datetime import timedelta

import polars as pl

from roadlake.data_lake.events import CORRECTIONS, COUNT_FACTOR, EVENT_KINDS
from roadlake.data_lake.readers.base import Batch, Unreadable
from roadlake.data_lake.readers.inventory import MAX_MILES, read_lane_number, read_milepost
from roadlake.data_lake.readers.rows import Rows, Table
from roadlake.data_lake.readers.sheets import Header, TextSheet, column_key
from roadlake.data_lake.readers.timestamps import detect_date_order, is_plain_date, localise
from roadlake.data_lake.time_zones import wall_time
from roadlake.units import KM_PER_MILE

MIN_FACTOR = 0.01  # a factor outside this range is a typing error, or a percentage
MAX_FACTOR = 20
MAX_NOTE_CHARACTERS = 1000

_COLUMNS = (
    *("kind", "start", "end", "detector_id", "station_id", "corridor", "lane", "factor", "note"),
    *("from_milepost", "to_milepost", "from_km_post", "to_km_post"),
)
# A pattern for the name of an unknown column, and the columns that it may have been meant as.
_MISNAMES = {
    r"^(detector|sensor|loop|det)s?(id|ids|name|no|number)?$": ("detector_id",),
    r"^(station|site|location|place|where|id$)s?(id|ids|name|no|number)?$": ("station_id", "detector_id", "corridor"),
    r"^(corridor|road|route|highway|freeway)s?(id|name|no|number)?$": ("corridor",),
    r"mile|^(from|to|start|end|begin)?(mp|pm|km|kmpost)(from|to)?$": ("from_milepost", "from_km_post"),
    r"^lanes?(id|no|number|closed)?$": ("lane",),
    r"^(end|ended|ends|until|stop|finish|to)(at|time|date|datetime)?$": ("end",),
    r"^(start|end)(time|hour)$": (),
}
_ONE_DAY = timedelta(days=1)


def recognises_events(header: Header) -> bool:
    return header.has("kind", "start")


def read_events(table: Table) -> Iterator[Batch]:
    """Read events.csv into the columns of `listed_events`, except `event_id`."""
    yield Batch(warnings=_check_unknown_columns(table.header))
    for rows in table.all_rows():
        kind = rows.category("kind", EVENT_KINDS)
        rows.reject(kind.is_null(), "kind", "is empty")
        period, warnings = _read_period(rows, kind)
        note = rows.cells("note").cast(pl.String).str.strip_chars().str.head(MAX_NOTE_CHARACTERS).replace("", None)
        events = rows.frame(
            kind=kind, **period, **_read_place(rows), factor=_read_factor(rows, kind), note=note, line=rows.lines
        ).filter(rows.valid)
        distinct = events.unique(pl.exclude("line"), keep="first", maintain_order=True)
        yield rows.batch(events=distinct, duplicates=events.height - distinct.height, warnings=warnings)


def _check_unknown_columns(header: Header) -> list[str]:
    """Warn of each column that is not read. Refuse one that seems to say where or until when."""
    known_keys = {column_key(name) for name in _COLUMNS}
    unknown = [name for name in header.names if name and column_key(name) not in known_keys]
    for name in unknown:
        for pattern, meant in _MISNAMES.items():
            if re.search(pattern, column_key(name)) and not header.first(*meant):
                remedy = f"call it {' or '.join(meant)}" if meant else "put the date and the time into one column"
                raise Unreadable(
                    f"line {header.line}: the column {name} is not known, and without it the events would cover too "
                    f"much; {remedy}, or remove it"
                )
    return [f"these columns are ignored: {', '.join(unknown)}"] if unknown else []


def _read_place(rows: Rows) -> dict[str, pl.Series]:
    place = {name: rows.text(name) for name in ("detector_id", "station_id", "corridor")}
    is_site_wide = pl.DataFrame(place).select(pl.all_horizontal(pl.all().is_null())).to_series()
    for end in ("from", "to"):
        milepost = read_milepost(rows, f"{end}_milepost")
        km_post = rows.number(f"{end}_km_post", -MAX_MILES, MAX_MILES)
        rows.reject(milepost.is_not_null() & km_post.is_not_null(), f"{end}_km_post", f"repeats {end}_milepost")
        rows.reject(milepost.is_not_null() & is_site_wide, f"{end}_milepost", "needs a corridor")
        rows.reject(km_post.is_not_null() & is_site_wide, f"{end}_km_post", "needs a corridor")
        place[f"{end}_milepost"] = milepost.fill_null(km_post / KM_PER_MILE)
    return place | {"lane": read_lane_number(rows, "lane")}


def _read_factor(rows: Rows, kind: pl.Series) -> pl.Series:
    factor = rows.number("factor", MIN_FACTOR, MAX_FACTOR, percent=0.01)
    has_factor = (kind == COUNT_FACTOR).fill_null(False)
    rows.reject(has_factor & factor.is_null(), "factor", "is not a number")
    rows.reject(~has_factor & (factor != 1).fill_null(False), "factor", f"needs the kind {COUNT_FACTOR}")
    return factor.set(~has_factor, None)


def _read_period(rows: Rows, kind: pl.Series) -> tuple[dict[str, pl.Series], list[str]]:
    """Return `started_at`, `ended_at`, `first_day` and `last_day`, and warnings."""
    table = rows.table
    both_columns = pl.concat([rows.cells(name).cast(pl.String) for name in ("start", "end")])
    table.date_order = detect_date_order(both_columns)
    rows.dates("start", required=True)
    rows.dates("end")  # these two reject what is not a time
    start = rows.parse_times("start")
    end = rows.parse_times("end")
    end_is_date, warnings = _find_dates(rows, start["wall"], end["wall"])
    end_wall = (end["wall"] + _ONE_DAY).zip_with(end_is_date, end["wall"])

    started_at = _to_utc(rows, "start", start["wall"])["ts"].fill_null(start["instant"])
    ends = _to_utc(rows, "end", end_wall)
    # In the hour that clocks repeat, the end is the first pass, unless that is too early.
    ended_at = ends["ts_late"].zip_with((ends["ts"] < started_at).fill_null(False), ends["ts"])
    ended_at = ended_at.fill_null(ends["ts"]).fill_null(end["instant"])
    rows.reject(ended_at < started_at, "end", "is before the start")
    rows.reject((ended_at == started_at) & kind.is_in(CORRECTIONS), "end", "is also the start, so it covers nothing")

    def local_date(times: pl.Series) -> pl.Series:
        return wall_time(times, table.context.timezone).dt.date()

    first_day = local_date(started_at)
    last_day = local_date(ended_at - timedelta(microseconds=1)).clip(first_day)
    return {"started_at": started_at, "ended_at": ended_at, "first_day": first_day, "last_day": last_day}, warnings


def _find_dates(rows: Rows, start_wall: pl.Series, end_wall: pl.Series) -> tuple[pl.Series, list[str]]:
    """Mark the ends that are dates, and so include their whole day. Also return warnings.

    A spreadsheet stores a date as the midnight at its beginning. That is a date if the start is one too.
    """
    cells = rows.cells("end").cast(pl.String).str.strip_chars()
    is_written_as_date = pl.Series([cell is not None and is_plain_date(cell) for cell in cells], dtype=pl.Boolean)
    is_serial_number = cells.str.contains(r"^\d{5}([.,]0*)?$")
    is_stored_as_time = is_serial_number | (not isinstance(rows.table.sheet, TextSheet))
    is_either = (is_stored_as_time & _is_midnight(end_wall) & ~is_written_as_date).fill_null(False)
    is_taken_as_date = is_either & (_is_midnight(start_wall) | (end_wall <= start_wall)).fill_null(False)
    rows.reject(is_either & ~is_taken_as_date, "end", "may mean midnight or that whole day; write a time like 23:59")
    warnings = ["an end at 00:00 is taken as a date, which includes that whole day"] if is_taken_as_date.any() else []
    return is_written_as_date | is_taken_as_date, warnings


def _is_midnight(wall: pl.Series) -> pl.Series:
    return wall == wall.dt.truncate("1d")


def _to_utc(rows: Rows, name: str, wall: pl.Series) -> pl.DataFrame:
    """Like `Rows.localise`. Where clocks skip midnight itself, the day begins an hour later."""
    is_skipped = localise(wall, rows.table.context.zone)["ts"].is_null() & _is_midnight(wall).fill_null(False)
    return rows.localise((wall + timedelta(hours=1)).zip_with(is_skipped, wall), name)
