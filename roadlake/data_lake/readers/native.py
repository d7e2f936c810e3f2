"""The native readings table, and any table that a `[[source]]` block maps onto it."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping

import polars as pl

from roadlake.data_lake.readers.base import MAX_MESSAGE_NUMBER, Batch
from roadlake.data_lake.readers.measures import Columns, measure, of_lane, our_lane, readings
from roadlake.data_lake.readers.rows import Rows, Table
from roadlake.data_lake.readers.sheets import Header, column_key
from roadlake.data_lake.settings.source import MAX_LANE, MEASURE_COLUMNS, READING_COLUMNS
from roadlake.units import SECONDS_PER_DAY

ColumnMap = Mapping[str, str | tuple[str, str]]

_SAME_QUANTITY = {"occupancy_pct": "occupancy", "speed_kmh": "speed_mph"}
_UNITLESS = {"speed": "speed_mph or speed_kmh", "saturation": "saturation_pct"}


def recognises(header: Header) -> bool:
    return bool(
        header.has("timestamp") and header.first("station_id", "detector_id") and header.first(*MEASURE_COLUMNS)
    )


def read(table: Table) -> Iterator[Batch]:
    header = table.header
    columns = {name: name for name in READING_COLUMNS if header.has(name)}
    warnings = []
    for second, first in _SAME_QUANTITY.items():
        if first in columns and second in columns:
            del columns[second]
            warnings.append(f"the column {second} is ignored, since there is also {first}")
    for bare, cure in _UNITLESS.items():
        if header.has(bare) and not any(name.startswith(bare) for name in columns):
            if bare == "speed" and table.context.option("speed_unit"):
                columns["speed_mph"] = bare
            else:
                warnings.append(f"the column {bare} is ignored, since it names no unit; call it {cure}")
    yield Batch(warnings=warnings)
    yield from read_mapped(table, columns)


def absent_columns(header: Header, columns: ColumnMap) -> list[str]:
    """Those of their names that the header lacks."""
    return [name for name in _their_names(columns) if not _spread(header, name, columns)]


def _their_names(columns: ColumnMap) -> list[str]:
    return [name for theirs in columns.values() for name in ([theirs] if isinstance(theirs, str) else theirs)]


def read_mapped(table: Table, columns: ColumnMap) -> Iterator[Batch]:
    groups: dict[str, dict[str, str]] = defaultdict(dict)  # lane, station or "" -> our name -> their column
    for ours in MEASURE_COLUMNS:
        if ours in columns:
            for group, theirs in _spread(table.header, str(columns[ours]), columns).items():
                groups[group][ours] = theirs
    spread = next((hole for hole in ("{lane}", "{station}") if hole in str(columns.values())), None)
    for rows in table.rows():
        times = row_times(rows, columns["timestamp"])
        shared = _identify(rows, columns, needs_station=spread != "{station}")
        detectors = []
        for group, names in groups.items():
            detector = dict(shared)
            if spread == "{lane}":
                detector |= of_lane(rows, shared["station_id"], int(group))
            elif spread:
                detector |= of_lane(rows, pl.repeat(group, len(times), eager=True), _lane(rows, columns).fill_null(0))
            for ours, theirs in names.items():
                detector |= measure(rows, ours, theirs)
            detectors.append(detector)
        yield readings(rows, times, detectors)


def row_times(rows: Rows, theirs: str | tuple[str, str]) -> pl.DataFrame:
    return rows.times(theirs) if isinstance(theirs, str) else rows.times(*theirs)


def _lane(rows: Rows, columns: ColumnMap) -> pl.Series:
    if "lane" in columns:
        return rows.whole(str(columns["lane"]), 0, MAX_LANE)
    return pl.Series(dtype=pl.Int32).clear(len(rows.lines))


def _identify(rows: Rows, columns: ColumnMap, needs_station: bool) -> Columns:
    """Whose reading each row is. Without a lane it is the whole station's, unless it names a detector."""
    found: Columns = {}
    if "interval_s" in columns:
        found["interval_s"] = rows.whole(str(columns["interval_s"]), 1, SECONDS_PER_DAY)
    if "message_number" in columns:
        found["message_number"] = rows.whole(str(columns["message_number"]), 0, MAX_MESSAGE_NUMBER)
    if not needs_station:
        return found
    if "station_id" in columns:
        station = rows.text(str(columns["station_id"]), required="detector_id" not in columns)
    else:
        station = pl.repeat(rows.table.context.option("station"), len(rows.lines), dtype=pl.String, eager=True)
    lane = _lane(rows, columns)
    unnamed = of_lane(rows, station, lane.fill_null(0))
    if "detector_id" not in columns:
        return found | unnamed
    named = rows.text(str(columns["detector_id"]))
    rows.refuse(named.is_null() & station.is_null(), str(columns["detector_id"]), "is empty")
    lane = our_lane(rows, lane).zip_with(named.is_not_null(), unnamed["lane"])
    return found | {"station_id": station, "lane": lane, "detector_id": named.fill_null(unnamed["detector_id"])}


def _spread(header: Header, theirs: str, columns: ColumnMap) -> dict[str, str]:
    """The header's columns that `theirs` stands for, by the lane or station in their name."""
    if "{lane}" in theirs:
        before, after = map(column_key, theirs.split("{lane}"))
        found = (re.fullmatch(rf"{before}([0-9]{{1,2}}){after}", key) for key in header.keys)
        return {str(int(lane[1])): name for lane, name in zip(found, header.names, strict=True) if lane}
    if "{station}" in theirs:
        before, after = map(re.escape, theirs.split("{station}"))
        others = {column_key(name) for name in _their_names(columns) if "{station}" not in name}
        names = [name for name, key in zip(header.names, header.keys, strict=True) if key not in others]
        found = (re.fullmatch(f"{before}(.+){after}", name, re.IGNORECASE) for name in names)
        return {station[1].strip(): name for station, name in zip(found, names, strict=True) if station}
    return {"": theirs} if header.has(theirs) else {}
