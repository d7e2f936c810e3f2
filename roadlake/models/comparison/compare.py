"""All the comparisons in turn. What one of them finds is no witness in the next."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from roadlake.models.comparison.changes import find_changes
from roadlake.models.comparison.hourly import FaultFinding, HourlyTraffic, Placement, Symptom
from roadlake.models.comparison.identity import find_copies, find_swaps
from roadlake.models.comparison.levels import find_counts_against_occupancy, find_wrong_lane_levels, find_wrong_levels

Rule = Callable[[HourlyTraffic, Placement], Iterable[FaultFinding]]

FEW_DAYS = 3  # with more earlier days, their median is safe from a day of copies

_EVERYTHING = HourlyTraffic._fields
AFFECTED = {
    Symptom.COPY: _EVERYTHING,
    Symptom.SWAP: _EVERYTHING,
    Symptom.OTHER_ROAD: _EVERYTHING,
    Symptom.COUNT_LEVEL: ("flow_vph",),
    Symptom.COUNT_AGAINST_OCCUPANCY: ("flow_vph",),
    Symptom.LANE_COUNT_CHANGE: ("flow_vph",),
    Symptom.STATION_COUNT_CHANGE: ("flow_vph",),
    Symptom.LANE_COUNT_LEVEL: ("flow_vph",),
    Symptom.LANE_SPEED_LEVEL: ("speed_mph",),
    Symptom.SPEED_LEVEL: ("speed_mph",),
    Symptom.LANE_SPEED_CHANGE: ("speed_mph",),
    Symptom.STATION_SPEED_CHANGE: ("speed_mph",),
}


def find_faults(traffic: HourlyTraffic, placement: Placement, like_days: bool = True) -> list[FaultFinding]:
    """Today's faults that show only by comparison. `AFFECTED` names the quantities that each one spoils.

    Args:
        traffic: Today's hourly values, after those of any number of earlier days.
        placement: Where the detectors are.
        like_days: Whether the earlier days are of today's type, such as working days.
    """
    traffic = HourlyTraffic(*(values.copy() for values in traffic))
    earlier_days = traffic.flow_vph.shape[1] - 1
    if earlier_days <= FEW_DAYS:
        for day in range(earlier_days):
            that_day = HourlyTraffic(*(values[:, day : day + 1] for values in traffic))
            _leave_out(that_day, list(find_copies(that_day, placement)))

    findings = _apply((find_copies, find_swaps), traffic, placement)

    # The other rules need a neighbour or another lane. Most ramps have neither, and leaving them out saves time.
    stations = (placement.road >= 0) | (np.bincount(placement.station) > 1)
    rows = np.flatnonzero(stations[placement.station])
    if len(rows):
        changes = partial(find_changes, like_days=like_days)
        rules = (find_counts_against_occupancy, find_wrong_lane_levels, find_wrong_levels, changes)
        traffic = HourlyTraffic(*(values[rows] for values in traffic))
        for finding in _apply(rules, traffic, placement.select(stations)):
            findings.append(finding._replace(detectors=rows[finding.detectors], witnesses=rows[finding.witnesses]))
    return findings


def _apply(rules: Sequence[Rule], traffic: HourlyTraffic, placement: Placement) -> list[FaultFinding]:
    findings: list[FaultFinding] = []
    for rule in rules:
        found = list(rule(traffic, placement))
        _leave_out(traffic, found)
        findings = [earlier for earlier in findings if not any(_supersedes(new, earlier) for new in found)]
        findings += found
    return findings


def _supersedes(new: FaultFinding, earlier: FaultFinding) -> bool:
    """Whether a finding settles an earlier doubt about the same values."""
    same_values = AFFECTED[new.symptom] == AFFECTED[earlier.symptom] and new.detectors[0] == earlier.detectors[0]
    return new.certain and not earlier.certain and same_values and len(new.detectors) >= len(earlier.detectors)


def _leave_out(traffic: HourlyTraffic, findings: list[FaultFinding]) -> None:
    """From the last day of `traffic`. A doubtful level stays, since a change from it is further evidence."""
    for finding in findings:
        if finding.certain or finding.symptom == Symptom.COPY:
            for quantity in AFFECTED[finding.symptom]:
                getattr(traffic, quantity)[finding.cells] = np.nan
