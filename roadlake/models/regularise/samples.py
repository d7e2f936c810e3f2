"""Readings as they were received, any number per detector and at any times, and their causal means over intervals."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.means import mean_speed
from roadlake.units import SECONDS_PER_HOUR

MIN_COVERAGE = 0.5  # a step or an interval has a value only if readings cover this share of it


@dataclass(frozen=True)
class Samples:
    """The readings of several detectors laid end to end. Each detector's readings are in time order.

    Attributes:
        first: (detector + 1,) detector d has the positions `first[d]:first[d + 1]` of all the other arrays.
        start_s: (reading,) when each reading starts, in seconds after the start of the grid.
        interval_s: (reading,) how long it lasts.
        volume: (reading,) the vehicles that it counted. Here and below, a missing value is NaN.
        occupancy: (reading,) the fraction of the time with a vehicle over the detector.
        speed_mph: (reading,) the measured speed.
        saturation: (reading,) the degree of saturation at a signal, as a fraction.
    """

    first: Ints
    start_s: Floats
    interval_s: Floats
    volume: Floats
    occupancy: Floats
    speed_mph: Floats
    saturation: Floats

    @classmethod
    def regular(
        cls,
        interval_s: float,
        volume: Floats,
        occupancy: Floats | None = None,
        speed_mph: Floats | None = None,
        start_s: float = 0.0,
    ) -> "Samples":
        """Make samples from readings that follow each other without a gap.

        Args:
            interval_s: The length of every reading.
            volume: (detector, time) vehicles per reading, NaN where missing.
            occupancy: (detector, time) fractions, if they are measured.
            speed_mph: (detector, time) speeds, if they are measured.
            start_s: When the first reading starts.
        """
        detectors, steps = volume.shape
        missing = np.full(volume.size, np.nan)

        def flatten(values: Floats | None) -> Floats:
            return missing if values is None else np.array(values, float).ravel()

        return cls(
            first=steps * np.arange(detectors + 1),
            start_s=np.tile(start_s + float(interval_s) * np.arange(steps), detectors),
            interval_s=np.full(volume.size, float(interval_s)),
            volume=flatten(volume),
            occupancy=flatten(occupancy),
            speed_mph=flatten(speed_mph),
            saturation=missing,
        )

    @property
    def detectors(self) -> int:
        """The number of detectors."""
        return len(self.first) - 1

    @property
    def span_s(self) -> Floats:
        """(detector,) the time from the start of the first reading to the end of the last. It is 0 without readings."""
        has_readings = np.diff(self.first) > 0
        first = self.first[:-1][has_readings]
        last = self.first[1:][has_readings] - 1
        span_s = np.zeros(self.detectors)
        span_s[has_readings] = self.start_s[last] + self.interval_s[last] - self.start_s[first]
        return span_s

    def detector_of(self, positions: Ints) -> Ints:
        """The detector to which the reading at each position belongs."""
        return np.searchsorted(self.first, positions, side="right") - 1

    def during(self, detector: int, start_s: float, end_s: float) -> Ints:
        """The positions of the detector's readings whose middle lies in that period."""
        readings = slice(self.first[detector], self.first[detector + 1])
        middle_s = self.start_s[readings] + self.interval_s[readings] / 2
        return readings.start + np.flatnonzero((middle_s >= start_s) & (middle_s < end_s))

    def repeat_per_reading(self, per_detector: np.ndarray) -> np.ndarray:
        """Repeat each detector's value for each of its readings."""
        return np.repeat(per_detector, np.diff(self.first))

    def sum_per_detector(self, per_reading: np.ndarray) -> Floats:
        """Sum a value over each detector's readings."""
        has_readings = np.diff(self.first) > 0
        sums = np.zeros(self.detectors)
        sums[has_readings] = np.add.reduceat(per_reading, self.first[:-1][has_readings], dtype=float)
        return sums


class IntervalMeans(NamedTuple):
    """Arrays of (detector, interval), NaN where there is no value."""

    flow_vph: Floats
    occupancy: Floats
    speed_mph: Floats
    saturation: Floats


def causal_means(samples: Samples, interval_s: float, intervals: int) -> IntervalMeans:
    """Average the readings that end in each interval, so that a value is known as soon as its interval is over.

    Nothing is interpolated. A lost reading is assumed to be like the other readings of its interval.
    """
    # One more column than is returned collects the readings that end after the last interval.
    columns = intervals + 1
    interval = np.ceil((samples.start_s + samples.interval_s) / interval_s - 1e-9).astype(int) - 1
    cell = samples.repeat_per_reading(np.arange(samples.detectors) * columns) + np.clip(interval, 0, intervals)

    def sum_per_interval(values: Floats) -> np.ndarray:
        return np.bincount(cell, values, samples.detectors * columns).reshape(-1, columns)[:, :intervals]

    def time_mean(values: Floats) -> Floats:
        missing = np.isnan(values)
        if missing.all():
            return np.full((samples.detectors, intervals), np.nan)
        covered_s = sum_per_interval(np.where(missing, 0, samples.interval_s))
        covered_s = np.where(covered_s >= MIN_COVERAGE * interval_s, covered_s, np.nan)
        return sum_per_interval(np.fmax(values * samples.interval_s, 0)) / covered_s

    if np.isnan(samples.speed_mph).all():
        speed_mph = np.full((samples.detectors, intervals), np.nan)
    else:
        # Readings may differ in length, so their weight is their count and not their flow.
        speed_mph = mean_speed(samples.speed_mph, samples.volume, sum_per_interval)
    return IntervalMeans(
        flow_vph=time_mean(samples.volume * SECONDS_PER_HOUR / samples.interval_s),
        occupancy=time_mean(samples.occupancy),
        speed_mph=speed_mph,
        saturation=time_mean(samples.saturation),
    )
