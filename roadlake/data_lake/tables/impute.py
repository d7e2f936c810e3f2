"""What `impute` stores."""

from roadlake.data_lake.tables.table import STATION_ID, TS, TableSpec, number, text

TRAFFIC = TableSpec(
    "traffic",
    "impute",
    {
        "station_id": STATION_ID,
        "ts": TS,
        "flow_vph": number("Vehicles per hour, over all lanes. Like every value here, NULL if nothing informs it.", 1),
        "occupancy": number("Fraction of the time with a vehicle over the detector: the mean over lanes.", 4),
        "speed_mph": number("The flow-weighted harmonic mean of the lanes' speeds.", 1),
        "saturation": number("Degree of saturation, as a fraction.", 4),
        "flow_sd_vph": number("Standard deviation of a filled flow: ±1.645 sd holds about 90%. NULL if observed.", 1),
        "speed_sd_mph": number("Standard deviation of a filled speed: ±1.645 sd holds about 90%. NULL if observed.", 1),
        "flow_origin": text("`measured` or `interpolated` (observed); `partial` (some lanes filled) or `imputed`."),
        "speed_origin": text("`measured`, `estimated` (from a loop) or `interpolated` (observed); or `imputed`."),
        "flow_method": text("`measured`, or the method that filled the station or its missing lanes."),
        "speed_method": text("`measured`, `loop_fusion`, `coifman`, or the method that filled the gap."),
        "occupancy_origin": text("`measured` or `interpolated` (observed), or `imputed`."),
        "saturation_origin": text("`measured` or `interpolated` (observed), or `imputed`."),
    },
)
