"""The inputs of the regressions in `history_kriging`.

On a corridor, a neighbour is read at the time when a traffic wave passed it: waves travel upstream in a queue and
downstream in free flow. Elsewhere, the inputs are the neighbours' departures from their daily profiles.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from roadlake.models.arrays import Bools, Floats, Ints, mean_of_known
from roadlake.models.kriging.gaps import MIN_DISTANCE_MI, Gaps
from roadlake.models.kriging.time_series import daily_profile, free_flow_speed_mph, moving_mean, queue_share
from roadlake.models.state.grid import fill_in_time
from roadlake.models.state.wave_gp import FREE_WAVE_MPH, QUEUE_WAVE_MPH
from roadlake.units import SECONDS_PER_HOUR

MAX_INTERPOLATION_S = 120.0  # this near to a reading, a neighbour's interpolated value counts as data
SHORT_WINDOW_S = 90.0  # the windows of the three moving means
MEDIUM_WINDOW_S = 390.0
LONG_WINDOW_S = 1500.0
LAG_MARGIN_S = 90.0  # values this much before and after the nominal lag let a station learn its own wave speed
MAX_LAG_S = 900.0
MAX_LEVEL = 5.0  # of a station relative to its neighbours, in the prior
# A station or lane has a queue of its own where its usual speed is below the first of these shares of its neighbours',
# and theirs is above the second share of free flow.
OWN_QUEUE_BELOW = 0.65
FREE_NEIGHBOURS_ABOVE = 0.85

# Ridge penalties, relative to that of the nearest neighbour on each side.
FAR_NEIGHBOUR_PENALTY = 10.0
INTERCEPT_PENALTY = 0.1
PROFILE_PENALTY = 0.1  # multiplies all the penalties of a regression on profiles

# The mean error in a queue or disturbance that is unlike any in the history, as a share of the station's sd.
PRIOR_RELATIVE_ERROR = 0.3


class GapRegressors(NamedTuple):
    """The inputs of one regression. A row is one step of one day."""

    prior: Floats  # (row,) the estimate before anything is learned
    features: Floats  # (feature, row) in units of the station's sd
    relative_penalty: Floats  # (feature,) multiplies the ridge penalty
    error_features: Floats  # (term, row) what the size of the error may depend on; never negative
    error_prior: Floats  # (term,) the error per unit of each term, assumed until the history shows otherwise


class _SmoothedStation(NamedTuple):
    """One station's series, all (day, time), with their gaps interpolated."""

    usable: Bools  # where a reading is near
    raw: Floats
    sd: float  # of `raw`
    short_mean: Floats
    medium_mean: Floats
    long_mean: Floats
    profile: Floats  # from the other days, so that no day is trained on a profile that contains it
    has_profile: Bools  # where `profile` rests on readings
    queue_share: Floats


class GroupHistory:
    """The earlier days of a group of stations, with today last. A station is smoothed when it is first needed."""

    def __init__(self, gaps: Gaps) -> None:
        self.gaps = gaps
        # (day, station, time). Single precision is twice as fast, and exact enough.
        self.days = np.concatenate([gaps.past_days, gaps.values[None]], dtype=np.float32)
        self.usable_today = self._near_a_reading(gaps.values)
        self._free_flow_mph = free_flow_speed_mph(gaps.speed_mph)
        self._is_speed = gaps.is_speed
        self._cache: dict[int, _SmoothedStation] = {}

    def usable(self, station: int, neighbours: Ints) -> Bools:
        """(day, time) where a regression has inputs, which is where all `neighbours` have data.

        Without neighbours it is where the station has a profile, or everywhere if it has none for today.
        """
        if len(neighbours):
            return np.logical_and.reduce([self._smoothed(neighbour).usable for neighbour in neighbours])
        has_profile = self._smoothed(station).has_profile
        return has_profile | ~has_profile[-1].any()

    def regressors(self, station: int, neighbours: Ints, cells: Ints) -> GapRegressors:
        """The inputs for `station` at `cells`, which are flat indices into (day, time)."""
        position_mi = self.gaps.layout.position_mi
        scale = float(np.nanstd(self.days[:, station])) or 1.0
        if position_mi is None or not len(neighbours):
            return self._profile_regressors(station, neighbours, cells, scale)
        # The station's own sd is too small if its history has no queue and today has one.
        scale = max(scale, *(self._smoothed(neighbour).sd for neighbour in neighbours))
        downstream_mi = position_mi[neighbours] - position_mi[station]
        return self._wave_regressors(station, neighbours, downstream_mi, cells, scale)

    def _profile_regressors(self, station: int, neighbours: Ints, cells: Ints, scale: float) -> GapRegressors:
        """The prior is the station's profile. The features are the neighbours' departures from their profiles."""
        profile = self._smoothed(station).profile.take(cells)
        intercept = np.ones_like(profile)
        features = [intercept, (profile - profile.mean()) / scale]
        departures = []
        queue = np.zeros(len(cells))
        for neighbour in neighbours:
            series = self._smoothed(neighbour)
            neighbour_profile = series.profile.take(cells)
            neighbour_scale = series.sd or 1.0
            departure = (series.raw.take(cells) - neighbour_profile) / neighbour_scale
            departures.append(departure)
            features.append(departure)
            features.append((series.medium_mean.take(cells) - neighbour_profile) / neighbour_scale)
            features.append((neighbour_profile - neighbour_profile.mean()) / neighbour_scale)
            queue += series.queue_share.take(cells) / len(neighbours)

        mean_departure = np.abs(departures).sum(axis=0) * np.ones(len(cells)) / max(len(neighbours), 1)
        return GapRegressors(
            prior=profile,
            features=np.array(features),
            relative_penalty=np.r_[INTERCEPT_PENALTY, np.ones(len(features) - 1)] * PROFILE_PENALTY,
            error_features=np.array([intercept, np.abs(profile) / scale, queue, mean_departure]),
            error_prior=PRIOR_RELATIVE_ERROR * scale * np.array([0, 0, 1, 1]),
        )

    def _wave_regressors(
        self, station: int, neighbours: Ints, downstream_mi: Floats, cells: Ints, scale: float
    ) -> GapRegressors:
        """The prior is interpolation along the waves, at the station's level. Each regime has its own features."""
        weights = _interpolation_weights(downstream_mi)
        smoothed = [self._smoothed(neighbour) for neighbour in neighbours]
        queue_values, free_flow_values = self._lagged_values(smoothed, downstream_mi, cells)
        queue = weights @ [series.queue_share.take(cells) for series in smoothed]
        interpolated_profile = weights @ [series.profile.take(cells) for series in smoothed]
        profile = self._smoothed(station).profile.take(cells)
        usual_bias = profile - interpolated_profile
        queue_level, free_flow_level = self._levels(profile, interpolated_profile)
        neighbour_penalty = np.where(weights > 0, 1, FAR_NEIGHBOUR_PENALTY)

        prior = np.zeros_like(usual_bias)
        features = []
        penalties = []
        regimes = ((queue, queue_values, queue_level), (1 - queue, free_flow_values, free_flow_level))
        for regime_share, values, regime_level in regimes:
            interpolated = weights @ values[:, 0]
            prior += regime_share * regime_level * interpolated
            intercept = np.full_like(usual_bias, scale)
            station_terms = [intercept, interpolated - interpolated.mean(), usual_bias - usual_bias.mean()]
            neighbour_terms = (values - interpolated).reshape(-1, len(cells))
            features.append(np.vstack([station_terms, neighbour_terms]) * (regime_share / scale))
            penalties += [INTERCEPT_PENALTY, 1, 1, *neighbour_penalty.repeat(values.shape[1])]

        queue_edge = 4 * queue * (1 - queue)
        disagreement = np.ptp(queue_values[weights != 0, 0], axis=0)  # between the nearest neighbours on either side
        return GapRegressors(
            prior=prior,
            features=np.vstack(features),
            relative_penalty=np.array(penalties),
            error_features=np.array([1 - queue, np.abs(prior) / scale, queue, queue_edge, disagreement / scale]),
            error_prior=PRIOR_RELATIVE_ERROR * scale * np.array([0, 0, 1, 1, 1]),
        )

    def _levels(self, profile: Floats, neighbours_profile: Floats) -> tuple[Floats | float, Floats | float]:
        """The station's values over its neighbours' that the prior assumes, when those are in a queue and when not.

        The ridge would learn only part of a large difference, such as that of a lane beside an exit that backs up.
        """
        if not self._is_speed:
            level = min(float(profile.mean() + 1e-6) / float(neighbours_profile.mean() + 1e-6), MAX_LEVEL)
            return level, level
        ratio = profile / np.maximum(neighbours_profile, 1)
        neighbours_are_free = neighbours_profile > FREE_NEIGHBOURS_ABOVE * self._free_flow_mph
        return 1.0, np.where(neighbours_are_free & (ratio < OWN_QUEUE_BELOW), ratio, 1)

    def _lagged_values(
        self, neighbours: list[_SmoothedStation], downstream_mi: Floats, cells: Ints
    ) -> tuple[Floats, Floats]:
        """(neighbour, term, row) values for a queue, and for free flow. Term 0 is the one that is interpolated."""
        day_start = cells - cells % self.days.shape[2]
        day_end = day_start + self.days.shape[2] - 1

        def shift_cells(lag_s: float) -> Ints:
            """The cells that are `lag_s` later, within the same day."""
            lag = round(float(np.clip(lag_s, -MAX_LAG_S, MAX_LAG_S)) / self.gaps.step_s)
            return np.minimum(cells + lag, day_end) if lag > 0 else np.maximum(cells + lag, day_start)

        queue_values = []
        free_flow_values = []
        for series, distance_mi in zip(neighbours, downstream_mi, strict=True):
            queue_lag_s = SECONDS_PER_HOUR * distance_mi / QUEUE_WAVE_MPH
            queue_cells = shift_cells(queue_lag_s)
            free_flow_cells = shift_cells(SECONDS_PER_HOUR * distance_mi / FREE_WAVE_MPH)
            along_queue_wave = series.short_mean.take(queue_cells)
            long_mean = series.long_mean.take(cells)
            queue_terms = [
                along_queue_wave,
                series.raw.take(queue_cells),
                series.medium_mean.take(queue_cells),
                long_mean,
                series.short_mean.take(shift_cells(queue_lag_s - LAG_MARGIN_S)),
                series.short_mean.take(shift_cells(queue_lag_s + LAG_MARGIN_S)),
            ]
            free_flow_terms = [
                series.short_mean.take(free_flow_cells),
                series.raw.take(free_flow_cells),
                series.medium_mean.take(cells),
                long_mean,
                along_queue_wave,
            ]
            queue_values.append(queue_terms)
            free_flow_values.append(free_flow_terms)
        return np.array(queue_values), np.array(free_flow_values)

    def _near_a_reading(self, values: Floats) -> Bools:
        return maximum_filter1d(np.isfinite(values), 2 * int(MAX_INTERPOLATION_S / self.gaps.step_s) + 1)

    def _smoothed(self, station: int) -> _SmoothedStation:
        if station not in self._cache:
            self._cache[station] = self._smooth(station)
        return self._cache[station]

    def _smooth(self, station: int) -> _SmoothedStation:
        values = self.days[:, station]
        step_s = self.gaps.step_s
        overall_mean = float(mean_of_known(values))
        raw = np.nan_to_num(fill_in_time(values), nan=overall_mean)

        weight_of_other_days = np.r_[self.gaps.day_weights, 1.0] * (1 - np.eye(len(values)))
        profile = daily_profile(values, weight_of_other_days, step_s)
        has_profile = np.isfinite(profile)
        # If any day has no profile, all get a flat one: training cannot weigh a feature that it never sees.
        profile = fill_in_time(profile) if has_profile.any(axis=1).all() else np.full(values.shape, overall_mean)
        return _SmoothedStation(
            usable=self._near_a_reading(values),
            raw=raw,
            sd=float(raw.std()),
            short_mean=moving_mean(raw, SHORT_WINDOW_S, step_s),
            medium_mean=moving_mean(raw, MEDIUM_WINDOW_S, step_s),
            long_mean=moving_mean(raw, LONG_WINDOW_S, step_s),
            profile=profile.astype(np.float32),
            has_profile=has_profile,
            queue_share=queue_share(self._speeds_mph(station), self._free_flow_mph, step_s),
        )

    def _speeds_mph(self, station: int) -> Floats:
        """(day, time) the station's speeds, interpolated in time. A day without any is NaN."""
        speed_mph = np.full(self.days[:, station].shape, np.nan, np.float32)
        if self.gaps.speed_mph is not None:
            speed_mph[-1] = self.gaps.speed_mph[station]
            if self.gaps.past_speed_mph is not None:
                speed_mph[:-1] = self.gaps.past_speed_mph[:, station]
        return fill_in_time(speed_mph)


def _interpolation_weights(downstream_mi: Floats) -> Floats:
    """(neighbour,) the weights of linear interpolation between the nearest neighbour on each side.

    `downstream_mi` is each neighbour's distance downstream of the station, with the nearest neighbours first.
    """
    weights = np.zeros(len(downstream_mi), np.float32)
    for side in (downstream_mi > 0, downstream_mi <= 0):
        nearest = np.flatnonzero(side)[:1]
        weights[nearest] = 1 / np.maximum(np.abs(downstream_mi[nearest]), MIN_DISTANCE_MI)
    return weights / weights.sum()
