"""Finds records that a feed logged again a few seconds later, under a new time stamp.

Equal values alone prove little: short intervals on a quiet road are mostly alike. A record is taken for a copy only if
it also comes much sooner than new values ever do at that detector, over the day and on both sides of it. A copy whose
values were recomputed is found by the rhythm alone: it is one record too many in a steady series.
"""

import numpy as np

from roadlake.models.arrays import Bools, Floats

MAX_DELAY_S = 60.0  # a copy that is logged later than this is not recognised
MAX_DELAY_SHARE = 0.2  # of the gap before a new record,
MAX_SHORT_DELAY_SHARE = 0.5  # or this share,
SHORT_DELAY_S = 10.0  # if the delay is no longer than this
MAX_COPIES = 3  # of one record, at a detector whose values never change
MIN_NEW_RECORDS = 5  # with fewer changes of value, the gaps before them say nothing
_SHORT_GAP_QUANTILE = 0.2  # lost polls only lengthen gaps
_MIN_COPY_COUNT_SHARE = 0.6  # of the originals' counts: with less, the close records are parts of an interval
_RHYTHM_TOLERANCE = 0.25  # gaps within this fraction of their median are one period, with jitter


def find_resent(start_s: Floats, values: Floats) -> Bools:
    """Mark the copies among the records of one detector whose interval is not known.

    Args:
        start_s: (record,) distinct time stamps, in order.
        values: (record, quantity) the measurements, with the count first. A missing value is NaN.
    """
    is_resent = _find_equal_copies(start_s, values)
    is_resent[~is_resent] = _find_surplus_records(start_s[~is_resent], values[~is_resent, 0])
    return is_resent


def find_resent_within(start_s: Floats, values: Floats, interval_s: Floats) -> Bools:
    """Like `find_resent`, for records that state their interval. A copy begins early in that of its original."""
    rest_s = start_s[:-1] + interval_s[:-1] - start_s[1:]
    return _repeats_previous(values) & np.append(False, _is_too_soon(np.diff(start_s), rest_s))


def _find_surplus_records(start_s: Floats, volume: Floats) -> Bools:
    """Records that follow another within seconds, count about as much, and leave a steady series if they go."""
    is_close = np.diff(start_s, prepend=-np.inf) <= SHORT_DELAY_S
    kept_s = start_s[~is_close]
    if not is_close.any() or len(kept_s) <= MIN_NEW_RECORDS or not _has_rhythm(kept_s):
        return np.zeros(len(start_s), bool)
    period_s = np.median(np.diff(kept_s))
    is_steady = np.abs(np.diff(kept_s) / period_s - 1) <= _RHYTHM_TOLERANCE
    is_in_step = np.append(True, is_steady) & np.append(is_steady, True)
    original = np.cumsum(~is_close) - 1
    is_surplus = is_close & is_in_step[original] & (start_s - kept_s[original] <= MAX_DELAY_SHARE * period_s)
    original_vehicles = np.nansum(volume[~is_close][original[is_surplus]])
    return is_surplus & (np.nansum(volume[is_surplus]) >= _MIN_COPY_COUNT_SHARE * original_vehicles)


def _find_equal_copies(start_s: Floats, values: Floats) -> Bools:
    gap_s = np.diff(start_s, prepend=-np.inf)
    is_repeat = _repeats_previous(values)
    new = np.flatnonzero(~is_repeat)[1:]
    if len(new) < MIN_NEW_RECORDS:
        return is_repeat & ~(values[:, 0] > 0) & _is_too_soon_in_constant_series(gap_s)

    usual_gap_s = np.quantile(gap_s[new], _SHORT_GAP_QUANTILE, method="lower")
    following = np.searchsorted(new, np.arange(len(start_s)))
    nearby_gap_s = np.minimum(gap_s[new[np.maximum(following - 1, 0)]], gap_s[new[following.clip(max=len(new) - 1)]])
    is_resent = is_repeat & _is_too_soon(gap_s, np.minimum(usual_gap_s, nearby_gap_s))
    if is_resent.any() and not _has_rhythm(start_s[~is_resent]):
        # At random times, such as one record for each vehicle, only several equal measurements make a copy.
        is_resent &= (values > 0).sum(axis=1) > 1
    return is_resent


def _repeats_previous(values: Floats) -> Bools:
    """Whether each record has the very values of the one before. `values` is (record, quantity)."""
    is_equal = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    return np.append(False, is_equal.all(axis=1))


def _is_too_soon(gap_s: Floats, new_record_gap_s: Floats) -> Bools:
    short_limit_s = np.minimum(MAX_SHORT_DELAY_SHARE * new_record_gap_s, SHORT_DELAY_S)
    return gap_s <= np.clip(MAX_DELAY_SHARE * new_record_gap_s, short_limit_s, MAX_DELAY_S)


def _is_too_soon_in_constant_series(gap_s: Floats) -> Bools:
    """A dead or unused detector sends only zeros. Its period is the longest of any few gaps in a row."""
    if len(gap_s) <= MAX_COPIES + MIN_NEW_RECORDS:
        return np.zeros(len(gap_s), bool)
    longest_s = np.lib.stride_tricks.sliding_window_view(gap_s[1:], MAX_COPIES + 1).max(axis=1)
    return gap_s <= min(MAX_DELAY_SHARE * np.quantile(longest_s, _SHORT_GAP_QUANTILE), SHORT_DELAY_S)


def _has_rhythm(start_s: Floats) -> bool:
    gap_s = np.diff(start_s)
    return bool(np.mean(np.abs(gap_s / np.median(gap_s) - 1) <= _RHYTHM_TOLERANCE) > 0.5)
