"""Junger's test of a limit on the data metric δ (section IV-D and Table II).

A daily profile forecasts the same value at every horizon, so its error should not depend on the horizon. If it does,
interpolated values have biased the training set, and the limit on δ is too loose.
"""

from collections.abc import Sequence

import numpy as np

from roadlake.models.arrays import Floats

# The rows of Table II that the paper accepts vary by up to 2.3%. Those that it rejects vary by 3.1% or more.
MAX_HORIZON_DEPENDENCE = 0.03


def profile_errors(
    values: Floats, gap_s: Floats, horizons: Sequence[int], max_gap_s: float, profile_gap_s: float
) -> Floats:
    """The mean squared error of the mean daily profile on the training set of each horizon.

    Args:
        values: (series, day, step).
        gap_s: δ, of the same shape.
        horizons: In steps.
        max_gap_s: A value is in the training set if both it and the value one horizon earlier have δ up to this.
        profile_gap_s: The profile is the mean of the values with δ up to this.

    Returns:
        (horizon,), NaN where the training set is empty.
    """
    in_profile = ~np.isnan(values) & (gap_s <= profile_gap_s)
    within_limit = ~np.isnan(values) & (gap_s <= max_gap_s)
    errors = []
    with np.errstate(invalid="ignore", divide="ignore"):
        profile = values.sum(1, where=in_profile, keepdims=True) / in_profile.sum(1, keepdims=True)
        squared_error = np.square(values - profile)
        for horizon in horizons:
            # The day wraps around, so that a longer horizon does not by itself drop the early morning.
            in_training_set = within_limit & np.roll(within_limit, horizon, axis=2) & ~np.isnan(squared_error)
            errors.append(squared_error.sum(where=in_training_set) / in_training_set.sum())
    return np.array(errors)


def horizon_dependence(
    values: Floats, gap_s: Floats, horizons: Sequence[int], max_gap_s: float, profile_gap_s: float
) -> float:
    """How much interpolated values make the profile's error vary with the horizon, as a share of its mean.

    The error also varies among the real readings alone, as around a long outage. The limit does not cause that, so it
    is subtracted. The arguments are those of `profile_errors`.
    """

    def relative_range(limit_s: float) -> float:
        errors = profile_errors(values, gap_s, horizons, limit_s, profile_gap_s)
        errors = errors[errors > 0]
        return float(np.ptp(errors) / errors.mean()) if len(errors) else 0.0

    known_gap_s = gap_s[~np.isnan(gap_s)]
    if not len(known_gap_s):
        return 0.0
    return max(0.0, relative_range(max_gap_s) - relative_range(float(np.median(known_gap_s))))
