"""The baselines, which have nothing to fit: the latest reading, and the mean profiles."""

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.method import Method, Params, Plan, at_horizons, at_issues
from roadlake.models.forecast.series import Series

BASELINES = ("persistence", "history", "fmp_day", "fmp_week")  # they cost nothing, so they are always scored


def _fit_nothing(series: Series, truth: Floats, plan: Plan) -> Params:
    """A baseline has no parameters."""
    return {}


def _predict_persistence(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
    """The latest reading (Coric's random walk), or the profile if there is no recent reading."""
    last = at_issues(series.last, plan, issues)
    return np.where(np.isnan(last), at_horizons(series.profiles.day, plan, issues), last)


def _predict_history(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
    """The mean of all days at that time of day (Coric's historical average)."""
    return at_horizons(series.profiles.every_day, plan, issues)


def _predict_day_profile(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
    """Junger's mean profile (eq. 1) with a period of one day. Working days and days off are averaged separately."""
    return at_horizons(series.profiles.day, plan, issues)


def _predict_week_profile(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
    """Junger's mean profile (eq. 1) with a period of seven days."""
    return at_horizons(series.profiles.week, plan, issues)


PERSISTENCE = Method(_fit_nothing, _predict_persistence)
HISTORY = Method(_fit_nothing, _predict_history)
FMP_DAY = Method(_fit_nothing, _predict_day_profile)
FMP_WEEK = Method(_fit_nothing, _predict_week_profile)
