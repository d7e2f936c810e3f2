"""Fills whole stations. Each gap goes to the first of these that answers: outages, memory, the selected methods.

Closures and standing queues are then put in, because none of those knows of them.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints, mean_of_known
from roadlake.models.kriging.selection import NO_METHOD, FilledValues
from roadlake.models.kriging.stoppages import EMPTY, infer_stoppages, measured_states, value_in_stoppage
from roadlake.tasks.impute.cleaning import forget_faulty_days, forget_stoppages
from roadlake.tasks.impute.contest import FillContest
from roadlake.tasks.impute.filling import LIKE_DAYS, METHOD_NAMES, STOPPAGE, GroupedReadings, fill_groups, overlay
from roadlake.tasks.impute.groups import FillGroup
from roadlake.tasks.impute.memory import recall_levels
from roadlake.tasks.impute.outages import fill_outages, uncovered_steps
from roadlake.tasks.shared.scores import Score

HISTORY_METHODS = ("auto", "history_kriging", "history", "neighbour_regression")  # these use a station's past
STOPPAGE_RELATIVE_SD = 0.02  # of the station's mean, inside a stoppage; a few vehicles may still pass
DOUBTFUL_RELATIVE_SD = 0.7  # where the station may be inside it or not; ±1.645 sd then covers both


class FilledStations(NamedTuple):
    """The result of `fill_stations`. Arrays are (station, time)."""

    filled: dict[str, FilledValues]
    scores: list[Score]
    last_good_day: dict[str, date]  # of the stations that were filled from memory
    uncovered: Bools  # the hours that were left empty, because the feed never covers them


def fill_stations(
    readings: GroupedReadings,
    ids: list[str],
    wanted: Mapping[str, Bools],
    from_lanes: Mapping[str, FilledValues],
    contest: FillContest,
) -> FilledStations:
    """Fill the wanted cells of each variable. This changes `readings`, by taking out what would mislead."""
    window = readings.window
    method = window.site.settings.impute.method
    uncovered = uncovered_steps(readings)
    stopped = forget_stoppages(window, readings.values, np.arange(len(ids)))
    if "flow_vph" in from_lanes:  # a closed station with a dead lane has no observed total
        flows = from_lanes["flow_vph"]
        stopped |= (flows.method == METHOD_NAMES.index(STOPPAGE)) & (flows.mean == 0)
    readings = replace(readings, is_erratic=forget_faulty_days(window, readings.values, "station_id", ids))

    filled = fill_outages(readings, ids, wanted)
    for variable in filled.keys() & wanted.keys():
        uncovered &= filled[variable].method == NO_METHOD
    without_own_fill = {variable: cells & ~uncovered for variable, cells in wanted.items()}
    for variable, values in filled.items():
        without_own_fill[variable] &= values.method != METHOD_NAMES.index(LIKE_DAYS)
    last_good_day: dict[str, date] = {}
    if method in HISTORY_METHODS:
        recalled, last_good_day = recall_levels(readings, "station_id", ids, without_own_fill)
        filled = overlay(filled, recalled)

    for variable, values in filled.items():
        without_own_fill[variable] &= values.method == NO_METHOD
    selected, scores = fill_groups(readings, without_own_fill, method, contest)
    filled = overlay(selected, filled)
    for group in readings.groups:
        _fill_stoppages(readings, group, stopped[group.rows], wanted, filled)
    return FilledStations(filled, scores, last_good_day, uncovered)


def _fill_stoppages(
    readings: GroupedReadings,
    group: FillGroup,
    stopped: Bools,
    wanted: Mapping[str, Bools],
    filled: Mapping[str, FilledValues],
) -> None:
    """Replace the filled values of one group's stations wherever these lie in a closure or a standing queue."""
    rows = group.rows

    def today(variable: str) -> Floats:
        return readings.values[variable][-1, rows] if variable in readings.values else np.full(stopped.shape, np.nan)

    measured: Ints = measured_states(today("flow_vph"), today("speed_mph"), today("occupancy"), stopped)
    if not (measured >= EMPTY).any():
        return
    state, is_doubtful = infer_stoppages(measured, group.layout.position_mi, readings.window.grid.step_s)
    for variable, values in filled.items():
        mean = np.where(wanted[variable][rows], values.mean[rows], today(variable))
        sd = values.sd[rows]
        level = mean_of_known(mean, 1)[:, None]
        in_stoppage = value_in_stoppage(variable, mean, state)
        cells = wanted[variable][rows] & np.isfinite(in_stoppage + level)
        sd = np.where(cells & ((in_stoppage == 0) | np.isnan(sd)), STOPPAGE_RELATIVE_SD * level, sd)
        values.sd[rows] = np.where(is_doubtful, np.fmax(sd, DOUBTFUL_RELATIVE_SD * level), sd)
        values.mean[rows] = np.where(cells, in_stoppage, mean)
        values.method[rows] = np.where(cells, METHOD_NAMES.index(STOPPAGE), values.method[rows])
