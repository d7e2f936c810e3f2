"""Detectors that report another detector's traffic: copies, and pairs whose IDs have changed places."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints, mean_of_known
from roadlake.models.comparison.hourly import (
    HOURS,
    FaultFinding,
    HourlyTraffic,
    Placement,
    Symptom,
    extend_over,
    has_any_value,
    log_of,
    median_of_known,
    with_adjacent,
)

MIN_COPIED_HOURS = 2
MIN_DIFFERENT_COUNTS = 8  # in a row, where there is only a count to compare: counts alone can be equal by chance
MIN_COPIED_VPH = 30.0  # in lighter traffic, adjacent stations do count the same few vehicles
ORIGINAL_FIT = 0.5  # the original lies at most this share as far from its own past as any copy does
MAX_MASKED_SHARE = 0.5  # of an area's stations: if more are copies, nothing is left to fill them from

MIN_SWAP_CHANGE = 0.2  # in the log of the flow
SWAP_FIT = 0.3  # each lies at most this share as far from the other's past as from its own
FEW_CHANGED = 4  # among more stations that changed, two may fit each other by chance
MIN_SWAP_HOURS = 3
MIN_SWAP_VPH = 30.0


def find_copies(traffic: HourlyTraffic, placement: Placement) -> Iterator[FaultFinding]:
    """Detectors whose hours are equal in every digit, while the traffic varies."""
    today = np.stack([values[:, -1] for values in traffic], axis=-1)  # (detector, hour, quantity)
    usual_vph = median_of_known(traffic.flow_vph[:, :-1], axis=1)
    change = log_of(today[..., 0]) - log_of(usual_vph)
    misfit = np.abs(change - median_of_known(change, axis=0))
    for rows, hours in _equal_series(today):
        stations = np.unique(placement.station[rows])
        # A station is usually copied whole, and all its lanes together tell more than one does.
        judged = [placement.detectors_of(placement.station[row]) if len(stations) > 1 else [row] for row in rows]
        original = _original(np.array([mean_of_known(misfit[lanes][:, hours]) for lanes in judged]))
        in_areas = np.isin(placement.area, placement.area[stations]).sum()
        can_be_filled = len(stations) == 1 or len(stations) <= max(MAX_MASKED_SHARE * int(in_areas), 1)
        hours = with_adjacent(hours)
        for index, row in enumerate(rows):
            if index != original:
                certain = can_be_filled or original is not None
                yield FaultFinding(Symptom.COPY, np.array([row]), hours, certain, np.nan, np.delete(rows, index))


def _equal_series(today: Floats) -> Iterator[tuple[Ints, Bools]]:
    """Each set of detectors that share their values, and the hours in which they do."""
    flow_vph = today[..., 0]
    has_values = has_any_value(today)
    fingerprint = np.zeros(flow_vph.shape, int)  # equal for equal values within an hour
    shared_hours: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for hour in range(HOURS):
        values = np.ascontiguousarray(np.nan_to_num(today[:, hour], nan=-1))
        keys = values.view(f"V{values.shape[1] * values.itemsize}").ravel()
        _, fingerprint[:, hour], size = np.unique(keys, return_inverse=True, return_counts=True)
        candidates = np.flatnonzero((size[fingerprint[:, hour]] > 1) & has_values[:, hour])
        groups = defaultdict(list)
        for row in candidates[~(flow_vph[candidates, hour] < MIN_COPIED_VPH)].tolist():
            groups[fingerprint[row, hour]].append(row)
        for group in groups.values():
            shared_hours[tuple(group)].append(hour)

    explained = np.zeros(flow_vph.shape, bool)
    for members in sorted(shared_hours, key=lambda rows: (-len(shared_hours[rows]), rows)):
        rows = np.array(members)
        if len(shared_hours[members]) < MIN_COPIED_HOURS or explained[rows][:, shared_hours[members]].all():
            continue
        equal = (fingerprint[rows] == fingerprint[rows[0]]).all(axis=0)
        if _is_beyond_chance(today[rows[0]], equal & has_values[rows[0]]):
            hours = extend_over(np.isin(np.arange(HOURS), shared_hours[members]), equal)
            explained[rows] |= hours
            yield rows, hours


def _is_beyond_chance(values: Floats, equal: Bools) -> bool:
    """Whether so many different values in a row, of (hour, quantity), cannot be equal by chance."""
    run = np.cumsum(~equal)
    longest = equal & (run == np.bincount(run[equal]).argmax())
    different = [len(np.unique(column[np.isfinite(column)])) for column in values[longest].T]
    varying = [count for count in different if count > 1]
    return sum(varying) >= MIN_DIFFERENT_COUNTS


def _original(distance: Floats) -> int | None:
    """The one that clearly fits its own past best, given each one's distance from it."""
    if not np.isfinite(distance).all():
        return None
    best, second = np.argsort(distance, kind="stable")[:2]
    return int(best) if distance[best] < ORIGINAL_FIT * distance[second] else None


def find_swaps(traffic: HourlyTraffic, placement: Placement) -> Iterator[FaultFinding]:
    """Pairs of stations of one area, each of which counts today what the other usually does."""
    today = log_of(placement.station_flow_vph(traffic.flow_vph[:, -1]))
    usual_vph = placement.station_flow_vph(median_of_known(traffic.flow_vph[:, :-1], axis=1))
    usual = log_of(np.where(usual_vph >= MIN_SWAP_VPH, usual_vph, np.nan))
    for area in np.unique(placement.area):
        stations = np.flatnonzero(placement.area == area)
        change = today[stations] - usual[stations]
        common = median_of_known(change, axis=0)  # such as a holiday's
        own_misfit = mean_of_known(np.abs(change - common), axis=1)
        changed = (own_misfit >= MIN_SWAP_CHANGE) & (np.isfinite(change).sum(axis=1) >= MIN_SWAP_HOURS)
        stations = stations[changed]
        if len(stations) < 2:
            continue
        misfit = mean_of_known(np.abs((today[stations] - common)[:, None] - usual[stations]), axis=2)
        relative = np.nan_to_num(misfit / own_misfit[changed, None], nan=np.inf)
        worse = np.maximum(relative, relative.T)
        partner = worse.argmin(axis=1)
        for index, other in enumerate(partner):
            if partner[other] == index and worse[index, other] <= SWAP_FIT:
                detectors = placement.detectors_of(stations[index])
                witness = placement.first_detector[stations[[other]]]
                certain = len(stations) <= FEW_CHANGED or bool(worse[index, other] <= SWAP_FIT / 2)
                yield FaultFinding(Symptom.SWAP, detectors, np.ones(HOURS, bool), certain, np.nan, witness)
