"""What can only be judged over a whole table: the repeated hour, the unit of occupancy, and too many rejects."""

from collections.abc import Iterator

import polars as pl

from roadlake.data_lake.readers.base import Batch, ReadContext, Unreadable
from roadlake.data_lake.readers.clock import RepeatedHour

MAX_REJECTED_ROWS = 1_000_000
_MIN_HOPELESS_ROWS = 20  # this many rejected rows and no good one: the fault is the file's, not the rows'
# Shares of the occupancies above 0 that are also above 100%. A faulty lane or two give few, a wrong unit most.
_WRONG_UNIT_SHARE, _DOUBTFUL_UNIT_SHARE = 0.5, 0.1
_ENOUGH_VALUES = 100
_UNIT_CURE = (
    "so the unit looks wrong: `occupancy` is a fraction from 0 to 1 and `occupancy_pct` a percentage. Rename the "
    'column, or set occupancy_unit = "percent" (or "fraction", or "permille") in a [[source]] block for this file'
)


def checked(batches: Iterator[Batch], context: ReadContext) -> Iterator[Batch]:
    """A table's batches, then one with the readings of the repeated hour. Raises `Unreadable` for a faulty table."""
    repeated_hour, occupancy = RepeatedHour(), _OccupancyCheck()
    rejected = used = 0
    first_fault, stamp = "", "start"
    for batch in batches:
        if batch.rejected is not None and batch.rejected.height:
            first_fault = first_fault or "line {}: {}".format(*batch.rejected.row(0))
            rejected += batch.rejected.height
        used += batch.rows - batch.empty
        if rejected > MAX_REJECTED_ROWS:
            raise Unreadable(f"more than {MAX_REJECTED_ROWS:,} rows cannot be read, the limit; {first_fault}")
        if batch.readings is not None:
            occupancy.see(batch.readings)
            batch.readings, stamp = repeated_hour.sift(batch.readings), batch.stamp
        yield batch
    if used == rejected >= _MIN_HOPELESS_ROWS:
        raise Unreadable(f"none of its {rejected:,} rows can be read; {first_fault}")
    yield Batch(
        readings=repeated_hour.settle(),
        stamp=stamp,
        warnings=[] if context.option("occupancy_unit") else occupancy.warnings(),
    )


class _OccupancyCheck:
    """Tells a wrong unit from a few implausible values, over a whole file."""

    def __init__(self) -> None:
        self._positive = self._above_one_percent = self._above_full = 0

    def see(self, frame: pl.DataFrame) -> None:
        if "occupancy" in frame.columns:
            self._positive += int((frame["occupancy"] > 0).sum())
            self._above_one_percent += int((frame["occupancy"] > 0.01).sum())
            self._above_full += int((frame["occupancy"] > 1).sum())

    def warnings(self) -> list[str]:
        """Raises `Unreadable` where the unit is surely wrong."""
        if self._positive >= _ENOUGH_VALUES and not self._above_one_percent:
            return [f"no occupancy is above 1%, {_UNIT_CURE}"]
        share = self._above_full / max(self._positive, 1)
        message = f"{self._above_full:,} of {self._positive:,} occupancies are above 100%, {_UNIT_CURE}"
        if share > _WRONG_UNIT_SHARE:
            raise Unreadable(message)
        return [message] if share > _DOUBTFUL_UNIT_SHARE else []
