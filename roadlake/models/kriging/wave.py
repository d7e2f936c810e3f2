"""`wave_kriging`: the space-time Gaussian process of `wave_gp`, read at the stations."""

import numpy as np

from roadlake.models.arrays import Floats, mean_of_known
from roadlake.models.kriging.gaps import CLOSEST_MI, Estimate, Gaps, answer
from roadlake.models.state.wave_gp import krige_along_waves

MIN_STATIONS = 3  # with fewer, the kernel's reach along the road cannot be fitted, and its band is far too narrow


def wave_kriging(gaps: Gaps) -> Estimate:
    """Needs stations along one carriageway, and no history."""
    position_mi, rows = gaps.layout.position_mi, gaps.asked.any(axis=1)
    if position_mi is None or not rows.any() or np.isfinite(gaps.values).any(axis=1).sum() < MIN_STATIONS:
        return answer(gaps.values)
    mean, sd = np.full(gaps.values.shape, np.nan), np.full(gaps.values.shape, np.nan)
    mean[rows], sd[rows], _ = krige_along_waves(
        position_mi, gaps.values, gaps.step_s, position_mi[rows], gaps.speed_mph
    )
    return answer(gaps.values, mean, np.sqrt(sd**2 + _variance_of_place(position_mi, gaps.values)[:, None]))


def _variance_of_place(position_mi: Floats, values: Floats) -> Floats:
    """(station,) what ramps and lane drops may add between the reporting stations; 0 at those.

    The wave kernel's sd hardly grows with distance, but errors do, and the trial hides stations in wider gaps than
    the real ones. So this adds a Brownian bridge, at the rate of the semivariance between adjacent stations.
    """
    live = np.flatnonzero(np.isfinite(values).any(axis=1))
    live = live[np.argsort(position_mi[live], kind="stable")]
    spacing_mi = max(float(np.diff(position_mi[live]).mean()), CLOSEST_MI)
    rate = np.nan_to_num(mean_of_known(np.diff(values[live], axis=0) ** 2)) / 2 / spacing_mi
    ends_mi, after = np.r_[-np.inf, position_mi[live], np.inf], np.searchsorted(position_mi[live], position_mi)
    with np.errstate(divide="ignore"):
        return rate / (1 / (position_mi - ends_mi[after]) + 1 / (ends_mi[after + 1] - position_mi))
