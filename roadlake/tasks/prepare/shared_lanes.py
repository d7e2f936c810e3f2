"""A station's total is by lane, not by detector ID: detectors of the same vehicles are counted once.

They are the old and the new ID of replaced equipment, or twins that report side by side. One of them, the latest to
count, stands for the lane and stays in the station's total. The others are its stand-ins, and give it the steps that
it lacks. Detectors with one lane number are taken to be such, unless their counts show different vehicles. Detectors
of unknown lanes add up, unless one began after another had ended.

These columns are added to the detectors' frame:

    stands_in_for   for a stand-in, the detector that stands for its lane
    is_twin         a stand-in that counted at the same time as that detector
"""

from collections.abc import Sequence
from datetime import date, datetime, timedelta
from itertools import combinations

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.models.arrays import Floats
from roadlake.models.counting.shared_lanes import (
    COMPARED_INTERVAL_S,
    MAX_TWIN_DISPERSION,
    dispersion_so_far,
    needs_stand_in,
)
from roadlake.models.regularise.grid import Gridded
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.hourly import read_hours_as_received
from roadlake.tasks.shared.reading_files import ReadingFiles
from roadlake.units import SECONDS_PER_DAY

MAX_HANDOVER = timedelta(hours=2)  # between an old and a new ID of unknown lane, if there is no earlier day to go by
MIN_WHOLE_DAY_S = 0.9 * SECONDS_PER_DAY  # a detector that covers less may have begun or ended
MIN_TWIN_HOURS = 2  # one hour in common is only the handover
COVERAGE_TOLERANCE = 0.05  # two counts are compared if their readings cover the same time, to within this fraction

Pair = frozenset[str]


def find_stand_ins(site: Site, day: date, detectors: pl.DataFrame, seen: dict[date, set[str]]) -> pl.DataFrame:
    """Add the columns above, and take the stand-ins out of the totals. A silent one goes, unless it is listed.

    `seen` has the IDs that reported on the day and on each day of the week before, newest first.
    """
    counted = detectors.filter("in_station_total")
    numbered = counted.filter(pl.col("lane").is_not_null(), pl.len().over("station_id", "lane") > 1)
    may_have_changed = (pl.col("readings") * pl.col("interval_s")).fill_null(0) < MIN_WHOLE_DAY_S
    unnumbered = counted.filter(pl.col("lane").is_null(), ~pl.col("listed"))
    unnumbered = unnumbered.filter((may_have_changed.any() & (pl.len() > 1)).over("station_id"))

    main_of: dict[str, str] = {}
    twins: set[str] = set()
    if numbered.height or unnumbered.height:
        ids = [*numbered["detector_id"], *unnumbered["detector_id"]]
        days = (
            read_hours_as_received(site, each).filter(pl.col("detector_id").is_in(ids)).with_columns(day=each)
            for each in seen
        )
        hours = pl.concat(days)
        main_of = _by_lane_number(site, day, numbered, hours, seen) | _by_succession(unnumbered, hours)
        twins = _find_twins(main_of, hours.filter(day=day))
    stands_in_for = pl.col("detector_id").replace_strict(main_of, default=None, return_dtype=pl.String)
    return (
        detectors.with_columns(stands_in_for=stands_in_for, is_twin=pl.col("detector_id").is_in(list(twins)))
        .filter(pl.col("reported") | pl.col("listed") | pl.col("stands_in_for").is_null())
        .with_columns(pl.col("in_station_total") & pl.col("stands_in_for").is_null())
    )


def _by_lane_number(
    site: Site, day: date, members: pl.DataFrame, hours: pl.DataFrame, seen: dict[date, set[str]]
) -> dict[str, str]:
    """Map each stand-in to its main detector. Those of one lane number fall into groups of the same vehicles."""
    counting = hours.filter(pl.col("flow_vph").fill_nan(None).fill_null(1) > 0)
    activity = counting.group_by("detector_id").agg(last=pl.col("ts").max(), hours=(pl.col("day") == day).sum())
    best_first = members.join(activity, on="detector_id", how="left").sort(
        "reported", "last", "hours", "detector_id", descending=[True, True, True, False], nulls_last=True
    )
    lanes = best_first.group_by("station_id", "lane").agg("detector_id")["detector_id"].to_list()
    different = _find_different_pairs(site, {Pair(pair) for ids in lanes for pair in combinations(ids, 2)}, seen)
    main_of = {}
    for ids in lanes:
        groups: list[list[str]] = []
        for name in ids:
            fitting = [group for group in groups if all(Pair((name, other)) not in different for other in group)]
            if fitting:
                fitting[0].append(name)
                main_of[name] = fitting[0][0]
            else:
                groups.append([name])
    return main_of


def _find_different_pairs(site: Site, undecided: set[Pair], seen: dict[date, set[str]]) -> set[Pair]:
    """The pairs that counted different vehicles, on the last day on which both counted for long enough."""
    different = set()
    for day, reporting in seen.items():
        pairs = [pair for pair in undecided if pair <= reporting]
        if not pairs:
            continue
        row_of = {name: row for row, name in enumerate(sorted(set().union(*pairs)))}
        volume, covered_s = _read_counts(site, day, list(row_of))
        for pair in pairs:
            first, second = sorted(row_of[name] for name in pair)
            is_comparable = np.abs(covered_s[first] / covered_s[second] - 1) <= COVERAGE_TOLERANCE
            dispersion = dispersion_so_far(volume[first, is_comparable], volume[second, is_comparable])
            if len(dispersion) and not np.isnan(dispersion[-1]):
                undecided.remove(pair)
                if dispersion[-1] > MAX_TWIN_DISPERSION:
                    different.add(pair)
    return different


def _read_counts(site: Site, day: date, ids: Sequence[str]) -> tuple[Floats, Floats]:
    """(detector, interval) the vehicles, and the seconds that their readings cover."""
    grid = Grid.whole_day(site, day, COMPARED_INTERVAL_S)
    readings = ReadingFiles(site, day).scan(ids).filter(pl.col("volume") >= 0)
    ts = pl.col("ts").dt.truncate(timedelta(seconds=COMPARED_INTERVAL_S))
    sums = readings.group_by("detector_id", ts).agg(pl.col("volume", "interval_s").sum()).collect(engine="streaming")
    arrays = grid.arrays(sums, ids, ["volume", "interval_s"], key="detector_id")
    return arrays["volume"], arrays["interval_s"]


def _by_succession(members: pl.DataFrame, hours: pl.DataFrame) -> dict[str, str]:
    """Map each detector of unknown lane that has ended to a new one of its station, which began after that."""
    spans = (
        hours.join(members.select("detector_id", "station_id"), on="detector_id")
        .group_by("station_id", "detector_id")
        .agg(first=pl.col("ts").min(), last=pl.col("ts").max(), first_day=pl.col("day").min())
        .sort("first", "detector_id")
    )
    main_of: dict[str, str] = {}
    for station in spans.partition_by("station_id"):
        detectors = station.rows(named=True)
        for new in (new for new in detectors if new["first"] > detectors[0]["first"]):
            ended = [old for old in detectors if old["detector_id"] not in main_of and _is_succeeded_by(old, new)]
            if ended:
                old_id = max(ended, key=lambda old: old["last"])["detector_id"]
                main_of = {name: new["detector_id"] if main == old_id else main for name, main in main_of.items()}
                main_of[old_id] = new["detector_id"]
    return main_of


def _is_succeeded_by(old: dict[str, datetime], new: dict[str, datetime]) -> bool:
    was_known_alone = old["first_day"] < new["first_day"]
    follows = old["first"] < new["first"] and old["last"] <= new["first"]
    return follows and (was_known_alone or new["first"] - old["last"] <= MAX_HANDOVER)


def _find_twins(main_of: dict[str, str], hours: pl.DataFrame) -> set[str]:
    counting = hours.filter(pl.col("flow_vph").fill_nan(None).fill_null(1) > 0).select("detector_id", "ts")
    with_main = counting.with_columns(
        main=pl.col("detector_id").replace_strict(main_of, default=None, return_dtype=pl.String)
    )
    together = with_main.join(counting, left_on=["main", "ts"], right_on=["detector_id", "ts"], how="semi")
    return set(together.group_by("detector_id").len().filter(pl.col("len") >= MIN_TWIN_HOURS)["detector_id"])


def use_stand_ins(detectors: pl.DataFrame, lanes: Gridded, step_s: float, *others: np.ndarray) -> None:
    """Move the steps that a lane's main detector lacks from its stand-ins to it, in `lanes` and in the other arrays."""
    for row in detectors["stands_in_for"].is_not_null().arg_true():
        main = detectors["detector_id"].index_of(detectors["stands_in_for"][row])
        is_moved = needs_stand_in(lanes.flow_vph[main], lanes.flow_vph[row], step_s) | np.isnan(lanes.gap_s[main])
        for values in (*lanes, *others):
            values[main, is_moved] = values[row, is_moved]
        lanes.gap_s[row, is_moved] = np.nan  # such a step gets no row
