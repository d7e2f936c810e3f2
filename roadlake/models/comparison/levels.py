"""Counts and speeds that no road has between such neighbours. These rules need no history.

They find a station that has been wrong since its first day. Deviations are differences of logs.
"""

from collections.abc import Iterator

import numpy as np

from roadlake.models.arrays import Bools, Floats, mean_of_known
from roadlake.models.comparison.hourly import (
    HOURS,
    FaultFinding,
    HourlyTraffic,
    Placement,
    Surroundings,
    Symptom,
    agreed,
    has_any_value,
    is_busy,
    log_of,
    median_of_known,
    quotient,
    share_of,
    with_adjacent,
)
from roadlake.units import FEET_PER_MILE

MIN_HOURS = 3
MAX_DISTANCE_MI = 5.0  # to the nearest station: further away, the road may be of another kind

MIN_VPH = 600.0  # in lighter traffic, one ramp can carry most of a road's vehicles
VANISHED = np.log(0.15)  # no exit takes so much of a busy road, only for the next entrance to bring it back
RECOVERED = np.log(0.5)
FAR_BELOW = np.log(0.4)
FAR_ABOVE = np.log(1.75)
MIN_COUNT_DEVIATION = 0.18  # with further evidence; a count that is off by 25% gives 0.22 or 0.29
SAME_TRAFFIC = 0.02  # neighbours that agree this well have no ramp between them

FREE_MPH = 50.0
FREE_SHARE = 0.85  # of the neighbours' highest speed of the day
MIN_SPEED_DEVIATION = 0.16
CERTAIN_SPEED_DEVIATION = 0.19
LENGTH_SUPPORT = 0.5  # share of a deviation that must show in the vehicle length too
COUNT_LENGTH_SUPPORT = 0.75  # more for counts, which differ for good reasons
CERTAIN_LANE_DEVIATION = 0.35  # lanes differ more than stations do, most of all beside a ramp

SHORTEST_VEHICLE_FT = 9.0
FASTEST_MPH = 85.0  # assumed where no speed is measured
ABOVE_OTHER_LANES = 1.5


def find_counts_against_occupancy(traffic: HourlyTraffic, placement: Placement) -> Iterator[FaultFinding]:
    """A lane that counts far more than the other lanes, and more vehicles than its occupancy has room for."""
    flow_vph, occupancy, speed_mph = (values[:, -1] for values in traffic)
    fitting_vph = occupancy * np.nan_to_num(speed_mph, nan=FASTEST_MPH) * FEET_PER_MILE / SHORTEST_VEHICLE_FT
    counting = flow_vph > 0
    others_vph = quotient(
        placement.totals(flow_vph)[placement.station] - flow_vph,
        placement.totals(counting)[placement.station] - counting,
    )
    above_others = flow_vph > ABOVE_OTHER_LANES * others_vph
    too_many = (flow_vph > np.maximum(fitting_vph, MIN_VPH)) & (occupancy > 0) & above_others
    for row in np.flatnonzero(too_many.any(axis=1) & (placement.lanes == 1)):
        hours = too_many[row] | (above_others[row] & with_adjacent(too_many[row]))
        ratio = float(np.median((flow_vph / others_vph)[row, too_many[row]]))
        yield FaultFinding(Symptom.COUNT_AGAINST_OCCUPANCY, np.array([row]), hours, True, ratio, np.array([], int))


def find_wrong_levels(traffic: HourlyTraffic, placement: Placement) -> Iterator[FaultFinding]:
    """Stations whose count or free-flow speed lies far outside that of the stations either side."""
    flow_vph = placement.station_flow_vph(traffic.flow_vph[:, -1])
    speed_mph = placement.station_speed_mph(traffic.speed_mph[:, -1], traffic.flow_vph[:, -1])
    length_deviation = _length_deviation(traffic, placement)
    counts = _CountLevels(flow_vph, length_deviation, has_any_value(speed_mph), placement)
    speeds = _SpeedLevels(speed_mph, flow_vph, length_deviation, placement)
    reporting = has_any_value(flow_vph) | has_any_value(speed_mph)
    whole_day = np.ones(HOURS, bool)

    on_another_road = (counts.deviation <= FAR_BELOW) & (np.abs(speeds.deviation) >= MIN_SPEED_DEVIATION)
    suspects = counts.doubtful | counts.vanished.any(axis=1) | speeds.doubtful
    for station in np.flatnonzero(suspects & _has_near_neighbour(placement)).tolist():
        detectors = placement.detectors_of(station)
        witnesses = placement.witnesses_of(station, reporting)
        count_ratio = float(np.exp(counts.deviation[station]))
        if on_another_road[station]:
            yield FaultFinding(Symptom.OTHER_ROAD, detectors, whole_day, True, count_ratio, witnesses)
        if speeds.doubtful[station] or on_another_road[station]:
            ratio = float(np.exp(speeds.deviation[station]))
            certain = bool(speeds.certain[station] or on_another_road[station])
            yield FaultFinding(Symptom.SPEED_LEVEL, detectors, whole_day, certain, ratio, witnesses)
        if on_another_road[station]:
            continue
        if counts.vanished[station].any():
            vanished = counts.vanished[station]
            hours = with_adjacent(vanished) & ~(counts.excess[station] >= RECOVERED)
            ratio = float(np.exp(np.median(counts.excess[station, vanished])))
            # At night, a road is often closed between an exit and the next entrance.
            certain = bool((vanished & counts.busy[station]).any())
            yield FaultFinding(Symptom.COUNT_LEVEL, detectors, hours, certain, ratio, witnesses)
        elif counts.doubtful[station]:
            certain = bool(counts.certain[station])
            yield FaultFinding(Symptom.COUNT_LEVEL, detectors, whole_day, certain, count_ratio, witnesses)


def find_wrong_lane_levels(traffic: HourlyTraffic, placement: Placement) -> Iterator[FaultFinding]:
    """A lane that differs from its station's others as that lane does at no neighbour, in vehicle length too."""
    length = _lane_deviation(traffic.vehicle_length_ft(-1), placement)
    reporting = placement.totals(has_any_value(traffic.flow_vph[:, -1])) > 0
    for symptom, values, sign in (
        (Symptom.LANE_COUNT_LEVEL, traffic.flow_vph, -1),
        (Symptom.LANE_SPEED_LEVEL, traffic.speed_mph, 1),
    ):
        deviation = _lane_deviation(values[:, -1], placement)
        size = np.nan_to_num(np.abs(deviation))
        wrong = (size >= MIN_COUNT_DEVIATION) & (share_of(sign * length, deviation) >= COUNT_LENGTH_SUPPORT)
        if symptom == Symptom.LANE_SPEED_LEVEL:  # without occupancy, only a gross deviation counts
            wrong |= np.isnan(length) & (size >= CERTAIN_LANE_DEVIATION)
        for station in np.unique(placement.station[wrong]):
            lanes = placement.detectors_of(station)
            row = lanes[(size * wrong)[lanes].argmax()]  # it makes the other lanes look slightly wrong
            certain = bool(size[row] >= CERTAIN_LANE_DEVIATION and np.isfinite(traffic.speed_mph[row, -1]).any())
            ratio = float(np.exp(deviation[row]))
            witnesses = placement.witnesses_of(station, reporting)
            yield FaultFinding(symptom, np.array([row]), np.ones(HOURS, bool), certain, ratio, witnesses)


def _lane_deviation(values: Floats, placement: Placement) -> Floats:
    """(detector, hour) to (detector,): its ratio to the other lanes, beyond the same lane's at the neighbours."""
    logs = log_of(values)
    station = placement.station
    lanes = np.bincount(station)[station, None]
    complete = placement.totals(np.isfinite(logs))[station] == lanes
    mean_of_others = quotient(np.subtract(placement.totals(logs)[station], logs), lanes - 1.0)
    ratio = np.where(complete, logs - mean_of_others, np.nan)
    deviation = np.full(len(station), np.nan)
    for width in np.unique(lanes[lanes > 1]):  # only stations with as many lanes are alike
        rows = np.flatnonzero(lanes == width)
        cells = (station[rows], rows - placement.first_detector[station[rows]])
        by_lane = np.full((len(placement.road), width, HOURS), np.nan)
        by_lane[cells] = ratio[rows]
        around = Surroundings.of(by_lane, placement)
        deviation[rows] = _typical(np.where(around.paired, around.excess(by_lane), np.nan)[cells])
    return deviation


class _CountLevels:
    """Arrays are (station,), and `busy`, `excess` and `vanished` (station, hour)."""

    def __init__(self, flow_vph: Floats, length_deviation: Floats, has_speed: Bools, placement: Placement) -> None:
        flow = log_of(flow_vph)
        around = Surroundings.of(flow, placement)
        comparable = around.two_sided & (around.low >= np.log(MIN_VPH))
        self.busy = is_busy(np.exp(around.low))
        self.excess = np.where(comparable, around.excess(flow), np.nan)
        self.vanished = self.excess <= VANISHED
        self.deviation = _typical(self.excess)

        noticeable = np.abs(self.deviation) >= MIN_COUNT_DEVIATION
        no_ramp_between = _typical(np.where(comparable, around.high - around.low, np.nan)) <= SAME_TRAFFIC
        # Vehicles that were counted too often seem too short.
        supported = noticeable & (share_of(-length_deviation, self.deviation) >= COUNT_LENGTH_SUPPORT)
        extreme = (self.deviation <= FAR_BELOW) | (self.deviation >= FAR_ABOVE)
        self.doubtful = supported | extreme | (noticeable & no_ramp_between)
        # Without a speed, the occupancy could also differ through a queue, or through loops of another sensitivity.
        self.certain = supported & has_speed


class _SpeedLevels:
    """Arrays are (station,)."""

    def __init__(self, speed_mph: Floats, flow_vph: Floats, length_deviation: Floats, placement: Placement) -> None:
        around = Surroundings.of(log_of(speed_mph), placement)
        highest = np.fmax.reduce(around.low, axis=1, keepdims=True)
        free = around.paired & (around.low >= np.log(FREE_MPH)) & (around.low >= highest + np.log(FREE_SHARE))
        excess = np.where(free, around.excess(log_of(speed_mph)), np.nan)
        # A lower or higher speed limit explains as much.
        limit = log_of(placement.limit_mph)
        by_limit = np.nan_to_num(Surroundings.of(limit, placement).excess(limit))[:, None]
        excess = excess - agreed(excess, by_limit)

        # A queue at one station ends when traffic is light, and a sensor's bias does not.
        in_light_traffic = _typical(np.where(is_busy(flow_vph), np.nan, excess))
        self.deviation = _typical(excess)
        throughout = np.abs(in_light_traffic) >= MIN_SPEED_DEVIATION
        support = share_of(length_deviation, self.deviation)
        explained = support >= LENGTH_SUPPORT
        self.doubtful = (np.abs(self.deviation) >= MIN_SPEED_DEVIATION) & (throughout | explained)

        # Slow traffic occupies a loop for longer. If it does, the speed is real, as in a work zone.
        occupancy_agrees = (self.deviation < 0) & (support < LENGTH_SUPPORT)
        self.certain = self.doubtful & (np.abs(self.deviation) >= CERTAIN_SPEED_DEVIATION) & ~occupancy_agrees


def _length_deviation(traffic: HourlyTraffic, placement: Placement) -> Floats:
    """(station,) the log of its vehicle length over its neighbours'. NaN unless all have known lanes."""
    length = log_of(traffic.vehicle_length_ft(-1) * placement.lanes[:, None])
    measures_speed = np.isfinite(traffic.speed_mph[:, -1]).any(axis=1, keepdims=True)
    by_station = []
    for comparable in (measures_speed, ~measures_speed):
        known = np.isfinite(length) & comparable
        mean = quotient(placement.totals(np.where(known, length, 0)), placement.totals(known))
        by_station.append(_typical(mean - Surroundings.of(mean, placement).median))
    return mean_of_known(np.stack(by_station), axis=0)


def _typical(values: Floats) -> Floats:
    """(station, hour) to (station,): the median, if there are enough hours."""
    return np.where(np.isfinite(values).sum(axis=1) >= MIN_HOURS, median_of_known(values), np.nan)


def _has_near_neighbour(placement: Placement) -> Bools:
    nearest = placement.neighbours[:, :, 0]
    distance_mi = np.abs(placement.position_mi[nearest] - placement.position_mi[:, None])
    return np.asarray(((nearest >= 0) & (distance_mi <= MAX_DISTANCE_MI)).any(axis=1))
