"""Fills the groups of a set of rows, which may be stations or lanes, one variable at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from roadlake.models.arrays import Bools, Floats
from roadlake.models.kriging import METHODS
from roadlake.models.kriging.auto import Filled, fill
from roadlake.models.kriging.gaps import Gaps
from roadlake.models.threads import in_threads
from roadlake.tasks.impute.choice import Choice, choose
from roadlake.tasks.impute.days import Days
from roadlake.tasks.impute.groups import Group
from roadlake.tasks.shared.scores import Score

VARIABLES = ("speed_mph", "flow_vph", "occupancy", "saturation")
METHOD_NAMES = tuple(METHODS)


@dataclass(frozen=True)
class Readings:
    days: Days
    groups: Sequence[Group]
    values: Mapping[str, Floats]  # (day, row, time) by variable, today last
    speed_mph: Floats | None  # (day, station, time)
    station_of_row: np.ndarray

    def gaps(self, variable: str, group: Group) -> Gaps:
        values = self.values[variable][:, group.rows]
        gaps = Gaps(values[-1], self.days.grid.step_s, group.layout, values[:-1], history_weight=self.days.weights)
        if self.speed_mph is None:
            return gaps
        speed_mph = self.speed_mph[:, self.station_of_row[group.rows]]
        return replace(gaps, speed_mph=speed_mph[-1], past_speed_mph=speed_mph[:-1])


def nothing_filled(shape: tuple[int, ...]) -> Filled:
    return Filled(np.full(shape, np.nan, np.float32), np.full(shape, np.nan, np.float32), np.full(shape, -1, np.int8))


def fill_rows(readings: Readings, wanted: Mapping[str, Bools], method: str) -> tuple[dict[str, Filled], list[Score]]:
    """The `wanted` (row, time) cells of each variable, with `method` as an index into `METHOD_NAMES`.

    Occupancy has no error bar to calibrate, so it follows the verdict on the first variable and saves a trial.
    """
    filled: dict[str, Filled] = {}
    choices: dict[str, Choice] = {}
    for variable in (name for name in VARIABLES if name in wanted):
        if variable != "occupancy" or not choices:
            choices[variable] = _choose(readings, variable, method)
        choice = choices.get(variable) or next(iter(choices.values()))
        filled[variable] = _fill(readings, variable, wanted[variable], choice)
    return filled, [row for choice in choices.values() for row in choice.scores]


def _choose(readings: Readings, variable: str, method: str) -> Choice:
    reporting = np.isfinite(readings.values[variable][-1]).any(axis=1)
    live = [int(reporting[group.rows].sum()) for group in readings.groups]
    return choose(
        readings.groups, live, lambda group: readings.gaps(variable, group), variable, readings.days.today, method
    )


def _fill(readings: Readings, variable: str, wanted: Bools, choice: Choice) -> Filled:
    filled = nothing_filled(wanted.shape)

    def fill_group(number: int) -> None:
        group, verdict = readings.groups[number], choice.verdicts[number]
        mean, sd, method = fill(replace(readings.gaps(variable, group), wanted=wanted[group.rows]), verdict)
        filled.mean[group.rows], filled.sd[group.rows] = mean, sd
        filled.method[group.rows] = np.array([*map(METHOD_NAMES.index, verdict.methods), -1])[method]

    in_threads(fill_group, [number for number, group in enumerate(readings.groups) if wanted[group.rows].any()])
    return filled
