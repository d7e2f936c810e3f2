"""What every reader is given, and what it yields."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import polars as pl

from roadlake.data_lake.settings.source import Source

UNIT_DECIMALS = 9  # after a change of unit, so that 12.3% is the same double as 0.123
MAX_MESSAGE_NUMBER = 2**31 - 1
MEASURES = ("volume", "occupancy", "speed_mph", "saturation")

REJECT = pl.Schema({"line": pl.Int64(), "reason": pl.String(), "text": pl.String()})

# Where several files describe one station, the one with the highest `trust` speaks first.
IMPLIED_BY_A_FEED, AGENCY_INVENTORY, USERS_TABLE = 0, 1, 2


class Unreadable(Exception):
    """A whole file cannot be read. The message gives the place, the cause and, if there is one, the cure."""


@dataclass(frozen=True)
class ReadContext:
    """The site's time zone, and the `[[source]]` blocks that match the file, in the order written."""

    timezone: str
    sources: tuple[Source, ...] = ()

    @property
    def zone(self) -> str:
        """The zone of this file's wall-clock stamps."""
        return self.option("timezone") or self.timezone

    def without_maps(self) -> "ReadContext":
        """For a file in a known format: a block with a column map describes some other table."""
        return ReadContext(self.timezone, tuple(source for source in self.sources if not source.columns))

    def option(self, key: str) -> Any:
        """What the first block that sets `key` says, else None."""
        return next((getattr(source, key) for source in self.sources if key in source.model_fields_set), None)


@dataclass
class Batch:
    """One piece of a file. Of its `rows` input rows, some are rejected, empty or duplicates; the rest are used.

    Each frame has those columns that the reader knows of `POLLS`, `PROBE_POINTS`, `STATION_LISTINGS`,
    `DETECTOR_LISTINGS` and `EDGE_LISTINGS` in tables/ingest.py. Readings need `detector_id`, `ts` and a measurement:
    without `station_id` the inventory places them, and without `interval_s` it is inferred.
    """

    readings: pl.DataFrame | None = None
    probes: pl.DataFrame | None = None
    stations: pl.DataFrame | None = None
    detectors: pl.DataFrame | None = None
    edges: pl.DataFrame | None = None
    rejected: pl.DataFrame | None = None
    rows: int = 0
    empty: int = 0
    duplicates: int = 0
    stamp: str = "start"  # which end of the interval `readings.ts` is
    warnings: list[str] = field(default_factory=list)
    member: str = ""  # the place inside an archive or workbook that `rejected.line` counts in
    format: str = ""


def rejects(rows: Iterable[tuple[int, str, str | None]]) -> pl.DataFrame:
    """A `REJECT` frame from (line, reason, text)."""
    return pl.DataFrame(list(rows), schema=REJECT, orient="row")


def date_in_name(name: str) -> date | None:
    """The last date in a path, written 20200122, 2020-01-22 or 2020_01_22."""
    for year, month, day in reversed(
        re.findall(r"(?<![0-9])((?:19|20)[0-9]{2})[-_]?([01][0-9])[-_]?([0-3][0-9])(?![0-9])", name)
    ):
        try:
            return date(int(year), int(month), int(day))
        except ValueError:
            continue
    return None
