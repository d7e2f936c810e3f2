"""Tables that summarise results: the scores of the methods, travel times, and the probe sampling comparison."""

import polars as pl

from roadlake.data_lake.tables.table import CORRIDOR, Column, TableSpec, flag, instant, integer, number, text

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

TRAVEL_TIMES = TableSpec(
    "travel_times",
    "report",
    {
        "corridor": CORRIDOR,
        "ts": instant("When the vehicle leaves the first station."),
        "length_mi": number("The distance driven.", 4),
        "travel_time_min": number(
            "Minutes taken, at the speed of each place when the vehicle gets there; NULL if the day's data end first.",
            3,
        ),
        "instant_travel_time_min": number("Minutes that it would take if all speeds stayed as they are at `ts`.", 3),
        "observed_share": number("Fraction of the distance whose speed at `ts` was observed, not filled.", 3),
    },
)

SAMPLING = TableSpec(
    "sampling",
    "sampling",
    {
        "strategy": text("The rule for which reports are sent, such as `fd_ts`."),
        "penetration": number("Fraction of the vehicles that are equipped.", 6),
        "samples": Column(pl.Int64, "Reports sent, over all that was replayed."),
        "sample_share": number("As a fraction of what `rs` sends at this penetration, which is every report.", 6),
        "mae_tt": number("Mean absolute error of travel time, in seconds per mile.", 3),
        "n": integer("Speeds, one for each station and step, that the error rests on."),
        "first_day": Column(pl.Date, "The first day replayed."),
        "last_day": Column(pl.Date, "The last day replayed."),
    },
    daily=False,
)
