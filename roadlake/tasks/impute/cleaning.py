"""Takes out of the arrays what would mislead the methods: closures, faulty detectors, and a road with other lanes."""

from collections.abc import Mapping

import numpy as np
import polars as pl
from scipy.ndimage import maximum_filter1d

from roadlake.data_lake.tables.prepare import DETECTOR_FAULTS
from roadlake.models.arrays import Bools, Floats, Ints, centred_window
from roadlake.models.kriging.stoppages import find_stoppages
from roadlake.models.means import group_sums
from roadlake.tasks.impute.days import HistoryWindow
from roadlake.tasks.shared.network import days_with_other_lanes

STOPPAGE_MARGIN_S = 900.0  # traffic is unusual for about this long before and after a stoppage
MIN_FAULTY_SHARE = 0.5  # of a day; if a fault masked this much, the rest of the day is not trusted either
MIN_ERRATIC_DAYS = 3  # of the earlier days. A station with so many faults also has short ones that were not found.

# The variables that are wrong, by the value of `detector_faults.masked`.
_WRONG_VARIABLES = {
    "counts": ("flow_vph",),
    "speeds": ("speed_mph",),
    "all": ("flow_vph", "speed_mph", "occupancy", "saturation"),
}


def forget_stoppages(window: HistoryWindow, values: Mapping[str, Floats], station_of_row: Ints) -> Bools:
    """Blank each station in the earlier days' stoppages, and return today's stoppages as (row, time).

    `values` are (day, row, time), with today last. A closed lane blanks all of its station's, which carry its traffic.
    """
    step_s = window.grid.step_s
    stopped = np.zeros(next(iter(values.values())).shape, bool)
    if "flow_vph" in values:
        stopped = find_stoppages(values["flow_vph"], np.append(window.day_weights == 1, True), step_s)
    for day in np.flatnonzero(stopped[:-1].any(axis=(1, 2))):
        at_station = group_sums(stopped[day], station_of_row) > 0
        unusual = maximum_filter1d(at_station, centred_window(2 * STOPPAGE_MARGIN_S, step_s))[station_of_row]
        for array in values.values():
            array[day, unusual] = np.nan
    return stopped[-1].copy()


def forget_faulty_days(
    window: HistoryWindow, values: Mapping[str, Floats], key: str, ids: list[str]
) -> dict[str, Bools]:
    """Blank what is left of a day that was mostly masked for a fault: those hours only had too little evidence.

    Returns for each variable which (row,) are erratic, since it was masked for a part of several earlier days.
    """
    row_of = {name: row for row, name in enumerate(ids)}
    min_s = MIN_FAULTY_SHARE * window.grid.size * window.grid.step_s
    length_s = (pl.col("ended_at") - pl.col("started_at")).dt.total_seconds()
    days = [*window.earlier_days, window.today]
    has_short_fault = {variable: np.zeros((len(days), len(ids)), bool) for variable in values}
    for number, day in enumerate(days):
        faults = window.site.lake.read(DETECTOR_FAULTS, day).filter(pl.col(key).is_in(ids))
        totals = faults.group_by("station_id", "detector_id", "masked").agg(length_s=length_s.sum())
        for name, masked, total_s in totals.select(key, "masked", "length_s").iter_rows():
            for variable in values.keys() & _WRONG_VARIABLES.get(masked, ()):
                if total_s >= min_s:
                    values[variable][number, row_of[name]] = np.nan
                else:
                    has_short_fault[variable][number, row_of[name]] = True
    return {variable: by_day[:-1].sum(axis=0) >= MIN_ERRATIC_DAYS for variable, by_day in has_short_fault.items()}


def forget_other_lane_counts(window: HistoryWindow, values: Mapping[str, Floats], station_ids: pl.Series) -> None:
    """Blank each lane on the days on which its station, one of (lane,) `station_ids`, had another number of lanes."""
    changes = days_with_other_lanes(window.site, window.today, window.earlier_days)
    for (day,), stations in changes.group_by("day"):
        rows = station_ids.is_in(stations["station_id"].implode()).to_numpy()
        for array in values.values():
            array[window.earlier_days.index(day), rows] = np.nan
