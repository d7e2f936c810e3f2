"""RTMS radar polls, as logged or exported: one row per sensor, zone and poll, stamped at the end of the interval."""

from collections.abc import Iterator

from roadlake.data_lake.readers.base import MAX_MESSAGE_NUMBER, Batch
from roadlake.data_lake.readers.measures import measure, of_lane, readings
from roadlake.data_lake.readers.rows import Table
from roadlake.data_lake.readers.sheets import Header
from roadlake.data_lake.settings.source import MAX_LANE
from roadlake.units import KM_PER_MILE

SPEED_CODES = (0, 200.5)  # in either unit, 0 and anything above 200 (usually 240) mean no speed
_MEASUREMENTS = {"volume": "Volume", "occupancy_pct": "Occupancy", "speed_mph": "Speed"}
_NAME_COLUMN = "RTMS_NAME"
_ID_COLUMN = "RTMS_NETWORK_ID"


def recognises(header: Header) -> bool:
    has_station = header.first(_NAME_COLUMN, _ID_COLUMN)
    return bool(header.has("DateTimeStamp") and has_station and header.first(*_MEASUREMENTS.values()))


def read(table: Table) -> Iterator[Batch]:
    """The station is the sensor's name, or else its ID. The zone is the lane."""
    header = table.header
    for rows in table.rows():
        times = rows.times("DateTimeStamp", usual_order="month_first")
        station = rows.text(_NAME_COLUMN).fill_null(rows.text(_ID_COLUMN))
        rows.reject(station.is_null(), header.first(_NAME_COLUMN, _ID_COLUMN) or "", "is empty")
        zone = rows.integer("Zone", 0, MAX_LANE, required=header.has("Zone")).fill_null(0)
        detector = of_lane(rows, station, zone)
        detector["message_number"] = rows.integer("MsgNumber", 0, MAX_MESSAGE_NUMBER)
        for native_name, file_name in _MEASUREMENTS.items():
            if header.has(file_name):
                detector |= measure(rows, native_name, file_name, SPEED_CODES)
        if header.has("Speed", "SpeedUnits") and not table.context.option("speed_unit"):
            # Only a unit in words is used, because the meaning of the numeric codes is not documented.
            is_kmh = rows.text("SpeedUnits").str.contains(r"(?i)^k(m|ph)").fill_null(False)
            speed = detector["speed_mph"]
            detector["speed_mph"] = (speed / KM_PER_MILE).zip_with(is_kmh, speed)
        yield readings(rows, times, [detector], stamp="end")
