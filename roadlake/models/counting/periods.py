"""How long is each record, where the gaps between a detector's time stamps are not all alike?

A long gap has two explanations. The record before it may hold the whole gap, or it may hold one usual interval, and
the polls after it were lost. The stamps are the same either way, so the values decide:

- `has_uneven_records`: if counts grow with the gaps, every record holds its own gap.
- `find_intervals`: a day is cut into pieces with a steady gap. A piece whose gap is a multiple of a known interval
  is compared with records of that interval, from the same day or the day before.
"""

from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.units import FEET_PER_MILE, SECONDS_PER_HOUR

STANDARD_INTERVALS_S = (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600)
CLOCK_TOLERANCE = 0.1  # a gap within this fraction of a standard interval is that interval, on a drifting clock
MAX_JITTER_RATIO = 1.4  # gaps that differ by less are one period

# Pieces
MIN_PIECE_GAPS = 5
MIN_ASSESSED_VEHICLES = 40  # fewer cannot tell a count from twice that count
MIN_UNSTEADY_VEHICLES = 200  # a piece that random losses could have made needs more
MIN_UNASSESSED_RECORDS = 12  # polls are not lost at random in so steady a pattern for this long
MAX_STEADY_DEVIATION = 0.2  # of a gap from its piece's period,
MIN_STEADY_SHARE = 0.75  # for this share of the piece's gaps
EDGE_S = 1800.0  # counts are compared over this long on either side of a piece's ends
MIN_EDGE_RECORDS = 2
FREE_FLOW_QUANTILE = 0.75  # of vehicles per occupancy, which a queue only lowers
VEHICLE_RANGE_FT = (14.0, 27.0)  # the effective length that most lanes show
IMPLAUSIBLE_VEHICLE_FT = 34.0  # hardly any lane shows this much, even with many trucks

# Uneven records
MAX_PAIR_RATIO = 6.0  # a gap that is this many times the one beside it is an outage
MIN_PAIRS = 6
MIN_PAIRS_IN_ORDER = 0.65  # the share of pairs in which the longer gap has the higher count
MIN_COUNT_SIGMAS = 4.0
MAX_UNEVEN_RATIO = 1.5  # to the long gaps: a longer one is an outage
_LONG_GAP_QUANTILE = 0.95


class Records(NamedTuple):
    """Records of one detector, as (record,) arrays with NaN for a missing value."""

    start_s: Floats  # after midnight
    volume: Floats
    occupancy: Floats
    speed_mph: Floats

    def take(self, selected: Bools | Ints | slice) -> "Records":
        return Records(*(values[selected] for values in self))

    @property
    def vehicle_ft_per_s(self) -> Floats:
        """The effective vehicle length that each record implies, divided by its interval. Only where it is known."""
        known = self.take((self.volume > 0) & (self.occupancy > 0) & (self.speed_mph > 0))
        return known.occupancy * known.speed_mph * (FEET_PER_MILE / SECONDS_PER_HOUR) / known.volume


class DayBefore(NamedTuple):
    """A detector's interval at the end of the day before, and its traffic as records of one hour."""

    interval_s: float
    hours: Records


def round_to_standard(gap_s: float) -> float:
    """Round to a standard interval if one is near, and otherwise to a whole number of seconds, at least 1."""
    near = (standard_s for standard_s in STANDARD_INTERVALS_S if abs(gap_s / standard_s - 1) <= CLOCK_TOLERANCE)
    return float(next(near, max(round(gap_s), 1)))


def differs(gap_s: Floats, other_s: Floats | float) -> Bools:
    """Whether two gaps differ by more than jitter. An unknown gap differs from none."""
    return (gap_s >= MAX_JITTER_RATIO * other_s) | (other_s >= MAX_JITTER_RATIO * gap_s)


# Uneven records


def has_uneven_records(detector: Ints, gap_s: Floats, volume: Floats, detectors: int) -> Bools:
    """(detector,) whether its counts grow with its gaps. With jitter or lost polls they do not.

    Consecutive records have about the same traffic, so the test is on those whose gaps differ. The arrays are
    (record,), and a gap is NaN where it would reach into another detector.
    """
    pair = np.flatnonzero(differs(gap_s[:-1], gap_s[1:]))
    longer = pair + (gap_s[pair + 1] > gap_s[pair])
    shorter = 2 * pair + 1 - longer
    usable = (gap_s[longer] <= MAX_PAIR_RATIO * gap_s[shorter]) & (volume[longer] >= 0) & (volume[shorter] >= 0)
    longer = longer[usable]
    shorter = shorter[usable]

    def total(values: np.ndarray) -> Floats:
        return np.bincount(detector[longer], values, detectors).astype(float)

    long_vehicles = total(volume[longer])
    short_vehicles = total(volume[shorter])
    in_order = total(volume[longer] > volume[shorter])
    is_consistent = in_order >= np.maximum(MIN_PAIRS, MIN_PAIRS_IN_ORDER * total(volume[longer] != volume[shorter]))
    is_significant = long_vehicles - short_vehicles > MIN_COUNT_SIGMAS * np.sqrt(long_vehicles + short_vehicles)
    # On a log scale, the ratio of the counts is nearer to that of the gaps than to 1.
    follows_gaps = long_vehicles**2 * total(gap_s[shorter]) > short_vehicles**2 * total(gap_s[longer])
    return is_consistent & is_significant & follows_gaps


def uneven_intervals(gap_s: Floats, max_interval_s: float) -> Floats:
    """Each record's own gap, or the median gap for a record beside an outage."""
    limit_s = min(MAX_UNEVEN_RATIO * float(np.nanquantile(gap_s, _LONG_GAP_QUANTILE)), max_interval_s)
    return np.where(gap_s <= limit_s, gap_s, round_to_standard(float(np.nanmedian(gap_s))))


# Pieces


def steady_runs(gap_s: Floats, among: Ints) -> tuple[Ints, Ints]:
    """The start and stop of each run of like gaps that is long enough for a piece, among these sorted positions."""
    if not len(among):
        return among, among
    breaks = np.flatnonzero((np.diff(among) > 1) | differs(gap_s[among[1:]], gap_s[among[:-1]])) + 1
    starts = among[np.append(0, breaks)]
    stops = among[np.append(breaks - 1, -1)] + 1
    is_long = stops - starts >= MIN_PIECE_GAPS
    return starts[is_long], stops[is_long]


def find_intervals(
    records: Records,
    gap_s: Floats,
    typical_s: float,
    max_interval_s: float,
    day_before: DayBefore | None = None,
    site_interval_s: float = np.inf,
) -> Floats:
    """(record,) the interval of each of one detector's records.

    Args:
        records: The records, in time order.
        gap_s: (record,) the gap that each would fill if no poll were lost. NaN if unknown.
        typical_s: The detector's typical short gap.
        max_interval_s: A longer gap is missing data.
        day_before: What the detector reported on the day before, if anything.
        site_interval_s: The most common interval at the site, which is tried if there is no day before.
    """
    period_s = _periods_by_gaps(gap_s, typical_s, max_interval_s)
    shortest_s = period_s.min()
    is_reference = period_s == shortest_s
    reference = records.take(is_reference)
    reference_s = _check_shortest_period(reference, shortest_s, day_before, site_interval_s)

    interval_s = np.where(is_reference, reference_s, period_s)
    known_s = np.unique(interval_s)
    for piece in np.split(np.arange(len(period_s)), np.flatnonzero(np.diff(period_s)) + 1):
        own_s = period_s[piece[0]]
        fitting_gaps = (np.abs(gap_s[piece] / own_s - 1) <= MAX_STEADY_DEVIATION).sum()
        is_steady = fitting_gaps >= max(MIN_UNASSESSED_RECORDS, MIN_STEADY_SHARE * len(piece))
        candidates_s = [other_s for other_s in known_s[known_s < own_s] if own_s % other_s == 0 or not is_steady]
        if own_s == shortest_s or not candidates_s:
            continue
        implied_s = _implied_interval(records.take(piece), reference, reference_s, day_before)
        is_assessed = is_steady or np.fmax(records.volume[piece], 0).sum() >= MIN_UNSTEADY_VEHICLES
        if is_assessed and not np.isnan(implied_s):
            interval_s[piece] = _nearest([own_s, *candidates_s], implied_s)
        elif not is_steady:
            interval_s[piece] = min(interval_s[piece[0] - 1], max(candidates_s)) if piece[0] else reference_s
    return interval_s


def _periods_by_gaps(gap_s: Floats, typical_s: float, max_interval_s: float) -> Floats:
    """(record,) the steady gap of its piece. Between two steady runs, the cut is where most gaps fit their side."""
    starts, stops = steady_runs(gap_s, np.flatnonzero(gap_s < MAX_JITTER_RATIO * max_interval_s))
    period_s = np.full(len(gap_s), typical_s)
    known_s = [typical_s]
    previous_s = typical_s
    previous_stop = 0
    for start, stop in zip([*starts, len(gap_s)], [*stops, len(gap_s)], strict=True):
        run_s = float(np.mean(gap_s[start:stop])) if stop > start else typical_s
        if differs(np.array(known_s), run_s).all():
            known_s.append(round_to_standard(float(np.median(gap_s[start:stop]))))
        run_s = _nearest(known_s, run_s)
        if run_s != previous_s:
            between_s = gap_s[previous_stop:start]
            fit = np.append(0, np.cumsum(differs(between_s, run_s).astype(int) - differs(between_s, previous_s)))
            best = np.flatnonzero(fit == fit.max())
            period_s[previous_stop + (best[-1] if previous_stop else best[0]) :] = run_s
        previous_s = run_s
        previous_stop = stop
    return period_s


def _check_shortest_period(
    records: Records, period_s: float, day_before: DayBefore | None, site_interval_s: float
) -> float:
    """The interval of the records with the shortest gaps, which has nothing on its own day to be compared with."""
    if day_before is not None:
        if not _is_multiple(period_s, day_before.interval_s):
            return period_s
        implied_s = _implied_interval(records, records.take(slice(0)), period_s, day_before)
        return period_s if np.isnan(implied_s) else _nearest([period_s, day_before.interval_s], implied_s)
    ft_per_s = records.vehicle_ft_per_s
    if not _is_multiple(period_s, site_interval_s) or len(ft_per_s) < MIN_UNASSESSED_RECORDS:
        return period_s
    is_implausible = np.median(ft_per_s) * period_s >= IMPLAUSIBLE_VEHICLE_FT
    fits_site = VEHICLE_RANGE_FT[0] <= np.median(ft_per_s) * site_interval_s <= VEHICLE_RANGE_FT[1]
    return site_interval_s if is_implausible and fits_site else period_s


def _implied_interval(piece: Records, reference: Records, reference_s: float, day_before: DayBefore | None) -> float:
    """The interval that the piece's values imply, or NaN. `reference` has the day's records of `reference_s`."""
    if np.fmax(piece.volume, 0).sum() < MIN_ASSESSED_VEHICLES:
        return np.nan
    by_length_s = [_by_vehicle_length(piece, reference, reference_s)]
    by_traffic_s = [_by_occupancy(piece, reference, reference_s), _by_counts_at_edges(piece, reference, reference_s)]
    if day_before is not None:
        by_length_s.append(_by_vehicle_length(piece, day_before.hours, SECONDS_PER_HOUR))
        by_traffic_s[0] = np.fmax(by_traffic_s[0], _by_occupancy(piece, day_before.hours, SECONDS_PER_HOUR))
        by_traffic_s.append(_by_counts_of_day_before(piece, day_before.hours))
    # The length of vehicles holds whatever the traffic does, so the other evidence counts only without it.
    for estimates_s in (by_length_s, by_traffic_s):
        known_s = [estimate_s for estimate_s in estimates_s if estimate_s > 0]
        if known_s:
            return float(np.exp(np.median(np.log(known_s))))
    return np.nan


def _by_vehicle_length(piece: Records, reference: Records, reference_s: float) -> float:
    """Occupancy × speed × interval / count is the length of a vehicle, which is the same in both."""
    ft_per_s = piece.vehicle_ft_per_s
    reference_ft_per_s = reference.vehicle_ft_per_s
    if min(len(ft_per_s), len(reference_ft_per_s)) < MIN_EDGE_RECORDS:
        return np.nan
    return float(reference_s * np.median(reference_ft_per_s) / np.median(ft_per_s))


def _by_occupancy(piece: Records, reference: Records, reference_s: float) -> float:
    """The same without speeds, if both have some free flow."""

    def vehicles_per_occupancy(records: Records) -> float:
        known = records.take((records.volume > 0) & (records.occupancy > 0))
        if len(known.volume) < MIN_EDGE_RECORDS:
            return np.nan
        return float(np.quantile(known.volume / known.occupancy, FREE_FLOW_QUANTILE))

    return reference_s * vehicles_per_occupancy(piece) / vehicles_per_occupancy(reference)


def _by_counts_at_edges(piece: Records, reference: Records, reference_s: float) -> float:
    """Traffic does not jump at the moment at which the gaps change."""
    reach_s = max(EDGE_S, MIN_EDGE_RECORDS * np.median(np.diff(piece.start_s)))
    inside = 0.0
    outside = 0.0
    for edge_s in piece.start_s[[0, -1]]:
        own, other = (
            side.volume[(np.abs(side.start_s - edge_s) <= reach_s) & (side.volume >= 0)] for side in (piece, reference)
        )
        if min(len(own), len(other)) >= MIN_EDGE_RECORDS:
            inside += own.mean()
            outside += other.mean()
    return reference_s * inside / outside if outside else np.nan


def _by_counts_of_day_before(piece: Records, hours: Records) -> float:
    """Traffic is roughly what it was in the same hours of the day before."""
    if not len(hours.start_s):
        return np.nan
    hour = (np.searchsorted(hours.start_s, piece.start_s, side="right") - 1).clip(0)
    known = (np.abs(piece.start_s - hours.start_s[hour]) < SECONDS_PER_HOUR) & (piece.volume >= 0)
    known &= hours.volume[hour] > 0
    if not known.any():
        return np.nan
    return float(SECONDS_PER_HOUR * piece.volume[known].sum() / hours.volume[hour[known]].sum())


def _is_multiple(period_s: float, interval_s: float) -> bool:
    """Whether losing polls of that interval could leave that period."""
    return period_s > interval_s and period_s % interval_s == 0


def _nearest(candidates_s: list[float], value_s: float) -> float:
    return min(candidates_s, key=lambda candidate_s: abs(np.log(candidate_s / value_s)))
