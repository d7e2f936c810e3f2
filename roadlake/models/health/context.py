"""What the rules compare a reading with: its detector's and the other lanes' traffic, in blocks of five minutes."""

from functools import cached_property

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.means import group_sums
from roadlake.models.regularise.samples import Samples
from roadlake.units import SECONDS_PER_HOUR

BLOCK_S = 300.0
FULL = 0.95  # occupancy from which a detector counts as covered all the time
FLOWING_BELOW = 0.15  # occupancy
QUEUED_ABOVE = 0.22
FLOWING_MPH = 45.0
QUEUED_MPH = 30.0


def ratio(top: Floats, bottom: Floats) -> Floats:
    """NaN where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.nan)


class Context:
    """Block arrays are (detector, block). A reading belongs to the block in which it starts.

    `station` numbers the sets of lanes that may be compared. `mainline` detectors get the stricter limits.
    """

    def __init__(self, samples: Samples, station: Ints, mainline: Bools) -> None:
        self.samples, self.station, self.mainline = samples, station, mainline
        block = (np.maximum(samples.start_s, 0) * (1 / BLOCK_S) + 1e-9).astype(int)
        self.shape = (samples.detectors, int(block.max(initial=0)) + 1)
        self.cell = samples.each(np.arange(samples.detectors) * self.shape[1]) + block
        self.full = samples.occupancy >= FULL
        self.seconds = self.sums(samples.interval_s)
        self.vehicles = self.sums(np.fmax(samples.volume, 0))
        self.counted_s = self.seconds - self.seconds_of(np.isnan(samples.volume))
        self.flow_vph = ratio(self.vehicles, self.counted_s) * SECONDS_PER_HOUR
        # Full readings are left out, so that a stuck detector is no evidence of a queue.
        moving = samples.occupancy < FULL
        occupied_s = self.sums(np.where(moving, samples.occupancy * samples.interval_s, 0))
        self.occupancy = ratio(occupied_s, self.seconds - self.seconds_of(~moving))
        timed = samples.speed_mph > 0
        self.speed_mph = ratio(self.sums_at(timed, samples.speed_mph), self.sums_at(timed))
        self.queued = (self.vehicles > 0) & ((self.occupancy > QUEUED_ABOVE) | (self.speed_mph < QUEUED_MPH))
        self.flowing = (self.vehicles > 0) & ~(self.occupancy > FLOWING_BELOW) & ~(self.speed_mph < FLOWING_MPH)

    def sums(self, per_reading: Floats) -> np.ndarray:
        return np.bincount(self.cell, per_reading, self.shape[0] * self.shape[1]).reshape(self.shape)

    def sums_at(self, chosen: Bools, per_reading: Floats | None = None) -> Floats:
        """Like `sums` over the chosen readings, and quick when those are few. Without values, their number."""
        at = np.flatnonzero(chosen)
        weights = np.ones(len(at)) if per_reading is None else per_reading[at]
        return np.bincount(self.cell[at], weights, self.shape[0] * self.shape[1]).reshape(self.shape).astype(float)

    def seconds_of(self, chosen: Bools) -> Floats:
        return self.sums_at(chosen, self.samples.interval_s)

    def others(self, blocks: np.ndarray) -> Floats:
        """The sum over the station's other lanes."""
        blocks = blocks.astype(float)
        return group_sums(blocks, self.station)[self.station] - blocks

    @cached_property
    def others_vph(self) -> Floats:
        """Mean flow of the other lanes that count vehicles; 0 if none does."""
        return self.others(np.fmax(self.flow_vph, 0)) / np.maximum(self.others(self.vehicles > 0), 1)

    @cached_property
    def others_free(self) -> Bools:
        """More of the other lanes flow freely than queue."""
        return self.others(self.flowing) > self.others(self.queued)

    def over(self, blocks: np.ndarray, detector: Ints, from_s: Floats, to_s: Floats) -> Floats:
        """The sum of a block array between two times, per item; a block that is cut counts in proportion."""
        rows, row = np.unique(detector, return_inverse=True)
        values = blocks[rows].astype(float)
        before = np.cumsum(values, axis=1) - values
        position = np.clip(np.stack([from_s, to_s]) / BLOCK_S, 0, self.shape[1])
        block = np.minimum(position.astype(int), self.shape[1] - 1)
        until = before[row, block] + (position - block) * values[row, block]
        return until[1] - until[0]
