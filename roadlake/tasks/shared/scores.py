"""Rows for the `scores` view: errors on held-back values, and how often the error bar held."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np
import polars as pl

from roadlake.data_lake.tables.scores import IMPUTE_SCORES
from roadlake.models.arrays import Floats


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
    metrics = {"mae": np.abs(error).mean(), "rmse": np.sqrt(np.square(error).mean())}
    if band is not None:
        metrics["coverage"] = ((band[0] <= truth) & (truth <= band[1]))[both].mean()
    return [
        Score(corridor, method, variable, subset, horizon_min, metric, float(value), len(error), chosen)
        for metric, value in metrics.items()
    ]


def score_frame(scores: Iterable[Score]) -> pl.DataFrame:
    """Fits any branch's table of scores."""
    return pl.DataFrame([astuple(row) for row in scores], schema=IMPUTE_SCORES.schema, orient="row")
