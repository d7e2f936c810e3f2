"""Fills the gaps of every group, one variable at a time. The rows of the arrays may be stations or lanes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from roadlake.models.arrays import Bools, Floats
from roadlake.models.kriging import METHODS
from roadlake.models.kriging.gaps import Gaps, reporting_stations
from roadlake.models.kriging.selection import NO_METHOD, FilledValues, fill_gaps
from roadlake.models.threads import in_threads
from roadlake.tasks.impute.contest import FillContest
from roadlake.tasks.impute.days import HistoryWindow
from roadlake.tasks.impute.groups import FillGroup
from roadlake.tasks.impute.selection import GroupSelections, select_for_groups
from roadlake.tasks.shared.scores import Score

VARIABLES = ("speed_mph", "flow_vph", "occupancy", "saturation")
LIKE_DAYS = "like_days"
STOPPAGE = "stoppage"
METHOD_NAMES = (*METHODS, LIKE_DAYS, STOPPAGE)  # the last two each fill one kind of gap, and cannot be selected


@dataclass(frozen=True)
class GroupedReadings:
    """The readings of all stations, or of all lanes, and the groups into which they fall. Today is the last day."""

    window: HistoryWindow
    groups: Sequence[FillGroup]
    values: Mapping[str, Floats]  # (day, row, time) for each variable
    is_erratic: Mapping[str, Bools] | None = None  # (row,) for each variable

    def gaps(self, variable: str, group: FillGroup) -> Gaps:
        """One group's readings of one variable, as the methods take them."""
        values = self.values[variable][:, group.rows]
        gaps = Gaps(
            values=values[-1],
            step_s=self.window.grid.step_s,
            layout=group.layout if variable == "flow_vph" else replace(group.layout, size=None),  # sizes are of flows
            history=values[:-1],
            history_weight=self.window.day_weights,
            is_erratic=self.is_erratic[variable][group.rows] if self.is_erratic else None,
        )
        if "speed_mph" not in self.values:
            return gaps
        speed_mph = self.values["speed_mph"][:, group.rows]
        return replace(gaps, speed_mph=speed_mph[-1], past_speed_mph=speed_mph[:-1])


def nothing_filled(shape: tuple[int, ...]) -> FilledValues:
    """Arrays of this shape in which no cell is filled yet."""
    return FilledValues(
        mean=np.full(shape, np.nan, np.float32),
        sd=np.full(shape, np.nan, np.float32),
        method=np.full(shape, NO_METHOD, np.int8),
    )


def overlay(filled: dict[str, FilledValues], better: Mapping[str, FilledValues]) -> dict[str, FilledValues]:
    """Copy the cells that are filled in `better` into `filled`, and return it."""
    for variable, values in better.items():
        is_filled = values.method != NO_METHOD
        for target, source in zip(filled.setdefault(variable, values), values, strict=True):
            np.copyto(target, source, where=is_filled)
    return filled


def fill_groups(
    readings: GroupedReadings, wanted: Mapping[str, Bools], method: str, contest: FillContest
) -> tuple[dict[str, FilledValues], list[Score]]:
    """Select the methods for each variable, and fill its gaps.

    Args:
        readings: The readings and their groups.
        wanted: For each variable to fill, a (row, time) mask of its gaps.
        method: The setting: `auto`, or the name of a method that is to rank first.
        contest: The selections that stand. It receives the new ones.

    Returns:
        Each variable's filled values, whose `method` is an index into `METHOD_NAMES`, and the rows for `scores`.
    """
    filled = {}
    selections: dict[str, GroupSelections] = {}
    scores = []
    for variable in VARIABLES:
        if variable not in wanted:
            continue
        if variable == "occupancy" and selections:
            # Occupancy has no stored sd to calibrate, so it saves a validation and follows the first variable.
            selections[variable] = next(iter(selections.values()))
        else:
            selections[variable] = _select_for_variable(readings, variable, method, contest)
            scores += selections[variable].scores
        filled[variable] = _fill_variable(readings, variable, wanted[variable], selections[variable])
    return filled, scores


def _select_for_variable(
    readings: GroupedReadings, variable: str, method: str, contest: FillContest
) -> GroupSelections:
    reporting = reporting_stations(readings.values[variable][-1])
    gaps_of = partial(readings.gaps, variable)
    return select_for_groups(readings.groups, reporting, gaps_of, variable, readings.window.today, method, contest)


def _fill_variable(
    readings: GroupedReadings, variable: str, wanted: Bools, selections: GroupSelections
) -> FilledValues:
    filled = nothing_filled(wanted.shape)

    def fill_group(number: int) -> None:
        group = readings.groups[number]
        selection = selections.by_group[number]
        result = fill_gaps(replace(readings.gaps(variable, group), wanted=wanted[group.rows]), selection)
        # From an index into the selection's methods to one into `METHOD_NAMES`. `NO_METHOD`, −1, picks the last entry.
        method_indices = np.array([*map(METHOD_NAMES.index, selection.methods), NO_METHOD])
        filled.mean[group.rows] = result.mean
        filled.sd[group.rows] = result.sd
        filled.method[group.rows] = method_indices[result.method]

    groups_with_gaps = [number for number, group in enumerate(readings.groups) if wanted[group.rows].any()]
    in_threads(fill_group, groups_with_gaps)
    return filled
