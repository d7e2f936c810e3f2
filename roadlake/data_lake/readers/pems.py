"""Caltrans PeMS clearinghouse files: station_raw, station_5min and the meta inventory.

The two data files have no header. Their columns, counted from 0, are:

    station_raw   0 time, 1 station; then for each of 8 lanes: count, occupancy, speed.
    station_5min  0 time, 1 station, 4 direction, 8 percent observed, 9 to 11 the station's count, occupancy and speed;
                  then for each lane: samples, count, occupancy, speed, and 1 if it was observed.
"""

import re
from collections.abc import Iterator

import polars as pl

from roadlake.data_lake.readers.base import TRUST_AGENCY, Batch
from roadlake.data_lake.readers.inventory import deduplicate_listing, read_coordinates, read_lane_number, read_milepost
from roadlake.data_lake.readers.measures import Columns, measure, of_lane, readings
from roadlake.data_lake.readers.names import date_in_name
from roadlake.data_lake.readers.rows import Rows, Table
from roadlake.data_lake.readers.sheets import Header

LANES = 8
RAW_INTERVAL_S = 30
FIVE_MINUTES_S = 300
REVERSED_ROUTES = ("71", "153", "282", "580", "780")  # their mileposts increase southward or westward

_TIME_COLUMN = 0
_STATION_COLUMN = 1

_RAW_STATION_WIDTH = 2  # columns before the first lane
_RAW_LANE_WIDTH = 3
_RAW_WIDTH = _RAW_STATION_WIDTH + _RAW_LANE_WIDTH * LANES

_5MIN_DIRECTION_COLUMN = 4
_5MIN_OBSERVED_COLUMN = 8
_5MIN_TOTAL_COLUMN = 9
_5MIN_STATION_WIDTH = 12
_5MIN_LANE_WIDTH = 5

_KINDS = {"ML": "mainline", "HV": "managed", "OR": "on_ramp", "FR": "off_ramp"}
_STATION_ID = r"[0-9]+(\.0)?"
_TIMESTAMP = re.compile(r"\d\d?/\d\d?/\d{4} +\d\d?:\d\d(:\d\d)?( ?[AP]M)?|\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d")


def recognises_raw(header: Header) -> bool:
    """Unless the file's name says station_raw, the row must be complete, numeric, and not below a real header."""
    cells = header.names
    if not _starts_with_time_and_station(cells):
        return False
    if "station_raw" in header.file.rsplit("/", 1)[-1].lower():
        return len(cells) > _RAW_STATION_WIDTH
    is_numeric = all(re.fullmatch(r"[-+\d.,eE]*", cell) for cell in cells[_RAW_STATION_WIDTH:])
    return is_numeric and len(cells) in (_RAW_WIDTH, _RAW_WIDTH + 1) and not header.is_below_names


def recognises_5min(header: Header) -> bool:
    cells = header.names
    return (
        _starts_with_time_and_station(cells)
        and len(cells) >= _5MIN_STATION_WIDTH
        and cells[_5MIN_DIRECTION_COLUMN] in ("N", "E", "S", "W")
    )


def recognises_meta(header: Header) -> bool:
    return header.has("ID", "Fwy", "Dir", "Abs_PM", "Type")


def _starts_with_time_and_station(cells: tuple[str, ...]) -> bool:
    if len(cells) <= _STATION_COLUMN:
        return False
    return bool(_TIMESTAMP.fullmatch(cells[_TIME_COLUMN]) and re.fullmatch(_STATION_ID, cells[_STATION_COLUMN]))


def read_raw(table: Table) -> Iterator[Batch]:
    """Read the 30-second values of each lane."""
    table.date_order = "month_first"
    # PeMS pads every row to the full width. In such a file, a shorter row was truncated.
    is_padded = len(table.header.names) >= _RAW_WIDTH
    min_width = _RAW_WIDTH if is_padded else _RAW_STATION_WIDTH + 1
    for rows in table.rows(headless_width=_RAW_WIDTH, min_width=min_width):
        times = rows.times(_TIME_COLUMN)
        station = _read_station(rows)
        lanes = [lane for lane in range(1, LANES + 1) if _raw_lane_has_cells(rows, lane)]
        detectors = [
            of_lane(rows, station, lane) | _read_measurements(rows, _raw_lane_column(lane))
            for lane in lanes or [1]  # `readings` needs at least one detector
        ]
        yield readings(rows, times, detectors, RAW_INTERVAL_S)


def _raw_lane_column(lane: int) -> int:
    return _RAW_STATION_WIDTH + _RAW_LANE_WIDTH * (lane - 1)


def _raw_lane_has_cells(rows: Rows, lane: int) -> bool:
    first_column = _raw_lane_column(lane)
    return any(rows.cells(first_column + offset).count() for offset in range(_RAW_LANE_WIDTH))


def read_5min(table: Table) -> Iterator[Batch]:
    """Read only what PeMS marks as observed. Imputed lanes and partly imputed totals count as empty.

    A station's total is used only in a row that has no values by lane.
    """
    table.date_order = "month_first"
    width = max(len(table.header.names), _5MIN_STATION_WIDTH + _5MIN_LANE_WIDTH * LANES)
    lane_count = (width - _5MIN_STATION_WIDTH) // _5MIN_LANE_WIDTH
    for rows in table.rows(headless_width=width, min_width=_5MIN_STATION_WIDTH):
        times = rows.times(_TIME_COLUMN)
        station = _read_station(rows)
        observed_pct = rows.number(_5MIN_OBSERVED_COLUMN)
        has_lanes = pl.repeat(False, len(station), eager=True)
        detectors = []
        for lane in range(1, lane_count + 1):
            samples_column = _5MIN_STATION_WIDTH + _5MIN_LANE_WIDTH * (lane - 1)
            values = _read_measurements(rows, samples_column + 1)
            is_observed = (rows.number(samples_column + 4) == 1) & (observed_pct != 0).fill_null(True)
            has_lanes = has_lanes | values["volume"].is_not_null() | values["occupancy"].is_not_null()
            detectors.append(of_lane(rows, station, lane) | _keep_where(values, is_observed))
        total = _keep_where(_read_measurements(rows, _5MIN_TOTAL_COLUMN), ~has_lanes & (observed_pct == 100))
        detectors.append(of_lane(rows, station, 0) | total)
        yield readings(rows, times, detectors, FIVE_MINUTES_S)


def _read_station(rows: Rows) -> pl.Series:
    station = rows.numeric_id(_STATION_COLUMN, required=True)
    rows.reject(~station.str.contains(f"^{_STATION_ID}$"), _STATION_COLUMN, "is not a station number")
    return station


def _read_measurements(rows: Rows, first_column: int) -> Columns:
    """Read count, occupancy and speed from three adjacent columns. Without vehicles, a speed of 0 means no speed."""
    values = measure(rows, "volume", first_column)
    values |= measure(rows, "occupancy", first_column + 1)
    values |= measure(rows, "speed_mph", first_column + 2)
    no_speed = (values["speed_mph"] == 0) & (values["volume"].fill_null(0) == 0)
    values["speed_mph"] = values["speed_mph"].set(no_speed.fill_null(False), None)
    return values


def _keep_where(values: Columns, where: pl.Series) -> Columns:
    return {name: column.set(~where.fill_null(False), None) for name, column in values.items()}


def read_meta(table: Table) -> Iterator[Batch]:
    """Read one edition of a district's inventory. The edition's date is in the file's name."""
    edition = date_in_name(table.header.file)
    for rows in table.all_rows(min_width=table.header.position("Type") + 1):
        route = rows.numeric_id("Fwy", required=True)
        heading = rows.text("Dir", required=True).str.to_uppercase()
        lane_type = rows.text("Type").str.to_uppercase()
        lanes = read_lane_number(rows, "Lanes")
        increasing = heading.is_in(["N", "E"]) != route.is_in(REVERSED_ROUTES)
        stations = rows.frame(
            station_id=rows.numeric_id("ID", required=True),
            name=rows.text("Name"),
            corridor=route + " " + heading,
            milepost=read_milepost(rows, "Abs_PM"),
            direction=pl.when(increasing).then(pl.lit("increasing")).otherwise(pl.lit("decreasing")),
            lanes=lanes,
            max_lane=lanes,
            kind=lane_type.replace_strict(_KINDS, default="other"),
            **read_coordinates(rows, "Latitude", "Longitude"),
            series="PeMS district " + rows.numeric_id("District").fill_null(""),
        )
        stations, duplicates = deduplicate_listing(rows, stations, "ID")
        stations = stations.with_columns(edition=pl.lit(edition, pl.Date), trust=TRUST_AGENCY)
        yield rows.batch(stations=stations, duplicates=duplicates)
