"""`linear`: the plain baseline, a straight line between the nearest stations that report."""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.state.fusion.pooling import nudged, with_stand_ins
from roadlake.models.state.grid import interpolate
from roadlake.models.state.problem import Cells, Corridor, State

MIN_SD_MPH = 1.0
LONE_STATION_VARIANCE = 100.0  # mph² per mile, where no two stations can be compared


def interpolation_sd_mph(corridor: Corridor, cells: Cells) -> Floats:
    """A plain error bar, (cell, time): speed as a random walk along the road, pinned at the stations that report.

    The walk's variance per mile is that of the differences between neighbouring stations over the day. With no
    station in reach, the sd is that of the day's speeds.
    """
    known, place_mi = np.isfinite(corridor.speed_mph), corridor.position_mi[:, None]
    reporting = known.any(axis=1)
    jumps = np.diff(corridor.speed_mph[reporting], axis=0) ** 2
    miles = np.diff(corridor.position_mi[reporting]) @ np.isfinite(jumps).sum(axis=1)
    per_mile = max(np.nansum(jumps) / miles, MIN_SD_MPH**2) if miles > 0 else LONE_STATION_VARIANCE
    places_mi, nowhere = np.where(known, place_mi, np.nan), np.full((1, corridor.steps), np.inf)
    behind = np.fmax.accumulate(np.vstack([-nowhere, places_mi]))
    ahead = np.fmin.accumulate(np.vstack([places_mi, nowhere])[::-1])[::-1]
    gap, centre_mi = np.searchsorted(corridor.position_mi, cells.centre_mi), cells.centre_mi[:, None]
    apart_mi = np.minimum(centre_mi - behind[gap], ahead[gap] - centre_mi)
    most = max(np.nanvar(corridor.speed_mph), per_mile / 2)
    return np.sqrt(np.minimum(per_mile * apart_mi / 2, most) + MIN_SD_MPH**2)


def linear(corridor: Corridor, cells: Cells, seed: int = 0) -> State:
    corridor = with_stand_ins(corridor, cells)
    speed_mph = interpolate(corridor.position_mi, corridor.speed_mph, cells.centre_mi)
    return nudged(State(speed_mph, interpolation_sd_mph(corridor, cells)), corridor, cells)
