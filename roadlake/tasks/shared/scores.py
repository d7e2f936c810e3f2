"""Rows for the `scores` view: errors on held-back values, and how often the error bar held."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np
import polars as pl

from roadlake.data_lake.tables.summaries import IMPUTE_SCORES
from roadlake.models.arrays import Floats
from roadlake.models.validation import error_metrics


@dataclass(frozen=True)
class Score:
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
    band: tuple[Floats, Floats] | None = None,
    *,
    corridor: str | None,
    method: str,
    variable: str,
    chosen: bool,
    subset: str = "all",
    horizon_min: int | None = None,
) -> list[Score]:
    """`mae`, `rmse` and, given a (low, high) band, `coverage`, over the values that both arrays have."""
    both = np.isfinite(truth) & np.isfinite(estimate)
    if not both.any():
        return []
    error = (estimate - truth)[both]
    covered = None if band is None else ((band[0] <= truth) & (truth <= band[1]))[both]
    return [
        Score(corridor, method, variable, subset, horizon_min, metric, value, len(error), chosen)
        for metric, value in error_metrics(error, covered).items()
    ]


def score_frame(scores: Iterable[Score]) -> pl.DataFrame:
    """Fits any branch's table of scores."""
    return pl.DataFrame([astuple(row) for row in scores], schema=IMPUTE_SCORES.schema, orient="row")
