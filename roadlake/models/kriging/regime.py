"""Queue or free flow: errors, and the direction in which patterns travel, differ between the two."""

import numpy as np
from scipy.special import expit

from roadlake.models.arrays import Floats
from roadlake.models.kriging.gaps import Gaps
from roadlake.models.kriging.own_series import moving_mean
from roadlake.models.state.grid import fill_along, fill_in_time

FREE_PERCENTILE = 85
CROSSOVER = 0.75  # share of the free speed at which both regimes weigh the same; relative, to suit streets too
CROSSOVER_WIDTH = 0.08
REGIME_WINDOW_S = 270.0


def free_speed_mph(speed_mph: Floats | None) -> float:
    """The speed of free flow in a sample of any shape; NaN if it has none."""
    known = np.empty(0) if speed_mph is None else speed_mph[speed_mph > 0]
    return float(np.percentile(known[:: 1 + known.size // 20_000], FREE_PERCENTILE)) if known.size else np.nan


def queue_share(speed_mph: Floats, free_mph: float, step_s: float) -> Floats:
    """0 in free flow to 1 in a queue, along the last axis. Unknown speeds count as free flow."""
    relative = np.nan_to_num(speed_mph / free_mph, nan=1.0)
    return expit((CROSSOVER - moving_mean(relative, REGIME_WINDOW_S, step_s)) / CROSSOVER_WIDTH)


def queue_share_of(gaps: Gaps) -> Floats:
    """(station, time) `queue_share`, in the gaps too: from the stations either side, else from before and after."""
    if gaps.speed_mph is None:
        return np.zeros(gaps.values.shape)
    speed_mph = gaps.speed_mph
    if gaps.layout.position_mi is not None:
        speed_mph = between_stations(gaps.layout.position_mi, speed_mph)
    return queue_share(fill_in_time(speed_mph), free_speed_mph(gaps.speed_mph), gaps.step_s)


def between_stations(position_mi: Floats, values: Floats) -> Floats:
    """Gaps filled linearly along the road, for stations in any order."""
    order = np.argsort(position_mi, kind="stable")
    return fill_along(position_mi[order], values[order])[np.argsort(order)]
