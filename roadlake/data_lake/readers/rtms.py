"""RTMS radar polls, as logged or exported: one row per sensor, zone and poll, stamped at the end of the period."""

from collections.abc import Iterator

from roadlake.data_lake.readers.base import MAX_MESSAGE_NUMBER, Batch
from roadlake.data_lake.readers.measures import Columns, measure, of_lane, readings
from roadlake.data_lake.readers.rows import Table
from roadlake.data_lake.readers.sheets import Header
from roadlake.data_lake.settings.source import MAX_LANE
from roadlake.units import KM_PER_MILE

SPEED_RANGE = (0, 200.5)  # 0, and 240 or anything above 200, mean no speed, in either unit
_COLUMNS = {"volume": "Volume", "occupancy_pct": "Occupancy", "speed_mph": "Speed"}
_NAMES = ("RTMS_NAME", "RTMS_NETWORK_ID")


def recognises(header: Header) -> bool:
    return bool(header.has("DateTimeStamp") and header.first(*_NAMES) and header.first(*_COLUMNS.values()))


def read(table: Table) -> Iterator[Batch]:
    header = table.header
    for rows in table.rows():
        times = rows.times("DateTimeStamp", usual_order="month_first")
        station = rows.text(_NAMES[0]).fill_null(rows.text(_NAMES[1]))
        rows.refuse(station.is_null(), header.first(*_NAMES) or "", "is empty")
        zone = rows.whole("Zone", 0, MAX_LANE, required=header.has("Zone")).fill_null(0)
        detector: Columns = of_lane(rows, station, zone)
        detector["message_number"] = rows.whole("MsgNumber", 0, MAX_MESSAGE_NUMBER)
        for ours, theirs in _COLUMNS.items():
            if header.has(theirs):
                detector |= measure(rows, ours, theirs, SPEED_RANGE)
        if header.has("Speed", "SpeedUnits") and not table.context.option("speed_unit"):
            # Only a unit in words is believed: what the numeric codes mean is not documented.
            metric = rows.text("SpeedUnits").str.contains(r"(?i)^k(m|ph)").fill_null(False)
            detector["speed_mph"] = (detector["speed_mph"] / KM_PER_MILE).zip_with(metric, detector["speed_mph"])
        yield readings(rows, times, [detector], stamp="end")
