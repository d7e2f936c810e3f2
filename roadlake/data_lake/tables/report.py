"""What `report` stores: the one measure that SQL is too slow for."""

from roadlake.data_lake.tables.table import CORRIDOR, TableSpec, instant, number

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
