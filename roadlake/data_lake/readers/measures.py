"""What the readers of detector tables share: units, missing-value codes, and one reading per row and detector.

A reader describes each detector in a row as a dict of columns. It joins the dicts that `of_lane` and `measure` return,
and passes the result to `readings`.
"""

from collections.abc import Iterable, Mapping

import polars as pl

from roadlake.data_lake.readers.base import MEASURES, UNIT_DECIMALS, Batch, ReadContext, Unreadable
from roadlake.data_lake.readers.rows import Rows
from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.data_lake.time_zones import utc_offsets_us
from roadlake.units import KM_PER_MILE, MICROSECONDS, SECONDS_PER_HOUR

_FULL_SCALE = {"fraction": 1.0, "percent": 100.0, "permille": 1000.0}
_SPEED_PER_MPH = {"mph": 1.0, "kmh": KM_PER_MILE, "mps": KM_PER_MILE * 1000 / SECONDS_PER_HOUR}
_UNIT_NAMES = {"count": "vehicles in the interval", "vph": "vehicles per hour", "kmh": "km/h", "mps": "m/s"}

Columns = dict[str, pl.Series]


def measure(rows: Rows, ours: str, theirs: str | int, speed_codes: tuple[float, float] | None = None) -> Columns:
    """Read a column as a measurement, and convert it to the stored unit.

    The file's settings `speed_unit`, `occupancy_unit` and `missing` are applied.

    Args:
        rows: A block of the table.
        ours: What the column holds, with its unit: "volume" (vehicles per interval), "occupancy" (0 to 1),
            "occupancy_pct", "speed_mph", "speed_kmh" or "saturation_pct".
        theirs: The column's name in the file, or its position counted from 0.
        speed_codes: (low, high), in the file's unit. A speed at or beyond either is the format's code for no speed.

    Returns:
        One column under its stored name: `volume`, `occupancy` (0 to 1), `speed_mph` or `saturation` (0 to 1).
    """
    context = rows.table.context
    stored_name = _stored_name(ours)
    unit = _find_unit(ours, context)
    divisor = (_FULL_SCALE | _SPEED_PER_MPH).get(unit, 1.0)
    if stored_name == "volume":
        values = rows.count(theirs)
    elif ours.startswith("speed"):
        values = rows.number(theirs)
        if speed_codes:
            is_speed = values.is_between(*speed_codes, closed="none").fill_null(True)
            values = values.set(~is_speed, None)
    else:
        values = rows.number(theirs, percent=divisor / 100)
    rows.explain(theirs, f"{stored_name.removesuffix('_mph')} ({_UNIT_NAMES.get(unit, unit)})")
    if codes := _missing_codes(stored_name, context):
        values = values.set(values.is_in(codes).fill_null(False), None)
    if divisor != 1:
        values = (values / divisor).round(UNIT_DECIMALS)
    return {stored_name: values}


def _stored_name(column: str) -> str:
    return "speed_mph" if column == "speed_kmh" else column.removesuffix("_pct")


def _find_unit(column: str, context: ReadContext) -> str:
    """Return the unit of the column's values. A setting overrides the unit in our name for it."""
    if column == "volume":
        return context.option("volume_unit") or "count"
    if column.startswith("speed"):
        return context.option("speed_unit") or column[-3:]
    unit = "percent" if column.endswith("_pct") else "fraction"
    if _stored_name(column) == "occupancy":
        return context.option("occupancy_unit") or unit
    return unit


def _missing_codes(stored_name: str, context: ReadContext) -> list[float]:
    setting = context.option("missing") or ()
    if not isinstance(setting, dict):
        return list(setting)
    return [code for column, codes in setting.items() if _stored_name(column) == stored_name for code in codes]


def renumber_lanes(rows: Rows, lane: pl.Series) -> pl.Series:
    """Convert the file's lane numbers to roadlake's, by the `lanes` setting."""
    setting = rows.table.context.option("lanes") or {}
    mapping = {theirs: ours for theirs, ours in setting.items() if isinstance(theirs, int)}
    return lane.replace(mapping) if mapping else lane


def of_lane(rows: Rows, station: pl.Series, lane: pl.Series | int) -> Columns:
    """Identify a detector that has no name by its station and lane.

    Args:
        rows: A block of the table.
        station: Each row's station ID, as text.
        lane: Each row's lane, or one lane for all rows. Lane 1 is the left lane, and 0 is the whole station. The file's
            `lanes` setting is applied.

    Returns:
        The columns `station_id`, `lane` and `detector_id`, which is "<station>:<lane>".
    """
    if isinstance(lane, int):
        lane = pl.repeat(lane, len(station), dtype=pl.Int32, eager=True)
    lane = renumber_lanes(rows, lane)
    return {"station_id": station, "lane": lane, "detector_id": station + ":" + lane.cast(pl.String)}


def readings(
    rows: Rows,
    times: pl.DataFrame,
    detectors: Iterable[Mapping[str, pl.Series]],
    interval_s: int | None = None,
    stamp: str = "start",
) -> Batch:
    """Build the batch of a block: one reading for each valid row and each detector that has a value in it.

    Call it last, when all columns of the block have been parsed and the bad rows are known.

    Args:
        rows: A block of the table.
        times: What `rows.times` returned.
        detectors: The columns of each detector in a row: `detector_id`, at least one measurement under its stored name
            and, if known, `station_id` and `lane`. A table with one detector per row passes a list of one.
        interval_s: The length of an interval in seconds. With None it is inferred. The file's setting overrides it.
        stamp: Whether the times are the "start" or the "end" of their interval. The file's setting overrides it.
    """
    context = rows.table.context
    valid = rows.valid
    frames = []
    value_masks = []
    for columns in detectors:
        frame = times.with_columns(**columns)
        present = [pl.col(name).is_not_null() for name in MEASURES if name in frame]
        has_value = frame.select(pl.any_horizontal(present)).to_series()
        frames.append(frame.filter(valid & has_value))
        value_masks.append(has_value)
    result = pl.concat(frames, how="diagonal_relaxed")
    interval_s = context.option("interval_s") or interval_s
    if interval_s:
        result = result.with_columns(interval_s=pl.lit(interval_s, pl.Int32))
    row_has_value = pl.select(pl.any_horizontal(value_masks)).to_series()
    if context.option("volume_unit") == "vph" and "volume" in result.columns:
        result = _counts_from_rates(result)
    stamp = context.option("stamp") or stamp
    if stamp == "within":
        result = _at_interval_starts(result, context)
    return rows.batch(row_has_value, readings=result, stamp="end" if stamp == "end" else "start")


def _counts_from_rates(readings: pl.DataFrame) -> pl.DataFrame:
    if "interval_s" not in readings.columns or readings["interval_s"].has_nulls():
        raise Unreadable(
            'volume_unit = "vph" needs the length of every interval; set interval_s in its [[source]] block'
        )
    return readings.with_columns((pl.col("volume") * pl.col("interval_s") / SECONDS_PER_HOUR).round(UNIT_DECIMALS))


def _at_interval_starts(readings: pl.DataFrame, context: ReadContext) -> pl.DataFrame:
    """Move each time back to the start of its interval on the local clock. `clock_offset_s` is subtracted later."""
    if readings.is_empty():
        return readings
    clock_offset_us = round((context.option("clock_offset_s") or 0) * MICROSECONDS)
    wall_us = readings["ts"].to_physical() + utc_offsets_us(readings["ts"], context.zone) - clock_offset_us
    elapsed_us = wall_us % (context.option("interval_s") * MICROSECONDS)
    return readings.with_columns((pl.col("ts", "ts_late").to_physical() - elapsed_us).cast(TIMESTAMP))
