"""The estimation server's loop over a day (Coric, sections 2.6 and 2.7).

At each step the server decides which places to ask, receives the reports that are sent, and estimates every place. If
vehicles report only unusual speeds, it then corrects the estimate for their silence.
"""

import math
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.compiled import compiled
from roadlake.models.probes.knn_gp import SIGNAL_SD_MPH, Options, Server, new_server, predict, receive

# The process can be so sure of a queue that P(S) underflows to 0, and then no silence could ever end the queue.
MIN_PROBABILITY = 1e-3
ALWAYS_REPORT_MPH = -1.0  # as a `surprise_mph`: every difference is larger, even a difference of 0
ASK_ALL_PLACES = -1  # as `places_asked` of `_run_server`


class Silence(NamedTuple):
    """The speeds at which vehicles send no report. All arrays broadcast to (place, time).

    Attributes:
        low_mph: The lowest speed at which vehicles are silent.
        high_mph: The highest, which may be infinite.
        reports: The number of reports that are expected in a step at any other speed.
    """

    low_mph: Floats
    high_mph: Floats
    reports: Floats


class Served(NamedTuple):
    """The server's results. All arrays are (place, time), and a step's estimate uses the reports up to its own end.

    Attributes:
        speed_mph: The estimated speed.
        sd_mph: Its standard deviation.
        reports: The number of reports that were sent.
    """

    speed_mph: Floats
    sd_mph: Floats
    reports: Floats


class _ServerInputs(NamedTuple):
    """The arrays of `knn_gp`, all (time, place), so that the values of one step lie together in memory."""

    speed_mph: Floats
    reports: Floats
    prior_mph: Floats
    top_mph: Floats
    silent_low_mph: Floats
    silent_high_mph: Floats
    expected_reports: Floats
    surprise_mph: Floats
    demand: Floats


def knn_gp(
    position_mi: Floats,
    speed_mph: Floats,
    step_s: float,
    prior_mph: Floats | float,
    *,
    reports: Floats | Ints | None = None,
    top_mph: Floats | float = np.inf,
    silence: Silence | None = None,
    surprise_mph: Floats | float | None = None,
    demand: Floats | None = None,
    places_asked: int = 0,
    options: Options | None = None,
) -> Served:
    """Estimate the speed at fixed places, step by step, from the reports so far.

    All arrays after `speed_mph` broadcast to (place, time).

    Args:
        position_mi: (place,) ascending positions in miles.
        speed_mph: (place, time) the mean speed of each step's reports, or NaN if there is no report.
        step_s: The length of a step in seconds.
        prior_mph: The speed that is expected without reports. Silence moves the estimate toward it.
        reports: How many reports each speed is the mean of. The default is 1.
        top_mph: Estimates are clipped to lie between 0 and this speed.
        silence: The speeds at which vehicles do not report. With it, the absence of reports is evidence.
        surprise_mph: If given, a speed is sent only if it differs from the last estimate by more than this.
        demand: If given, only `places_asked` places are heard in a step: those that most reduce the sum of
            demand × variance (eq. 2.13). Any unit will do, such as vehicles per step.
        places_asked: The number of those places.
        options: The estimator's settings. The default is `Options()`.

    Returns:
        The estimated `speed_mph` and `sd_mph`, and the `reports` that were sent, all (place, time).
    """
    server = new_server(position_mi, options or Options())
    speed_mph = np.asarray(speed_mph, float)
    if speed_mph.ndim != 2 or len(speed_mph) != len(server.position_mi):
        raise ValueError(f"speed_mph must have a row per place: got {speed_mph.shape} for {len(server.position_mi)}")

    def by_step(values: Floats | Ints | float) -> Floats:
        return np.array(np.broadcast_to(values, speed_mph.shape).T, float, order="C")

    silent_low_mph, silent_high_mph, expected_reports = silence or (0, 0, 0)
    inputs = _ServerInputs(
        speed_mph=by_step(speed_mph),
        reports=by_step(np.where(np.isfinite(speed_mph), 1 if reports is None else reports, 0)),
        prior_mph=by_step(prior_mph),
        top_mph=by_step(top_mph),
        silent_low_mph=by_step(silent_low_mph),
        silent_high_mph=by_step(silent_high_mph),
        expected_reports=by_step(expected_reports),
        surprise_mph=by_step(ALWAYS_REPORT_MPH if surprise_mph is None else surprise_mph),
        demand=by_step(0 if demand is None else demand),
    )
    # Places are selected with the table's middle widths everywhere. With its own widths, a place that is never asked
    # would get a wide kernel, look certain, and so never be asked.
    middle_row = (len(server.widths) - 1) // 2
    fixed_width_server = server._replace(widths=server.widths[[middle_row]])
    if demand is None:
        places_asked = ASK_ALL_PLACES
    served = Served(*np.zeros((len(Served._fields), *speed_mph.shape)))
    _run_server(server, fixed_width_server, inputs, float(step_s), places_asked, served)
    return served


@compiled
def _run_server(
    server: Server, fixed_width_server: Server, inputs: _ServerInputs, step_s: float, places_asked: int, served: Served
) -> None:
    """Run through the day and write the results into `served`. The two servers share their samples."""
    step_count, place_count = inputs.speed_mph.shape
    anomaly_mph = np.empty(place_count)
    variance = np.empty(place_count)
    width_mi = np.empty(place_count)
    is_asked = np.ones(place_count)
    missed_reports = np.zeros(place_count)  # those expected since the place's last report
    for step in range(step_count):
        time_s = step * step_s
        prior_mph = inputs.prior_mph[step]

        # 1. Select the places to ask.
        if places_asked >= 0:
            predict(fixed_width_server, time_s, anomaly_mph, variance, width_mi)
            is_asked[:] = select_informative_places(server, variance, width_mi, inputs.demand[step], places_asked)

        # 2. Receive the reports that are sent.
        for place in range(place_count):
            speed_mph = inputs.speed_mph[step, place]
            reports = inputs.reports[step, place]
            last_estimate_mph = served.speed_mph[place, step - 1] if step else prior_mph[place]
            is_surprising = abs(speed_mph - last_estimate_mph) > inputs.surprise_mph[step, place]
            if is_asked[place] and reports > 0 and is_surprising:
                receive(server, place, time_s, speed_mph - prior_mph[place], reports)
                served.reports[place, step] = reports
                missed_reports[place] = 0
            else:
                missed_reports[place] += inputs.expected_reports[step, place]

        # 3. Estimate every place, and correct for silence by eq. 2.10.
        predict(server, time_s, anomaly_mph, variance, width_mi)
        for place in range(place_count):
            mean_mph = min(max(prior_mph[place] + anomaly_mph[place], 0), inputs.top_mph[step, place])
            sd_mph = SIGNAL_SD_MPH * np.sqrt(variance[place])
            if missed_reports[place] > 0:
                low_mph = inputs.silent_low_mph[step, place]
                high_mph = inputs.silent_high_mph[step, place]
                probability = probability_of_silent_speed(mean_mph, sd_mph, low_mph, high_mph, missed_reports[place])
                mean_mph += probability * (prior_mph[place] - mean_mph)
            served.speed_mph[place, step] = mean_mph
            served.sd_mph[place, step] = sd_mph


@compiled
def probability_of_silent_speed(
    mean_mph: float, sd_mph: float, low_mph: float, high_mph: float, missed_reports: float
) -> float:
    """The probability, given that no report came, of the event S that the speed is between `low_mph` and `high_mph`.

        P(S | silence) = P(S) / (P(S) + (1 − P(S)) · P(C)ᵗ)    (section 2.6.3, eq. 2.11)

    P(S) comes from the normal distribution of the estimate. At any other speed, the silent steps would have brought
    `missed_reports` reports on average, so P(C)ᵗ = exp(−missed_reports).
    """
    scale = sd_mph * math.sqrt(2)
    prior = (math.erf((high_mph - mean_mph) / scale) - math.erf((low_mph - mean_mph) / scale)) / 2
    prior = max(prior, MIN_PROBABILITY)
    return prior / (prior + (1 - prior) * math.exp(-missed_reports))


@compiled
def select_informative_places(server: Server, variance: Floats, width_mi: Floats, demand: Floats, count: int) -> Floats:
    """(place,) 1 for the `count` places that most reduce Σ demand × variance (eq. 2.13), and 0 for the others.

    The places are selected greedily. A sample at one place leaves 1 − ρ² of the variance at another, where ρ is the
    other place's spatial kernel between the two.
    """
    place_count = len(variance)
    start = server.within_radius[:, 0]
    stop = server.within_radius[:, 1]
    max_within_radius = 0
    for place in range(place_count):
        max_within_radius = max(max_within_radius, stop[place] - start[place])

    explained_share = np.zeros((place_count, max_within_radius))  # ρ², with the other places counted from `start`
    weighted_variance = np.empty(place_count)
    for place in range(place_count):
        weighted_variance[place] = demand[place] * variance[place]
        for other in range(start[place], stop[place]):
            distance_mi = abs(server.position_mi[place] - server.position_mi[other])
            explained_share[place, other - start[place]] = np.exp(-2 * distance_mi / width_mi[other])

    selected = np.zeros(place_count)
    for _ in range(min(count, place_count)):
        best = 0
        best_gain = -1.0
        for place in range(place_count):
            gain = 0.0
            for other in range(start[place], stop[place]):
                gain += weighted_variance[other] * explained_share[place, other - start[place]]
            if gain > best_gain and not selected[place]:
                best = place
                best_gain = gain
        selected[best] = 1
        for other in range(start[best], stop[best]):
            weighted_variance[other] *= 1 - explained_share[best, other - start[best]]
    return selected
