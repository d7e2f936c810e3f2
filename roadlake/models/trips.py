"""Travel times along a corridor, from the speeds at its stations.

Each station's speed holds from half-way to the station before to half-way to the next, for the whole interval.
Speeds are (station, time) in driving order, NaN where missing. Results are minutes, for a departure at the start of
each interval.
"""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.units import SECONDS_PER_HOUR

SLOWEST_MPH = 1.0  # a detector that reads 0 would hold a vehicle for ever
_TOLERANCE = 1e-9  # in miles and in steps: arriving just as the data end still counts


def stretch_lengths_mi(position_mi: Floats) -> Floats:
    """The road that each station stands for. The end stations' stretches stop at the stations themselves."""
    return np.diff(np.r_[position_mi[0], (position_mi[:-1] + position_mi[1:]) / 2, position_mi[-1]])


def instant_minutes(length_mi: Floats, speed_mph: Floats) -> Floats:
    """The sum of length over speed, all taken at the departure."""
    return 60 * (length_mi[:, None] / _drivable(speed_mph)).sum(axis=0)


def trajectory_minutes(length_mi: Floats, speed_mph: Floats, step_s: float) -> Floats:
    """The time that a vehicle takes at the speed of wherever it is. NaN if it meets the end of the data, or a gap.

    A vehicle leaves a stretch when that stretch's odometer, the integral of its speed over time, has gone on by the
    stretch's length. The odometer is piecewise linear, so interpolating it and its inverse is exact.
    """
    speed_mph = _drivable(speed_mph)
    gap = np.isnan(speed_mph[0])
    edges = np.arange(len(gap) + 1.0)
    clock = departure = edges[:-1]  # in steps
    for length, speed in zip(length_mi, np.where(gap, SLOWEST_MPH, speed_mph), strict=True):
        odometer_mi = np.r_[0, np.cumsum(speed * step_s / SECONDS_PER_HOUR)]
        at_exit_mi = np.interp(clock, edges, odometer_mi) + length
        clock = np.where(at_exit_mi <= odometer_mi[-1] + _TOLERANCE, np.interp(at_exit_mi, odometer_mi, edges), np.nan)
    gaps_before = np.r_[0, np.cumsum(gap)]
    clear = np.interp(clock, edges, gaps_before) <= gaps_before[:-1] + _TOLERANCE
    return np.where(clear, (clock - departure) * step_s / 60, np.nan)


def _drivable(speed_mph: Floats) -> Floats:
    """A station without a speed takes that of the nearest one upstream, else downstream."""
    known = np.isfinite(speed_mph)
    upstream = np.maximum.accumulate(np.where(known, np.arange(len(known))[:, None], -1), axis=0)
    nearest = np.where(upstream >= 0, upstream, known.argmax(axis=0))
    return np.take_along_axis(speed_mph, nearest, axis=0).astype(float).clip(min=SLOWEST_MPH)
