"""What every speed method takes and gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import DEFAULT_FREE_FLOW_MPH, Floats, Ints
from roadlake.models.means import group_sums
from roadlake.units import FEET_PER_MILE, SECONDS_PER_HOUR

TYPICAL_LENGTH_FT = 22.0  # a vehicle plus the loop; the default of MnDOT's IRIS
MIN_SPEED_MPH = 0.5  # no speed is stored as 0, by which travel times would divide
MAX_SPEED_MPH = 100.0
BLOCK_S = 300.0
FREE_OCCUPANCY = 0.085  # a station's five minutes count as half free-flowing at this occupancy
FREE_SOFTNESS = 0.01  # and e times less for each further step of this much
ENOUGH_VEHICLES = 30.0  # free-flowing vehicles at which a detector's own data weigh as much as the fallback


class LoopSpeed(NamedTuple):
    """Speed (detector, time), NaN without a vehicle, and the calibration (detector,) behind it."""

    speed_mph: Floats
    length_ft: Floats
    free_flow_mph: Floats


def leftness(lane: np.ndarray, lanes: np.ndarray) -> Floats:
    """1 for lane 1 and −1 for the last of `lanes`; 0 for a lane on its own, and where either number is NaN."""
    return np.nan_to_num(np.clip((lanes + 1 - 2 * lane) / np.maximum(lanes - 1, 1), -1, 1))


def freeness(occupied: Floats, duration: np.ndarray, station: Ints) -> Floats:
    """How surely each (detector, time) cell flows freely, from 0 to 1, given how much of its duration is occupied.

    Judged by the whole station: a lane's own low occupancy would pick out its intervals with no trucks.
    """
    occupancy = group_sums(occupied, station) / np.maximum(group_sums(duration, station), 1e-9)
    return 1 / (1 + np.exp((occupancy - FREE_OCCUPANCY) / FREE_SOFTNESS))[station]


@dataclass(frozen=True)
class Loops:
    """Gridded readings (detector, time), NaN where missing, and what is known of each detector (detector,).

    Detectors with the same `station` number lie side by side, and those with the same `corridor` number share what
    they learn; both count from 0. `leftness` runs from 1 in the left lane to −1 in the right, and `lanes` is how many
    lanes one detector covers. `measured_mph`, `limit_mph` and the agency's `field_ft` are NaN where there is none.
    `free_flow_mph`, if given, overrides what the limit and the measured speeds suggest.
    """

    flow_vph: Floats
    occupancy: Floats
    measured_mph: Floats
    step_s: float
    station: Ints
    corridor: Ints
    leftness: Floats
    lanes: Floats
    limit_mph: Floats
    field_ft: Floats
    free_flow_mph: float | None = None
    max_speed_mph: float = MAX_SPEED_MPH

    @classmethod
    def of(
        cls,
        flow_vph: Floats,
        occupancy: Floats,
        step_s: float,
        station: Ints | None = None,
        limit_mph: float = DEFAULT_FREE_FLOW_MPH,
    ) -> "Loops":
        """One-lane loops on one road, station by station and left lane first. By default they are one station."""
        ones, zeros = np.ones(len(flow_vph)), np.zeros(len(flow_vph), int)
        station = zeros if station is None else np.asarray(station)
        lane = np.arange(len(station)) - np.searchsorted(station, station) + 1
        left, unmeasured = leftness(lane, np.bincount(station)[station]), np.full(flow_vph.shape, np.nan)
        return cls(flow_vph, occupancy, unmeasured, step_s, station, zeros, left, ones, limit_mph * ones, np.nan * ones)

    @property
    def posted_mph(self) -> Floats:
        """Free flow before any data are seen."""
        if self.free_flow_mph is not None:
            return np.full(len(self.station), self.free_flow_mph)
        return np.where(self.limit_mph > 0, self.limit_mph, DEFAULT_FREE_FLOW_MPH)

    def in_range(self, speed_mph: Floats) -> Floats:
        return np.clip(speed_mph, MIN_SPEED_MPH, self.max_speed_mph)

    def blocks(self, values: np.ndarray) -> Floats:
        """Sums over five minutes, or over single steps if those are longer."""
        size = max(1, round(BLOCK_S / self.step_s))
        whole = values.shape[1] // size * size
        sums = values[:, :whole].reshape(len(values), -1, size) @ np.ones(size)
        return sums if whole == values.shape[1] else np.column_stack([sums, values[:, whole:].sum(1)])

    @cached_property
    def paired(self) -> tuple[Floats, Floats, Floats]:
        """Vehicles, occupied seconds and seconds, by detector and block, over the steps with flow and occupancy."""
        both = ~np.isnan(self.flow_vph + self.occupancy)
        flow, occupancy = (self.blocks(np.where(both, x, 0.0)) for x in (self.flow_vph, self.occupancy))
        return (
            flow * self.step_s / SECONDS_PER_HOUR,
            occupancy * self.step_s,
            self.blocks(both.astype(float)) * self.step_s,
        )

    @cached_property
    def freeness(self) -> Floats:
        """Of each block."""
        return freeness(*self.paired[1:], self.station)

    @cached_property
    def measured_free_flow_mph(self) -> Floats:
        """Each detector's mean measured speed in free flow; NaN unless it measured enough vehicles there."""
        speed = np.full(len(self.station), np.nan)
        if not np.isnan(self.measured_mph).all():
            vehicles = np.where(
                self.measured_mph * self.flow_vph > 0, self.flow_vph * self.step_s / SECONDS_PER_HOUR, 0.0
            )
            free = np.where(self.paired[2] > 0, self.freeness, 0.0)
            count, total = (
                (self.blocks(x) * free).sum(1) for x in (vehicles, vehicles * np.fmax(self.measured_mph, 0))
            )
            np.divide(total, count, out=speed, where=count >= ENOUGH_VEHICLES)
        return speed


def loop_speed_mph(flow_vph: Floats, occupancy: Floats, length_ft: Floats) -> Floats:
    """speed = length × flow / occupancy (Coric, eq. 4.18); NaN unless both are above 0."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(flow_vph * occupancy > 0, length_ft / FEET_PER_MILE * flow_vph / occupancy, np.nan)
