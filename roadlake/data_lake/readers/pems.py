"""Caltrans PeMS clearinghouse files: station_raw, station_5min and the meta inventory."""

import re
from collections.abc import Iterator

import polars as pl

from roadlake.data_lake.readers.base import AGENCY_INVENTORY, Batch, date_in_name
from roadlake.data_lake.readers.inventory import lane_number, listed_once, milepost, position
from roadlake.data_lake.readers.measures import Columns, measure, of_lane, readings
from roadlake.data_lake.readers.rows import Rows, Table
from roadlake.data_lake.readers.sheets import Header

LANES = 8
RAW_INTERVAL_S, FIVE_MINUTES_S = 30, 300
REVERSED_ROUTES = ("71", "153", "282", "580", "780")  # their mileposts grow southward or westward
_KINDS = {"ML": "mainline", "OR": "on_ramp", "FR": "off_ramp"}
_RAW_FIELDS = 2 + 3 * LANES
_ID = r"[0-9]+(\.0)?"
_STATION_FIELDS, _LANE_FIELDS = 12, 5  # of station_5min
_STAMP = re.compile(r"\d\d?/\d\d?/\d{4} +\d\d?:\d\d(:\d\d)?( ?[AP]M)?|\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d")


def recognises_raw(header: Header) -> bool:
    cells = header.names
    if "station_raw" in header.file.rsplit("/", 1)[-1].lower():
        return _opens_a_row(cells) and len(cells) > 2
    numeric = all(re.fullmatch(r"[-+\d.,eE]*", cell) for cell in cells[2:])
    return (
        not header.is_below_names and _opens_a_row(cells) and numeric and len(cells) in (_RAW_FIELDS, _RAW_FIELDS + 1)
    )


def recognises_5min(header: Header) -> bool:
    cells = header.names
    return _opens_a_row(cells) and len(cells) >= _STATION_FIELDS and cells[4] in ("N", "E", "S", "W")


def recognises_meta(header: Header) -> bool:
    return header.has("ID", "Fwy", "Dir", "Abs_PM", "Type")


def _opens_a_row(cells: tuple[str, ...]) -> bool:
    return bool(_STAMP.fullmatch(cells[0])) and len(cells) > 1 and bool(re.fullmatch(_ID, cells[1]))


def _station(rows: Rows) -> pl.Series:
    station = rows.serial(1, required=True)
    rows.refuse(~station.str.contains(f"^{_ID}$"), 1, "is not a station number")
    return station


def read_raw(table: Table) -> Iterator[Batch]:
    table.date_order = "month_first"
    # Where the file pads its rows, as PeMS does, a shorter one was cut off.
    fewest = _RAW_FIELDS if len(table.header.names) >= _RAW_FIELDS else 3
    for rows in table.rows(headless_width=_RAW_FIELDS, min_width=fewest):
        times, station = rows.times(0), _station(rows)
        used = [lane for lane in range(LANES) if any(rows.cells(2 + 3 * lane + at).count() for at in range(3))]
        lanes = [of_lane(rows, station, lane + 1) | _values(rows, 2 + 3 * lane) for lane in used or [0]]
        yield readings(rows, times, lanes, RAW_INTERVAL_S)


def read_5min(table: Table) -> Iterator[Batch]:
    """Only what PeMS marks as observed: its imputed lanes and partly imputed totals are left out, as empty rows."""
    table.date_order = "month_first"
    width = max(len(table.header.names), _STATION_FIELDS + _LANE_FIELDS * LANES)
    for rows in table.rows(headless_width=width, min_width=_STATION_FIELDS):
        times, station = rows.times(0), _station(rows)
        detectors, observed_pct = [], rows.number(8)
        by_lane = pl.repeat(False, len(station), eager=True)
        for lane in range((width - _STATION_FIELDS) // _LANE_FIELDS):
            first = _STATION_FIELDS + _LANE_FIELDS * lane
            values, observed = (
                _values(rows, first + 1),
                (rows.number(first + 4) == 1) & (observed_pct != 0).fill_null(True),
            )
            by_lane = by_lane | values["volume"].is_not_null() | values["occupancy"].is_not_null()
            detectors.append(of_lane(rows, station, lane + 1) | _only(values, observed))
        total = _only(_values(rows, 9), ~by_lane & (observed_pct == 100))
        yield readings(rows, times, [*detectors, of_lane(rows, station, 0) | total], FIVE_MINUTES_S)


def _values(rows: Rows, first: int) -> Columns:
    """Count, occupancy and speed from three columns in a row. A speed of 0 beside no vehicle is no speed."""
    values = measure(rows, "volume", first) | measure(rows, "occupancy", first + 1)
    speed = measure(rows, "speed_mph", first + 2)["speed_mph"]
    return values | {
        "speed_mph": speed.set(((speed == 0) & (values["volume"].fill_null(0) == 0)).fill_null(False), None)
    }


def _only(values: Columns, where: pl.Series) -> Columns:
    return {name: column.set(~where.fill_null(False), None) for name, column in values.items()}


def read_meta(table: Table) -> Iterator[Batch]:
    edition = date_in_name(table.header.file)
    for rows in table.all_rows(min_width=table.header.position("Type") + 1):
        route, heading = rows.serial("Fwy", required=True), rows.text("Dir", required=True).str.to_uppercase()
        lane_type = rows.text("Type").str.to_uppercase()
        lanes = lane_number(rows, "Lanes")
        increasing = heading.is_in(["N", "E"]) != route.is_in(REVERSED_ROUTES)
        stations = rows.frame(
            station_id=rows.serial("ID", required=True),
            name=rows.text("Name"),
            corridor=route + " " + heading,
            milepost=milepost(rows, "Abs_PM"),
            direction=pl.when(increasing).then(pl.lit("increasing")).otherwise(pl.lit("decreasing")),
            lanes=lanes,
            max_lane=lanes,
            kind=lane_type.replace_strict(_KINDS, default="other"),
            **position(rows, "Latitude", "Longitude"),
            series="PeMS district " + rows.serial("District").fill_null(""),
        )
        stations, duplicates = listed_once(rows, stations, "ID")
        stations = stations.with_columns(edition=pl.lit(edition, pl.Date), trust=AGENCY_INVENTORY)
        yield rows.batch(stations=stations, duplicates=duplicates)
