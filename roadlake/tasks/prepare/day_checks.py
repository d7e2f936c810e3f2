"""The checks that need all the day's detectors: why readings are missing, and whether `max_gap_s` is valid."""

from datetime import date
from functools import partial

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import GATE_RESULTS
from roadlake.models.arrays import Floats
from roadlake.models.regularise.grid import Gridded, regularise
from roadlake.models.regularise.samples import Samples
from roadlake.models.regularise.validity import MAX_HORIZON_DEPENDENCE, horizon_dependence
from roadlake.tasks.prepare.chunks import partition_detectors
from roadlake.tasks.prepare.detectors import earlier_days, sort_and_number
from roadlake.tasks.prepare.masking import mask_readings, with_events
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.text import format_list

# Missing readings. The first two shares are of the hours for which the detector was expected to report.
INSUFFICIENT_SHARE = 0.6  # from PeMS: with no more than this, a detector is suspect
COMPLETE_SHARE = 0.97  # with less than this, the reason mentions the missing hours
MAX_REPORTED_IN_OUTAGE = 0.2  # in a shared outage, no other detector reports for more than this share of it

# The test of `max_gap_s`
MAX_TESTED_DETECTORS = 12
MIN_BRIDGED_SHARE = 0.01  # of a detector's steps: fewer bridged steps cannot bias a training set
MIN_PROFILE_DAYS = 3
HORIZONS_MIN = (1, 5, 10, 15, 20, 25)  # those of Junger's Table II

_REPORTED_HOURS = pl.col("reported_hours")
# The longest of: what most detectors reported, what any of its station reported, and the span of its readings
_EXPECTED_HOURS = pl.max_horizontal(
    _REPORTED_HOURS.filter(_REPORTED_HOURS > 0).quantile(0.75).fill_null(0),
    _REPORTED_HOURS.max().over("station_id"),
    "span_hours",
)


def explain_missing_readings(detectors: pl.DataFrame) -> pl.DataFrame:
    """Complete `status` and `reason` with the hours that are missing. What a detector did send is always used."""
    cause = _outage_cause()
    hours = (_REPORTED_HOURS.round(1), _EXPECTED_HOURS.round(1))
    missing_readings = (
        pl.when(_REPORTED_HOURS == 0)
        .then(pl.format("no readings: {}", cause))
        .when(_REPORTED_HOURS.lt(COMPLETE_SHARE * _EXPECTED_HOURS))
        .then(pl.format("readings for only {} of {} hours: {}", *hours, cause))
    )
    faults = pl.when(pl.col("reason") != "").then("reason")
    reason = pl.concat_str(faults, missing_readings, separator="; ", ignore_nulls=True)
    insufficient = (pl.col("status") == "good") & _REPORTED_HOURS.le(INSUFFICIENT_SHARE * _EXPECTED_HOURS)
    return detectors.with_columns(
        status=pl.when(insufficient).then(pl.lit("suspect")).otherwise("status"),
        reason=pl.when(reason != "").then(reason).otherwise(pl.lit("passed every check")),
    )


def _outage_cause() -> pl.Expr:
    """Name the widest part of the site that was silent together with the detector."""

    def silent_with_detector(max_hours_in_group: pl.Expr) -> pl.Expr:
        missing_hours = _EXPECTED_HOURS - _REPORTED_HOURS
        return max_hours_in_group - _REPORTED_HOURS <= MAX_REPORTED_IN_OUTAGE * missing_hours

    max_hours = _REPORTED_HOURS.max()
    station_count = pl.col("station_id").n_unique()
    corridor_has_others = pl.col("corridor").is_not_null() & (station_count.over("corridor") > 1)
    station_has_others = pl.len().over("station_id") > 1
    return (
        pl.when(silent_with_detector(max_hours) & (station_count > 1))
        .then(pl.lit("feed outage on the whole site"))
        .when(silent_with_detector(max_hours.over("corridor")) & corridor_has_others)
        .then(pl.lit("feed outage on the whole corridor"))
        .when(silent_with_detector(max_hours.over("station_id")) & station_has_others)
        .then(pl.lit("feed outage at the whole station"))
        .when(station_has_others)
        .then(pl.lit("the detector was silent while others of its station reported"))
        .otherwise(pl.lit("the detector or its line was down"))
    )


def road_notes(detectors: pl.DataFrame) -> list[str]:
    """Name the roads on which most loops may have taken a slow first day for long vehicles."""
    name = pl.coalesce("corridor", "station_id").alias("name")
    by_road = detectors.filter("mainline").group_by(name).agg(pl.col("may_hide_slow_day").mean())
    names = by_road.filter(pl.col("may_hide_slow_day") > 0.5)["name"].sort().to_list()
    if not names:
        return []
    return [
        f"Loop speeds may be too high on {format_list(names)}. Vehicles seem very long there, and without an earlier "
        "day that cannot be told from a slow day, as in snow. If it was one, add an ordinary earlier day to inbox/."
    ]


def check_gap_limit(site: Site, day: date, detectors: pl.DataFrame) -> pl.DataFrame:
    """Run Junger's validity test of `max_gap_s` on the detectors with the most bridged steps.

    Return its row for `gate_results`. There is no row if little was bridged, or if too few days exist for a profile.
    """
    settings = site.settings.prepare
    grid = Grid.whole_day(site, day)
    bridged = detectors.filter(pl.col("bridged_share") >= MIN_BRIDGED_SHARE, pl.col("vehicles") > 0)
    week = [day, *earlier_days(site, "ingest", day)]
    days = [other for other in week if Grid.whole_day(site, other).size == grid.size]  # the clocks may have changed
    if bridged.is_empty() or len(days) < MIN_PROFILE_DAYS:
        return GATE_RESULTS.empty()

    tested = bridged.sort("bridged_share", "detector_id", descending=True).head(MAX_TESTED_DETECTORS)
    flow_vph, gap_s = _load_flows_and_gaps(site, days, sort_and_number(tested), grid)
    horizons = sorted({max(1, round(60 * minutes / grid.step_s)) for minutes in HORIZONS_MIN})
    dependence = horizon_dependence(flow_vph, gap_s, horizons, settings.max_gap_s, settings.profile_gap_s)
    success = dependence <= MAX_HORIZON_DEPENDENCE
    hint = "" if success else "; lower `prepare.max_gap_s`"
    row = {
        "suite": "max_gap_s",
        "position": 1,
        "expectation": "A daily profile's error does not depend on the horizon",
        "severity": "warning",
        "success": success,
        "found": f"bridged values make it vary by {dependence:.1%}{hint}",
    }
    return pl.DataFrame([row], GATE_RESULTS.schema)


def _load_flows_and_gaps(site: Site, days: list[date], detectors: pl.DataFrame, grid: Grid) -> tuple[Floats, Floats]:
    """Flow and δ as (detector, day, step). Holes are bridged up to the wider of the two limits on δ."""
    max_gap_s = max(site.settings.prepare.profile_gap_s, site.settings.prepare.max_gap_s)

    def put_on_grid(day: date, chunk: pl.DataFrame, samples: Samples) -> Gridded:
        return regularise(mask_readings(site, day, chunk, samples).samples, grid.step_s, grid.size, max_gap_s)

    chunks: list[Gridded] = []
    for day in days:
        for partition in partition_detectors(site, day, with_events(site, day, detectors)):
            partition.for_each_chunk(site, partial(put_on_grid, day), chunks.append)

    def stack(arrays: list[Floats]) -> Floats:
        return np.concatenate(arrays).reshape(len(days), -1, grid.size).swapaxes(0, 1)

    return stack([chunk.flow_vph for chunk in chunks]), stack([chunk.gap_s for chunk in chunks])
