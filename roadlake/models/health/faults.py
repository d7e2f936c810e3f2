"""The kinds of fault, the values that each one masks, and the range check of single readings."""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.regularise.samples import Samples
from roadlake.models.speed.loops import MIN_SPEED_MPH
from roadlake.units import SECONDS_PER_HOUR

QUANTITIES = ("volume", "occupancy", "speed_mph", "saturation")  # the measured fields of `Samples`

MAX_LANE_VPH = 3000.0  # no lane carries more for long
BURST_VEHICLES = 12.5  # a short reading may hold this many more; together they give IRIS's limit of 38 in 30 s
MAX_SATURATION = 2.0  # SCATS reports more than 100% at an overloaded approach
NO_DATA = -1.0  # the agencies' usual code for a missing value


class Fault(IntEnum):
    """The bits of a reading's fault code. If a reading has several faults, the lowest bit is reported."""

    STUCK_ON = 1 << 0
    DEAD = 1 << 1
    FROZEN = 1 << 2
    CHATTER = 1 << 3
    IMPOSSIBLE_COUNT = 1 << 4
    HIGH_OCCUPANCY = 1 << 5
    SPIKES = 1 << 6
    INTERMITTENT = 1 << 7
    OVERCOUNT = 1 << 8
    NO_OCCUPANCY = 1 << 9
    IMPOSSIBLE_OCCUPANCY = 1 << 10
    IMPOSSIBLE_SPEED = 1 << 11
    FROZEN_SPEED = 1 << 12
    SPEED_DISAGREES = 1 << 13
    IMPOSSIBLE_SATURATION = 1 << 14
    UNDERCOUNT = 1 << 15
    # These are known before the rules run, and each comes with a reason of its own.
    WRONG_VALUES = 1 << 16
    WRONG_COUNT = 1 << 17
    WRONG_SPEED = 1 << 18
    DOUBTED = 1 << 19
    LISTED_BAD = 1 << 20
    # These come from the judgement of the road, and mask nothing. The last three are no fault of the detector.
    UNCONFIRMED = 1 << 24
    STANDING = 1 << 25
    CLOSED = 1 << 26
    LANE_CLOSED = 1 << 27


FAULT_DTYPE = np.uint32


class FaultSpec(NamedTuple):
    """How a fault is described in `detector_health.reason`, and which quantities it makes unusable."""

    description: str
    masks: tuple[str, ...] = QUANTITIES


FAULT_SPECS = {
    Fault.STUCK_ON: FaultSpec("stuck on: fully occupied, with no queue to explain it"),
    Fault.DEAD: FaultSpec("dead: it counted no vehicle where traffic was to be expected"),
    Fault.FROZEN: FaultSpec("stuck: it repeated the same value"),
    Fault.CHATTER: FaultSpec("chattering: many counts were higher than a lane can carry"),
    Fault.IMPOSSIBLE_COUNT: FaultSpec("impossible count: negative, or higher than a lane can carry"),
    Fault.HIGH_OCCUPANCY: FaultSpec("occupancy too high, with no queue in the other lanes"),
    Fault.SPIKES: FaultSpec("occupancy spikes, with no queue in the other lanes"),
    Fault.INTERMITTENT: FaultSpec("intermittent: occupied without counting a vehicle"),
    Fault.OVERCOUNT: FaultSpec("overcounting: above capacity and far above the other lanes"),
    Fault.NO_OCCUPANCY: FaultSpec("vehicles without occupancy (the counts are kept)", ("occupancy",)),
    Fault.IMPOSSIBLE_OCCUPANCY: FaultSpec("impossible occupancy: outside 0 to 100%", ("occupancy",)),
    Fault.IMPOSSIBLE_SPEED: FaultSpec("impossible speed: negative or too high", ("speed_mph",)),
    Fault.FROZEN_SPEED: FaultSpec("stuck speed: it repeated the same value", ("speed_mph",)),
    Fault.SPEED_DISAGREES: FaultSpec("speed far below the other lanes', in light traffic", ("speed_mph",)),
    Fault.IMPOSSIBLE_SATURATION: FaultSpec("impossible saturation", ("saturation",)),
    Fault.UNDERCOUNT: FaultSpec("far fewer vehicles than the other lanes (the counts are kept)", ()),
    Fault.WRONG_VALUES: FaultSpec(""),
    Fault.WRONG_COUNT: FaultSpec("", ("volume",)),
    Fault.WRONG_SPEED: FaultSpec("", ("speed_mph",)),
    Fault.DOUBTED: FaultSpec("", ()),
    Fault.LISTED_BAD: FaultSpec(""),
    Fault.UNCONFIRMED: FaultSpec("no vehicles: a closure, a standstill or a fault (the zeros are kept)", ()),
    Fault.STANDING: FaultSpec("standstill: the traffic stood, as the road before and after it confirms", ()),
    Fault.CLOSED: FaultSpec("closure: no vehicle came, as the road before and after it confirms", ()),
    Fault.LANE_CLOSED: FaultSpec("lane closure: its vehicles used the other lanes", ()),
}
TRUE_ZEROS = Fault.STANDING | Fault.CLOSED | Fault.LANE_CLOSED
RANGE_FAULTS = (
    Fault.IMPOSSIBLE_COUNT | Fault.IMPOSSIBLE_OCCUPANCY | Fault.IMPOSSIBLE_SPEED | Fault.IMPOSSIBLE_SATURATION
)


def faults_that_mask(*quantities: str) -> int:
    """The bits of all the faults that make any of these quantities unusable."""
    return sum(fault for fault, spec in FAULT_SPECS.items() if set(quantities) & set(spec.masks))


def mask_faults(samples: Samples, faults: Ints) -> Samples:
    """Replace every value that a fault makes unusable with NaN. Only the arrays that change are copied."""
    faulty = np.flatnonzero(faults)
    changed = {}
    for quantity in QUANTITIES:
        unusable = faulty[faults[faulty] & faults_that_mask(quantity) > 0]
        if len(unusable):
            changed[quantity] = getattr(samples, quantity).copy()
            changed[quantity][unusable] = np.nan
    return replace(samples, **changed)


def lacks_all_values(samples: Samples, positions: Ints | slice = slice(None)) -> Bools:
    """Whether each of those readings has no value at all."""
    return np.logical_and.reduce([np.isnan(getattr(samples, quantity)[positions]) for quantity in QUANTITIES])


class KnownFault(NamedTuple):
    """A fault of one detector, from `start_s` to `end_s`, with the evidence in words."""

    detector: int
    start_s: float
    end_s: float
    fault: Fault
    reason: str


class CheckedSamples(NamedTuple):
    """Readings after the range check.

    Attributes:
        samples: The readings, with NaN in place of impossible values and no-data codes.
        faults: (reading,) fault codes.
        count_too_high: (reading,) whether the count was impossible because it was too high, and not negative.
        known_faults: The faults that were known beforehand. `faults` and `samples` already include them.
        trusted: (reading,) whether the reading is known to be true, so that no rule may mask it. None if none is.
    """

    samples: Samples
    faults: Ints
    count_too_high: Bools
    known_faults: Sequence[KnownFault] = ()
    trusted: Bools | None = None

    def spare_trusted(self, faults: Ints) -> Ints:
        """Clear the (reading,) fault codes of the trusted readings."""
        return faults if self.trusted is None else faults * ~self.trusted

    def with_known_faults(self, known_faults: Sequence[KnownFault]) -> "CheckedSamples":
        """Mask faults that were found outside the rules, such as by comparing stations."""
        if not known_faults:
            return self
        faults = self.faults.copy()
        reported = (faults > 0) | ~lacks_all_values(self.samples)
        for known in known_faults:
            positions = self.samples.during(known.detector, known.start_s, known.end_s)
            faults[positions[reported[positions]]] |= known.fault.value
        faults = self.faults | self.spare_trusted(faults)
        return self._replace(samples=mask_faults(self.samples, faults), faults=faults, known_faults=known_faults)


def check_ranges(
    samples: Samples, max_lanes: Floats, max_speed_mph: float, trusted: Bools | None = None
) -> CheckedSamples:
    """Mask the values that cannot be true. Each reading is checked alone, so the check is causal.

    Args:
        samples: The readings as received.
        max_lanes: (detector,) how many lanes each detector may cover.
        max_speed_mph: The highest possible speed.
        trusted: (reading,) whether each is known to be true. Then no count is too high.
    """
    samples = _drop_no_data_codes(samples)
    max_lane_volume = samples.interval_s * (MAX_LANE_VPH / SECONDS_PER_HOUR) + BURST_VEHICLES
    max_volume = samples.repeat_per_reading(max_lanes) * max_lane_volume
    if trusted is not None:
        max_volume[trusted] = np.inf
    faults = np.zeros(len(max_volume), FAULT_DTYPE)
    for values, upper_limit, fault in (
        (samples.volume, max_volume, Fault.IMPOSSIBLE_COUNT),
        (samples.occupancy, 1.0, Fault.IMPOSSIBLE_OCCUPANCY),
        (samples.speed_mph, max_speed_mph, Fault.IMPOSSIBLE_SPEED),
        (samples.saturation, MAX_SATURATION, Fault.IMPOSSIBLE_SATURATION),
    ):
        faults[(values < 0) | (values > upper_limit)] |= fault.value
    return CheckedSamples(mask_faults(samples, faults), faults, samples.volume > max_volume, trusted=trusted)


def _drop_no_data_codes(samples: Samples) -> Samples:
    """Set the no-data code, a speed of 0 and a speed without a vehicle to NaN. They are missing values, not faults."""
    changed = {}
    for quantity in QUANTITIES:
        values = getattr(samples, quantity)
        missing = values == NO_DATA
        if quantity == "speed_mph":
            missing |= (values >= 0) & (values < MIN_SPEED_MPH)
            missing |= (samples.volume == 0) & ~np.isnan(values)
        if missing.any():
            changed[quantity] = np.where(missing, np.nan, values)
    return replace(samples, **changed)
