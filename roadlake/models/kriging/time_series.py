"""What a station's time series shows: how far away its readings are, its daily profile, and when it is in a queue.

Queues matter because errors are larger in them, and because patterns travel upstream in a queue and downstream in free
flow. Time is the last axis throughout.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from roadlake.models.arrays import Bools, Floats, Ints, centred_window
from roadlake.models.kriging.gaps import Gaps
from roadlake.models.state.grid import fill_along, fill_in_time

NO_READING_STEPS = 10**9  # the distance to a reading that does not exist
PROFILE_WINDOW_S = 900.0  # smooths a profile that rests on few days
MIN_PROFILE_WEIGHT = 1e-9  # a running sum leaves rounding errors, and not 0, where nothing is known

FREE_FLOW_PERCENTILE = 85
FREE_FLOW_SAMPLE_SIZE = 20_000  # speeds; enough for a percentile
CROSSOVER = 0.75  # share of the free-flow speed at which both regimes weigh the same; relative, to suit streets too
CROSSOVER_WIDTH = 0.08  # of the logistic curve between the regimes, as a share of the free-flow speed
REGIME_WINDOW_S = 270.0  # speeds are smoothed over this time before the regime is decided


def steps_to_readings(known: Bools) -> tuple[Ints, Ints]:
    """The steps back and forward to the nearest known value, or about `NO_READING_STEPS` where there is none."""
    step = np.arange(known.shape[-1], dtype=np.int32)
    previous = np.maximum.accumulate(np.where(known, step, -NO_READING_STEPS), axis=-1)
    following = np.minimum.accumulate(np.where(known, step, NO_READING_STEPS)[..., ::-1], axis=-1)[..., ::-1]
    return step - previous, following - step


def steps_to_nearest_reading(known: Bools) -> Ints:
    """The smaller of the two `steps_to_readings`."""
    return np.minimum(*steps_to_readings(known))


def moving_mean(values: Floats, window_s: float, step_s: float) -> Floats:
    """The centred moving mean of values that have no gaps."""
    return uniform_filter1d(values, centred_window(window_s, step_s), mode="nearest")


def daily_profile(days: Floats, weight: Floats, step_s: float) -> Floats:
    """The weighted mean over the days at each time of day, smoothed. NaN where no day has a value.

    Args:
        days: (day, ..., time) values, NaN where missing.
        weight: (day,) weights, or (profile, day) for several profiles at once.
        step_s: The length of a step in seconds.
    """
    known = np.isfinite(days)
    weighted_sum = moving_mean(np.tensordot(weight, np.where(known, days, 0.0), 1), PROFILE_WINDOW_S, step_s)
    total_weight = moving_mean(np.tensordot(weight, known.astype(float), 1), PROFILE_WINDOW_S, step_s)
    return weighted_sum / np.where(total_weight > MIN_PROFILE_WEIGHT, total_weight, np.nan)


def free_flow_speed_mph(speed_mph: Floats | None) -> float:
    """The free-flow speed, from speeds of any shape. NaN if there are none."""
    moving = np.empty(0) if speed_mph is None else speed_mph[speed_mph > 0]
    if not moving.size:
        return np.nan
    stride = 1 + moving.size // FREE_FLOW_SAMPLE_SIZE
    return float(np.percentile(moving[::stride], FREE_FLOW_PERCENTILE))


def queue_share(speed_mph: Floats, free_flow_mph: float, step_s: float) -> Floats:
    """The weight of the queue regime, from 0 in free flow to 1 in a queue. An unknown speed counts as free flow."""
    relative_speed = np.nan_to_num(speed_mph / free_flow_mph, nan=1.0)
    return expit((CROSSOVER - moving_mean(relative_speed, REGIME_WINDOW_S, step_s)) / CROSSOVER_WIDTH)


def queue_share_in_gaps(gaps: Gaps) -> Floats:
    """(station, time) `queue_share` everywhere. A missing speed is interpolated along the road, or else in time."""
    if gaps.speed_mph is None:
        return np.zeros(gaps.values.shape)
    speed_mph = gaps.speed_mph
    if gaps.layout.position_mi is not None:
        speed_mph = interpolate_along_road(gaps.layout.position_mi, speed_mph)
    return queue_share(fill_in_time(speed_mph), free_flow_speed_mph(gaps.speed_mph), gaps.step_s)


def interpolate_along_road(position_mi: Floats, values: Floats) -> Floats:
    """Fill the gaps of (station, time) values linearly between stations, which may be in any order."""
    order = np.argsort(position_mi, kind="stable")
    return fill_along(position_mi[order], values[order])[np.argsort(order)]
