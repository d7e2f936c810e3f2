"""Travel times along a corridor, from the speeds at its stations.

Each station stands for a stretch of road, from half-way to the station before it to half-way to the next. Its speed
holds on that stretch for the whole interval. Speeds are (station, time) in driving order, and NaN where missing.
Travel times are in minutes, for a departure at the start of each interval.
"""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.units import SECONDS_PER_HOUR

MIN_TRIP_SPEED_MPH = 1.0  # a standstill would otherwise make the instantaneous time infinite
STANDING_MPH = 1e-6  # a vehicle waits out a standstill, but its odometer must not be flat
_TOLERANCE = 1e-9  # in miles and in steps: a vehicle that arrives just as the data end still counts


def instant_minutes(length_mi: Floats, speed_mph: Floats) -> Floats:
    """The instantaneous travel time: the sum of length over speed, with all speeds taken at the departure."""
    return 60 * (length_mi[:, None] / _fill_speeds(speed_mph).clip(min=MIN_TRIP_SPEED_MPH)).sum(axis=0)


def trajectory_minutes(length_mi: Floats, speed_mph: Floats, step_s: float) -> Floats:
    """The travel time of a vehicle that always drives at the current speed of the stretch that it is on.

    It is NaN if the trip meets the end of the data, or an interval in which no station has a speed.

    A stretch's odometer is the integral of its speed over time. A vehicle leaves the stretch when that odometer has
    advanced by the stretch's length. It is piecewise linear, so interpolating it and its inverse is exact.
    """
    speed_mph = _fill_speeds(speed_mph)
    speed_mph = np.where(speed_mph == 0, STANDING_MPH, speed_mph.clip(min=MIN_TRIP_SPEED_MPH))
    is_gap = np.isnan(speed_mph[0])
    step_edges = np.arange(len(is_gap) + 1.0)  # all times are in steps
    departure = step_edges[:-1]

    arrival = departure
    for stretch_mi, stretch_mph in zip(length_mi, np.where(is_gap, MIN_TRIP_SPEED_MPH, speed_mph), strict=True):
        odometer_mi = np.r_[0, np.cumsum(stretch_mph * step_s / SECONDS_PER_HOUR)]
        at_exit_mi = np.interp(arrival, step_edges, odometer_mi) + stretch_mi
        exits_in_time = at_exit_mi <= odometer_mi[-1] + _TOLERANCE
        arrival = np.where(exits_in_time, np.interp(at_exit_mi, odometer_mi, step_edges), np.nan)

    gaps_before = np.r_[0, np.cumsum(is_gap)]
    met_no_gap = np.interp(arrival, step_edges, gaps_before) <= gaps_before[:-1] + _TOLERANCE
    return np.where(met_no_gap, (arrival - departure) * step_s / 60, np.nan)


def _fill_speeds(speed_mph: Floats) -> Floats:
    """Give a station without a speed that of the nearest station upstream, else downstream."""
    known = np.isfinite(speed_mph)
    upstream = np.maximum.accumulate(np.where(known, np.arange(len(known))[:, None], -1), axis=0)
    nearest = np.where(upstream >= 0, upstream, known.argmax(axis=0))
    return np.take_along_axis(speed_mph, nearest, axis=0).astype(float)
