"""Rows of `scores` for forecasts: by horizon, for all hours and for congested ones."""

import numpy as np

from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats, Ints
from roadlake.models.forecast.bands import Forecast
from roadlake.tasks.shared.scores import Score, score


def horizon_scores(
    forecast: Forecast, outcome: Floats, speed: Floats, minutes: Ints, *, method: str, variable: str, chosen: bool
) -> list[Score]:
    """`outcome` and the `speed` that it came with are (station, issue, horizon); `minutes` names the horizons."""
    scores = []
    for column, horizon_min in enumerate(minutes):
        truth, value, low, high = (part[..., column].astype(float) for part in (outcome, *forecast))
        for subset, rows in (("all", ...), ("congested", speed[..., column] < CONGESTED_BELOW_MPH)):
            banded = np.isfinite(low[rows][np.isfinite(value[rows] + truth[rows])]).all()
            scores += score(
                truth[rows],
                value[rows],
                (low[rows], high[rows]) if banded else None,
                corridor=None,
                method=method,
                variable=variable,
                chosen=chosen,
                subset=subset,
                horizon_min=int(horizon_min),
            )
    return scores
