"""`wave_kriging`: the space-time Gaussian process of `wave_gp`, evaluated at the stations."""

import numpy as np

from roadlake.models.arrays import Floats, mean_of_known
from roadlake.models.kriging.gaps import MIN_DISTANCE_MI, Estimate, Gaps, make_estimate, reporting_stations
from roadlake.models.state.wave_gp import krige_along_waves

MIN_STATIONS = 3  # with fewer, the kernel's length along the road cannot be fitted, and the sd is far too small


def wave_kriging(gaps: Gaps) -> Estimate:
    """Krige in space and time, following queues upstream and free flow downstream.

    Args:
        gaps: The values to fill. The layout needs `position_mi`, and three stations must report. No history is needed.

    Returns:
        `mean` and `sd`, both (station, time).
    """
    position_mi = gaps.layout.position_mi
    has_gaps = gaps.to_fill.any(axis=1)
    if position_mi is None or not has_gaps.any() or reporting_stations(gaps.values).sum() < MIN_STATIONS:
        return make_estimate(gaps.values)
    mean = np.full(gaps.values.shape, np.nan)
    sd = np.full(gaps.values.shape, np.nan)
    mean[has_gaps], sd[has_gaps], _ = krige_along_waves(
        position_mi, gaps.values, gaps.step_s, position_mi[has_gaps], gaps.speed_mph
    )
    location_variance = _location_variance(position_mi, gaps.values)
    return make_estimate(gaps.values, mean, np.sqrt(sd**2 + location_variance[:, None]))


def _location_variance(position_mi: Floats, values: Floats) -> Floats:
    """(station,) the variance that ramps and lane drops may add between the reporting stations. It is 0 at those.

    The wave kernel's sd hardly grows with distance, but the errors do, and validation leaves wider gaps between
    stations than the real ones. So a Brownian bridge is added, at the rate of the semivariance of adjacent stations.
    """
    reporting = np.flatnonzero(reporting_stations(values))
    reporting = reporting[np.argsort(position_mi[reporting], kind="stable")]
    spacing_mi = max(float(np.diff(position_mi[reporting]).mean()), MIN_DISTANCE_MI)
    semivariance = np.nan_to_num(mean_of_known(np.diff(values[reporting], axis=0) ** 2)) / 2
    variance_per_mi = semivariance / spacing_mi

    bridge_ends_mi = np.r_[-np.inf, position_mi[reporting], np.inf]
    bridge = np.searchsorted(position_mi[reporting], position_mi)
    to_upstream_mi = position_mi - bridge_ends_mi[bridge]
    to_downstream_mi = bridge_ends_mi[bridge + 1] - position_mi
    with np.errstate(divide="ignore"):
        return variance_per_mi / (1 / to_upstream_mi + 1 / to_downstream_mi)
