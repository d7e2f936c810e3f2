"""What `prepare` stores."""

from roadlake.data_lake.tables.table import DETECTOR_ID, LANE, STATION_ID, TS, TableSpec, flag, integer, number, text

_VALUES = {
    "flow_vph": number("Vehicles per hour.", 1),
    "occupancy": number("Fraction of the time with a vehicle over the detector.", 4),
    "speed_mph": number("Mean speed.", 1),
    "saturation": number("Degree of saturation, as a fraction.", 4),
}
_SPEED_METHOD = text("Where the speed came from: `measured`, `loop_fusion` or `coifman`.")
_GAP_S = number("Seconds to the nearest real reading.", 1)

_DETECTOR = {"detector_id": DETECTOR_ID, "station_id": STATION_ID, "lane": LANE}
_STATUS = text("`good`; `suspect`: used, perhaps in part; `bad`: not used; `no_data`: expected, and silent.")
_MASKED_SHARE = number("Fraction of the day's readings that lost a value; NULL without readings.", 4)

DETECTOR_HEALTH = TableSpec(
    "detector_health",
    "prepare",
    {
        **_DETECTOR,
        "status": _STATUS,
        "reason": text("Why, in plain words."),
        "masked_share": _MASKED_SHARE,
        "in_station_total": flag("Whether the station's flow needs this detector on this day."),
    },
)
DETECTOR_SUMMARY = TableSpec(
    "detector_summary",
    "prepare",
    {
        **_DETECTOR,
        "kind": text("`mainline`, `on_ramp`, `off_ramp`, `junction` or `other`."),
        "status": _STATUS,
        "reported_hours": number("Time that its readings cover, usable or not.", 3),
        "masked_share": _MASKED_SHARE,
        "impossible_share": number("Fraction of its readings with a value out of range; NULL without readings.", 4),
        "vehicles": number("Vehicles in its usable readings.", 1),
        "mean_occupancy": number("Mean of its usable occupancies.", 4),
        "mean_speed_mph": number("Mean of its speeds in `lane_traffic`.", 1),
    },
)
DETECTOR_CALIBRATION = TableSpec(
    "detector_calibration",
    "prepare",
    {
        **_DETECTOR,
        "length_ft": number("Effective vehicle length by the method in use; of a whole station, over its lanes.", 2),
        "free_flow_mph": number("The free-flow speed that goes with it.", 1),
        "free_vehicles": number("Vehicles seen in free flow. With few, the length is mostly borrowed.", 0),
    },
)
GATE_RESULTS = TableSpec(
    "gate_results",
    "prepare",
    {
        "suite": text("`roadlake` (built in), `max_gap_s` (the test of that setting), or a file in expectations/."),
        "position": integer("The expectation's place in its suite, from 1."),
        "expectation": text("Its description, else its type and arguments."),
        "severity": text("`critical`, `warning` or `info`."),
        "success": flag("Whether it was met."),
        "found": text("What was found."),
    },
)
LANE_TRAFFIC = TableSpec(
    "lane_traffic",
    "prepare",
    {
        "detector_id": DETECTOR_ID,
        "ts": TS,
        "station_id": STATION_ID,
        "lane": LANE,
        **_VALUES,
        "speed_method": _SPEED_METHOD,
        "coifman_speed_mph": number("Speed by Coifman's method, whichever method is in use.", 1),
        "gap_s": _GAP_S,
    },
)
OBSERVED = TableSpec(
    "observed",
    "prepare",
    {
        "station_id": STATION_ID,
        "ts": TS,
        **_VALUES,
        "flow_origin": text("`measured` or `interpolated`; NULL, like the flow, unless every lane is present."),
        "speed_origin": text("`measured`, `estimated` (from a loop) or `interpolated`."),
        "speed_method": _SPEED_METHOD,
        "gap_s": _GAP_S,
        "lanes_observed": integer("Detectors of the station total that have a usable value."),
        "lanes_expected": integer("Detectors in the station total."),
    },
)
