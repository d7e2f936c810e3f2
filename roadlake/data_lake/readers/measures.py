"""What the readers of detector tables share: units, missing-value codes, and one reading per row and detector."""

from collections.abc import Iterable, Mapping

import polars as pl

from roadlake.data_lake.readers.base import MEASURES, UNIT_DECIMALS, Batch
from roadlake.data_lake.readers.rows import Rows
from roadlake.units import KM_PER_MILE

_FULL_OCCUPANCY = {"fraction": 1.0, "percent": 100.0, "permille": 1000.0}

Columns = dict[str, pl.Series]


def measure(rows: Rows, ours: str, theirs: str | int, speed_codes: tuple[float, float] | None = None) -> Columns:
    """The column `theirs` as a stored measurement, given our name for it, such as `speed_kmh`.

    A speed outside the open range `speed_codes` is the format's code for none.
    """
    context = rows.table.context
    name, divisor = _stored_as(ours), 1.0
    if ours == "volume":
        values = rows.count(theirs)
    elif ours.startswith("speed"):
        values = rows.number(theirs)
        divisor = KM_PER_MILE if (context.option("speed_unit") or ours[-3:]) == "kmh" else 1.0
        if speed_codes:
            values = values.set(~values.is_between(*speed_codes, closed="none").fill_null(True), None)
    else:
        unit = context.option("occupancy_unit") if name == "occupancy" else None
        divisor = _FULL_OCCUPANCY[unit or ("fraction" if name == ours else "percent")]
        values = rows.number(theirs, percent=divisor / 100)
    codes = context.option("missing") or ()
    if isinstance(codes, dict):
        codes = [code for key, listed in codes.items() if _stored_as(key) == name for code in listed]
    if codes:
        values = values.set(values.is_in(list(codes)).fill_null(False), None)
    return {name: values if divisor == 1 else (values / divisor).round(UNIT_DECIMALS)}


def _stored_as(ours: str) -> str:
    return "speed_mph" if ours == "speed_kmh" else ours.removesuffix("_pct")


def our_lane(rows: Rows, lane: pl.Series) -> pl.Series:
    """Their lane numbers as ours, by the `lanes` setting."""
    lanes = rows.table.context.option("lanes")
    return lane.replace(lanes) if lanes else lane


def of_lane(rows: Rows, station: pl.Series, lane: pl.Series | int) -> Columns:
    """The IDs of a detector that has no name of its own."""
    if isinstance(lane, int):
        lane = pl.repeat(lane, len(station), dtype=pl.Int32, eager=True)
    lane = our_lane(rows, lane)
    return {"station_id": station, "lane": lane, "detector_id": station + ":" + lane.cast(pl.String)}


def readings(
    rows: Rows,
    times: pl.DataFrame,
    detectors: Iterable[Mapping[str, pl.Series]],
    interval_s: int | None = None,
    stamp: str = "start",
) -> Batch:
    """One reading for each good row and each of its `detectors` that has a value. Settings override the defaults."""
    context = rows.table.context
    frames = [times.with_columns(**columns) for columns in detectors]
    has_value = [
        frame.select(pl.any_horizontal(pl.col(m).is_not_null() for m in MEASURES if m in frame)) for frame in frames
    ]
    good = rows.good
    long = pl.concat(
        [frame.filter(good & filled.to_series()) for frame, filled in zip(frames, has_value, strict=True)],
        how="diagonal_relaxed",
    )
    if interval_s := context.option("interval_s") or interval_s:
        long = long.with_columns(interval_s=pl.lit(interval_s, pl.Int32))
    filled = pl.select(pl.any_horizontal(filled.to_series() for filled in has_value)).to_series()
    return rows.batch(filled, readings=long, stamp=context.option("stamp") or stamp)
