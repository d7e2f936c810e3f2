"""From lanes to stations."""

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.means import group_sums

UNCOUNTED_VPH = 1e-3  # the weight of a lane with a speed and no count: it decides only where no lane has a count


def station_values(
    flow_vph: Floats, occupancy: Floats, speed_mph: Floats, saturation: Floats, station: Ints, expected: Ints
) -> dict[str, Floats]:
    """(lane, time) to (station, time). Flow is the sum, and NaN unless the `expected` number of lanes have one.

    Occupancy and saturation are the mean, and speed the flow-weighted harmonic mean, of the lanes there are.
    """
    weight = np.where(speed_mph > 0, np.fmax(flow_vph, UNCOUNTED_VPH), 0.0)
    complete = (lanes_with(~np.isnan(flow_vph), station) >= expected) & (expected > 0)
    with np.errstate(invalid="ignore"):
        return {
            "flow_vph": np.where(complete, group_sums(np.fmax(flow_vph, 0), station), np.nan),
            "occupancy": _mean(occupancy, station),
            "speed_mph": group_sums(weight, station) / group_sums(np.fmax(weight / speed_mph, 0), station),
            "saturation": _mean(saturation, station),
        }


def lanes_with(chosen: Bools, station: Ints) -> Ints:
    return group_sums(chosen, station).astype(np.int32)


def _mean(values: Floats, station: Ints) -> Floats:
    present = ~np.isnan(values)
    if not present.any():
        return np.full((station.max(initial=-1) + 1, values.shape[1]), np.nan)
    return group_sums(np.fmax(values, 0), station) / lanes_with(present, station)
