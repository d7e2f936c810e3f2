"""Looks closer at the detectors whose time stamps are not evenly spaced. The rules are in `models/counting`.

`intervals.py` gives each detector one typical interval. For most that is all, and these functions only screen them.
For the others, `find_resent_rows` finds the records that were logged again, and `IntervalChecker` finds each record's
own interval. All rows here are sorted by detector and time, and no two have the same detector and time.
"""

from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import polars as pl

from roadlake.data_lake.readers.base import MEASURES
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import DETECTORS_SEEN
from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.counting import periods, resent
from roadlake.models.counting.zeros import interval_of_sparse_stamps
from roadlake.tasks.ingest.deduplicate import ReadingFlag, has_flag
from roadlake.tasks.ingest.summary import NoteCollector
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.hourly import read_hours_as_received
from roadlake.units import MICROSECONDS

MAX_INFERRED_INTERVAL_S = 3600  # a longer gap is taken for missing data, unless the site's step is as long
_MIN_LONG_GAP_SHARE = 0.15  # if copies have set a detector's typical gap, then at least this share is far longer
_MIN_HOUR_COVERED_S = 600  # an hour of the day before is no evidence with less

CHANGING_NOTE = "the interval changes within the day, so it was inferred piece by piece"
LOST_POLLS_NOTE = (
    "the gaps between records grew but their counts did not, so the polls between them are taken as lost; "
    "if the records are longer now, set `interval_s` in [[source]]"
)


class Stamps:
    """The time stamps of some rows, as arrays.

    Attributes:
        first: (detector + 1,) detector d has the rows `first[d]:first[d + 1]`.
        start_s: (row,) seconds after midnight.
        gap_before_s: (row,) NaN for a detector's first row.
    """

    def __init__(self, rows: pl.DataFrame, midnight_s: float) -> None:
        self.rows = rows
        self.midnight_s = midnight_s
        self.first = np.append(0, rows["detector_id"].rle().struct.field("len").cum_sum()).astype(int)
        self.start_s = (rows["ts"].to_physical().to_numpy() - round(midnight_s * MICROSECONDS)) / MICROSECONDS
        self.gap_before_s = np.diff(self.start_s, prepend=np.nan)
        self.gap_before_s[self.first[:-1]] = np.nan

    @property
    def detectors(self) -> int:
        return len(self.first) - 1

    @cached_property
    def detector(self) -> Ints:
        """(row,) the number of its detector."""
        return np.arange(self.detectors).repeat(np.diff(self.first))

    def of(self, detector: int) -> slice:
        return slice(int(self.first[detector]), int(self.first[detector + 1]))

    def count(self, selected: Bools) -> Ints:
        """(detector,) how many of its rows are selected."""
        return np.diff(np.searchsorted(np.flatnonzero(selected), self.first))

    def has_flag(self, flag: ReadingFlag) -> Bools:
        """(detector,) whether all its rows have the flag."""
        return self.count(~self.rows.select(has_flag(flag)).to_series().to_numpy()) == 0


def find_resent_rows(stamps: Stamps) -> Bools:
    """(row,) whether it is the row before it, logged again. The rows have their stated or typical `interval_s`."""
    interval_s = stamps.rows["interval_s"].to_numpy()
    is_early = stamps.gap_before_s <= np.minimum(interval_s / 2, resent.MAX_DELAY_S)
    is_inferred = stamps.has_flag(ReadingFlag.INTERVAL_FILLED)
    is_doubtful = stamps.count(is_early) > 0
    if is_inferred.any():
        is_late = (stamps.gap_before_s >= 2 * interval_s) & (interval_s <= resent.MAX_DELAY_S)
        is_doubtful |= is_inferred & (stamps.count(is_late) >= _MIN_LONG_GAP_SHARE * np.diff(stamps.first))

    is_resent = np.zeros(stamps.rows.height, bool)
    if is_doubtful.any():
        all_values = stamps.rows.select(MEASURES).to_numpy()
        for detector in np.flatnonzero(is_doubtful).tolist():
            own = stamps.of(detector)
            if is_inferred[detector]:
                is_resent[own] = resent.find_resent(stamps.start_s[own], all_values[own])
            else:
                is_resent[own] = resent.find_resent_within(stamps.start_s[own], all_values[own], interval_s[own])
    return is_resent


@dataclass
class IntervalChecker:
    """Checks the typical intervals of one day's detectors against their values and against the day before.

    Attributes:
        site: The site.
        day: The day of the rows.
        site_interval_s: The most common typical interval on that day.
        uses_previous_day: Whether a result so far could have been different with another day before.
        notes: What was found so far.
    """

    site: Site
    day: date
    site_interval_s: float = np.inf
    uses_previous_day: bool = False
    notes: NoteCollector = field(default_factory=NoteCollector)

    def intervals(self, stamps: Stamps, stamped_at_end: bool = False) -> Floats:
        """(row,) each record's interval. The rows have their stated or typical `interval_s`, and none was resent."""
        interval_s = stamps.rows["interval_s"].to_numpy()
        is_inferred = stamps.has_flag(ReadingFlag.INTERVAL_FILLED) & (np.diff(stamps.first) > periods.MIN_PIECE_GAPS)
        if not is_inferred.any():
            return interval_s
        gap_s = stamps.gap_before_s if stamped_at_end else np.roll(stamps.gap_before_s, -1)
        ids = stamps.rows["detector_id"].gather(stamps.first[:-1])
        typical_s = interval_s[stamps.first[:-1]]
        expected_s = np.array([self._previous_intervals_s.get(name, np.inf) for name in ids])
        has_day_before = np.isfinite(expected_s)
        needs_evidence = typical_s > np.where(has_day_before, expected_s, self.site_interval_s)
        self.uses_previous_day |= bool((is_inferred & (needs_evidence | (typical_s > self.site_interval_s))).any())

        is_uneven = np.zeros(stamps.detectors, bool)
        unusual = np.flatnonzero(periods.differs(gap_s, interval_s))
        if len(unusual):
            volume = stamps.rows["volume"].to_numpy()
            is_uneven = periods.has_uneven_records(stamps.detector, gap_s, volume, stamps.detectors)
            needs_evidence[stamps.detector[periods.steady_runs(gap_s, unusual)[0]]] = True
        omits_zeros = stamps.has_flag(ReadingFlag.ZEROS_OMITTED)

        interval_s = interval_s.copy()
        for detector in np.flatnonzero(is_inferred & (is_uneven | needs_evidence | omits_zeros)).tolist():
            own = stamps.of(detector)
            if is_uneven[detector]:
                interval_s[own] = self._uneven_intervals(ids[detector], stamps.start_s[own], gap_s[own])
                continue
            if omits_zeros[detector]:
                interval_s[own] = interval_of_sparse_stamps(np.diff(stamps.start_s[own]), typical_s[detector])
            if needs_evidence[detector]:
                values = (stamps.rows[own][name].to_numpy() for name in periods.Records._fields[1:])
                records = periods.Records(stamps.start_s[own], *values)
                interval_s[own] = self._intervals_by_piece(ids[detector], records, gap_s[own], interval_s[own.start])
        return interval_s

    def _uneven_intervals(self, name: str, start_s: Floats, gap_s: Floats) -> Floats:
        self.notes.add(CHANGING_NOTE, [name])
        if np.isnan(gap_s[-1]):  # the next stamp is on the next day
            day_s = Grid.whole_day(self.site, self.day, 1).size
            gap_s = np.append(gap_s[:-1], day_s - start_s[-1])
        return periods.uneven_intervals(gap_s, self._max_interval_s)

    def _intervals_by_piece(self, name: str, records: periods.Records, gap_s: Floats, typical_s: float) -> Floats:
        self.uses_previous_day = True
        day_before = self._day_before(name)
        interval_s = periods.find_intervals(
            records, gap_s, typical_s, self._max_interval_s, day_before, self.site_interval_s
        )
        if interval_s.min() < interval_s.max():
            self.notes.add(CHANGING_NOTE, [name])
        starts, stops = periods.steady_runs(gap_s, np.flatnonzero(periods.differs(gap_s, interval_s)))
        if (stops - starts >= periods.MIN_UNASSESSED_RECORDS).any():
            self.notes.add(LOST_POLLS_NOTE, [name])
        return interval_s

    @property
    def _max_interval_s(self) -> float:
        return max(MAX_INFERRED_INTERVAL_S, self.site.settings.step_s)

    @cached_property
    def _previous_intervals_s(self) -> dict[str, float]:
        seen = self.site.lake.read(DETECTORS_SEEN, self.day - timedelta(1), ["detector_id", "interval_s"])
        return dict(seen.drop_nulls().iter_rows())

    @cached_property
    def _previous_hours(self) -> dict[tuple[object, ...], pl.DataFrame]:
        previous_day = self.day - timedelta(1)
        start_s = pl.col("ts").dt.epoch("s") - self.site.midnight(previous_day).timestamp()
        hours = (
            read_hours_as_received(self.site, previous_day)
            .filter(pl.col("reported_s") >= _MIN_HOUR_COVERED_S)
            .sort("ts")
        )
        hours = hours.select("detector_id", start_s, "flow_vph", "occupancy", "speed_mph")
        return hours.partition_by("detector_id", as_dict=True, include_key=False)

    def _day_before(self, name: str) -> periods.DayBefore | None:
        if name not in self._previous_intervals_s or (name,) not in self._previous_hours:
            return None
        hours = periods.Records(*self._previous_hours[name,].to_numpy().T)
        return periods.DayBefore(self._previous_intervals_s[name], hours)


def has_longer_intervals_than_day_before(site: Site, day: date) -> bool:
    """Whether a stored day has a detector that `IntervalChecker` would now compare with the day before."""
    today, day_before = (
        site.lake.read(DETECTORS_SEEN, each, ["detector_id", "interval_s"]) for each in (day, day - timedelta(1))
    )
    both = today.join(day_before, on="detector_id", suffix="_before")
    return bool((both["interval_s"] > both["interval_s_before"]).any())
