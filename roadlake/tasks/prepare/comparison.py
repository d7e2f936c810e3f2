"""Compare the day's detectors with their neighbours and their own past, and put the findings into words.

This runs on the hourly sums of the whole site, before the readings are split into chunks. Its result is the table
`detector_faults`, whose rows then go to `masking` as overrides.
"""

from datetime import UTC, date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import DETECTOR_FAULTS
from roadlake.models.arrays import Bools, spread_over
from roadlake.models.comparison.compare import AFFECTED, find_faults
from roadlake.models.comparison.hourly import HOURS, FaultFinding, HourlyTraffic, Placement, Symptom
from roadlake.models.health.faults import MAX_LANE_VPH, Fault
from roadlake.tasks.prepare.detectors import IN_STATION_TOTAL, LANE, float_column
from roadlake.tasks.prepare.masking import max_lanes
from roadlake.tasks.shared.calendar import like_days
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.hourly import clock_hours, read_hourly_traffic, read_hours_as_received
from roadlake.tasks.shared.network import corridors_of, days_with_other_lanes, stations_on
from roadlake.tasks.shared.text import format_list
from roadlake.tasks.steps import COMPARISON_DAYS
from roadlake.units import SECONDS_PER_HOUR

MAX_EARLIER_DAYS = 10  # spread over the window, so that a fault takes weeks to become the usual value

# The values of `detector_faults.masked`, with the fault that masks them.
MASKS = {"nothing": Fault.DOUBTED, "counts": Fault.WRONG_COUNT, "speeds": Fault.WRONG_SPEED, "all": Fault.WRONG_VALUES}
_MASKED_BY_QUANTITIES = {("flow_vph",): "counts", ("speed_mph",): "speeds", HourlyTraffic._fields: "all"}

_EVIDENCE = {
    Symptom.COPY: "copy: it reported the very same values as {others}",
    Symptom.SWAP: "swapped: it counted what {others} usually does, and the other way round",
    Symptom.OTHER_ROAD: "it does not measure this road: it counted {ratio} of the traffic at {others}",
    Symptom.COUNT_LEVEL: "miscount: it counted {ratio} of the traffic at {others}",
    Symptom.SPEED_LEVEL: "biased speed: it read {ratio} of the speed at {others} while traffic there flowed freely",
    Symptom.COUNT_AGAINST_OCCUPANCY: "overcounting: {ratio} of the other lanes' count, more than its occupancy allows",
    Symptom.LANE_COUNT_LEVEL: "miscount: {ratio} of that lane's share at {others}, and its occupancy disagrees",
    Symptom.LANE_SPEED_LEVEL: "biased speed: {ratio} of that lane's speed at {others}, beside the other lanes",
    Symptom.LANE_COUNT_CHANGE: "miscount: {ratio} of its usual count beside the other lanes, which did not take it up",
    Symptom.STATION_COUNT_CHANGE: "miscount: {ratio} of its usual count beside {others}",
    Symptom.LANE_SPEED_CHANGE: "biased speed: {ratio} of its usual speed beside the other lanes",
    Symptom.STATION_SPEED_CHANGE: "biased speed: {ratio} of its usual speed beside {others}",
}


class ComparisonInputs(NamedTuple):
    """The detectors that are compared, in the order of the arrays, and the arguments of `find_faults`."""

    detectors: pl.DataFrame
    traffic: HourlyTraffic
    placement: Placement
    are_like_days: bool


def earlier_like_days(site: Site, day: date) -> tuple[list[date], bool]:
    """The days that `day` is compared with, and whether they are like days. If there are none, any days serve."""
    earlier = site.lake.days("ingest", day - timedelta(COMPARISON_DAYS), day - timedelta(1))
    similar = like_days(site, day, earlier)
    days = similar or earlier
    return [days[index] for index in spread_over(len(days), MAX_EARLIER_DAYS)], bool(similar)


def read_inputs(site: Site, day: date, detectors: pl.DataFrame) -> ComparisonInputs:
    """`detectors` are those of `expected_detectors`."""
    detectors = _in_driving_order(site, day, detectors)
    earlier, are_like_days = earlier_like_days(site, day)
    traffic = read_hourly_traffic(site, [*earlier, day], detectors["detector_id"].to_list())
    traffic.flow_vph[traffic.flow_vph > MAX_LANE_VPH * max_lanes(detectors)[:, None, None]] = np.nan
    traffic.flow_vph[:, -1][_interrupted_hours(site, day, detectors)] = 0
    # When a lane is added or removed, the others' shares change for good reason.
    for (other_day,), stations in days_with_other_lanes(site, day, earlier).group_by("day"):
        rows = detectors["station_id"].is_in(stations["station_id"].implode()).to_numpy()
        for values in traffic:
            values[rows, earlier.index(other_day)] = np.nan
    return ComparisonInputs(detectors, traffic, _placement(detectors), are_like_days)


def compare_detectors(site: Site, day: date, expected: pl.DataFrame) -> pl.DataFrame:
    """The rows of `detector_faults`."""
    if expected.filter(IN_STATION_TOTAL, "reported").height < 2:
        return DETECTOR_FAULTS.empty()
    detectors, traffic, placement, are_like_days = read_inputs(site, day, expected)
    grid = Grid.whole_day(site, day, SECONDS_PER_HOUR)
    hour_of_clock = clock_hours(site, grid)
    rows = []
    for finding in find_faults(traffic, placement, are_like_days):
        masked = _MASKED_BY_QUANTITIES[AFFECTED[finding.symptom]] if finding.certain else "nothing"
        for start, stop in _periods(finding.hours[hour_of_clock]):
            for detector in detectors[finding.detectors].select("detector_id", "station_id", "lane").iter_rows():
                period = [grid.ts[0] + timedelta(hours=hour) for hour in (start, stop)]
                ratio = finding.ratio
                rows.append((*detector, *period, finding.symptom.value, masked, ratio, _describe(finding, detectors)))
    return DETECTOR_FAULTS.conform(pl.DataFrame(rows, DETECTOR_FAULTS.schema, orient="row"))


def as_overrides(site: Site, day: date, faults: pl.DataFrame) -> pl.DataFrame:
    """Rows of `detector_faults` as overrides for `masking`."""
    midnight = site.midnight(day).timestamp()
    kept = pl.when(masked="nothing").then(pl.lit(", but the values are kept"))
    return faults.select(
        "detector_id",
        start_s=pl.col("started_at").dt.epoch("s") - midnight,
        end_s=pl.col("ended_at").dt.epoch("s") - midnight,
        fault=pl.col("masked").replace_strict({name: int(fault) for name, fault in MASKS.items()}),
        reason=pl.concat_str("reason", kept, ignore_nulls=True),
    )


def lasting_faults(site: Site, prepared_day: date) -> pl.DataFrame:
    """Overrides for the whole of a later day, from the masked faults that lasted to the end of `prepared_day`.

    Copies are not among them. Most are an agency's own filling of single days, from a station nearby.
    """
    day_end = site.midnight(prepared_day + timedelta(1)).astimezone(UTC)
    faults = site.lake.read(DETECTOR_FAULTS, prepared_day).filter(pl.col("symptom") != Symptom.COPY.value)
    lasting = faults.filter(pl.col("masked") != "nothing", pl.col("ended_at") >= day_end)
    return as_overrides(site, prepared_day, lasting).with_columns(start_s=-np.inf, end_s=np.inf)


def _interrupted_hours(site: Site, day: date, detectors: pl.DataFrame) -> Bools:
    """(detector, hour) those with a run of zeros. Like whole hours of zeros, they are left to `models/health`."""
    grid = Grid.whole_day(site, day, SECONDS_PER_HOUR)
    ids = detectors["detector_id"].to_list()
    by_hour = grid.arrays(read_hours_as_received(site, day), ids, ["is_interrupted"], key="detector_id")
    interrupted = np.zeros((len(ids), HOURS), bool)
    interrupted[:, clock_hours(site, grid)] = by_hour["is_interrupted"] == 1
    return interrupted


def _in_driving_order(site: Site, day: date, detectors: pl.DataFrame) -> pl.DataFrame:
    """The detectors of the station totals that reported, with `carriageway` and `position_mi` if on a mainline."""
    places = [
        road.stations.select("station_id", "position_mi", carriageway=pl.lit(number, pl.Int32))
        for number, road in enumerate(corridors_of(stations_on(site, day)))
    ]
    none = pl.DataFrame(schema={"station_id": pl.String, "position_mi": pl.Float64, "carriageway": pl.Int32})
    return (
        detectors.filter(IN_STATION_TOTAL)
        .filter(pl.col("reported").any().over("station_id"))
        .join(pl.concat([none, *places]), on="station_id", how="left")
        .sort("carriageway", "position_mi", "station_id", "lane", "detector_id")
    )


def _placement(detectors: pl.DataFrame) -> Placement:
    stations = detectors.unique("station_id", keep="first", maintain_order=True)
    lanes_covered = pl.when(LANE > 0).then(1).when(LANE == 0, pl.col("lanes") > 0).then("lanes")
    return Placement(
        station=detectors["station_id"].rle_id().to_numpy().astype(int),
        lanes=float_column(detectors, lanes_covered),
        road=stations["carriageway"].fill_null(-1).to_numpy(),
        area=stations["corridor"].rank("dense").fill_null(0).to_numpy(),
        position_mi=float_column(stations, "position_mi"),
        limit_mph=float_column(stations, "speed_limit_mph"),
    )


def _periods(hours: Bools) -> list[tuple[int, int]]:
    """The first hour of each run of hours, and the one after its last."""
    edges = np.flatnonzero(np.diff(hours, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _describe(finding: FaultFinding, detectors: pl.DataFrame) -> str:
    witnesses = detectors[finding.witnesses]
    at_same_station = witnesses["station_id"] == detectors["station_id"][int(finding.detectors[0])]
    names = witnesses["detector_id"].zip_with(at_same_station, witnesses["station_id"]).unique(maintain_order=True)
    others = " and ".join(names) if len(names) == 2 else format_list(names.to_list())
    return _EVIDENCE[finding.symptom].format(ratio=f"{finding.ratio:.0%}", others=others)
