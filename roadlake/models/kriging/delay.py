"""Keeps filled speeds from understating delay.

Delay goes with the pace, 1 / speed, and the pace at a mean speed is lower than the mean pace: E[1/v] ≈ (1 + σ²/v²) / v.
So a filled speed in a queue is lowered by a share of that term. Cross-validation finds the share at which the hidden
readings come nearest to their true delay, while the speeds stay as accurate.
"""

import numpy as np

from roadlake.models.arrays import Floats

REFERENCE_MPH = 60.0  # delay is counted below this speed, as in `vmt_daily`
CRAWL_MPH = 3.0  # lower speeds count as this one, which keeps the pace finite
BACKWARD_WAVE_MPH = 12.0  # in a queue, flow is proportional to v / (v + this)

FULL_CORRECTION_BELOW_MPH = 50.0  # from here to the reference speed, the correction falls to nothing
MAX_RELATIVE_SD = 0.7  # beyond it, the approximation above fails
SHARES = np.linspace(0, 1.2, 13)  # the shares that are tried
MAX_ERROR_GROWTH = 0.002  # a share may raise the mean absolute error of the speeds by no more than this
DEFAULT_SHARE = 0.5  # where validation met too few queues
MIN_QUEUED_CELLS = 30


def excess_pace(speed_mph: Floats) -> Floats:
    """The hours per mile beyond those at the reference speed."""
    return np.maximum(1 / np.maximum(speed_mph, CRAWL_MPH) - 1 / REFERENCE_MPH, 0)


def correct_for_spread(speed_mph: Floats, sd_mph: Floats, share: Floats | float) -> Floats:
    """Lower the speeds that have a delay by `share` of their relative variance."""
    relative_sd = np.minimum(sd_mph / np.maximum(speed_mph, CRAWL_MPH), MAX_RELATIVE_SD)
    in_queue = np.clip((REFERENCE_MPH - speed_mph) / (REFERENCE_MPH - FULL_CORRECTION_BELOW_MPH), 0, 1)
    return speed_mph / (1 + share * in_queue * relative_sd**2)


def fit_spread_share(speed_mph: Floats, sd_mph: Floats, true_mph: Floats) -> float:
    """The share for `correct_for_spread` that comes nearest to the true delay. All arguments are (cell,)."""
    answered = np.isfinite(speed_mph + sd_mph)
    true_mph = true_mph[answered]
    if (true_mph < FULL_CORRECTION_BELOW_MPH).sum() < MIN_QUEUED_CELLS:
        return DEFAULT_SHARE
    relative_flow = true_mph / (true_mph + BACKWARD_WAVE_MPH)
    corrected_mph = correct_for_spread(speed_mph[answered], sd_mph[answered], SHARES[:, None])
    missed_delay = (excess_pace(corrected_mph) - excess_pace(true_mph)) @ relative_flow
    error_mph = np.abs(corrected_mph - true_mph).mean(axis=1)
    is_accurate = error_mph <= (1 + MAX_ERROR_GROWTH) * error_mph[0]
    return float(SHARES[np.where(is_accurate, np.abs(missed_delay), np.inf).argmin()])
