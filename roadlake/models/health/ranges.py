"""Values that cannot be true, judged one reading at a time."""

from dataclasses import replace

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.health.faults import QUANTITIES, Fault, masked
from roadlake.models.regularise.samples import Samples
from roadlake.models.speed.loops import MIN_SPEED_MPH
from roadlake.units import SECONDS_PER_HOUR

MAX_LANE_VPH = 3000.0
BURST_VEHICLES = 12.5  # a short interval may hold this many more; together they give IRIS's limit of 38 in 30 s
MAX_SATURATION = 2.0  # SCATS reports above 100% at an overloaded approach
NO_DATA = -1.0  # the agencies' usual code for a missing value


def check_ranges(samples: Samples, max_lanes: Floats, max_speed_mph: float) -> tuple[Samples, Ints]:
    """The samples without impossible values and no-data codes, and each reading's fault code.

    `max_lanes` (detector,) is how many lanes a detector may cover. A speed of 0, or any speed without a vehicle, is
    no speed and no fault.
    """
    values = {quantity: getattr(samples, quantity) for quantity in QUANTITIES}
    for quantity, value in values.items():
        absent = value == NO_DATA
        if quantity == "speed_mph":
            absent |= ((value >= 0) & (value < MIN_SPEED_MPH)) | ((samples.volume == 0) & ~np.isnan(value))
        if absent.any():
            values[quantity] = np.where(absent, np.nan, value)
    most = samples.each(max_lanes) * (samples.interval_s * (MAX_LANE_VPH / SECONDS_PER_HOUR) + BURST_VEHICLES)
    faults = np.zeros(len(most), np.uint16)
    for quantity, highest, fault in (
        ("volume", most, Fault.IMPOSSIBLE_COUNT),
        ("occupancy", 1.0, Fault.IMPOSSIBLE_OCCUPANCY),
        ("speed_mph", max_speed_mph, Fault.IMPOSSIBLE_SPEED),
        ("saturation", MAX_SATURATION, Fault.IMPOSSIBLE_SATURATION),
    ):
        faults[(values[quantity] < 0) | (values[quantity] > highest)] |= fault.value
    return masked(replace(samples, **values), faults), faults
