"""Readings as they came: any number per detector, at any times."""

from dataclasses import dataclass

import numpy as np

from roadlake.models.arrays import Floats, Ints

MIN_COVER = 0.5  # share of a step that must be covered for it to have a value, on the grid and in the trailing form


@dataclass(frozen=True)
class Samples:
    """The readings of several detectors laid end to end, each detector's in time order.

    Detector d owns the positions `first[d]:first[d + 1]` of every other array. Times are seconds from the start of
    the grid, `volume` is vehicles per reading, and a missing value is NaN.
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
        """From (detector, time) arrays of back-to-back readings, the first of which begins at `start_s`."""
        detectors, steps = volume.shape
        absent = np.full(volume.size, np.nan)
        values = [absent if x is None else np.array(x, float).ravel() for x in (volume, occupancy, speed_mph, None)]
        starts = np.tile(start_s + float(interval_s) * np.arange(steps), detectors)
        return cls(steps * np.arange(detectors + 1), starts, np.full(volume.size, float(interval_s)), *values)

    @property
    def detectors(self) -> int:
        return len(self.first) - 1

    @property
    def span_s(self) -> Floats:
        """From the start of each detector's first reading to the end of its last; 0 without any."""
        present = np.diff(self.first) > 0
        first, last = self.first[:-1][present], self.first[1:][present] - 1
        span = np.zeros(self.detectors)
        span[present] = self.start_s[last] + self.interval_s[last] - self.start_s[first]
        return span

    def each(self, per_detector: np.ndarray) -> np.ndarray:
        """One value per detector, repeated for each of its readings."""
        return np.repeat(per_detector, np.diff(self.first))

    def total(self, per_reading: np.ndarray) -> Floats:
        """The sum over each detector's readings."""
        present = np.diff(self.first) > 0
        sums = np.zeros(self.detectors)
        sums[present] = np.add.reduceat(per_reading, self.first[:-1][present], dtype=float)
        return sums
