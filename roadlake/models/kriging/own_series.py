"""What a station's own series says about its gaps: its profile, and the readings before and after."""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import uniform_filter1d

from roadlake.models.arrays import Bools, Floats, Ints, centred_window

PROFILE_WINDOW_S = 900.0
NEVER = 10**9  # steps to a reading that does not exist
MIN_RESIDUALS = 12
MEMORY_LAG_S = 900.0  # the lag at which the residuals' memory is measured


def steps_to_readings(known: Bools) -> tuple[Ints, Ints]:
    """Steps back and forward along the last axis to the nearest known value; about `NEVER` where there is none."""
    step = np.arange(known.shape[-1], dtype=np.int32)
    before = np.maximum.accumulate(np.where(known, step, -NEVER), axis=-1)
    after = np.minimum.accumulate(np.where(known, step, NEVER)[..., ::-1], axis=-1)[..., ::-1]
    return step - before, after - step


def moving_mean(values: Floats, window_s: float, step_s: float) -> Floats:
    """The centred mean of gap-free values along the last axis."""
    return uniform_filter1d(values, centred_window(window_s, step_s), mode="nearest")


def profile(days: Floats, weight: Floats, step_s: float) -> Floats:
    """Weighted, smoothed means of (day, ..., time) values over the days. NaN where no day has the time.

    `weight` is (day,), or (profile, day) for several at once.
    """
    known = np.isfinite(days)
    total = moving_mean(np.tensordot(weight, np.where(known, days, 0.0), 1), PROFILE_WINDOW_S, step_s)
    count = moving_mean(np.tensordot(weight, known.astype(float), 1), PROFILE_WINDOW_S, step_s)
    return total / np.where(count > 1e-9, count, np.nan)  # a running sum leaves rounding dust where nothing is known


def krige_in_time(residual: Floats, step_s: float) -> tuple[Floats, Floats]:
    """Krige a (time,) series of residuals of about unit variance into its NaN gaps. Returns mean and variance.

    The model is white noise plus a first-order autoregression, both fitted by the series' own autocovariance. Its
    precision is tridiagonal, so the mean is one banded solve. The variance is from the nearest reading on each side.
    """
    known = np.isfinite(residual)
    if known.sum() < MIN_RESIDUALS:
        return np.zeros(len(residual)), np.ones(len(residual))
    filled = np.where(known, residual, 0.0)
    lag = int(np.clip(MEMORY_LAG_S / step_s, 2, len(residual) // 3))
    total, near, far = (
        filled[k:] @ filled[: len(filled) - k] / max((known[k:] & known[: len(known) - k]).sum(), 1)
        for k in (0, 1, lag)
    )
    if near <= 0:
        return np.zeros(len(residual)), np.ones(len(residual))
    memory = float(np.clip(far / near, 0.01, 0.98) ** (1 / (lag - 1)))
    share = float(np.clip(near / memory / total, 0.01, 0.98))
    innovation = share * (1 - memory**2)
    bands = np.array([np.full(len(residual), -memory), np.full(len(residual), 1 + memory**2)]) / innovation
    bands[1, [0, -1]] = 1 / innovation
    bands[1] += known / (1 - share)
    back, forward = (1 - share * memory ** (2.0 * steps) for steps in steps_to_readings(known))
    return solveh_banded(bands, filled / (1 - share)), 1 - share + share / (1 / back + 1 / forward - 1)
