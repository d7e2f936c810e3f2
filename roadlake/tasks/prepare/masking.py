"""The one place where a chunk's raw readings become samples that may be used.

Three paths start here:

    traffic.prepare_chunk        goes on to the health rules, and to `lane_traffic` and `observed`
    forecast.causal              goes on to the causal health rules, and to the inputs of forecasts
    day_checks.check_gap_limit   puts a few detectors of the past week on the grid, to test `max_gap_s`

A correction or a mask that must hold for all of them belongs here. Since forecasts depend on it, what is done to a
reading here must not depend on any later reading.

What is known of a detector from outside its own chunk comes as overrides: rows of OVERRIDE_SCHEMA, which
`with_overrides` puts into the detectors' frame so that they travel with it to any worker. `with_events` adds those of
events.csv. `bad_data` comes before `good_data`, which comes before every rule.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.events import BAD_DATA, CLOSURE, CORRECTIONS, COUNT_FACTOR, GOOD_DATA
from roadlake.data_lake.site import Site
from roadlake.models.arrays import Bools, Floats
from roadlake.models.health.faults import CheckedSamples, Fault, KnownFault, check_ranges
from roadlake.models.means import group_sums
from roadlake.models.regularise.samples import IntervalMeans, Samples
from roadlake.tasks.prepare.detectors import LANE, MAX_STATION_LANES, float_column, group_numbers
from roadlake.tasks.shared.events import detector_events
from roadlake.tasks.shared.grid import Grid

MAX_UNNUMBERED_LANES = 4  # a detector without a lane number may cover this many, as on a junction's approach

OVERRIDE_SCHEMA = pl.Schema(
    {
        "detector_id": pl.String,
        "start_s": pl.Float64,  # after local midnight
        "end_s": pl.Float64,
        "fault": pl.UInt32,  # the `Fault` that the readings of that period get
        "reason": pl.String,
        "event": pl.String,  # in place of a fault, the kind of a row in events.csv
        "factor": pl.Float64,
    }
)
_REASONS = {
    BAD_DATA: "listed as bad in events.csv",
    GOOD_DATA: "listed as good in events.csv",
    COUNT_FACTOR: "counts corrected in events.csv by the factor",
    CLOSURE: "listed as closed in events.csv",
}


def with_overrides(detectors: pl.DataFrame, *overrides: pl.DataFrame) -> pl.DataFrame:
    """Add the column `overrides`, a list of each detector's. Columns that a frame lacks are NULL."""
    rows = pl.concat([pl.DataFrame(schema=OVERRIDE_SCHEMA), *overrides], how="diagonal_relaxed").cast(OVERRIDE_SCHEMA)
    by_detector = rows.group_by("detector_id").agg(overrides=pl.struct(pl.exclude("detector_id")))
    return detectors.join(by_detector, on="detector_id", how="left", maintain_order="left")


def with_events(site: Site, day: date, detectors: pl.DataFrame, *overrides: pl.DataFrame) -> pl.DataFrame:
    """Like `with_overrides`, with the day's corrections from events.csv as further overrides."""
    events = detector_events(site, day, detectors, CORRECTIONS)
    if events.is_empty():
        return with_overrides(detectors, *overrides)
    kind = pl.col("kind")
    factor = pl.when(kind=COUNT_FACTOR).then(pl.format(" {}", "factor"))
    reason = pl.concat_str(kind.replace_strict(_REASONS), factor, pl.format(": {}", "note"), ignore_nulls=True)
    listed = events.select("detector_id", "start_s", "end_s", "factor", event=kind, reason=reason)
    return with_overrides(detectors, listed, *(_end_corrected_miscounts(rows, listed) for rows in overrides))


def _end_corrected_miscounts(overrides: pl.DataFrame, listed: pl.DataFrame) -> pl.DataFrame:
    """A miscount that was found on an earlier day ends where a factor begins."""
    new_factors = listed.filter(pl.col("start_s") >= 0, event=COUNT_FACTOR)
    starts = new_factors.group_by("detector_id").agg(corrected_s=pl.min("start_s"))
    is_earlier_miscount = (pl.col("start_s") < 0) & (pl.col("fault") == int(Fault.WRONG_COUNT))
    return (
        overrides.join(starts, on="detector_id", how="left", maintain_order="left")
        .with_columns(end_s=pl.min_horizontal("end_s", pl.when(is_earlier_miscount).then("corrected_s")))
        .drop("corrected_s")
    )


def list_overrides(detectors: pl.DataFrame, *columns: str) -> pl.DataFrame:
    """A row for each override, with its detector's position as `detector`, and these columns of that detector."""
    numbered = detectors.select("overrides", *columns).with_row_index("detector")
    return numbered.drop_nulls("overrides").explode("overrides").unnest("overrides")


def mask_readings(site: Site, day: date, detectors: pl.DataFrame, samples: Samples) -> CheckedSamples:
    """Apply the events, and mask the no-data codes, the impossible values and the known faults in a chunk's readings.

    Args:
        site: The site.
        day: The day of the readings. Their times are seconds after its local midnight.
        detectors: The chunk's detectors, from `with_events`, in the order of `samples`.
        samples: The readings as received.
    """
    overrides = list_overrides(detectors)
    samples = _multiply_counts(samples, overrides.filter(event=COUNT_FACTOR))
    listed_bad = list(_listed_faults(samples, overrides.filter(event=BAD_DATA)))
    trusted = _trusted_readings(samples, overrides, listed_bad)
    checked = check_ranges(samples, max_lanes(detectors), site.settings.prepare.max_speed_mph, trusted)
    known_faults = [
        KnownFault(row["detector"], row["start_s"], row["end_s"], Fault(row["fault"]), row["reason"])
        for row in overrides.drop_nulls("fault").iter_rows(named=True)
    ]
    checked = checked.with_known_faults([*listed_bad, *known_faults])
    if not listed_bad:
        return checked
    # Whatever else is wrong with a reading that is listed as bad must not fail the day at the quality gate.
    is_listed_bad = checked.faults & Fault.LISTED_BAD > 0
    checked.faults[is_listed_bad] = Fault.LISTED_BAD.value
    return checked._replace(count_too_high=checked.count_too_high & ~is_listed_bad)


def _periods(overrides: pl.DataFrame) -> Iterator[tuple[int, float, float]]:
    return overrides.select("detector", "start_s", "end_s").iter_rows()


def _multiply_counts(samples: Samples, factors: pl.DataFrame) -> Samples:
    """A negative count is a code or garbage, and stays as it is."""
    if factors.is_empty():
        return samples
    volume = samples.volume.copy()
    for period, factor in zip(_periods(factors), factors["factor"], strict=True):
        positions = samples.during(*period)
        volume[positions[volume[positions] > 0]] *= factor
    return replace(samples, volume=volume)


def _listed_faults(samples: Samples, bad_data: pl.DataFrame) -> Iterator[KnownFault]:
    """A reading is bad if any part of it is, so each period is widened to whole readings."""
    for (detector, start_s, end_s), reason in zip(_periods(bad_data), bad_data["reason"], strict=True):
        readings = slice(*samples.first[detector : detector + 2])
        starts_s = samples.start_s[readings]
        ends_s = starts_s + samples.interval_s[readings]
        overlaps = (starts_s < end_s) & (ends_s > start_s)
        if overlaps.any():
            yield KnownFault(detector, starts_s[overlaps].min(), ends_s[overlaps].max(), Fault.LISTED_BAD, reason)


def _trusted_readings(samples: Samples, overrides: pl.DataFrame, listed_bad: list[KnownFault]) -> Bools | None:
    """The readings that are listed as good, and the zeros in a closure, unless they are listed as bad too."""
    if not overrides["event"].is_in([GOOD_DATA, CLOSURE]).any():
        return None
    trusted = np.zeros(len(samples.volume), bool)
    for period in _periods(overrides.filter(event=CLOSURE)):
        trusted[samples.during(*period)] = True
    trusted &= _has_no_vehicle(samples.volume, samples.occupancy)
    for period in _periods(overrides.filter(event=GOOD_DATA)):
        trusted[samples.during(*period)] = True
    for fault in listed_bad:
        trusted[samples.during(fault.detector, fault.start_s, fault.end_s)] = False
    return trusted


def _has_no_vehicle(count_or_flow: Floats, occupancy: Floats) -> Bools:
    return (count_or_flow == 0) | (np.isnan(count_or_flow) & (occupancy == 0))


def spare_listed_steps(detectors: pl.DataFrame, grid: Grid, lanes: IntervalMeans, faulty: Bools) -> None:
    """Apply the events to (detector, step) means, in place: the counterpart of `CheckedSamples.trusted`.

    A closed lane without a count also gets a flow of 0, while another lane of its station counts.
    """
    overrides = list_overrides(detectors)
    if not overrides["event"].is_in([GOOD_DATA, CLOSURE]).any():
        return
    middle_s = (np.arange(grid.size) + 0.5) * grid.step_s
    listed = {kind: np.zeros(faulty.shape, bool) for kind in (GOOD_DATA, CLOSURE)}
    for kind, steps in listed.items():
        for detector, start_s, end_s in _periods(overrides.filter(event=kind)):
            steps[detector] |= (middle_s >= start_s) & (middle_s < end_s)
    station = group_numbers(detectors, "station")
    station_counts = group_sums(~np.isnan(lanes.flow_vph), station)[station] > 0
    lanes.flow_vph[listed[CLOSURE] & np.isnan(lanes.flow_vph) & station_counts] = 0
    faulty &= ~listed[GOOD_DATA] & ~(listed[CLOSURE] & _has_no_vehicle(lanes.flow_vph, lanes.occupancy))


def max_lanes(detectors: pl.DataFrame) -> Floats:
    """How many lanes each detector may cover. Lane 0 stands for the whole station."""
    listed_lanes = pl.when(pl.col("lanes") > 0).then("lanes")
    return float_column(
        detectors,
        pl.when(LANE > 0)
        .then(1)
        .when(LANE == 0)
        .then(listed_lanes.fill_null(MAX_STATION_LANES))
        .otherwise(pl.max_horizontal(listed_lanes, MAX_UNNUMBERED_LANES)),
    )
