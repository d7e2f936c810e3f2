"""Readings summed into intervals without looking ahead."""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.regularise.samples import MIN_COVER, Samples
from roadlake.units import SECONDS_PER_HOUR


def trailing_means(samples: Samples, interval_s: float, size: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Flow, occupancy, speed and saturation (detector, interval), each from the readings that end in the interval.

    So a value is known as soon as its interval is over. Nothing is interpolated; lost readings are taken to be like
    the interval's others.
    """
    index = np.ceil((samples.start_s + samples.interval_s) / interval_s - 1e-9).astype(int) - 1
    cell = samples.each(np.arange(samples.detectors) * (size + 1)) + np.clip(index, 0, size)  # the last is too late

    def sums(values: Floats) -> np.ndarray:
        return np.bincount(cell, values, samples.detectors * (size + 1)).reshape(-1, size + 1)[:, :size]

    def mean(values: Floats, weights: Floats, least: float) -> Floats:
        missing = np.isnan(values)
        if missing.all():
            return np.full((samples.detectors, size), np.nan)
        weight = sums(np.where(missing, 0, weights))
        return sums(np.fmax(values * weights, 0)) / np.where(weight >= least, weight, np.nan)

    seconds, least_s = samples.interval_s, MIN_COVER * interval_s
    return (
        mean(samples.volume * SECONDS_PER_HOUR / seconds, seconds, least_s),
        mean(samples.occupancy, seconds, least_s),
        1 / mean(1 / samples.speed_mph, np.where(samples.volume > 0, samples.volume, 1.0), 1e-9),
        mean(samples.saturation, seconds, least_s),
    )
