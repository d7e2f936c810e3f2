"""`knn_gp` as a corridor method: Coric's real-time estimator, run with one of its places in every cell."""

import numpy as np

from roadlake.models.probes import server
from roadlake.models.state.fusion.pooling import all_samples, sum_on_grid
from roadlake.models.state.problem import Cells, Corridor, State

PRIOR_PERCENTILE = 85.0  # this percentile of the day's speeds is used in place of the speed limit


def knn_gp(corridor: Corridor, cells: Cells, seed: int = 0) -> State:
    """A Gaussian process on the nearest recent samples (Coric, section 2.6).

    Station readings and probes have the same weight. Each step is estimated from the samples up to its end.

    Args:
        corridor: The measurements.
        cells: Where to estimate.
        seed: Not used.

    Returns:
        Speed and its standard deviation, (cell, time).
    """
    samples = all_samples(corridor, cells.length_mi)
    total_mph = sum_on_grid(samples, samples.speed_mph, cells, corridor.steps)
    count = sum_on_grid(samples, np.ones(len(samples.step)), cells, corridor.steps)
    estimate = server.knn_gp(
        cells.centre_mi,
        total_mph / np.where(count > 0, count, np.nan),
        corridor.step_s,
        float(np.percentile(samples.speed_mph, PRIOR_PERCENTILE)),
        reports=count,
        top_mph=float(samples.speed_mph.max()),
    )
    return State(estimate.speed_mph, estimate.sd_mph)
