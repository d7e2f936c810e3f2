"""Apply all the rules to a day: a fault code for each reading, and a status and a reason for each detector."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.health.evidence import BlockTraffic, with_adjacent_blocks
from roadlake.models.health.faults import (
    FAULT_DTYPE,
    FAULT_SPECS,
    QUANTITIES,
    RANGE_FAULTS,
    TRUE_ZEROS,
    CheckedSamples,
    Fault,
    check_ranges,
    faults_that_mask,
    lacks_all_values,
    mask_faults,
)
from roadlake.models.health.run_rules import find_dead, find_flickers, find_frozen, find_stuck_on
from roadlake.models.health.window_rules import WINDOW_RULES
from roadlake.models.regularise.samples import Samples
from roadlake.models.speed.loops import MAX_SPEED_MPH

BAD_SHARE = 0.9  # if this share of a detector's readings lose all their values, the rest is not trusted either
MAX_STRAY_SHARE = 0.005  # a detector stays good with this share of faulty readings,
MAX_STRAY_READINGS = 2  # or with this many,
SUSPECT_SHARE = 0.02  # but never with more than this share
MAX_FAULTS_IN_REASON = 3


class Diagnosis(NamedTuple):
    """The result of `diagnose`.

    Attributes:
        usable: The samples, with NaN for every value that must not be used.
        faults: (reading,) fault codes, which are sums of `Fault` bits.
        status: For each detector: "good", "suspect" (used, perhaps in part), "bad" (not used) or "no_data".
        reason: For each detector, its most frequent faults in words. It is empty if there are none.
        masked_share: (detector,) the share of its readings that lost a value.
        impossible_share: (detector,) the share of its readings that had a value out of range.
        reported_s: (detector,) the time that its readings cover, whether they are usable or not.
    """

    usable: Samples
    faults: Ints
    status: list[str]
    reason: list[str]
    masked_share: Floats
    impossible_share: Floats
    reported_s: Floats


def format_clock_time(seconds: float) -> str:
    """Write seconds after midnight as HH:MM."""
    return f"{int(seconds // 3600):02}:{int(seconds // 60 % 60):02}"


def diagnose(
    samples: Samples,
    station: Ints | None = None,
    mainline: Bools | None = None,
    max_lanes: Floats | None = None,
    max_speed_mph: float = MAX_SPEED_MPH,
    clock: Callable[[float], str] = format_clock_time,
) -> Diagnosis:
    """Find the faulty readings of one day, mask them, and rate each detector.

    Args:
        samples: The readings as received. Their times are seconds after local midnight.
        station: (detector,) station numbers, from 0. Detectors with the same number are compared as lanes side by
            side. By default all belong to one station.
        mainline: (detector,) whether each is a mainline lane. Others, such as ramps, get looser limits. By default
            all are mainline lanes.
        max_lanes: (detector,) how many lanes each may cover, which sets its highest possible count. The default is 1.
        max_speed_mph: The highest possible speed.
        clock: Writes seconds after midnight as a time of day, for the reasons.

    Returns:
        The `usable` samples, and each detector's `status`, `reason` and `masked_share`. See `Diagnosis`.
    """
    station = np.zeros(samples.detectors, int) if station is None else np.asarray(station)
    mainline = np.ones(samples.detectors, bool) if mainline is None else np.asarray(mainline)
    max_lanes = np.ones(samples.detectors) if max_lanes is None else max_lanes
    checked = check_ranges(samples, max_lanes, max_speed_mph)
    blocks = BlockTraffic(checked, station, mainline)
    return diagnose_checked(checked, blocks, np.zeros(blocks.shape, FAULT_DTYPE), clock)


def diagnose_checked(
    checked: CheckedSamples, blocks: BlockTraffic, road_codes: Ints, clock: Callable[[float], str]
) -> Diagnosis:
    """Like `diagnose`, for range-checked readings whose road has been judged: see `road` for its `road_codes`."""
    samples = checked.samples
    reported = (checked.faults > 0) | ~lacks_all_values(samples)
    faults = checked.faults
    if reported.any():
        faults = faults | checked.spare_trusted(_apply_rules(blocks, road_codes))
        faults[~reported] = 0
    usable = mask_faults(samples, faults)

    reading_count = samples.sum_per_detector(reported)
    faulty = np.flatnonzero(faults)
    faulty_detector = samples.detector_of(faulty)

    def share_of_readings(selected_faulty: Bools) -> Floats:
        return np.bincount(faulty_detector[selected_faulty], minlength=samples.detectors) / np.maximum(reading_count, 1)

    # Readings that are listed as bad, or as good, say nothing against the detector's other readings.
    is_listed_bad = faults[faulty] & Fault.LISTED_BAD > 0
    lost_share = share_of_readings(lacks_all_values(usable, faulty) & ~is_listed_bad)
    bad = lost_share >= BAD_SHARE * (1 - share_of_readings(is_listed_bad))
    if checked.trusted is not None:
        bad &= samples.sum_per_detector(checked.trusted & reported) == 0
    if bad.any():
        # DEAD serves here only as a fault that masks every quantity.
        usable = mask_faults(usable, samples.repeat_per_reading(bad * FAULT_DTYPE(Fault.DEAD)))
    fault_count = np.bincount(faulty_detector, minlength=samples.detectors)
    is_own_fault = faults[faulty] & ~FAULT_DTYPE(TRUE_ZEROS) > 0
    own_fault_count = np.bincount(faulty_detector[is_own_fault], minlength=samples.detectors)
    return Diagnosis(
        usable=usable,
        faults=faults,
        status=_rate_detectors(reading_count, own_fault_count, bad),
        reason=_write_reasons(checked, faults, reading_count, fault_count, clock),
        masked_share=np.where(bad, 1.0, share_of_readings(faults[faulty] & faults_that_mask(*QUANTITIES) > 0)),
        impossible_share=share_of_readings(faults[faulty] & RANGE_FAULTS > 0),
        reported_s=samples.sum_per_detector(samples.interval_s * reported),
    )


def _apply_rules(blocks: BlockTraffic, road_codes: Ints) -> Ints:
    """Each reading's fault code, from the run rules and then from the window rules, unless the road explains it."""
    road_codes = road_codes[:, np.minimum(np.arange(blocks.shape[1]), road_codes.shape[1] - 1)]
    missed_traffic = road_codes & Fault.DEAD > 0
    faults = np.zeros(len(blocks.cell), FAULT_DTYPE)
    stuck = find_stuck_on(blocks, missed_traffic)
    if len(stuck):
        faults[stuck] = Fault.STUCK_ON.value
        faults[find_flickers(blocks.samples, faults > 0)] = Fault.STUCK_ON.value
    faults[find_dead(blocks, missed_traffic)] |= Fault.DEAD.value
    frozen, frozen_speed = find_frozen(blocks)
    faults[frozen] |= Fault.FROZEN.value
    faults[frozen_speed] |= Fault.FROZEN_SPEED.value

    block_faults = np.zeros(blocks.shape, FAULT_DTYPE)
    for fault, find_blocks in WINDOW_RULES.items():
        block_faults[find_blocks(blocks)] |= fault.value
    # A block that holds part of a faulty run looks odd because of that run. Its other readings are sound.
    in_faulty_run = faults & (Fault.STUCK_ON | Fault.DEAD | Fault.FROZEN) > 0
    block_faults[blocks.sum_where(in_faulty_run) > 0] = 0
    faults |= block_faults.ravel()[blocks.cell]

    road_codes = road_codes & FAULT_DTYPE(TRUE_ZEROS | Fault.UNCONFIRMED)
    if road_codes.any():
        explained = with_adjacent_blocks(road_codes & TRUE_ZEROS > 0)
        faults[explained.ravel()[blocks.cell]] = 0
        faults |= road_codes.ravel()[blocks.cell]
    return faults


def _rate_detectors(reading_count: Floats, fault_count: Ints, bad: Bools) -> list[str]:
    max_stray_count = np.maximum(MAX_STRAY_SHARE * reading_count, MAX_STRAY_READINGS)
    suspect = (fault_count > max_stray_count) | (fault_count > SUSPECT_SHARE * reading_count)
    return np.select([reading_count == 0, bad, suspect], ["no_data", "bad", "suspect"], "good").tolist()


def _write_reasons(
    checked: CheckedSamples, faults: Ints, reading_count: Floats, fault_count: Ints, clock: Callable[[float], str]
) -> list[str]:
    """Describe each detector's most frequent faults, with how often and when they showed."""
    samples = checked.samples
    phrases_by_detector: list[list[str]] = [[] for _ in range(samples.detectors)]

    def describe(description: str, positions: Ints) -> str:
        first, last = positions[[0, -1]]
        period = f"{clock(samples.start_s[first])} to {clock(samples.start_s[last] + samples.interval_s[last])}"
        return f"{description} ({len(positions)} of {reading_count[samples.detector_of(first)]:.0f} readings, {period})"

    for known in checked.known_faults:
        positions = samples.during(known.detector, known.start_s, known.end_s)
        positions = positions[faults[positions] & known.fault > 0]
        if len(positions):
            phrases_by_detector[known.detector].append(describe(known.reason, positions))
    for detector in np.flatnonzero(fault_count):
        start, stop = samples.first[detector : detector + 2]
        faulty = start + np.flatnonzero(faults[start:stop])
        lowest_bit = faults[faulty] & -faults[faulty]
        kinds, counts = np.unique(lowest_bit, return_counts=True)
        for kind in kinds[np.argsort(-counts, kind="stable")]:
            description = FAULT_SPECS[Fault(kind)].description
            if description:
                phrases_by_detector[detector].append(describe(description, faulty[lowest_bit == kind]))
    return ["; ".join(phrases[:MAX_FAULTS_IN_REASON]) for phrases in phrases_by_detector]
