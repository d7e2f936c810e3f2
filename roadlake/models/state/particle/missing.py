"""Kriged stand-ins for missing readings (Offor, sections 3.3 and 3.4.2)."""

from functools import partial
from typing import Literal, get_args

import numpy as np

from roadlake.models.arrays import DEFAULT_FREE_FLOW_MPH, Floats
from roadlake.models.kriging.ordinary import krige
from roadlake.models.state.problem import Corridor
from roadlake.models.state.wave_gp import krige_along_waves

Kriging = Literal["wave", "ordinary", "none"]
# A kernel is fitted to nearly whole windows of readings. With more gaps than this there are few, so it is fitted again
# to a first filling. Once only: further rounds learn the filling's own smoothness.
REFIT_ABOVE_SHARE = 0.15
STRETCH_STATIONS, MARGIN_STATIONS = 48, 8  # a stretch at a time keeps ordinary Kriging linear in the road's length


def krige_gaps(corridor: Corridor, values: Floats, free_mph: Floats, kriging: Kriging) -> tuple[Floats, Floats]:
    """(station, time) `values` with their gaps filled, and the variance of each stand-in; 0 for a real reading.

    `ordinary` uses the other stations at the same step, as the thesis does. The filter has those readings already, so
    it learns little. `wave` also uses the steps around, along the waves, and the later ones are news to a filter.
    """
    if kriging not in get_args(Kriging):
        raise ValueError(f"unknown kriging {kriging!r}: choose from {', '.join(get_args(Kriging))}")
    missing = np.isnan(values)
    mean, sd = values.copy(), np.zeros(values.shape)
    if kriging == "none" or missing.all() or not missing.any():
        return mean, sd
    position_mi, gappy = corridor.position_mi, np.asarray(missing.any(axis=1))
    if kriging == "wave":
        # Speeds as on a usual road, or a slow one would pass for a queue, whose waves run the other way.
        usual_mph = corridor.speed_mph * (DEFAULT_FREE_FLOW_MPH / free_mph[:, None])
        along_waves = partial(
            krige_along_waves, position_mi, step_s=corridor.step_s, target_mi=position_mi[gappy], speed_mph=usual_mph
        )
        mean[gappy], sd[gappy], _ = along_waves(values=values)
        reporting = ~missing.all(axis=1, keepdims=True)
        if missing.mean(where=reporting) > REFIT_ABOVE_SHARE:
            kernels = along_waves(values=np.where(missing & reporting, mean, values)).kernels
            mean[gappy], sd[gappy], _ = along_waves(values=values, kernels=kernels)
    else:
        for start in range(0, len(values), STRETCH_STATIONS):
            own = slice(start, start + STRETCH_STATIONS)
            wide = slice(max(0, start - MARGIN_STATIONS), own.stop + MARGIN_STATIONS)
            if gappy[own].any() and not missing[wide].all():
                stretch = krige(values[wide], np.abs(position_mi[wide, None] - position_mi[wide]))
                mean[own], sd[own] = (part[start - wide.start : own.stop - wide.start] for part in stretch)
    return np.where(missing, mean.clip(min=0), values), np.where(missing, np.nan_to_num(sd) ** 2, 0)
