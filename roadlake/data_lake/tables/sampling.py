"""What `roadlake sampling` stores: its latest comparison."""

import polars as pl

from roadlake.data_lake.tables.table import Column, TableSpec, integer, number, text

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
