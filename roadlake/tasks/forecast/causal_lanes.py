"""Which detectors make up a station's total at each moment: the causal form of `false_lanes` and `shared_lanes`.

The lanes of the day before are known. A detector that is new on the day must earn its place:

- If it sees the same vehicles as another, it only stands in for that one.
- If it is a lane of the inventory, or its station is new as well, it counts at once.
- Otherwise it counts once it has seen vehicles in a few intervals, which a stray row or a padded lane never does.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from roadlake.models.arrays import Bools, Floats
from roadlake.models.counting.shared_lanes import (
    COMPARED_INTERVAL_S,
    MAX_TWIN_DISPERSION,
    dispersion_so_far,
    needs_stand_in,
)
from roadlake.models.means import group_sums
from roadlake.tasks.prepare.detectors import LANE, float_column, group_numbers
from roadlake.tasks.shared.strays import MAX_STRAY_READINGS
from roadlake.units import SECONDS_PER_HOUR


def count_lanes_once(detectors: pl.DataFrame, reported: Bools, values: Sequence[Floats], step_s: float) -> Bools:
    """Return whether each detector belongs to its station's total, and blank its `values` where it does not.

    Args:
        detectors: A chunk's detectors, with `was_left_out` for those that were in no total on the day before.
        reported: (detector, interval) whether it sent anything, usable or not. The result has the same shape.
        values: The usable values, with the flow first. A stand-in's are moved to the detector that it stands in for.
        step_s: The length of an interval.
    """
    is_expected = np.repeat(detectors["known_before"].to_numpy()[:, None], reported.shape[1], axis=1)
    station = group_numbers(detectors, "station")
    if not is_expected.all():
        is_expected |= _has_earned_place(detectors, reported, values)
        for rows in _rows_that_may_share_lanes(detectors):
            _use_stand_ins(detectors, rows, reported, is_expected, values, step_s)

    # A detector of the whole station beside detectors of its lanes would count every vehicle twice.
    lane = float_column(detectors, "lane")[:, None]
    if (lane == 0).any():
        lanes_report = group_sums(is_expected & _so_far(reported) & (lane > 0), station) > 0
        is_expected &= ~((lane == 0) & lanes_report[station])
    for array in values:
        array[~is_expected] = np.nan
    return is_expected


def _so_far(condition: Bools) -> Bools:
    return np.logical_or.accumulate(condition, axis=-1)


def _has_earned_place(detectors: pl.DataFrame, reported: Bools, values: Sequence[Floats]) -> Bools:
    station = group_numbers(detectors, "station")
    lane = float_column(detectors, "lane")[:, None]
    listed_lanes = float_column(detectors, pl.when(pl.col("lanes") > 0).then("lanes"))[:, None]
    has_reported = _so_far(reported)
    total_reports = (group_sums(has_reported & ~(lane > 0), station) > 0)[station]
    is_listed_lane = (lane > 0) & (lane <= listed_lanes) & ~total_reports

    station_has_reported = (group_sums(has_reported, station) > 0)[station]
    came_first = ~_so_far(station_has_reported & ~has_reported)
    is_new_station = ~(pl.col("known_before") | pl.col("was_left_out")).any().over("station_id") & ~pl.col("retired")
    is_founder = came_first & detectors.select(is_new_station).to_numpy() & ~(lane > listed_lanes)
    keeps_reporting = reported | (np.cumsum(reported, axis=1) > MAX_STRAY_READINGS)

    sees_vehicles = (values[0] > 0) | (np.isnan(values[0]) & np.any([array > 0 for array in values[1:]], axis=0))
    is_proven = np.cumsum(sees_vehicles, axis=1) > MAX_STRAY_READINGS
    return (is_listed_lane & has_reported) | (is_founder & keeps_reporting) | is_proven


def _rows_that_may_share_lanes(detectors: pl.DataFrame) -> list[list[int]]:
    """The rows of each lane number that a new detector shares with another. The known ones come first."""
    rows = detectors.with_row_index("row").sort("known_before", descending=True, maintain_order=True)
    lanes = rows.group_by("station_id", LANE).agg("row", has_new=~pl.col("known_before").all())
    return lanes.filter("has_new", pl.col("row").list.len() > 1)["row"].to_list()


def _use_stand_ins(
    detectors: pl.DataFrame,
    rows: list[int],
    reported: Bools,
    is_expected: Bools,
    values: Sequence[Floats],
    step_s: float,
) -> None:
    """Change `is_expected` and `values` for the detectors of one lane number, or for those without any."""
    has_number = detectors["lane"][rows[0]] is not None
    own_flow_vph = {row: values[0][row].copy() for row in rows}
    first_report = {row: np.append(reported[row], True).argmax() for row in rows}
    rows = sorted(rows, key=lambda row: -1 if detectors["known_before"][row] else first_report[row])
    is_main = {row: np.ones(reported.shape[1], bool) for row in rows}
    is_replaced = {row: np.zeros(reported.shape[1], bool) for row in rows}
    for position, row in enumerate(rows):
        if detectors["known_before"][row]:
            continue
        has_begun = _so_far(reported[row])
        for main in rows[:position]:
            if not has_number:
                has_ended = ~_so_far(reported[main] & np.append(False, has_begun[:-1])) & ~reported[main]
                stands_in = has_ended & ~is_replaced[main] & is_expected[main]
            elif detectors["was_left_out"][row] and detectors["known_before"][main]:
                stands_in = has_begun.copy()  # twins on the day before
            else:
                stands_in = ~_count_differently(own_flow_vph[main], own_flow_vph[row], step_s)
            stands_in &= has_begun & is_main[row] & is_main[main]
            lacks_values = np.all([np.isnan(array[main]) for array in values], axis=0)
            is_moved = stands_in & (needs_stand_in(values[0][main], values[0][row], step_s) | lacks_values)
            for array in values:
                array[main, is_moved] = array[row, is_moved]
            is_expected[main] |= stands_in & is_expected[row]
            is_expected[row] &= ~stands_in
            is_main[row] &= ~stands_in
            is_replaced[main] |= stands_in


def _count_differently(flow_vph: Floats, other_vph: Floats, step_s: float) -> Bools:
    """(interval,) whether the two have shown different vehicles, by the last whole block of intervals."""
    block = max(1, round(COMPARED_INTERVAL_S / step_s))
    blocks = len(flow_vph) // block
    volume, other_volume = (
        flow[: blocks * block].reshape(blocks, block).sum(axis=1) * step_s / SECONDS_PER_HOUR
        for flow in (flow_vph, other_vph)
    )
    differ = np.append(False, dispersion_so_far(volume, other_volume) > MAX_TWIN_DISPERSION)
    return differ[(np.arange(len(flow_vph)) + 1) // block]
