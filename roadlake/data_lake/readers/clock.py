"""Wall-clock stamps as instants, on the days when clocks change too."""

import numpy as np
import polars as pl

from roadlake.data_lake.tables.table import TIMESTAMP

_JUMP_US = 20 * 60 * 10**6  # a step against the file's order longer than this is the clock going back
_MAX_JUMPS = 3  # of a file that holds everything twice; one with more is in no order of time


def localise(wall: pl.Series, zone: str) -> pl.DataFrame:
    """`ts`, NULL in the hour that spring skips; and `ts_late`, the second pass of the hour that autumn repeats."""
    early, late = (
        wall.dt.replace_time_zone(zone, ambiguous=which, non_existent="null").dt.convert_time_zone("UTC")
        for which in ("earliest", "latest")
    )
    return pl.select(ts=early, ts_late=pl.when(late != early).then(late))


class RepeatedHour:
    """Holds back the readings of a file that fall in the repeated hour, and dates them when the file has ended."""

    def __init__(self) -> None:
        self._held: list[pl.DataFrame] = []
        self._bounds: list[int] = []

    def sift(self, readings: pl.DataFrame) -> pl.DataFrame:
        """The readings whose time is certain."""
        if "ts_late" not in readings.columns:
            return readings
        if readings["ts_late"].count():
            self._held.append(readings.filter(pl.col("ts_late").is_not_null()))
            readings = readings.filter(pl.col("ts_late").is_null())
        if readings.height:
            micros = readings["ts"].to_physical().to_numpy()
            self._bounds += [micros.min(), micros.max()]
        return readings.drop("ts_late")

    def settle(self) -> pl.DataFrame | None:
        if not self._held:
            return None
        held = pl.concat(self._held, how="diagonal_relaxed")
        parts = []
        for rows in held.group_by("detector_id", pl.col("ts").dt.year().alias("year"), maintain_order=True):
            micros = rows[1]["ts"].to_physical().to_numpy()
            opens_file = bool(self._bounds) and min(self._bounds) > micros.max()
            late = pl.Series(second_pass(micros, opens_file))
            parts.append(rows[1].with_columns(ts=pl.when(late).then("ts_late").otherwise("ts").cast(TIMESTAMP)))
        return pl.concat(parts).drop("ts_late")


def second_pass(micros: np.ndarray, opens_file: bool) -> np.ndarray:
    """Which of one detector's stamps in the repeated hour, given in file order, belong to its second pass.

    A file in time order (either way) jumps once between the passes. In any other order, two passes show as
    stamps that come twice. An hour that appears once is the first pass, unless the file starts with it and goes on.
    """
    steps = np.diff(micros)
    newest_first = (steps < 0).sum() > max((steps > 0).sum(), 1)
    jumps = (steps if newest_first else -steps) > _JUMP_US
    if 0 < jumps.sum() <= _MAX_JUMPS:
        passes = np.concatenate([[0], np.cumsum(jumps)])
        return (passes % 2 == 1) != newest_first
    repeats = ~pl.Series(micros).is_first_distinct().to_numpy()
    if 3 * repeats.sum() >= len(micros):
        return repeats
    return np.full(len(micros), opens_file)
