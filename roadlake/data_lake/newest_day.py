"""Which days are real days of data, and which of them is the newest.

One row makes a day in the lake: a row with a wrong year, or the 00:00 row that closes yesterday's file. Such a stray
day is stored and computed like any other. But it is not "the newest day", for the index page, `newest_day()`,
`repair_list()`, a run's summary or the planner. Only the records are read here, and no table.
"""

from collections.abc import Sequence
from datetime import date, timedelta
from statistics import median_high
from typing import Literal

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Record
from roadlake.data_lake.tables.ingest import DETECTOR_HOURS, DETECTORS_SEEN, PROBE_POINTS, READINGS

StrayReason = Literal[
    "empty",  # its rows were withdrawn
    "future",  # it had not begun when it was read
    "fragment",  # it has next to nothing of a usual day
    "unfinished",  # it was still going on when it was read, and most of it has not come since
]

COMPARED_DAYS = 7  # a usual day is the median of this many days of data before it
MAX_FRAGMENT_SHARE = 0.05  # of a usual day: about an hour
MAX_UNFINISHED_SHARE = 0.5


def newest_day(site: Site, step: str = "ingest") -> date | None:
    """Return the newest day of which the step has a result, apart from stray days. They count only if all days are."""
    strays = stray_days(site)
    if len(strays) == len(site.lake.days("ingest")):
        strays = {}
    return max((day for day in site.lake.days(step) if day not in strays), default=None)


def stray_days(site: Site, first: date = date.min, last: date = date.max) -> dict[date, StrayReason]:
    """Return the stray days from `first` to `last`, each with its reason. No day outside that range is looked at."""
    records = site.lake.records("ingest", first, last)
    has_longer_days = any(_readings_per_detector(record) > 1 for record in records.values())
    strays: dict[date, StrayReason] = {}
    earlier: list[Record] = []
    for day, record in records.items():
        if record.fingerprint is None:  # rolled back to nothing
            continue
        if not record.rows(READINGS.name) and not record.rows(PROBE_POINTS.name):
            strays[day] = "empty"
        elif record.written_at < site.midnight(day):
            strays[day] = "future"
        elif has_longer_days and _readings_per_detector(record) == 1:
            strays[day] = "fragment"
        else:
            share = _share_of_usual(record, earlier[-COMPARED_DAYS:])
            if share < MAX_FRAGMENT_SHARE:
                strays[day] = "fragment"
            elif share < MAX_UNFINISHED_SHARE and record.written_at < site.midnight(day + timedelta(1)):
                strays[day] = "unfinished"
            earlier.append(record)  # even a fragment, so that a site which has shrunk for good gets a new usual day
    return strays


def _share_of_usual(record: Record, earlier: Sequence[Record]) -> float:
    """Return the size of a day of `ingest` over the median of earlier ones, or 1 if there is nothing to compare with.

    The size is the hours in which detectors reported, which a new interval does not change. Days of format 1 lack
    that table, and a site may have only probes.
    """
    for table in (DETECTOR_HOURS, READINGS, PROBE_POINTS):
        is_lacking = table is DETECTOR_HOURS and record.rows(READINGS.name) and not record.rows(table.name)
        usual = median_high([other.rows(table.name) for other in earlier] or [0])
        if usual and not is_lacking:
            return record.rows(table.name) / usual
    return 1.0


def _readings_per_detector(record: Record) -> float:
    return record.rows(READINGS.name) / max(record.rows(DETECTORS_SEEN.name), 1)
