"""What came next on the earlier days that were most like today, around each station."""

from calendar import SATURDAY
from typing import TYPE_CHECKING

import numpy as np

from roadlake.models.arrays import Floats

if TYPE_CHECKING:
    from roadlake.models.forecast.series import Series

AHEAD_S = (900, 1800, 2700, 3600)
LIKENESS_S = 1200  # time constant over which a day is compared with today
OWN_SHARE = 0.25  # of the distance between days; the rest is the neighbours'
OTHER_KIND = 1.5  # factor on the distance between a weekday and a weekend day, which still lets a holiday find one


def analogues(series: "Series") -> list[Floats]:
    """Grids (station, time) in units of the scale, each made of the readings up to its time.

    The first is the distance to the nearest day. The others are the other days' values, now and `AHEAD_S` on, less
    the present value, in a mean weighted by the inverse fourth power of their distance.
    """
    calendar, past, scale = series.calendar, series.past, series.scale[:, None]
    leads = [0, *sorted({calendar.intervals_in(seconds) for seconds in AHEAD_S})]
    grids = [np.zeros_like(series.now) for _ in range(1 + len(leads))]
    if len(past.day) < 2:
        return grids
    cube = np.moveaxis(past.values, 2, 0).astype(np.float32, order="C") / scale  # (day, station, slot)
    for day in np.unique(calendar.day):
        times = np.flatnonzero(calendar.day == day)
        slots, span = calendar.slot[times], slice(times[0], times[-1] + 1)
        usual = np.repeat(series.learned.recent[:, times[-1:]], calendar.slots, axis=1)
        usual[:, slots] = series.learned.recent[:, span]
        others, now = cube[past.day != day], series.now[:, span] / scale
        others = np.where(np.isnan(others), usual / scale, others)
        apart = series.trailing_mean(np.abs(others.take(slots, axis=2) - now), LIKENESS_S)
        distance = OWN_SHARE * apart + np.float32(1e-3)
        apart *= (1 - OWN_SHARE) / series.neighbours.shape[1]
        for its_distance, its_apart in zip(distance, apart, strict=True):  # a day at a time stays in cache
            for column in series.neighbours.T:
                its_distance += its_apart[column]
        distance[(past.weekday[past.day != day] >= SATURDAY) != (calendar.weekday[times[0]] >= SATURDAY)] *= OTHER_KIND
        grids[0][:, span] = distance.min(axis=0)
        weights = np.square(np.square(grids[0][:, span] / distance))
        weights /= weights.sum(axis=0)
        for grid, lead in zip(grids[1:], leads, strict=True):
            grid[:, span] = np.einsum("dst,dst->st", weights, others.take(slots + lead, axis=2, mode="wrap")) - now
    return grids
