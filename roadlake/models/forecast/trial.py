"""Holds back the end of the data, and finds on it how good each method is, its band, and the blend's weights."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.forecast import BLEND, METHODS, blend
from roadlake.models.forecast.bands import Forecast, all_cues, fit_band, reach, usual_cues
from roadlake.models.forecast.method import Params, Plan, ahead
from roadlake.models.forecast.profiles import Calendar
from roadlake.models.forecast.series import Series

HELD_SHARE = 0.18  # of the values, at least, in whole days
MAX_HELD_DAYS = 7
MIN_LEARNED_SHARE = 0.3
BLOCK_S = 3600
HIGHEST_FORECAST = 1.5  # times the highest of the station's scale, its profile and its present value


class Trial(NamedTuple):
    plan: Plan
    issues: Ints
    outcome: Floats  # (plan station, issue, horizon), NaN where not held back
    # For scoring. Bands and blend weights in either half of the outcomes come from the other half.
    forecasts: dict[str, Forecast]
    bands: dict[str, Params]
    blind_band: Params
    weights: dict[str, Floats]

    def best(self, names: Iterable[str]) -> str:
        """The method with the least absolute error, each horizon counting alike. Of equals, the first."""
        errors = {name: np.nansum(np.abs(self.forecasts[name].value - self.outcome), axis=(0, 1)) for name in names}
        least = np.min(list(errors.values()), axis=0) + 1e-9
        return min(errors, key=lambda name: round(float((errors[name] / least).mean()), 4))


def hold_back(counts: Ints, calendar: Calendar) -> Bools:
    """The times (time,) to hide, given how many values each has: the last days, or of a lone day every third hour."""
    days, index = np.unique(calendar.day, return_inverse=True)
    per_day = np.bincount(index, counts)
    days, share = days[per_day > 0], np.cumsum(per_day[per_day > 0][::-1]) / counts.sum()
    last = min(int(np.searchsorted(share, HELD_SHARE)), MAX_HELD_DAYS - 1)
    if share[last] <= 1 - MIN_LEARNED_SHARE:
        return calendar.day >= days[-1 - last]
    block = max(1, min(calendar.intervals_in(BLOCK_S), int(np.count_nonzero(counts)) // 6))
    return (np.cumsum(counts > 0) - 1) // block % 3 == 1


def answer(name: str, params: Params, series: Series, plan: Plan, issues: Ints) -> tuple[Floats, Bools]:
    """A method's forecast within physical bounds, and where persistence had to stand in for it."""
    value = METHODS[name].predict(params, series, plan, issues)
    if (missing := ~np.isfinite(value)).any():
        value = np.where(missing, METHODS["persistence"].predict({}, series, plan, issues), value)
    highest = np.maximum(series.scale[plan.stations, None], series.now[plan.stations][:, issues])[..., None]
    highest = np.maximum(highest, ahead(series.usual.high, plan, issues))
    return np.clip(value, 0, HIGHEST_FORECAST * highest).astype(np.float32), missing


def run_trial(
    series: Series, truth: Floats, held: Bools, plan: Plan, names: Iterable[str], members: Iterable[str] = ()
) -> Trial:
    """Fit each of `names` outside `held` and forecast inside it; blend `members`, which are among them.

    The profiles of `series` must not draw on the held times.
    """
    learn, hidden = np.where(held, np.nan, truth), np.where(held, truth, np.nan)
    issues = np.arange(truth.shape[1] - plan.horizons[-1])
    scored = np.isfinite(ahead(hidden, plan, issues)).any(axis=(0, 2))
    issues = issues[scored & np.isfinite(series.last[:, issues]).any(axis=0)]
    if not len(issues):
        return Trial(plan, issues, ahead(hidden, plan, issues), {}, {}, {}, {})
    # Forecasts made with no reading in memory would teach the bands of the others to be too wide.
    outcome = np.where(np.isfinite(series.last[plan.stations][:, issues, None]), ahead(hidden, plan, issues), np.nan)
    # Halves are dealt like a chessboard of stations and hours, so that one odd day does not make up a whole half.
    hour = issues // series.calendar.intervals_in(BLOCK_S)
    first = ((np.arange(len(outcome))[:, None] + hour) % 2 == 0)[..., None]
    halves = np.where(first, np.nan, outcome), np.where(first, outcome, np.nan)
    values, spreads, weights = {}, {}, {}
    for name in names:
        params = METHODS[name].fit(series, learn, plan)
        values[name], _ = answer(name, params, series, plan, issues)
        if spread := METHODS[name].spread:
            spreads[name] = spread(params, series, plan, issues)
    if parts := {name: values[name] for name in members}:
        weights = blend.fit_weights(parts, outcome)
        values[BLEND] = np.where(first, *(blend.combine(blend.fit_weights(parts, half), parts) for half in halves))

    scale, forecasts, bands = series.scale[plan.stations, None, None], {}, {}
    for name, value in values.items():
        cues = all_cues(series, plan, issues, value, spreads.get(name))
        bands[name], *crossed = (fit_band(cues, (known - value) / scale, plan.horizons) for known in (outcome, *halves))
        offsets = np.where(first, *(reach(band, cues, plan.horizons) for band in crossed))
        forecasts[name] = Forecast(value, *(value + offsets * scale))
    usual = ahead(series.learned.recent, plan, issues)
    blind = fit_band(usual_cues(series, plan, issues, usual), (outcome - usual) / scale, plan.horizons)
    return Trial(plan, issues, outcome, forecasts, bands, blind, weights)
