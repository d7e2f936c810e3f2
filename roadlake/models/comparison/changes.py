"""Lanes and stations whose ratio to the others has changed since the earlier days.

For detector i, day d and hour h, the log of a count or a speed is split as

    log y[i, d, h] = profile[i, h] + common[road, d, h] + anomaly[i, d, h]

by medians over the earlier days and over the road's detectors. Weather and holidays go into `common`. A diversion or a
queue gives several stations an anomaly. What a lane or a station has beyond all its neighbours is its residual, and
the hours in which that persists are found by a cumulative sum (Page's test).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.comparison.hourly import (
    HOURS,
    FaultFinding,
    HourlyTraffic,
    Placement,
    Surroundings,
    Symptom,
    agreed,
    extend_over,
    has_any_value,
    is_busy,
    log_of,
    median_of_known,
    quotient,
)

SHIFT = 0.17  # the residual that the test looks for; a value that is off by 25% gives 0.22 or 0.29
MIN_SHIFT = 0.12
MIN_SHIFT_TO_MASK = 0.17
MAX_HOURLY_EVIDENCE = 3.0  # in log likelihood, so that one odd hour proves nothing
GROSS_SHIFT = 0.55  # an hour with so large a residual weighs twice that
MIN_EVIDENCE = 8.0
EDGE_SHIFT = 0.08  # an hour beside a fault is part of it from this residual on
MIN_SD = 0.03
MAD_TO_SD = 1.4826
UNRELIABLE_SD = 0.12  # a station whose own residual varies this much is no witness for others

ALL_DAY_SHARE = 0.75  # of the usual traffic in the hours with values
LENGTH_SUPPORT = 0.5  # share of the residual that must show in the vehicle length
STEADY = 0.25  # a sensor errs by a fixed factor, so its residual scatters by less than this share of the shift
MIN_STEADY_HOURS = 5
MIN_BUSY_HOURS = 2
MIN_DAYS_TO_MASK = 2  # against a single earlier day, either day may be the wrong one
OLDEST_DAYS = 3


class Split(NamedTuple):
    """One quantity, as (detector, day, hour)."""

    values: Floats
    expected: Floats  # exp(profile + common)
    common: Floats


class Episode(NamedTuple):
    """The hours in which a lane's or a station's residual persists."""

    row: int
    hours: Bools
    shift: float
    scatter: float  # the residual's median distance from `shift`
    evidence: float


def split(values: Floats, placement: Placement) -> Split:
    """Median polish. Detectors on no road have no common part."""
    logs = log_of(values)
    deviation = logs - median_of_known(logs[:, :-1], axis=1)[:, None]
    common = np.zeros_like(logs)
    road = placement.road[placement.station]
    for number in np.unique(road[road >= 0]):
        rows = np.flatnonzero(road == number)
        if len(np.unique(placement.station[rows])) > 2:
            common[rows] = np.nan_to_num(median_of_known(deviation[rows], axis=0))
    profile = median_of_known((logs - common)[:, :-1], axis=1)
    return Split(values, np.exp(profile[:, None] + common), common)


class ChangeTest:
    """Finds the changes of one quantity. Findings are left out of the later comparisons as they are made."""

    def __init__(
        self, traffic: HourlyTraffic, placement: Placement, of_counts: bool, length_change: Floats, like_days: bool
    ) -> None:
        self.placement = placement
        self.of_counts = of_counts
        self.like_days = like_days
        # (detector, hour) the change of this quantity that would explain the change of the vehicle length
        self.by_occupancy = -length_change if of_counts else length_change
        self.flow_vph = traffic.flow_vph
        self.values, self.expected, self.common = split(
            traffic.flow_vph.copy() if of_counts else traffic.speed_mph.copy(), placement
        )
        self.earlier_days = np.isfinite(self.values[:, :-1]).sum(axis=1).max(axis=1, initial=0)
        self._compare_stations()

    def _compare_stations(self) -> None:
        self.station_anomaly = self._station_anomaly()
        self.around = self._surroundings(self.station_anomaly)

    def findings(self) -> Iterator[FaultFinding]:
        """Lanes come first, since a wrong lane also shifts its station."""
        for _ in range(2):  # a fault can hide a smaller one beside it
            found = [*self._lane_findings(), *self._station_findings()]
            yield from found
            if not found:
                break

    def _sums(self) -> tuple[Floats, Floats]:
        """Each detector's term in its station's sum of values, and in that of expected values."""
        known = np.isfinite(self.values) & np.isfinite(self.expected)
        if self.of_counts:
            return np.where(known, self.values, 0), np.where(known, self.expected, 0)
        return np.where(known, self.values / self.expected, 0), known.astype(self.values.dtype)

    def _station_anomaly(self) -> Floats:
        """(station, day, hour). One vehicle is added, so that a closed road has a large anomaly and not none."""
        totals = self.placement.totals
        found, expected = (totals(terms) for terms in self._sums())
        if not self.of_counts:
            return log_of(quotient(found, expected))
        anomaly = np.where(expected > 0, np.log((found + 1) / (expected + 1)), np.nan)
        # A lane without vehicles may be dead or closed. Any total between those two cases is as expected.
        if_closed = np.log((found + 1) / (totals(self.expected) + 1))
        if_dead = np.log((found + 1) / (totals(np.where(self.values > 0, self.expected, 0)) + 1))
        return np.where(found > 0, np.clip(0, if_closed, if_dead), anomaly)

    def _surroundings(self, anomaly: Floats) -> Surroundings:
        """The neighbours' anomalies, without those of stations that have always been erratic."""
        around = Surroundings.of(anomaly, self.placement)
        past = np.abs(around.excess(anomaly)[:, :-1]).reshape(len(anomaly), -1)
        unreliable = MAD_TO_SD * median_of_known(past) > UNRELIABLE_SD
        if not unreliable.any():
            return around
        return Surroundings.of(np.where(unreliable[:, None, None], np.nan, anomaly), self.placement)

    def _station_findings(self) -> list[FaultFinding]:
        placement = self.placement
        anomaly = self.station_anomaly
        around = self.around
        residual = around.excess(anomaly)
        # The end of a road has witnesses on one side only, and it may be they that changed.
        own_change = anomaly + self.common[placement.first_detector]
        residual = np.where(around.two_sided, residual, agreed(residual, 2 * own_change))
        vehicles = placement.totals(self.flow_vph[:, -1])
        if self.of_counts:
            residual[:, -1][vehicles == 0] = np.nan  # zeros are for the rules on dead detectors and closures
        symptom = Symptom.STATION_COUNT_CHANGE if self.of_counts else Symptom.STATION_SPEED_CHANGE
        reporting = has_any_value(anomaly[:, -1])
        known = np.isfinite(self.by_occupancy)
        by_occupancy = quotient(placement.totals(self.by_occupancy), placement.totals(known))
        residual[:, -1] = _corroborated(residual[:, -1], by_occupancy)

        findings = []
        for episode in find_episodes(residual, self._sd(residual, vehicles)):
            detectors = placement.detectors_of(episode.row)
            two_sided = around.two_sided[episode.row, -1, episode.hours].any()
            if finding := self._finding(symptom, detectors, episode, bool(two_sided), reporting):
                findings.append(finding)
        return self._without(findings)

    def _lane_findings(self) -> list[FaultFinding]:
        placement = self.placement
        station = placement.station
        found, expected = self._sums()
        if self.of_counts:
            expected = np.where(found > 0, expected, 0)  # a lane of zeros is dead or closed, and no witness
        station_found = placement.totals(found)[station]
        station_expected = placement.totals(expected)[station]
        anomaly = log_of(quotient(found, expected))
        has_others = placement.totals(expected > 0)[station] > (expected > 0)
        others = log_of(quotient(station_found - found, np.where(has_others, station_expected - expected, 0)))

        station_anomaly = self.station_anomaly
        neighbours = self.around.median[station]
        has_neighbours = np.isfinite(neighbours)
        residual = agreed(anomaly - others, anomaly - np.nan_to_num(neighbours))
        if self.of_counts:
            # Vehicles that leave one lane appear in the next, and then the station's total is as expected.
            total_change = (station_anomaly[station] - neighbours) * quotient(station_expected, expected)
            residual = np.where(has_neighbours, agreed(residual, 2 * total_change), residual)
        residual[:, -1] = _corroborated(residual[:, -1], self.by_occupancy)
        symptom = Symptom.LANE_COUNT_CHANGE if self.of_counts else Symptom.LANE_SPEED_CHANGE
        reporting = has_any_value(station_anomaly[:, -1])

        # A wrong lane makes the others of its station look slightly wrong, so only the clearest one is taken.
        clearest: dict[int, Episode] = {}
        episodes = find_episodes(residual, self._sd(residual, self.flow_vph[:, -1]))
        for episode in sorted(episodes, key=lambda episode: episode.evidence * abs(episode.shift)):
            clearest[station[episode.row]] = episode
        findings = []
        for episode in clearest.values():
            witnessed = bool(has_neighbours[episode.row, -1, episode.hours].any())
            if finding := self._finding(symptom, np.array([episode.row]), episode, witnessed, reporting):
                findings.append(finding)
        return self._without(findings)

    def _sd(self, residual: Floats, vehicles: Floats) -> Floats:
        """(row, hour) the sd of a sound residual: that of the earlier days around that hour, and counting noise."""
        past = np.abs(residual[:, :-1])
        around_hour = np.concatenate([np.roll(past, shift, axis=2) for shift in (-1, 0, 1)], axis=1)
        learned = MAD_TO_SD * np.nan_to_num(median_of_known(around_hour, axis=1))
        # A speed's scatter between vehicles is about a fifth of it.
        per_vehicle = 2.0 if self.of_counts else 0.08
        noise = np.nan_to_num(quotient(np.full_like(vehicles, per_vehicle), vehicles))
        sd = np.sqrt(np.square(1.5 * learned) + MIN_SD**2 + noise)
        return sd if self.like_days else 2 * sd

    def _finding(
        self, symptom: Symptom, detectors: Ints, episode: Episode, witnessed: bool, reporting: Bools
    ) -> FaultFinding | None:
        """Decide whether the episode is the sensor's doing for certain, perhaps, or not at all."""
        has_value = np.isfinite(self.values[detectors, -1]).any(axis=0)
        hours = episode.hours & has_value
        usual_vph = np.nansum(median_of_known(self.flow_vph[detectors, :-1], axis=1), axis=0, keepdims=True)
        weight = usual_vph[0] if usual_vph.any() else np.ones(HOURS)
        all_day = weight[hours].sum() >= ALL_DAY_SHARE * weight[has_value].sum()
        busy_hours = (is_busy(usual_vph)[0] & hours).sum() if usual_vph.any() else hours.sum()
        steady = episode.scatter <= STEADY * abs(episode.shift) and (all_day or hours.sum() >= MIN_STEADY_HOURS)
        gross = abs(episode.shift) >= GROSS_SHIFT
        support = float(median_of_known(self.by_occupancy[detectors][:, hours].ravel())) / episode.shift
        contradicts_occupancy = support >= LENGTH_SUPPORT

        if busy_hours < MIN_BUSY_HOURS and not (gross and contradicts_occupancy):
            return None  # night works close ramps and lanes, and slow the traffic
        if not (steady or all_day or contradicts_occupancy or (gross and self.of_counts)):
            return None
        if self.of_counts:
            certain = witnessed and (gross or (steady and all_day))
        elif support < LENGTH_SUPPORT and episode.shift < 0:  # the occupancy rose as the speed fell
            if not all_day:
                return None
            certain = False
        else:
            certain = witnessed and steady and all_day
        certain = (certain and self.like_days) or (contradicts_occupancy and (steady or gross))
        certain = certain and self.earlier_days[detectors].max() >= MIN_DAYS_TO_MASK
        certain = certain and abs(episode.shift) >= MIN_SHIFT_TO_MASK

        witnesses = self.placement.witnesses_of(self.placement.station[detectors[0]], reporting)
        return FaultFinding(symptom, detectors, episode.hours, bool(certain), float(np.exp(episode.shift)), witnesses)

    def _without(self, findings: list[FaultFinding]) -> list[FaultFinding]:
        """Take the faulty hours out of the comparisons that follow."""
        for finding in findings:
            self.values[finding.cells] = np.nan
            self.expected[finding.cells] = np.nan
        if findings:
            self._compare_stations()
        return findings


def find_changes(traffic: HourlyTraffic, placement: Placement, like_days: bool = True) -> Iterator[FaultFinding]:
    """Counts, then speeds. Without `like_days` the earlier days are of another type, and more evidence is needed."""
    if traffic.flow_vph.shape[1] < 2:
        return
    length_change = np.full(traffic.flow_vph[:, -1].shape, np.nan)
    if np.isfinite(traffic.occupancy[:, -1]).any():
        length = split(traffic.vehicle_length_ft(), placement)
        length_change = log_of(quotient(length.values[:, -1], length.expected[:, -1]))
    for of_counts, values in ((True, traffic.flow_vph), (False, traffic.speed_mph)):
        if np.isfinite(values[:, -1]).any():
            yield from ChangeTest(traffic, placement, of_counts, length_change, like_days).findings()


def _corroborated(residual: Floats, by_occupancy: Floats) -> Floats:
    """The residual is a lower bound, most of all in queues. Where the occupancy shows more, it may be doubled."""
    supported = agreed(by_occupancy, 2 * residual)
    return np.where(np.abs(supported) > np.abs(residual), supported, residual)


def find_episodes(residual: Floats, sd: Floats) -> Iterator[Episode]:
    """Page's test on today's hours of (row, day, hour), upward and downward.

    An hour's evidence is the log likelihood ratio of a residual of SHIFT against one of 0. The episode is the run of
    hours with the greatest sum.
    """
    for sign in (1, -1):
        today = sign * residual[:, -1]
        cap = np.where(today >= GROSS_SHIFT, 2, 1) * MAX_HOURLY_EVIDENCE
        evidence = np.nan_to_num(np.clip(SHIFT * (today - SHIFT / 2) / sd**2, -MAX_HOURLY_EVIDENCE, cap))
        running = np.cumsum(np.pad(evidence, ((0, 0), (1, 0))), axis=1)
        gain = running - np.minimum.accumulate(running, axis=1)
        for row in np.flatnonzero(gain.max(axis=1) >= MIN_EVIDENCE):
            stop = int(gain[row].argmax())
            start = int(running[row, :stop].argmin())
            hours = (np.arange(HOURS) >= start) & (np.arange(HOURS) < stop)
            shift = float(median_of_known(today[row, hours]))
            oldest = float(median_of_known(sign * residual[row, :-1][:OLDEST_DAYS, hours].ravel()))
            repaired = residual.shape[1] > 2 * OLDEST_DAYS and oldest > shift - MIN_SHIFT / 2
            if shift >= MIN_SHIFT and not repaired:
                clearly_sound = today[row] < np.minimum(EDGE_SHIFT, shift - 2 * sd[row])
                scatter = float(median_of_known(np.abs(today[row, hours] - shift)))
                hours = extend_over(hours, ~clearly_sound)
                yield Episode(int(row), hours, sign * shift, scatter, float(gain[row, stop]))
