"""The one place where a chunk's raw readings become samples that may be used.

Three paths start here:

    traffic.prepare_chunk        goes on to the health rules, and to `lane_traffic` and `observed`
    forecast.causal              goes on to the causal health rules, and to the inputs of forecasts
    day_checks.check_gap_limit   puts a few detectors of the past week on the grid, to test `max_gap_s`

A correction or a mask that must hold for all of them belongs here. Since forecasts depend on it, what is done to a
reading here must not depend on any later reading.

What is known of a detector from outside its own chunk comes as overrides: rows of OVERRIDE_SCHEMA, which
`with_overrides` puts into the detectors' frame so that they travel with it to any worker.
"""

from datetime import date

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.models.arrays import Floats
from roadlake.models.health.faults import CheckedSamples, Fault, KnownFault, check_ranges
from roadlake.models.regularise.samples import Samples
from roadlake.tasks.prepare.detectors import LANE, MAX_STATION_LANES, float_column

MAX_UNNUMBERED_LANES = 4  # a detector without a lane number may cover this many, as on a junction's approach

OVERRIDE_SCHEMA = pl.Schema(
    {
        "detector_id": pl.String,
        "start_s": pl.Float64,  # after local midnight
        "end_s": pl.Float64,
        "fault": pl.UInt32,  # the `Fault` that the readings of that period get
        "reason": pl.String,
    }
)


def with_overrides(detectors: pl.DataFrame, *overrides: pl.DataFrame) -> pl.DataFrame:
    """Add the column `overrides`, a list of each detector's. Columns that a frame lacks are NULL."""
    rows = pl.concat([pl.DataFrame(schema=OVERRIDE_SCHEMA), *overrides], how="diagonal_relaxed").cast(OVERRIDE_SCHEMA)
    by_detector = rows.group_by("detector_id").agg(overrides=pl.struct(pl.exclude("detector_id")))
    return detectors.join(by_detector, on="detector_id", how="left", maintain_order="left")


def mask_readings(site: Site, day: date, detectors: pl.DataFrame, samples: Samples) -> CheckedSamples:
    """Mask the no-data codes, the impossible values and the known faults in a chunk's readings.

    Args:
        site: The site.
        day: The day of the readings. Their times are seconds after its local midnight.
        detectors: The chunk's detectors, from `with_overrides`, in the order of `samples`.
        samples: The readings as received.
    """
    checked = check_ranges(samples, max_lanes(detectors), site.settings.prepare.max_speed_mph)
    overrides = detectors.select("overrides").with_row_index("detector").drop_nulls().explode("overrides")
    known_faults = [
        KnownFault(row["detector"], row["start_s"], row["end_s"], Fault(row["fault"]), row["reason"])
        for row in overrides.unnest("overrides").iter_rows(named=True)
    ]
    return checked.with_known_faults(known_faults)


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
