"""Scores on held-back data. Each branch has a table of its own, and the `scores` view is their union."""

from roadlake.data_lake.tables.table import Column, TableSpec, flag, integer, number, text

_COLUMNS: dict[str, Column] = {
    "corridor": text("The corridor scored; NULL for a score over the whole site or over stations on no corridor."),
    "method": text("The method scored."),
    "variable": text("What was predicted, named as its column: `speed_mph`, `flow_vph` and so on."),
    "subset": text("Which held-back values: `all`, `congested`, or the kind of gap."),
    "horizon_min": integer("How far ahead a forecast looked; NULL in other steps."),
    "metric": text("`mae` or `rmse` in the variable's unit, or `coverage`: the share of values inside the error bar."),
    "value": number("The score.", 4),
    "n": integer("How many held-back values it rests on."),
    "chosen": flag("Whether this is the method whose results were published."),
}

RECONSTRUCT_SCORES = TableSpec("reconstruct_scores", "reconstruct", _COLUMNS)
ESTIMATE_SCORES = TableSpec("estimate_scores", "estimate", _COLUMNS)
IMPUTE_SCORES = TableSpec("impute_scores", "impute", _COLUMNS)
TRAIN_SCORES = TableSpec("train_scores", "train", _COLUMNS)
FORECAST_SCORES = TableSpec("forecast_scores", "forecast", _COLUMNS)
