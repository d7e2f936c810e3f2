"""What the comparisons work on and what they find, and how a station is set against its neighbours."""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.means import group_sums, mean_speed
from roadlake.units import FEET_PER_MILE

NEIGHBOURS_PER_SIDE = 3
HOURS = 24


class Symptom(Enum):
    """What a comparison showed."""

    COPY = "copy"
    SWAP = "swap"
    COUNT_LEVEL = "count_level"
    SPEED_LEVEL = "speed_level"
    OTHER_ROAD = "other_road"
    COUNT_AGAINST_OCCUPANCY = "count_against_occupancy"
    LANE_COUNT_LEVEL = "lane_count_level"
    LANE_SPEED_LEVEL = "lane_speed_level"
    LANE_COUNT_CHANGE = "lane_count_change"
    STATION_COUNT_CHANGE = "station_count_change"
    LANE_SPEED_CHANGE = "lane_speed_change"
    STATION_SPEED_CHANGE = "station_speed_change"


class FaultFinding(NamedTuple):
    """A fault of some detectors in some of today's hours.

    Attributes:
        symptom: What showed.
        detectors: The rows of the faulty detectors.
        hours: (hour,) whether the fault covers each hour of the clock.
        certain: Whether the values must not be used. If not, the road could have caused them.
        ratio: The values over what was to be expected; NaN for copies and swaps.
        witnesses: The rows of detectors that were compared, one for each station.
    """

    symptom: Symptom
    detectors: Ints
    hours: Bools
    certain: bool
    ratio: float
    witnesses: Ints

    @property
    def cells(self) -> tuple[Ints, int, Ints]:
        """The index of its values in a (detector, day, hour) array."""
        return self.detectors[:, None], -1, np.flatnonzero(self.hours)


class HourlyTraffic(NamedTuple):
    """Each array is (detector, day, hour of the clock), NaN where missing. Days are in order, and today is last."""

    flow_vph: Floats
    occupancy: Floats
    speed_mph: Floats

    def vehicle_length_ft(self, days: slice | int = slice(None)) -> Floats:
        """Occupancy × speed / flow. Real traffic leaves it as it is, and a wrong count or speed does not.

        A detector that measures no speed is given 1 mph, which still serves to compare it with its own past.
        """
        measures_speed = np.isfinite(self.speed_mph).any(axis=(1, 2), keepdims=True)
        speed_mph = np.where(measures_speed, self.speed_mph, 1)[:, days]
        return quotient(self.occupancy[:, days] * speed_mph * FEET_PER_MILE, self.flow_vph[:, days])


@dataclass(frozen=True)
class Placement:
    """Where the detectors are. Stations are numbered from 0, road by road and in driving order.

    Attributes:
        station: (detector,) its station's number, ascending.
        lanes: (detector,) how many lanes it covers; NaN if that is not known.
        road: (station,) the number of its carriageway; -1 for a ramp, a junction or a station without a milepost.
        area: (station,) the number of its corridor, which includes the ramps. Only stations of one area are swapped.
        position_mi: (station,) its place along the road.
        limit_mph: (station,) its speed limit; NaN if that is not known.
    """

    station: Ints
    lanes: Floats
    road: Ints
    area: Ints
    position_mi: Floats
    limit_mph: Floats

    @cached_property
    def neighbours(self) -> Ints:
        """(station, side, rank): the nearest stations of the same road, upstream and then downstream; -1 for none."""
        ranks = np.arange(1, NEIGHBOURS_PER_SIDE + 1)
        other = np.arange(len(self.road))[:, None, None] + np.stack([-ranks, ranks])
        road = self.road[:, None, None]
        inside = (other >= 0) & (other < len(self.road))
        return np.where(inside & (road >= 0) & (self.road.take(other, mode="clip") == road), other, -1)

    @cached_property
    def first_detector(self) -> Ints:
        """(station,)"""
        return np.searchsorted(self.station, np.arange(len(self.road)))

    def select(self, stations: Bools) -> "Placement":
        """Only these stations, numbered again from 0."""
        detectors = stations[self.station]
        return Placement(
            station=(np.cumsum(stations) - 1)[self.station[detectors]],
            lanes=self.lanes[detectors],
            road=self.road[stations],
            area=self.area[stations],
            position_mi=self.position_mi[stations],
            limit_mph=self.limit_mph[stations],
        )

    def detectors_of(self, station: int) -> Ints:
        return np.flatnonzero(self.station == station)

    def witnesses_of(self, station: int, reporting: Bools) -> Ints:
        """A detector of the nearest `reporting` station on each side; at the end of a road, of the nearest two."""
        sides = [[other for other in side if other >= 0 and reporting[other]] for side in self.neighbours[station]]
        nearest = [side[0] for side in sides] if all(sides) else [*sides[0], *sides[1]][:2]
        return self.first_detector[np.array(nearest, int)]

    def totals(self, values: np.ndarray) -> Floats:
        """(detector, ...) to (station, ...), with missing values counted as 0."""
        return group_sums(np.nan_to_num(values), self.station)

    def station_flow_vph(self, flow_vph: Floats) -> Floats:
        """(detector, hour) to (station, hour); NaN unless every lane has counted. A lane of zeros may be dead."""
        counting = self.totals(flow_vph > 0) == np.bincount(self.station)[:, None]
        return np.where(counting, self.totals(flow_vph), np.nan)

    def station_speed_mph(self, speed_mph: Floats, flow_vph: Floats) -> Floats:
        """(detector, hour) to (station, hour)."""
        return mean_speed(speed_mph, flow_vph, self.totals)


class Surroundings(NamedTuple):
    """The neighbours' values, each shaped like the stations' own.

    Attributes:
        low: The lower of the nearest value upstream and the nearest downstream. At the end of a road, they are the
            nearest two on the one side.
        high: The higher of those two.
        median: That of up to three stations on each side.
        paired: Whether there are two such values. A single one serves as both.
        two_sided: Whether there is a value on both sides.
    """

    low: Floats
    high: Floats
    median: Floats
    paired: Bools
    two_sided: Bools

    @classmethod
    def of(cls, values: Floats, placement: Placement) -> "Surroundings":
        """`values` is (station, ...). A station without a value is passed over."""
        padded = np.concatenate([values, np.full_like(values[:1], np.nan)])  # the row of -1
        upstream, downstream = (padded[placement.neighbours[:, side].T] for side in (0, 1))  # (rank, station, ...)
        nearest_up, second_up = _first_two_known(upstream)
        nearest_down, second_down = _first_two_known(downstream)
        first = np.where(np.isnan(nearest_up), second_down, nearest_up)
        second = np.where(np.isnan(nearest_down), second_up, nearest_down)
        return cls(
            low=np.fmin(first, second),
            high=np.fmax(first, second),
            median=median_of_known(np.concatenate([upstream, downstream]), axis=0),
            paired=np.isfinite(first) & np.isfinite(second),
            two_sided=np.isfinite(nearest_up) & np.isfinite(nearest_down),
        )

    def excess(self, values: Floats) -> Floats:
        """How far each value lies beyond both nearest neighbours, and beyond the median of the wider ones.

        A step in the traffic, as at a ramp, leaves a station between its neighbours, and so gives 0. The median
        clears a sound station between two faulty ones.
        """
        return agreed(values - np.clip(values, self.low, self.high), values - self.median)


def _first_two_known(values: Floats) -> tuple[Floats, Floats]:
    """Along the first axis; NaN where there are fewer."""
    first = np.full_like(values[0], np.nan)
    second = first.copy()
    for value in values[::-1]:
        known = np.isfinite(value)
        second = np.where(known, first, second)
        first = np.where(known, value, first)
    return first, second


def agreed(first: Floats, second: Floats) -> Floats:
    """The deviation that two pieces of evidence both support: the smaller one, or 0 if their signs differ."""
    return np.clip(first, np.minimum(second, 0), np.maximum(second, 0))


def median_of_known(values: Floats, axis: int = -1) -> Floats:
    """`np.nanmedian`, many times as fast on short axes, and without its warning."""
    ordered = np.sort(np.moveaxis(values, axis, -1))
    if ordered.shape[-1] == 0:
        return np.full(ordered.shape[:-1], np.nan, values.dtype)
    count = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    below = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis=-1)
    above = np.take_along_axis(ordered, count // 2, axis=-1)
    return ((below + above) / 2)[..., 0]


def quotient(numerator: Floats, denominator: Floats) -> Floats:
    """NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def share_of(part: Floats, deviation: Floats) -> Floats:
    """`part` as a share of a deviation of either sign; NaN where that is 0."""
    return part / np.where(deviation != 0, deviation, np.nan)


def log_of(values: Floats) -> Floats:
    """NaN where the value is not positive."""
    return np.log(np.where(values > 0, values, np.nan))


def has_any_value(values: Floats) -> Bools:
    """Along the last axis."""
    return np.asarray(np.isfinite(values).any(axis=-1))


def is_busy(flow_vph: Floats) -> Bools:
    """(row, hour) the hours with more than half the row's highest flow. Road works keep to the others."""
    return flow_vph > np.fmax.reduce(flow_vph, axis=1, keepdims=True) / 2


def with_adjacent(hours: Bools) -> Bools:
    """`hours`, with the hour before and after each: a fault begins and ends within an hour."""
    return np.convolve(hours, [1, 1, 1], "same") > 0


def extend_over(hours: Bools, joins: Bools) -> Bools:
    """`hours`, with every hour of `joins` that is connected to them."""
    allowed = hours | joins
    run = np.cumsum(~allowed)
    return allowed & np.isin(run, run[hours])
