"""The inputs of `history_kriging`'s regressions: neighbours' values, read where a wave would have carried them."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from roadlake.models.arrays import Bools, Floats, Ints, mean_of_known
from roadlake.models.kriging.gaps import CLOSEST_MI, Gaps
from roadlake.models.kriging.own_series import moving_mean, profile
from roadlake.models.kriging.regime import free_speed_mph, queue_share
from roadlake.models.state.grid import fill_in_time
from roadlake.models.state.wave_gp import FREE_WAVE_MPH, QUEUE_WAVE_MPH
from roadlake.units import SECONDS_PER_HOUR

BRIDGED_S = 120.0  # a neighbour's gap counts as data this near to a reading
SHORT_S, MEDIUM_S, LONG_S = 90.0, 390.0, 1500.0  # windows of the moving means
LAG_SLACK_S = 90.0  # values this much before and after the nominal lag let a station learn its own wave speed
LONGEST_LAG_S = 900.0
FAR_STIFFNESS = 10.0  # ridge on the neighbours behind the nearest two, relative to those
OFFSET_STIFFNESS = 0.1
PROFILE_STIFFNESS = 0.1
SURPRISE = 0.3  # mean error as a share of the spread, in a queue or a disturbance unlike any in the history


class Inputs(NamedTuple):
    prior: Floats  # (row,) the estimate before anything is learned
    features: Floats  # (feature, row), in units of the station's spread
    stiffness: Floats  # (feature,) relative ridge penalty
    spread: Floats  # (term, row), never negative: what the size of the error may depend on
    usual_spread: Floats  # (term,) the error per unit of each, assumed until the history shows otherwise


class _Series(NamedTuple):
    """One station's (day, time) values with their gaps closed."""

    usable: Bools
    raw: Floats
    short: Floats
    medium: Floats
    long: Floats
    usual: Floats  # the profile from the other days, so that training never sees its own day in it
    profiled: Bools  # where `usual` rests on readings
    queue: Floats


class GroupHistory:
    """A group's earlier days with today last, and each station's smoothed forms, made when first needed."""

    def __init__(self, gaps: Gaps) -> None:
        self.gaps = gaps
        self.days = np.concatenate([gaps.past, gaps.values[None]], dtype=np.float32)  # twice as fast, and enough
        self.usable_today = self._near_a_reading(gaps.values)
        self._free_mph = free_speed_mph(gaps.speed_mph)
        self._made: dict[int, _Series] = {}

    def usable(self, station: int, neighbours: Ints) -> Bools:
        """(day, time) where all of `neighbours` have data. With none: where the station has a profile, if ever."""
        if len(neighbours):
            return np.logical_and.reduce([self._series(neighbour).usable for neighbour in neighbours])
        profiled = self._series(station).profiled
        return profiled | ~profiled[-1].any()

    def inputs(self, station: int, neighbours: Ints, cells: Ints) -> Inputs:
        """For the given flat indices into (day, time)."""
        scale = float(np.nanstd(self.days[:, station])) or 1.0
        if self.gaps.layout.position_mi is None or not len(neighbours):
            return self._from_profiles(station, neighbours, cells, scale)
        # The station's own spread is too small if its history has no queue and today has one.
        scale = max(scale, *(float(self._series(neighbour).raw.std()) for neighbour in neighbours))
        ahead_mi = self.gaps.layout.position_mi[neighbours] - self.gaps.layout.position_mi[station]
        return self._along_waves(station, neighbours, ahead_mi, cells, scale)

    def _from_profiles(self, station: int, neighbours: Ints, cells: Ints, scale: float) -> Inputs:
        """Start from the station's profile, and learn how the neighbours' departures from theirs carry over."""
        usual = self._series(station).usual.take(cells)
        terms, queue = [np.ones_like(usual), (usual - usual.mean()) / scale], np.zeros(len(cells))
        for neighbour in neighbours:
            series = self._series(neighbour)
            theirs, their_scale = series.usual.take(cells), float(series.raw.std()) or 1.0
            terms += [(values.take(cells) - theirs) / their_scale for values in (series.raw, series.medium)]
            terms.append((theirs - theirs.mean()) / their_scale)
            queue += series.queue.take(cells) / len(neighbours)
        stiffness = np.r_[OFFSET_STIFFNESS, np.ones(len(terms) - 1)] * PROFILE_STIFFNESS
        unusual = np.abs(terms[2::3]).sum(axis=0) * np.ones(len(cells))
        spread = np.array([terms[0], np.abs(usual) / scale, queue, unusual / max(len(neighbours), 1)])
        return Inputs(usual, np.array(terms), stiffness, spread, SURPRISE * scale * np.array([0, 0, 1, 1]))

    def _along_waves(self, station: int, neighbours: Ints, ahead_mi: Floats, cells: Ints, scale: float) -> Inputs:
        """Start from interpolation along the waves, and learn corrections for queues and for free flow."""
        share = _interpolation_shares(ahead_mi)
        others = [self._series(neighbour) for neighbour in neighbours]
        midnight = cells - cells % self.days.shape[2]
        last = midnight + self.days.shape[2] - 1

        def later(seconds: float) -> Ints:
            lag = round(float(np.clip(seconds, -LONGEST_LAG_S, LONGEST_LAG_S)) / self.gaps.step_s)
            return np.minimum(cells + lag, last) if lag > 0 else np.maximum(cells + lag, midnight)

        queued, free = [], []
        for other, miles in zip(others, ahead_mi, strict=True):
            back_s = SECONDS_PER_HOUR * miles / QUEUE_WAVE_MPH
            back, forth, long = later(back_s), later(SECONDS_PER_HOUR * miles / FREE_WAVE_MPH), other.long.take(cells)
            around = [other.short.take(later(back_s + slack)) for slack in (-LAG_SLACK_S, LAG_SLACK_S)]
            queued.append([other.short.take(back), other.raw.take(back), other.medium.take(back), long, *around])
            free.append([other.short.take(forth), other.raw.take(forth), other.medium.take(cells), long, queued[-1][0]])
        queue = share @ [other.queue.take(cells) for other in others]
        usual = self._series(station).usual.take(cells) - share @ [other.usual.take(cells) for other in others]
        prior, features, stiffness = np.zeros_like(usual), [], []
        for weight, values in ((queue, np.array(queued)), (1 - queue, np.array(free))):
            start = share @ values[:, 0]
            prior += weight * start
            shared = [np.full_like(usual, scale), start - start.mean(), usual - usual.mean()]
            features.append(np.vstack([shared, (values - start).reshape(-1, len(cells))]) * (weight / scale))
            stiffness += [OFFSET_STIFFNESS, 1, 1, *np.where(share > 0, 1, FAR_STIFFNESS).repeat(values.shape[1])]
        disagreement = np.ptp([values[0] for values, part in zip(queued, share, strict=True) if part], axis=0)
        spread = np.array([1 - queue, np.abs(prior) / scale, queue, 4 * queue * (1 - queue), disagreement / scale])
        return Inputs(
            prior, np.vstack(features), np.array(stiffness), spread, SURPRISE * scale * np.array([0, 0, 1, 1, 1])
        )

    def _near_a_reading(self, values: Floats) -> Bools:
        return maximum_filter1d(np.isfinite(values), 2 * int(BRIDGED_S / self.gaps.step_s) + 1)

    def _series(self, station: int) -> _Series:
        if station not in self._made:
            values, step_s = self.days[:, station], self.gaps.step_s
            level = float(mean_of_known(values))
            raw = np.nan_to_num(fill_in_time(values), nan=level)
            short, medium, long = (moving_mean(raw, window_s, step_s) for window_s in (SHORT_S, MEDIUM_S, LONG_S))
            usual = profile(values, np.r_[self.gaps.weights, 1.0] * (1 - np.eye(len(values))), step_s)
            profiled = np.isfinite(usual)
            # Flat if some day has no profile, since a term that training never sees cannot be weighted.
            usual = fill_in_time(usual) if profiled.any(axis=1).all() else np.full(values.shape, level)
            queue = queue_share(self._speeds(station), self._free_mph, step_s)
            self._made[station] = _Series(
                self._near_a_reading(values), raw, short, medium, long, usual.astype(np.float32), profiled, queue
            )
        return self._made[station]

    def _speeds(self, station: int) -> Floats:
        speed_mph = np.full(self.days[:, station].shape, np.nan, np.float32)
        if self.gaps.speed_mph is not None and self.gaps.past_speed_mph is not None:
            speed_mph[:-1] = self.gaps.past_speed_mph[:, station]
        if self.gaps.speed_mph is not None:
            speed_mph[-1] = self.gaps.speed_mph[station]
        return fill_in_time(speed_mph)


def _interpolation_shares(ahead_mi: Floats) -> Floats:
    """Linear interpolation's weights: on the nearest neighbour of each side. `ahead_mi` has the nearest first."""
    share = np.zeros(len(ahead_mi), np.float32)
    for side in (ahead_mi > 0, ahead_mi <= 0):
        nearest = np.flatnonzero(side)[:1]
        share[nearest] = 1 / np.maximum(np.abs(ahead_mi[nearest]), CLOSEST_MI)
    return share / share.sum()
