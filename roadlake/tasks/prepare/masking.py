"""The one place where a chunk's raw readings become samples that may be used.

Three paths start here:

    traffic.prepare_chunk        goes on to the health rules, and to `lane_traffic` and `observed`
    forecast.causal              goes on to the causal health rules, and to the inputs of forecasts
    day_checks.check_gap_limit   puts a few detectors of the past week on the grid, to test `max_gap_s`

A correction or a mask that must hold for all of them belongs here. Since forecasts depend on it, what is done to a
reading here must not depend on any later reading.
"""

from datetime import date

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.models.arrays import Floats
from roadlake.models.health.faults import CheckedSamples, check_ranges
from roadlake.models.regularise.samples import Samples
from roadlake.tasks.prepare.detectors import LANE, MAX_STATION_LANES, float_column

MAX_UNNUMBERED_LANES = 4  # a detector without a lane number may cover this many, as on a junction's approach


def mask_readings(site: Site, day: date, detectors: pl.DataFrame, samples: Samples) -> CheckedSamples:
    """Mask the no-data codes and the impossible values in a chunk's readings.

    Args:
        site: The site.
        day: The day of the readings. Their times are seconds after its local midnight.
        detectors: The chunk's detectors, with one row for each detector of `samples`, in the same order.
        samples: The readings as received.
    """
    return check_ranges(samples, _max_lanes(detectors), site.settings.prepare.max_speed_mph)


def _max_lanes(detectors: pl.DataFrame) -> Floats:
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
