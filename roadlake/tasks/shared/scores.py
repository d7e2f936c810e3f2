"""Rows for the `scores` view: errors on held-out values, and the coverage of prediction intervals."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np
import polars as pl

from roadlake.data_lake.tables.summaries import IMPUTE_SCORES
from roadlake.models.arrays import Floats
from roadlake.models.validation import error_metrics


@dataclass(frozen=True)
class Score:
    """One row: a metric of one method over `n` held-out values. `chosen` marks the method that was used."""

    corridor: str | None
    method: str
    variable: str
    subset: str
    horizon_min: int | None
    metric: str
    value: float
    n: int
    chosen: bool


def score(
    truth: Floats,
    estimate: Floats,
    interval: tuple[Floats, Floats] | None = None,
    *,
    corridor: str | None,
    method: str,
    variable: str,
    chosen: bool,
    subset: str = "all",
    horizon_min: int | None = None,
) -> list[Score]:
    """Score the values that both arrays have: `mae`, `rmse` and, given a (low, high) `interval`, its `coverage`."""
    both = np.isfinite(truth) & np.isfinite(estimate)
    if not both.any():
        return []
    error = (estimate - truth)[both]
    covered = None
    if interval is not None:
        low, high = interval
        covered = ((low <= truth) & (truth <= high))[both]
    return [
        Score(corridor, method, variable, subset, horizon_min, metric, value, len(error), chosen)
        for metric, value in error_metrics(error, covered).items()
    ]


def score_frame(scores: Iterable[Score]) -> pl.DataFrame:
    """Turn scores into a table. The score tables of all steps have the same columns."""
    return pl.DataFrame([astuple(row) for row in scores], schema=IMPUTE_SCORES.schema, orient="row")
