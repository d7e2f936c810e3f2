"""What `reconstruct` stores."""

from roadlake.data_lake.tables.table import STATION_ID, TableSpec, instant, number, text

RECONSTRUCTED = TableSpec(
    "reconstructed",
    "reconstruct",
    {
        "station_id": STATION_ID,
        "ts": instant("Start of this part of the step."),
        "flow_vph": number("Vehicles per hour.", 1),
        "speed_mph": number("Mean speed.", 1),
        "method": text("The reconstruction used."),
    },
)
